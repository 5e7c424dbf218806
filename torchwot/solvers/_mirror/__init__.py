"""Mirror ascent: Algorithm 1 of the paper, and its acceleration."""

# Pickles of release 65047a6 look for it here.
from torchwot.solvers._mirror.solver import MirrorAscent as MirrorAscent
