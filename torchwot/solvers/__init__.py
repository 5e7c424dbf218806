"""Options of the solvers. Pass one of these as ``method``."""

from torchwot.solvers._active_set.solver import SemismoothNewton
from torchwot.solvers._dual import DualDescent
from torchwot.solvers._interior.solver import InteriorPoint
from torchwot.solvers._isotonic import Isotonic
from torchwot.solvers._mirror.solver import MirrorAscent
from torchwot.solvers._multiscale.solver import Multiscale

__all__ = [
    "DualDescent",
    "InteriorPoint",
    "Isotonic",
    "MirrorAscent",
    "Multiscale",
    "SemismoothNewton",
]
