"""Costs that are linear in the plan: classic and martingale transport."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchwot._pairs import LineDistances
from torchwot._problem import Clouds, Terms, fill_padding
from torchwot._problem.functions import in_float64_if_able, require_output
from torchwot._runtime.checks import Array, as_flag, as_tensor
from torchwot.costs._base import Cost, Request, describe, require_same_space
from torchwot.costs._distances import distances
from torchwot.costs._weak import weak_quadratic_terms

_IS_SQUARED = {"euclidean": False, "sqeuclidean": True}


class Linear(Cost):
    """``Σ_j C_ij K_ij``: classic optimal transport, and entropic transport with ``reg``.

    Args:
        fn: maps x ``(..., n, p)`` and y ``(..., m, q)`` to C ``(..., n, m)``, or is C itself, or
            is ``"euclidean"`` or ``"sqeuclidean"``, which stay accurate far from the origin.
            A cost of ``inf``, or a production of ``-inf``, forbids a pair.
        maximize: treat C as a production.
    """

    _needs_dense_plan = True

    def __init__(
        self, fn: Callable[[Tensor, Tensor], Tensor] | Array | str, *, maximize: bool = False
    ) -> None:
        super().__init__()
        self.maximize = as_flag("maximize", maximize)
        if isinstance(fn, str) and fn not in _IS_SQUARED:
            raise ValueError(f"a named distance must be 'euclidean' or 'sqeuclidean', got {fn!r}")
        if callable(fn) or isinstance(fn, str):
            self.fn = fn
            return
        matrix = as_tensor("fn", fn)
        if matrix.ndim < 2:
            raise ValueError(
                f"fn must be a function or a matrix (..., n, m), got shape {tuple(matrix.shape)}"
            )
        self._hold("fn", matrix)

    def _check_reply(self, is_free_to_scale: bool) -> None:
        if is_free_to_scale:
            raise ValueError(
                "with a Linear cost in WOTUK a source has no best size, so transform needs reg > 0"
            )

    def _batch_shape(self) -> tuple[int, ...]:
        return tuple(self.fn.shape[:-2]) if isinstance(self.fn, Tensor) else ()

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        line = None
        if self._is_sortable() and clouds.x.shape[-1] == clouds.y.shape[-1] == 1:
            power = 2 if self.fn == "sqeuclidean" else 1
            if power == 2 and not (request.is_dense or self.maximize):
                # Its moments stand in for the matrix, and have every derivative.
                gamma = clouds.x.new_zeros(*clouds.batch_shape, 1, 1)
                return weak_quadratic_terms(clouds, gamma, weight=2)
            line = LineDistances(clouds.x[..., 0], clouds.y[..., 0], power)
        matrix = self._pair_cost(clouds, request) if request.is_dense else None
        return Terms(pair_cost=matrix, maximize=self.maximize, line=line)

    def _is_sortable(self) -> bool:
        return isinstance(self.fn, str) and not self._is_constrained

    def _moment_count(self, clouds: Clouds) -> int:
        return 0

    def _pair_cost(self, clouds: Clouds, request: Request) -> Tensor:
        pairs = (clouds.x.shape[-2], clouds.y.shape[-2])
        shape = (*clouds.batch_shape, *pairs)
        if isinstance(self.fn, Tensor):
            if self.fn.shape[-2:] != pairs:
                raise ValueError(
                    f"the cost matrix must have shape (..., {pairs[0]}, {pairs[1]}) to match x "
                    f"and y, got {tuple(self.fn.shape)}"
                )
            matrix = self.fn.to(clouds.x.device).expand(shape)
        elif isinstance(self.fn, str):
            require_same_space(self, clouds)
            matrix = distances(clouds.x, clouds.y, request.dtype, _IS_SQUARED[self.fn])
        else:
            fn = self.fn
            matrix, _ = in_float64_if_able(
                lambda d: fn(clouds.x.to(d), clouds.y.to(d)), clouds.dtype
            )
            require_output(matrix, shape, "one number for each pair")
        matrix = fill_padding(matrix.to(request.dtype), clouds.row_padding)
        return fill_padding(matrix.mT, clouds.column_padding).mT

    def extra_repr(self) -> str:
        return f"{describe(self.fn)}, maximize={self.maximize}"


class Martingale(Linear):
    """`Linear` under the constraint that each point is its own barycenter (Appendix A).

    A plan exists only if x is below y in convex order. Minimising and maximising give the two
    model-free bounds on the price of the payoff ``fn``.
    """

    _is_constrained = True

    def _check(self, clouds: Clouds) -> None:
        require_same_space(self, clouds)

    def _check_reply(self, is_free_to_scale: bool) -> None:
        raise ValueError("a Martingale has nothing to transform: each source is its own barycenter")

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        return replace(
            super()._terms(clouds, request), features=clouds.y, required_moments=clouds.x
        )

    def _moment_count(self, clouds: Clouds) -> int:
        return clouds.y.shape[-1]
