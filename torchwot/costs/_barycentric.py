"""Costs that depend on a kernel row only through its barycenter ``z = K y``."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchwot._problem import Clouds, Terms
from torchwot._problem.functions import ConvexFunction, UserFunction, require_callable
from torchwot._runtime.batch import dot
from torchwot._runtime.checks import as_flag
from torchwot.costs._base import Cost, describe, require_same_space


class Quadratic(Cost):
    """``‖x − z‖²``, the squared distance from a point to its barycenter, as in POT."""

    def _check(self, clouds: Clouds) -> None:
        require_same_space(self, clouds)

    def _terms(self, clouds: Clouds) -> Terms:
        return Terms(features=clouds.y, function=_SquaredDistance(clouds.x))


class Barycentric(Cost):
    """Any differentiable function of a point and its barycenter; conical in WOTUK.

    Args:
        fn: maps x ``(..., n, p)`` and z ``(..., n, q)`` to ``(..., n)``. Entry i may depend on
            z only through row i, and must be convex in it.
        maximize: treat ``fn`` as a production, which must then be concave.
    """

    def __init__(self, fn: Callable[[Tensor, Tensor], Tensor], *, maximize: bool = False) -> None:
        super().__init__()
        require_callable(fn)
        self.fn = fn
        self.maximize = as_flag("maximize", maximize)

    def _terms(self, clouds: Clouds) -> Terms:
        function = UserFunction(self.fn, (clouds.x,), clouds.dtype)
        return Terms(features=clouds.y, function=function, maximize=self.maximize)

    def extra_repr(self) -> str:
        return f"{describe(self.fn)}, maximize={self.maximize}"


class _SquaredDistance(ConvexFunction):
    is_quadratic = True
    has_conjugate = True

    def __init__(self, x: Tensor) -> None:
        self._x = x

    def gradient(self, z: Tensor) -> Tensor:
        return (z - self._x).mul_(2)

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        offset = z - self._x
        return dot(offset, offset), 2 * offset

    def hessian(self, z: Tensor) -> Tensor:
        identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        return (2 * identity).expand(*z.shape[:-2], 1, -1, -1)

    def intercept(self, gradient: Tensor) -> Tensor:
        return -dot(gradient, self._x + gradient / 4)
