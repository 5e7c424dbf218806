"""The second-order cone of the vectors ``x = (head, tail)`` with ``head >= |tail|``.

With ``J = diag(1, −1, ..., −1)``, the size of such a vector is ``√(x·J x)``. The formulas follow
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

InCones = Annotated[Tensor, "B n groups k"]
PerCone = Annotated[Tensor, "B n groups 1"]
PrimalDual = Annotated[Tensor, "B 2 n groups k"]


def head(x: Tensor) -> Tensor:
    return x[..., :1]


def tail(x: Tensor) -> Tensor:
    return x[..., 1:]


def tail_length(x: Tensor) -> Tensor:
    return tail(x).norm(dim=-1, keepdim=True)


def inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def jordan_product(first: InCones, second: InCones) -> InCones:
    tails = head(first) * tail(second) + head(second) * tail(first)
    return torch.cat([inner(first, second), tails], 3)


class Scaling:
    """That of Nesterov and Todd (1997): ``Q = η (2 w wᵀ − J)``, with ``Q primal = dual``."""

    def __init__(self, point: PrimalDual) -> None:
        height, length = head(point), tail_length(point)
        margin = (height - length).clamp_(min=1e-16 * height)
        self._sizes = (margin * (height + length)).sqrt_()
        self._units = point / self._sizes
        self._signs = pad(-torch.ones_like(tail(point[0, 0, 0, 0])), (1, 0), value=1.0)  # J

        (primal, dual), (primal_size, dual_size) = self._units.unbind(1), self._sizes.unbind(1)
        self.eta: PerCone = dual_size / primal_size
        self.w: InCones = (dual + self._signs * primal) / (2 + 2 * inner(primal, dual)).sqrt()
        self.primal_inverse: InCones = self._signs * primal / primal_size

    def times(self, x: InCones) -> InCones:
        return self.eta * (2 * inner(self.w, x) * self.w - self._signs * x)

    def root_times(self, x: InCones) -> InCones:
        """``√Q = √η (v vᵀ / v₀ − J)``, for v the sum of w and the identity (1, 0)."""
        v = torch.cat([1 + head(self.w), tail(self.w)], 3)
        return self.eta.sqrt() * (inner(v, x) / head(v) * v - self._signs * x)

    def quotient(self, x: InCones, scaled_point: InCones) -> InCones:
        """The y with ``jordan_product(scaled_point, y) = x``, for the point ``√Q primal``."""
        first = inner(self._signs * scaled_point, x) / self._sizes.prod(1)
        return torch.cat([first, (tail(x) - first * tail(scaled_point)) / head(scaled_point)], 3)

    def growth(self, shift: PrimalDual) -> Annotated[Tensor, "B 2 n groups 1"]:
        """The least eigenvalue of a shift, in the frame where the point is the identity."""
        units, relative = self._units, shift / self._sizes
        along = inner(self._signs * units, relative)
        across = tail(relative) - (along + head(relative)) / (1 + head(units)) * tail(units)
        return along - across.norm(dim=4, keepdim=True)
