"""The interior-point method on all pairs."""

# Pickles of release 65047a6 look for it here.
from torchwot.solvers._interior.solver import InteriorPoint as InteriorPoint
