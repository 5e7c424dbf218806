"""Shelter from torch's global modes: autocast, TF32, inference mode and the compiler."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and reduced-precision matrix products, which would void a certificate."""
    backends: Any = torch.backends
    matmul = backends.cuda.matmul if device.type == "cuda" else backends.mkldnn.matmul
    precision = matmul.fp32_precision
    with ExitStack() as stack:
        if precision not in ("ieee", "none"):
            stack.callback(setattr, matmul, "fp32_precision", precision)
            matmul.fp32_precision = "ieee"
        stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextmanager
def local_autograd() -> Iterator[None]:
    """Let autograd differentiate a cost, whatever mode the caller is in."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(_CopyInferenceTensors())
        stack.enter_context(torch.enable_grad())
        # The caller's hooks (checkpointing, offloading) must not see these short-lived graphs.
        stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t))
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save inference tensors, and a cost may close over some."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: _ordinary(value) for name, value in (kwargs or {}).items()}
        return func(*_ordinary(args), **named)


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_ordinary(item) for item in value)
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def uncompiled(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """``torch.compiler.disable``, put off until needed: importing the compiler takes seconds."""

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = torch.compiler.disable(fn) if torch.compiler.is_compiling() else fn
        return chosen(*args, **kwargs)

    return call
