"""`solve` as a loss and as a layer."""

import inspect
import math
from typing import Any

from torch import Tensor, nn

from torchwot._api.bridged import Arguments
from torchwot._api.options import OPTION_NAMES, MethodChoice, Options, read_cost, read_options
from torchwot._api.solution import Solution
from torchwot._api.solve import full_solution, value_only
from torchwot._runtime.checks import Array
from torchwot._runtime.modes import uncompiled
from torchwot.costs import Cost
from torchwot.costs._base import describe


class _Transport(nn.Module):
    """Holds the options as plain attributes, which a schedule may change between calls."""

    check_finite = normalize = True  # for a module that was pickled before these options

    def __init__(
        self,
        cost: Cost | None = None,
        *,
        unnormalized: bool = False,
        reg: float | Array = 0.0,
        method: MethodChoice = "auto",
        tol: float = 1e-4,
        atol: float | None = None,
        max_iter: int | None = None,
        progress: bool | None = None,
        check_finite: bool = True,
        normalize: bool = True,
        reg_b: float | Array = math.inf,
    ) -> None:
        super().__init__()
        self.cost, self.unnormalized, self.reg, self.method = cost, unnormalized, reg, method
        self.tol, self.atol, self.max_iter, self.progress = tol, atol, max_iter, progress
        self.check_finite, self.normalize, self.reg_b = check_finite, normalize, reg_b
        self.cost = read_cost(cost)
        self._options()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "reg_b"):  # a default on the class would keep it from being learnt
            self.reg_b = math.inf

    def _options(self) -> Options:
        return read_options(self.cost, {name: getattr(self, name) for name in OPTION_NAMES})

    def extra_repr(self) -> str:
        defaults = inspect.signature(_Transport.__init__).parameters
        shown = {name: describe(getattr(self, name)) for name in OPTION_NAMES}
        changed = [
            n for n in shown if n == "tol" or _differs(getattr(self, n), defaults[n].default)
        ]
        return ", ".join(f"{name}={shown[name]}" for name in changed)


def _differs(value: Any, default: Any) -> bool:
    return hasattr(value, "shape") or value != default


class WOTLayer(_Transport):
    """`torchwot.solve` as a module: it takes the same options, and returns a `Solution`.

    The barycenters, plan, sizes and potentials are differentiated implicitly, so the memory of
    a backward pass does not depend on the number of iterations. The layer keeps no state
    between calls; pass the last solution as ``init`` for a warm start.
    """

    @uncompiled
    def forward(
        self,
        x: Array,
        y: Array,
        a: Array | None = None,
        b: Array | None = None,
        *,
        init: Solution | Array | None = None,
    ) -> Solution:
        return full_solution(Arguments(x, y, a, b, init), self._options())


class _Loss(_Transport):
    def __init__(self, cost: Cost | None, reduction: str, **options: Any) -> None:
        super().__init__(cost, **options)
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        self.reduction = reduction

    def _reduced(self, values: Tensor) -> Tensor:
        return values if self.reduction == "none" else getattr(values, self.reduction)()

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}, {super().extra_repr()}"


class WOTLoss(_Loss):
    """The optimal value of `torchwot.solve`, with its gradient from the envelope theorem.

    The value keeps the cost's own sign, so for a production it is output.

    Args:
        reduction: ``"mean"``, ``"sum"`` or ``"none"``, over the batch. The other arguments are
            those of `torchwot.solve`.
    """

    def __init__(
        self,
        cost: Cost | None = None,
        *,
        reduction: str = "mean",
        unnormalized: bool = False,
        reg: float | Array = 0.0,
        method: MethodChoice = "auto",
        tol: float = 1e-3,
        atol: float | None = None,
        max_iter: int | None = None,
        progress: bool | None = None,
        check_finite: bool = True,
        normalize: bool = True,
        reg_b: float | Array = math.inf,
    ) -> None:
        given = locals()
        super().__init__(cost, reduction, **{name: given[name] for name in OPTION_NAMES})

    @uncompiled
    def forward(
        self,
        x: Array,
        y: Array,
        a: Array | None = None,
        b: Array | None = None,
        *,
        init: Solution | Array | None = None,
    ) -> Tensor:
        return self._reduced(value_only(Arguments(x, y, a, b, init), self._options()))
