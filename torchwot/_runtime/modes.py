"""Shelter from torch's global modes: autocast, TF32, inference mode and the compiler."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from torchwot._runtime import float32_products

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_STAYS_IN_FLOAT32 = ContextVar("stays_in_float32", default=False)
# Whatever reaches a matrix product that TF32 or bfloat16 may stand in for.
_PRODUCTS = re.compile(
    r"(add|badd)?b?mm_?|(add)?mv|(bi)?linear|cdist|einsum|inner|tensordot|.*matmul.*|.*multi_dot"
)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep out autocast and reduced-precision matrix products, which would void a certificate."""
    backends: Any = torch.backends
    matmul = backends.cuda.matmul if device.type == "cuda" else backends.mkldnn.matmul
    with ExitStack() as stack:
        if matmul.fp32_precision not in ("ieee", "none"):
            stack.enter_context(_FullProducts(matmul.fp32_precision))
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextmanager
def products_in_float32() -> Iterator[None]:
    """Within `full_precision`, for work that proves nothing and cannot afford float64."""
    token = _STAYS_IN_FLOAT32.set(True)
    try:
        yield
    finally:
        _STAYS_IN_FLOAT32.reset(token)


class _FullProducts(TorchFunctionMode):
    """torch's switch for TF32 belongs to the whole process. A mode belongs to one thread."""

    def __init__(self, precision: str) -> None:
        super().__init__()
        self._precision = precision

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if not _PRODUCTS.fullmatch(name) or _dtypes(args) != {torch.float32}:
            return func(*args, **kwargs)
        out = args[0] if name.endswith("mm_") else kwargs.pop("out", None)
        if name == "bmm" and _STAYS_IN_FLOAT32.get():
            product = float32_products.product(args[0], args[1], self._precision)
        else:
            product = func(
                *_each_tensor(Tensor.double, args), **_each_tensor(Tensor.double, kwargs)
            )
        return product.float() if out is None else out.copy_(product)


def _dtypes(arguments: Any) -> set[torch.dtype]:
    if type(arguments) in (list, tuple):
        return {dtype for argument in arguments for dtype in _dtypes(argument)}
    return {arguments.dtype} if isinstance(arguments, Tensor) else set()


def _each_tensor(fn: Callable[[Tensor], Tensor], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_each_tensor(fn, item) for item in value)
    if type(value) is dict:
        return {name: _each_tensor(fn, item) for name, item in value.items()}
    return fn(value) if isinstance(value, Tensor) else value


@contextmanager
def local_autograd() -> Iterator[None]:
    """Let autograd differentiate a cost, whatever mode the caller is in."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(_CopyInferenceTensors())
        stack.enter_context(torch.enable_grad())
        # The caller's hooks (checkpointing, offloading) must not see these short-lived graphs.
        with suppress(RuntimeError):  # torch.func allows none
            stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda tensor: tensor))
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save inference tensors, and a cost may close over some."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_each_tensor(_ordinary, args), **_each_tensor(_ordinary, kwargs or {}))


def _ordinary(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor


def uncompiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``torch.compiler.disable``, put off until needed: importing the compiler takes seconds."""

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = torch.compiler.disable(fn) if torch.compiler.is_compiling() else fn
        return chosen(*args, **kwargs)

    return call
