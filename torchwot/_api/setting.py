"""What a solution keeps of its problem, so that new sources can reply to its potential."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from torchwot._api.closures import frozen, own_tensors, user_functions
from torchwot._api.options import Options
from torchwot._problem import Clouds
from torchwot._runtime.batch import map_tensors
from torchwot.costs import Cost

_NOT_SAVED = "a saved solution leaves out your cost function; solve again, with this one as init"
_NOT_INDEXED = (
    "your cost function may hold tensors of the whole batch, which cannot be indexed; "
    "transform first, and index the result"
)
_A_MATRIX = "a cost matrix has no rows for new sources; give Linear a function or a named distance"


@dataclass(frozen=True, eq=False)
class Setting:
    """Its tensors have the batch shape in front, and are attached to the caller's graph."""

    y: Annotated[Tensor, "... m q"]
    b: Annotated[Tensor, "... m"]
    reg: float | Tensor
    parameters: list[Tensor]  # the cost's, as they were: an optimiser may change them in place
    names: tuple[str, ...]
    cost: Cost | str  # without its parameters; or why there is none
    coordinates: int  # of a source
    unnormalized: bool
    check_finite: bool
    mean_size: Tensor | None = None  # of a source, in WOTUK with normalize=False
    columns: tuple[Any, ...] | None = None  # the names of x's, if it was a DataFrame

    @staticmethod
    def of(clouds: Clouds, options: Options) -> "Setting":
        def kept(tensor: Tensor) -> Tensor:
            return tensor.to(clouds.a.device, torch.float64, copy=True).expand(clouds.batch_shape)

        own = {
            n: t for n, t in own_tensors(options.cost).items() if n in options.cost._parameter_names
        }
        rest = clouds.x.shape[-1], options.unnormalized, options.check_finite
        reg, parameters = map_tensors(kept, options.reg), map_tensors(kept, list(own.values()))
        return Setting(
            clouds.y, clouds.b, reg, parameters, tuple(own), emptied(options.cost), *rest
        )

    def whole_cost(self) -> Cost:
        if isinstance(self.cost, str):
            raise ValueError(f"this solution cannot transform: {self.cost}")
        return frozen(self.cost, **dict(zip(self.names, self.parameters, strict=True)))

    def for_part(self, batch_shape: tuple[int, ...]) -> "Setting":
        """After indexing. On a single problem, a function of the whole batch fails by its shape."""
        return self._without_functions(_NOT_INDEXED) if batch_shape else self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._without_functions(_NOT_SAVED))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Setting":
        return map_tensors(lambda tensor: deepcopy(tensor, memo), self)

    def _without_functions(self, reason: str) -> "Setting":
        has_none = isinstance(self.cost, str) or not user_functions(self.cost)
        return self if has_none else replace(self, cost=reason)


def emptied(cost: Cost) -> Cost | str:
    """The cost without its own tensors, which `Setting.whole_cost` puts back."""
    if own_tensors(cost).keys() - cost._parameter_names:
        return _A_MATRIX
    copy = frozen(cost)
    for name in own_tensors(cost):
        for table in (vars(copy), copy._parameters, copy._buffers):
            table.pop(name, None)
    return copy
