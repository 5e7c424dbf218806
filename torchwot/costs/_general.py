"""A cost of the whole kernel row."""

from collections.abc import Callable

from torch import Tensor

from torchwot._problem import Clouds, Terms
from torchwot._problem.functions import UserFunction, require_callable
from torchwot._runtime.checks import as_flag
from torchwot.costs._base import Cost, Request, describe


class General(Cost):
    """Any differentiable function of a point and its kernel row ``K_i = P_i / a_i``.

    Args:
        fn: maps x ``(..., n, p)``, y ``(..., m, q)`` and the kernel ``(..., n, m)`` to
            ``(..., n)``. Entry i may depend on the kernel only through row i, and must be
            convex in it.
        maximize: treat ``fn`` as a production, which must then be concave.
    """

    _needs_dense_plan = True

    def __init__(
        self, fn: Callable[[Tensor, Tensor, Tensor], Tensor], *, maximize: bool = False
    ) -> None:
        super().__init__()
        require_callable(fn)
        self.fn = fn
        self.maximize = as_flag("maximize", maximize)

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        function = UserFunction(self.fn, (clouds.x, clouds.y), clouds.dtype)
        return Terms(function=function, maximize=self.maximize)

    def extra_repr(self) -> str:
        return f"{describe(self.fn)}, maximize={self.maximize}"
