"""Options of the solvers. Pass one of these as ``method``."""

from torchwot.solvers._first_order.dual import DualDescent
from torchwot.solvers._first_order.mirror import MirrorAscent
from torchwot.solvers._multiscale.line import Isotonic
from torchwot.solvers._multiscale.multiscale import Multiscale
from torchwot.solvers._second_order.interior import InteriorPoint
from torchwot.solvers._second_order.newton import SemismoothNewton

__all__ = [
    "DualDescent",
    "InteriorPoint",
    "Isotonic",
    "MirrorAscent",
    "Multiscale",
    "SemismoothNewton",
]
