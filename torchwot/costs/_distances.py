"""Euclidean distances between two clouds, with a backward pass that needs no n × m × q array."""

from typing import Any

import torch
from torch import Tensor

from torchwot._pairs import pair_distances

_DIRECT_UP_TO = 4  # coordinates; with more, a matrix product is faster than their differences
_JUST_UNDER_ONE = 1 - 2e-15  # outweighs rounding errors, so that equal points are 0 apart


def distances(x: Tensor, y: Tensor, dtype: torch.dtype, squared: bool = False) -> Tensor:
    """``(..., n, m)`` from float64 points, about as accurate as ``dtype`` is.

    Unlike the square of a distance, a ``squared`` one has its curvature where points coincide.
    """
    return _Distances.apply(x, y, dtype, squared)


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, dtype: torch.dtype, squared: bool) -> Tensor:
        if dtype == torch.float64 or x.shape[-1] <= _DIRECT_UP_TO:
            found = pair_distances(x, y, dtype)
        else:
            # The root keeps half of the digits of a product, and float64 has twice those needed.
            left, right = _centred(x, y)
            squares = (left @ right.mT).mul_(-2)
            squares.add_(left.square().sum(-1).unsqueeze(-1), alpha=_JUST_UNDER_ONE)
            squares.add_(right.square().sum(-1).unsqueeze(-2), alpha=_JUST_UNDER_ONE)
            found = squares.to(dtype).clamp_(min=0).sqrt_()
        ctx.save_for_backward(x, y, None if squared else found)
        return found.square_() if squared else found

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        x, y, found = ctx.saved_tensors
        x, y = _centred(x, y)
        # Where two points coincide, 0 is a subgradient of their distance.
        divisor = 0.5 if found is None else found.masked_fill(found == 0, torch.inf)
        pull = (upstream / divisor).double()
        grad_x = x * pull.sum(-1).unsqueeze(-1) - pull @ y if ctx.needs_input_grad[0] else None
        grad_y = y * pull.sum(-2).unsqueeze(-1) - pull.mT @ x if ctx.needs_input_grad[1] else None
        return grad_x, grad_y, None, None


def _centred(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    centre = y.detach().mean(-2, keepdim=True)
    return x - centre, y - centre
