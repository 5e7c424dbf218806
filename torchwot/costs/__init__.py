"""What is optimised: a convex cost, or a concave production, of a point and its kernel row."""

from torchwot.costs._barycentric import Barycentric, Norm, Quadratic
from torchwot.costs._base import Cost
from torchwot.costs._ces import CES
from torchwot.costs._general import General
from torchwot.costs._linear import Linear, Martingale
from torchwot.costs._weak import WeakKernel, WeakQuadratic

__all__ = [
    "CES",
    "Barycentric",
    "Cost",
    "General",
    "Linear",
    "Martingale",
    "Norm",
    "Quadratic",
    "WeakKernel",
    "WeakQuadratic",
]
