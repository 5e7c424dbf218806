"""Problems on the line, which sorting solves."""

from torchwot.solvers._isotonic.solver import Isotonic as Isotonic
