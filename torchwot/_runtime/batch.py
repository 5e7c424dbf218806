"""Helpers for records whose tensors all have one leading batch dimension."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def map_tensors(fn: Callable[..., Tensor], record: Record, *others: Any) -> Record:
    """Apply ``fn`` to the matching tensors of nested records; keep every other field."""
    if isinstance(record, Tensor):
        return fn(record, *others)  # type: ignore[return-value]
    if isinstance(record, list):
        return [map_tensors(fn, *parts) for parts in zip(record, *others, strict=True)]  # type: ignore[return-value]
    if hasattr(record, "_fields"):
        return type(record)(*map_tensors(fn, list(record), *others))  # type: ignore[call-overload]
    if not hasattr(record, "__dataclass_fields__"):
        return record
    if others and hasattr(record, "aligned"):  # its tensors' lengths depend on the data
        record, *others = record.aligned(*others)
    fields = [
        map_tensors(fn, getattr(record, name), *[getattr(other, name) for other in others])
        for name in record.__match_args__  # type: ignore[attr-defined]
    ]
    return type(record)(*fields)


def tensors_of(record: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(lambda tensor: (found.append(tensor), tensor)[1], record)  # type: ignore[func-returns-value]
    return found


def with_tensors(record: Record, tensors: Iterable[Tensor]) -> Record:
    """The reverse of `tensors_of`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), record)


def cast(record: Record, dtype: torch.dtype) -> Record:
    """With all its floating-point tensors in this dtype."""
    return map_tensors(lambda t: t.to(dtype) if t.is_floating_point() else t, record)


def per_problem(numbers: Tensor, like: Tensor) -> Tensor:
    """View one number a problem so that it broadcasts against ``like``."""
    return numbers.view(-1, *(1,) * (like.ndim - 1))


def choose(condition: Tensor, chosen: Record, otherwise: Record) -> Record:
    """Pick between two records, problem by problem."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(per_problem(condition, first), first, second)

    return map_tensors(pick, chosen, otherwise)


def take(record: Record, index: Tensor) -> Record:
    return map_tensors(lambda tensor: tensor.index_select(0, index), record)


def put(whole: Record, index: Tensor, part: Record) -> Record:
    return map_tensors(lambda old, new: old.index_copy(0, index, new), whole, part)


def blend(old: Record, new: Record, share: Tensor) -> Record:
    """``(1 - share) * old + share * new``, with one share a problem."""
    shares: dict[tuple[int, torch.dtype], Tensor] = {}

    def mix(first: Tensor, second: Tensor) -> Tensor:
        form = first.ndim, first.dtype
        if form not in shares:
            shares[form] = per_problem(share, first).to(first.dtype)
        return torch.lerp(first, second, shares[form])

    return map_tensors(mix, old, new)


def entries(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]`` for each problem: ``(B, m, ...)`` and ``(B, k)`` give ``(B, k, ...)``."""
    return values.gather(1, _along_points(index, values))


def totals(values: Tensor, index: Tensor, count: int) -> Tensor:
    """The reverse of `entries`: add each of the values to the place that its index names."""
    places = values.new_zeros(len(values), count, *values.shape[2:])
    return places.scatter_add_(1, _along_points(index, values), values)


def _along_points(index: Tensor, like: Tensor) -> Tensor:
    return index.view(*index.shape, *(1,) * (like.ndim - 2)).expand(-1, -1, *like.shape[2:])


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Inner products along the last dimension."""
    return (first * second).sum(-1)


def scrambled(like: Tensor) -> Tensor:
    """A vector along the last dimension that no structure shares, and that needs no generator."""
    places = torch.arange(like.shape[-1], device=like.device, dtype=torch.float64)
    return (places.square() * math.e).cos().to(like.dtype)
