"""The options of a solve, checked once for the function and the modules."""

from dataclasses import dataclass
from typing import Any

from torchwot._runtime.checks import as_count, as_flag, as_number
from torchwot.costs import Cost, Martingale, Quadratic
from torchwot.solvers import DualDescent, InteriorPoint, MirrorAscent

MethodChoice = str | MirrorAscent | DualDescent | InteriorPoint

_METHODS = {"mirror": MirrorAscent(), "dual": DualDescent(), "interior": InteriorPoint()}
METHOD_NAMES = ("auto", *_METHODS)


@dataclass(frozen=True)
class Options:
    cost: Cost
    unnormalized: bool
    reg: float
    method: MirrorAscent | DualDescent | InteriorPoint | None  # None is "auto"
    tol: float
    atol: float | None
    max_iter: int | None
    progress: bool


def read_options(
    *,
    cost: Cost | None,
    unnormalized: bool,
    reg: float,
    method: MethodChoice,
    tol: float,
    atol: float | None,
    max_iter: int | None,
    progress: bool,
) -> Options:
    options = Options(
        cost=_read_cost(cost),
        unnormalized=as_flag("unnormalized", unnormalized),
        reg=as_number("reg", reg),
        method=_read_method(method),
        tol=as_number("tol", tol),
        atol=None if atol is None else as_number("atol", atol),
        max_iter=None if max_iter is None else as_count("max_iter", max_iter),
        progress=as_flag("progress", progress),
    )
    if options.unnormalized and options.cost._needs_unit_rows:
        raise ValueError(
            f"{type(options.cost).__name__} uses the variance of a probability kernel, "
            "so it needs unnormalized=False"
        )
    if isinstance(cost, Martingale) and not isinstance(options.method, InteriorPoint | None):
        raise ValueError(
            "only method='interior' or 'auto' holds the Martingale constraint exactly, "
            f"got method={method!r}"
        )
    return options


def _read_cost(cost: Any) -> Cost:
    if cost is None:
        return Quadratic()
    if isinstance(cost, Cost):
        return cost
    hint = "give a function to costs.Barycentric, costs.Linear or costs.General"
    if isinstance(cost, type):
        hint = f"call it, as in {cost.__name__}()"
    raise TypeError(f"cost must be a cost from torchwot.costs, got {cost!r}; {hint}")


def _read_method(method: Any) -> MirrorAscent | DualDescent | InteriorPoint | None:
    if isinstance(method, MirrorAscent | DualDescent | InteriorPoint):
        return method
    if isinstance(method, str) and method in METHOD_NAMES:
        return _METHODS.get(method)  # type: ignore[return-value]
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        "method must be 'auto', 'mirror', 'dual', 'interior' or options from torchwot.solvers, "
        f"got {method!r}"
    )
