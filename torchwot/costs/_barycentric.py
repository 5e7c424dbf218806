"""Costs that depend on a kernel row only through its barycenter ``z = K y``."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchwot._problem import Clouds, QuadraticForm, Terms
from torchwot._problem.functions import UserFunction, require_callable
from torchwot._runtime.checks import as_flag
from torchwot.costs._base import Cost, Request, describe, require_same_space
from torchwot.costs._gram import gram_terms, prefers_gram


class Quadratic(Cost):
    """``‖x − z‖²``, the squared distance from a point to its barycenter, as in POT."""

    def _check(self, clouds: Clouds) -> None:
        require_same_space(self, clouds)

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        if prefers_gram(clouds, request):
            return replace(gram_terms(clouds, request, 2.0, None), is_nonnegative=True)
        twos = clouds.y.new_full((*clouds.batch_shape, 1, clouds.y.shape[-1]), 2.0)
        function = QuadraticForm(twos, is_diagonal=True, centre=clouds.x)
        return Terms(features=clouds.y, function=function, is_nonnegative=True)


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

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        function = UserFunction(self.fn, (clouds.x,), clouds.dtype)
        return Terms(features=clouds.y, function=function, maximize=self.maximize)

    def extra_repr(self) -> str:
        return f"{describe(self.fn)}, maximize={self.maximize}"
