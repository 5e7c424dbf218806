"""What the costs share. Each one puts itself in the form of `Terms`."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchwot._problem import Clouds, Terms
from torchwot._runtime.checks import as_tensor, common_batch_shape, require


class Request(NamedTuple):
    """What a cost may know of the solve, to choose its cheapest form."""

    dtype: torch.dtype  # of the n × m arrays
    is_dense: bool
    unnormalized: bool


class Cost(nn.Module):
    """The common type of the costs. For a new one, give a function to `Barycentric` or `General`.

    Attributes:
        maximize: whether this is a production, to be maximised.
    """

    maximize: bool = False
    _needs_dense_plan: ClassVar[bool] = False
    _is_constrained: ClassVar[bool] = False
    _needs_unit_rows: ClassVar[bool] = False
    _parameter_names: ClassVar[tuple[str, ...]] = ()  # those with one number a problem

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        raise TypeError(
            f"{type(self).__name__} is not a usable cost; "
            "give your function to costs.Barycentric, costs.Linear or costs.General"
        )

    def _moment_count(self, clouds: Clouds) -> int:
        """Known before the terms are formed, so that a request too large is refused first."""
        return clouds.y.shape[-2 if self._needs_dense_plan else -1]

    def _is_sortable(self) -> bool:
        """Whether sorting solves it on the line."""
        return False

    def _check(self, clouds: Clouds) -> None:
        """Raise if the cost is not defined on these points, or its parameters are out of range."""

    def _check_reply(self, is_free_to_scale: bool) -> None:
        """Raise if a new source has no best reply. In WOTUK without reg, it is free to scale."""

    def _batch_shape(self) -> tuple[int, ...]:
        return common_batch_shape(
            {name: getattr(getattr(self, name), "shape", ()) for name in self._parameter_names}
        )

    def _hold(self, name: str, value: Any) -> None:
        """Store a parameter so that ``state_dict`` and ``.to()`` treat it as torch's modules do."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif isinstance(value, Real) and not isinstance(value, bool):
            setattr(self, name, float(value))
        else:
            self.register_buffer(name, as_tensor(name, value))

    def _parameter(self, name: str, device: torch.device | str = "cpu") -> Tensor:
        value = getattr(self, name)
        if isinstance(value, Real):  # a copy to the device would wait for it
            return torch.full((), float(value), dtype=torch.float64, device=device)
        return torch.as_tensor(value, dtype=torch.float64, device=device).clone()

    def _require(self, name: str, is_valid: Callable[[Any], Any], rule: str) -> None:
        """That a parameter is finite and valid. A float is checked with no tensor operation."""
        value = getattr(self, name)
        if not (isinstance(value, float) and math.isfinite(value) and is_valid(value)):
            values = self._parameter(name)
            require(values.isfinite() & is_valid(values), name, values, rule)

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={describe(getattr(self, name))}" for name in self._parameter_names
        )


def describe(value: Any) -> str:
    """A short form of a parameter or a function, for ``repr``."""
    if isinstance(value, Tensor):
        shown = value.ndim == 0 and not value.is_meta
        text = f"{value.item():g}" if shown else f"tensor of shape {tuple(value.shape)}"
        return f"{text} (learnable)" if isinstance(value, nn.Parameter) else text
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)


def require_same_space(cost: Cost, clouds: Clouds) -> None:
    p, q = clouds.x.shape[-1], clouds.y.shape[-1]
    if p != q:
        raise ValueError(
            f"{type(cost).__name__} needs x and y with the same number of coordinates, "
            f"got {p} for x and {q} for y"
        )
