"""Derivatives that are not offered raise an error; they never pass for zero."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchwot._runtime.transforms import one_at_a_time


def without_derivative(tensor: Tensor, source: Tensor, message: str) -> Tensor:
    """``tensor`` as a function of ``source``, whose derivative raises."""
    return _Refuse.apply(message, tensor, source) if source.requires_grad else tensor


def first_order_only(
    gradients: Sequence[Tensor | None], sources: Sequence[Tensor | None], message: str
) -> list[Tensor | None]:
    """Under ``create_graph``, make gradients raise if they are differentiated in the sources.

    They stay differentiable in the incoming gradient, which is how forward mode is had.
    """
    tracked = [source for source in sources if source is not None and source.requires_grad]
    if not torch.is_grad_enabled() or not tracked:
        return list(gradients)
    one = _Refuse.apply(message, tracked[0].new_ones(()), *tracked)
    return [gradient if gradient is None else gradient * one for gradient in gradients]


def watched(tensor: Tensor, check: Callable[[Tensor], None]) -> Tensor:
    """The same tensor. ``check`` sees each derivative that passes through it, either way."""
    return _Watch.apply(check, tensor)


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
        ctx.message = message
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError(ctx.message)


class _Watch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, check: Callable[[Tensor], None], tensor: Tensor) -> Tensor:
        ctx.check = check
        ctx.set_materialize_grads(False)
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        if gradient is None:
            return None, None

        def checked(one: Tensor) -> list[Tensor]:
            ctx.check(one.detach())
            return [watched(one, ctx.check)]

        return None, *one_at_a_time(checked, [gradient])
