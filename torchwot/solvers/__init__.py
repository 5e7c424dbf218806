"""Options of the solvers. Pass one of these as ``method``."""

from torchwot.solvers._dual import DualDescent
from torchwot.solvers._interior import InteriorPoint
from torchwot.solvers._mirror import MirrorAscent

__all__ = ["DualDescent", "InteriorPoint", "MirrorAscent"]
