"""The two weighted point clouds of a problem, checked and broadcast to one batch shape."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._runtime.checks import (
    Array,
    as_points,
    as_tensor,
    common_batch_shape,
    common_device,
    require,
    result_dtype,
)

_NEGLIGIBLE_WEIGHT = 1e-150  # counts as 0, since dividing by it would overflow


@dataclass(frozen=True, eq=False)
class Clouds:
    """Float64 points and normalised weights, still attached to the caller's graph.

    A point of weight zero is padding, and is replaced by the heaviest point of its cloud. Solvers
    then need no masks: the copy behaves as its original does, and counts for nothing.
    """

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor
    dtype: torch.dtype  # of the results
    row_padding: Tensor | None  # (..., n): a `padding_index`; None without padding
    column_padding: Tensor | None
    given_x: Tensor  # with the padding as it came
    given_y: Tensor
    invalid: Tensor | None = None  # (...): problems that a harmless one stands in for
    weight_orders: float = 0.0  # of magnitude, by which the lightest point is below the mean
    extent: float = 1.0  # the size of the largest coordinate

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.a.shape[:-1])

    @property
    def padded(self) -> bool:
        return self.row_padding is not None or self.column_padding is not None

    def flatten(self, tensor: Tensor) -> Tensor:
        """Merge the batch dimensions into one."""
        return tensor.reshape(math.prod(self.batch_shape), *tensor.shape[self.a.ndim - 1 :])

    def as_given(self) -> "Clouds":
        """With the padding's own coordinates in place of the copies', where they are finite."""
        x = torch.where(self.given_x.isfinite(), self.given_x, self.x)
        y = torch.where(self.given_y.isfinite(), self.given_y, self.y)
        return replace(self, x=x, y=y, row_padding=None, column_padding=None)


def read_clouds(
    x: Array,
    y: Array,
    a: Array | None,
    b: Array | None,
    other_batch_shapes: dict[str, tuple[int, ...]],
    check_finite: bool = True,
) -> Clouds:
    device = common_device(x=x, y=y, a=a, b=b)
    if device.type == "mps":
        raise ValueError(
            "the certificate needs float64, which MPS lacks; move the inputs to the CPU"
        )
    sources, targets = as_points("x", x).to(device), as_points("y", y).to(device)
    dtype = result_dtype((x, sources), (y, targets))
    source_weights = _read_weights("a", a, "x", sources, check_finite)
    target_weights = _read_weights("b", b, "y", targets, check_finite)
    shapes = {"x": sources.shape[:-2], "y": targets.shape[:-2]}
    shapes |= {"a": source_weights.shape[:-1], "b": target_weights.shape[:-1]}
    batch_shape = common_batch_shape(shapes | other_batch_shapes)
    source_weights = source_weights.expand(*batch_shape, -1)
    target_weights = target_weights.expand(*batch_shape, -1)
    invalid = None
    if not check_finite:
        invalid = ~(_is_valid(sources, source_weights) & _is_valid(targets, target_weights))
        n, m, q = sources.shape[-2], *targets.shape[-2:]
        # With every coordinate at 1 / q, each built-in cost is defined.
        sources, targets = (
            with_stand_in(t.double(), invalid[..., None, None], 1 / q) for t in (sources, targets)
        )
        source_weights = with_stand_in(source_weights, invalid[..., None], 1 / n)
        target_weights = with_stand_in(target_weights, invalid[..., None], 1 / m)
    sources, targets = _own_copy(sources, source_weights), _own_copy(targets, target_weights)
    extent = _extent(sources, targets)
    if not math.isfinite(extent):
        _require_finite("x", sources, source_weights)
        _require_finite("y", targets, target_weights)
    row_padding, row_orders = (None, 0.0) if a is None else _surveyed(source_weights)
    column_padding, column_orders = (None, 0.0) if b is None else _surveyed(target_weights)
    filled = fill_padding(sources, row_padding), fill_padding(targets, column_padding)
    if row_padding is not None or column_padding is not None:
        extent = _extent(*filled)
    weights, paddings = (source_weights, target_weights), (row_padding, column_padding)
    orders = max(row_orders, column_orders)
    return Clouds(*filled, *weights, dtype, *paddings, sources, targets, invalid, orders, extent)


def _extent(x: Tensor, y: Tensor) -> float:
    """In one read. It is not finite if any coordinate is not."""
    sizes = (torch.linalg.vector_norm(points.detach(), math.inf) for points in (x, y))
    return torch.maximum(*sizes).item()


def _surveyed(weights: Tensor) -> tuple[Tensor | None, float]:
    """The padding index, and `Clouds.weight_orders`. Without padding they take one read."""
    padding, least = None, weights.amin().item()
    if least == 0:
        padding, least = padding_index(weights), weights.where(weights > 0, 1.0).amin().item()
    return padding, max(0.0, -math.log10(least * weights.shape[-1]))


def _is_valid(points: Tensor, weights: Tensor) -> Tensor:
    return (weights.isfinite() & (points.isfinite().all(-1) | (weights == 0))).all(-1)


def with_stand_in(values: Tensor, invalid: Tensor, harmless: float) -> Tensor:
    """Still attached, so that the NaN of an invalid result reaches the caller's gradients."""
    finite = values.nan_to_num(0, 0, 0)
    return torch.where(invalid, finite - finite.detach() + harmless, values)


def fill_padding(values: Tensor, index: Tensor | None) -> Tensor:
    """Give each padded point its stand-in's entry. Points run along the index's last dimension."""
    if index is None:
        return values
    spread = index.reshape(*index.shape, *(1,) * (values.ndim - index.ndim))
    return values.gather(index.ndim - 1, spread.expand(values.shape))


def _read_weights(
    name: str, given: Array | None, owner: str, points: Tensor, check_finite: bool
) -> Tensor:
    count = points.shape[-2]
    if given is None:
        return points.new_full((count,), 1 / count, dtype=torch.float64)
    weights = as_tensor(name, given).to(points.device, torch.float64)
    check_weights_shape(name, weights, owner, count)
    if weights.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(weights.shape)}")
    total, is_excused = weights.sum(-1), not check_finite
    is_valid = torch.where(weights.isfinite(), weights >= 0, is_excused)
    require(is_valid, f"the weights {name}", weights, "finite and >= 0")
    if check_finite:
        require(total.isfinite() & (total > 0), f"the sum of the weights {name}", total, "positive")
    total = total.masked_fill(total.isinf(), torch.nan)
    weights = weights / total.unsqueeze(-1)
    return weights - weights.detach() * (weights < _NEGLIGIBLE_WEIGHT)


def check_weights_shape(name: str, weights: Tensor, owner: str, count: int) -> None:
    if weights.shape[-1:] != (count,):
        raise ValueError(
            f"{name} must have shape (..., {count}), one weight for each point of {owner}, "
            f"got {tuple(weights.shape)}"
        )


def _own_copy(points: Tensor, weights: Tensor) -> Tensor:
    """A backward pass reads the points again, and the caller may reuse their buffer."""
    return points.to(torch.float64, copy=True).expand(*weights.shape, -1)


def _require_finite(name: str, points: Tensor, weights: Tensor) -> None:
    require(points.isfinite() | (weights == 0).unsqueeze(-1), name, points, "finite")


def padding_index(weights: Tensor) -> Tensor:
    """Each point's stand-in: itself, or the heaviest point if it has no weight."""
    own = torch.arange(weights.shape[-1], device=weights.device)
    return torch.where(weights > 0, own, weights.argmax(-1, keepdim=True))
