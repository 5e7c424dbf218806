"""Conversions and checks of user input, with errors that name the argument."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchwot._runtime.transforms import is_mapped

Array = Tensor | ArrayLike


def as_tensor(name: str, value: Any) -> Tensor:
    """A real, dense tensor. Arrays and lists become CPU tensors; Python floats become float64."""
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided:
            raise TypeError(f"{name} must be real and dense, got {value.dtype}, {value.layout}")
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        shapes = [tuple(item.shape) for item in value]
        if len(set(shapes)) > 1:
            raise ValueError(f"{name} holds tensors of shapes {shapes}; {_PADDING_HINT}")
        return as_tensor(name, torch.stack(tuple(value)))
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them, and give their points weight 0")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; {_PADDING_HINT}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a tensor, an array or a list of real numbers, "
            f"got {type(value).__name__} with entries of type {array.dtype}"
        )
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


_PADDING_HINT = "pad ragged batches to one size, with weight 0 on the padding"


def as_points(name: str, value: Any) -> Tensor:
    points = as_tensor(name, value)
    shape = tuple(points.shape)
    if points.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., points, coordinates), got {shape}; "
            f"for points on a line, pass {name}[:, None]"
        )
    if points.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {shape}")
    return points


def common_device(**arguments: Any) -> torch.device:
    devices = {name: v.device for name, v in arguments.items() if isinstance(v, Tensor)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"the inputs must be on one device, got {found}")
    return next(iter(devices.values()), torch.device("cpu"))


def result_dtype(*inputs: tuple[Any, Tensor]) -> torch.dtype:
    """The dtype of results, from pairs of an argument and its tensor. Lists follow the rest."""
    dtypes = {
        tensor.dtype
        for given, tensor in inputs
        if tensor.is_floating_point() and (not _is_plain_list(given))
    }
    return torch.float32 if dtypes and torch.float64 not in dtypes else torch.float64


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and not hasattr(value[0], "dtype")


def common_batch_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch dimensions do not broadcast: {found}") from None


def aligned(given: dict[str, Any], cores: dict[str, int]) -> tuple[dict[str, Tensor], int]:
    """The arguments that are tensors, all with one number of batch dimensions, and that number.

    Mapped dimensions can then go in front of each. ``cores`` counts an argument's other dimensions.
    Lists and arrays count too, but are left out, since they take their dtype from the rest.
    """
    tensors = {name: as_tensor(name, value) for name, value in given.items() if value is not None}
    rank = max(tensor.ndim - cores[name] for name, tensor in tensors.items())
    found = {}
    for name, tensor in tensors.items():
        is_listed = isinstance(given[name], list | tuple) and tensor.numel() > 0
        if isinstance(given[name][0] if is_listed else given[name], Tensor):
            if tensor.ndim < cores[name]:
                raise ValueError(
                    f"{name} must have at least {cores[name]} dimensions, got {tuple(tensor.shape)}"
                )
            found[name] = tensor[(None,) * (rank + cores[name] - tensor.ndim)]
    return found, rank


def require(valid: Tensor, name: str, values: Tensor, rule: str) -> None:
    """Raise unless ``valid`` holds everywhere, showing the first entry of ``values`` at fault.

    Under `torch.vmap` nothing can be read. A solve checks again, below the transform.
    """
    if is_mapped(valid) or valid.all():
        return
    index = (~valid).nonzero()[0].tolist()
    entry = values.detach().expand(valid.shape)[tuple(index)].item()
    raise ValueError(f"{name} must be {rule}, got {entry:g}" + (f" at {index}" if index else ""))


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, or if ``positive`` is above zero."""
    if isinstance(value, Tensor) and value.numel() == 1:
        if value.requires_grad:
            raise TypeError(f"{name} is a constant, with no gradient; got a tensor that needs one")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise ValueError(f"{name} must be finite and {'>' if positive else '>='} 0, got {value!r}")
    return number


def as_count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)
