"""Costs that depend on a kernel row only through its barycenter ``z = K y``."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

from torch import Tensor

from torchwot._problem import Clouds, QuadraticForm, Terms
from torchwot._problem.functions import UserFunction, require_callable
from torchwot._runtime.checks import as_flag
from torchwot.costs._base import Cost, Request, describe, require_same_space
from torchwot.costs._gram import gram_terms, prefers_gram


class Quadratic(Cost):
    """``‖x − z‖²``, the squared distance from a point to its barycenter, as in POT."""

    def _is_sortable(self) -> bool:
        return True

    def _check(self, clouds: Clouds) -> None:
        require_same_space(self, clouds)

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        if prefers_gram(clouds, request):
            return replace(gram_terms(clouds, request, 2.0, None), is_nonnegative=True)
        twos = clouds.y.new_full((*clouds.batch_shape, 1, clouds.y.shape[-1]), 2.0)
        function = QuadraticForm(twos, is_diagonal=True, centre=clouds.x)
        return Terms(features=clouds.y, function=function, is_nonnegative=True)


class Norm(Cost):
    """``‖x − z‖_p``, the distance from a point to its barycenter: the weak form of W1.

    Its kink at ``z = x`` is handled exactly, which the same function in `Barycentric` is not.

    Args:
        p: 1, 2 or ``math.inf``.
    """

    p: float

    def __init__(self, p: float = 2) -> None:
        super().__init__()
        if isinstance(p, bool) or not isinstance(p, Real):
            raise TypeError(f"p must be the number 1, 2 or math.inf, got {p!r}")
        if p not in (1, 2, math.inf):
            raise ValueError(f"p must be 1, 2 or math.inf, got {p!r}")
        self.p = float(p)

    def _is_sortable(self) -> bool:
        return True

    def _check(self, clouds: Clouds) -> None:
        require_same_space(self, clouds)

    def _check_reply(self, is_free_to_scale: bool) -> None:
        raise ValueError(
            "Norm cannot transform: at its kink a source gains as much by staying as by moving. "
            "Give a smoothed distance to costs.Barycentric"
        )

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        return Terms(features=clouds.y, required_moments=clouds.x, norm=self.p)

    def extra_repr(self) -> str:
        return f"p={self.p:g}"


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
