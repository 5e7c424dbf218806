"""A solve inside a `torch.func` transform, or in forward mode."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchwot._api.closures import bridge_with, core_ranks, own_tensors
from torchwot._api.options import Options, read_reg, read_reg_b
from torchwot._api.solution import Solution, Start
from torchwot._runtime.batch import map_tensors, tensors_of, with_tensors
from torchwot._runtime.checks import Array, aligned, as_points, as_tensor
from torchwot._runtime.labels import column_names, with_columns_as_in, with_rows_as_in
from torchwot._runtime.transforms import Bridge
from torchwot.costs import Cost

# The dimensions that are not a batch's.
_CORES = {"x": 2, "y": 2, "a": 1, "b": 1, "reg": 0, "reg_b": 0, "init": 2}


@dataclass(frozen=True)
class Arguments:
    x: Array
    y: Array
    a: Array | None
    b: Array | None
    init: Solution | Start | Array | None

    def by_name(self) -> "Arguments":
        """With a DataFrame y in the column order of x, and each Series in its table's row order."""
        y = with_columns_as_in(column_names(self.x), self.y)
        return replace(self, y=y, a=with_rows_as_in(self.x, self.a), b=with_rows_as_in(y, self.b))


def bridged(
    fn: Callable[[Arguments, Options, int], Mapping[str, Any]],
    arguments: Arguments,
    options: Options,
    first: str,
) -> tuple[Bridge, Any]:
    """`bridge_with`, for ``fn(arguments, options, mapped dimensions)`` on plain tensors."""
    start = Start.of(arguments.init)
    given = {**vars(arguments), "reg": options.reg, "reg_b": options.reg_b}
    if start is not None:
        given["init"] = None
    if not any(isinstance(given[name], Tensor) for name in "xyab"):
        # One of the four must carry the mapped dimensions.
        count = as_points("x", arguments.x).shape[-2]
        given["a"] = torch.ones(count) if arguments.a is None else as_tensor("a", arguments.a)
    own = own_tensors(options.cost)
    tensors, rank = aligned(given | own, _CORES | core_ranks(options.cost))
    traced = {} if start is None else dict(enumerate(tensors_of(start.trace)))
    tensors |= {f"trace {k}": tensor for k, tensor in traced.items()}

    def plain(depth: int, cost: Cost, found: dict[str, Tensor]) -> Mapping[str, Any]:
        parts, values = [found.pop(f"trace {k}") for k in traced], given | found
        reg, reg_b = read_reg(values.pop("reg")), read_reg_b(values.pop("reg_b"))
        init = values.pop("init")
        if start is not None:
            mapped, trace = parts[0].shape[:depth], with_tensors(start.trace, parts)
            shape = (*mapped, *(1,) * (rank - len(start.batch_shape)), *start.batch_shape)
            init = Start(shape, map_tensors(lambda t: t.flatten(0, depth), trace))
        chosen = replace(options, cost=cost, reg=reg, reg_b=reg_b)
        return fn(Arguments(**values, init=init), chosen, depth)

    return bridge_with(options.cost, tensors, plain, first)
