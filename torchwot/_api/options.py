"""The options of a solve, checked once for the function and the modules."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchwot._api.closures import frozen
from torchwot._runtime.checks import as_count, as_flag, as_number, as_tensor, require
from torchwot.costs import Cost, Quadratic
from torchwot.solvers._solver import SOLVERS, Solver

MethodChoice = str | Solver[Any]


def method_names() -> tuple[str, ...]:
    return ("auto", *SOLVERS)


@dataclass(frozen=True)
class Options:
    cost: Cost
    unnormalized: bool
    reg: float | Tensor
    method: Solver[Any] | None  # None is "auto"
    tol: float
    atol: float | None
    max_iter: int | None
    progress: bool | None
    check_finite: bool
    normalize: bool
    reg_b: float | Tensor

    @property
    def batch_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of whatever may have a number for each problem."""
        weights = {"reg": self.reg, "reg_b": self.reg_b}
        shapes = {name: tuple(w.shape) for name, w in weights.items() if isinstance(w, Tensor)}
        return {"the cost": self.cost._batch_shape(), **shapes}

    @property
    def may_be_soft(self) -> bool:
        return isinstance(self.reg_b, Tensor) or self.reg_b < math.inf


OPTION_NAMES = tuple(field.name for field in fields(Options)[1:])


def read_options(cost: Cost | None, given: Mapping[str, Any]) -> Options:
    """``given`` has an entry for each of `OPTION_NAMES`."""
    atol, max_iter, method = given["atol"], given["max_iter"], given["method"]
    options = Options(
        cost=frozen(read_cost(cost)),
        unnormalized=as_flag("unnormalized", given["unnormalized"]),
        reg=read_reg(given["reg"]),
        method=_read_method(method),
        tol=as_number("tol", given["tol"]),
        atol=None if atol is None else as_number("atol", atol),
        max_iter=None if max_iter is None else as_count("max_iter", max_iter),
        progress=None if given["progress"] is None else as_flag("progress", given["progress"]),
        check_finite=as_flag("check_finite", given["check_finite"]),
        normalize=as_flag("normalize", given["normalize"]),
        reg_b=read_reg_b(given["reg_b"]),
    )
    if options.unnormalized and options.cost._needs_unit_rows:
        raise ValueError(
            f"{type(options.cost).__name__} uses the variance of a probability kernel, "
            "so it needs unnormalized=False"
        )
    if options.unnormalized and not options.normalize and options.cost._is_constrained:
        raise ValueError(
            "a Martingale's kernel is a law, and has no meaning as a number of people; "
            "with normalize=False it needs unnormalized=False"
        )
    if options.cost._is_constrained and options.method and not options.method._holds_constraints:
        raise ValueError(
            "only method='interior' or 'auto' holds the Martingale constraint exactly, "
            f"got method={method!r}"
        )
    is_refused = options.method and not options.method._takes_soft_columns
    if is_refused and torch.as_tensor(options.reg_b, device="cpu").isfinite().any():
        raise ValueError(
            f"{type(options.method).__name__} does not support reg_b; "
            "use method='auto', 'mirror' or 'interior'"
        )
    return options


def read_reg_b(reg_b: Any) -> float | Tensor:
    """Like `read_reg`, but positive, and it may be infinite."""
    rule = "> 0, or infinite for exact column sums"
    if not isinstance(reg_b, Tensor | list | tuple | np.ndarray):
        if isinstance(reg_b, Real) and not isinstance(reg_b, bool) and not float(reg_b) > 0:
            raise ValueError(f"reg_b must be {rule}, got {reg_b!r}")
        return math.inf if reg_b == math.inf else as_number("reg_b", reg_b)
    numbers = as_tensor("reg_b", reg_b)
    if numbers.dtype == torch.bool:
        raise TypeError(f"reg_b must be a number, got {reg_b!r}")
    require(numbers > 0, "reg_b", numbers, rule)
    return numbers.reshape(()) if numbers.numel() == 1 else numbers


def read_reg(reg: Any) -> float | Tensor:
    """One number, or a tensor of them. A tensor with a single entry serves every problem."""
    if not isinstance(reg, Tensor | list | tuple | np.ndarray):
        return as_number("reg", reg)
    numbers = as_tensor("reg", reg)
    if numbers.dtype == torch.bool:
        raise TypeError(f"reg must be a number, got {reg!r}")
    require(numbers.isfinite() & (numbers >= 0), "reg", numbers, "finite and >= 0")
    return numbers.reshape(()) if numbers.numel() == 1 else numbers


def read_cost(cost: Any) -> Cost:
    if cost is None:
        return Quadratic()
    if isinstance(cost, Cost):
        return cost
    hint = "give a function to costs.Barycentric, costs.Linear or costs.General"
    if isinstance(cost, type):
        hint = f"call it, as in {cost.__name__}()"
    raise TypeError(f"cost must be a cost from torchwot.costs, got {cost!r}; {hint}")


def _read_method(method: Any) -> Solver[Any] | None:
    if isinstance(method, Solver):
        return method
    if isinstance(method, str) and method in method_names():
        return None if method == "auto" else SOLVERS[method]()
    error = ValueError if isinstance(method, str) else TypeError
    names = ", ".join(map(repr, method_names()))
    raise error(f"method must be {names} or options from torchwot.solvers, got {method!r}")
