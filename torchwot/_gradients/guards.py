"""Derivatives that are not offered raise an error; they never pass for zero."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def without_derivative(tensor: Tensor, source: Tensor, message: str) -> Tensor:
    """``tensor`` as a function of ``source``, whose backward pass raises."""
    return _Refuse.apply(message, tensor, source) if source.requires_grad else tensor


def first_order_only(
    gradients: Sequence[Tensor | None], sources: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """Under ``create_graph``, make gradients raise if they are differentiated again."""
    tracked = [source for source in sources if source is not None and source.requires_grad]
    if not torch.is_grad_enabled() or not tracked:
        return list(gradients)
    message = "torchwot offers first derivatives only; a gradient was differentiated again"
    return [g if g is None else _Refuse.apply(message, g, *tracked) for g in gradients]


class _Refuse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
        ctx.message = message
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError(ctx.message)
