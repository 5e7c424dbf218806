"""The Gibbs matrix of an exponent, as tensor operations, a block of rows at a time."""

from collections.abc import Iterator
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._kernels.exponential import LOG2_E, clamped_exp2_
from torchwot._kernels.mirror.records import FEW_MOMENTS, Task
from torchwot._kernels.mirror.rules import HUGE
from torchwot._kernels.products import outer_product
from torchwot._runtime.shapes import Moments, PerPair, PerTarget, Tall

SPLIT = 2.0**14  # (x + SPLIT·size) − SPLIT·size keeps the 10 leading bits of a float32 of that size

Basis = Annotated[Tensor, "B k m"]


class Gibbs:
    """``exp(offset_j − weight C_ij − exponent_i·Φ_j)``, with a peak of 1 in each row or column.

    It is the rows if their sums are fixed. The peaks that were taken out are powers of 2.
    """

    def __init__(self, task: Task, exponent: Moments, weight: Tensor, offset: PerTarget) -> None:
        self._task, dtype = task, exponent.dtype
        self._left, offset = -LOG2_E * exponent, LOG2_E * offset
        rough = pair_values(task, self._left, -LOG2_E * weight, offset.to(dtype))
        self.row_peaks = torch.zeros_like(task.model.a)
        self.column_peaks = torch.full_like(offset, 0 if task.settings.has_exact_rows else -HUGE)
        for rows, logits in rough:
            if task.settings.has_exact_rows:
                self.row_peaks[:, rows] = logits.amax(2)
            else:
                self.column_peaks = self.column_peaks.maximum(logits.amax(1))
        self.whole = None
        if task.is_streamed or needs_extra_digits(task):
            self.factors = self._factors(offset - self.column_peaks)
        if task.is_streamed:
            return
        if needs_extra_digits(task):
            logits = outer_product(*self.factors, out=logits)
        elif task.settings.has_exact_rows:
            logits -= self.row_peaks.unsqueeze(2)
        else:
            logits -= self.column_peaks.to(dtype).unsqueeze(1)
        self.whole = clamped_exp2_(logits)

    def blocks(self) -> Iterator[tuple[slice, PerPair]]:
        if self.whole is not None:
            yield slice(None), self.whole
            return
        for rows, logits in _products(self._task, *self.factors):
            yield rows, clamped_exp2_(logits)

    def _factors(self, offset: PerTarget) -> tuple[Tall, Basis]:
        """Their product is the matrix's logarithm to base 2.

        The terms of a cold exponent are large, and cancel. So both factors are split into a coarse
        part, whose products and sums are exact, and a small rest (Ozaki et al., 2012). A matrix
        product adds up its terms in order, so the large ones have cancelled before the rest come.
        """
        model, dtype = self._task.model, self._left.dtype
        left = torch.cat([self._left, -self.row_peaks.unsqueeze(2)], 2)
        right = pad(model.basis, (0, 0, 0, 1), value=1.0)
        ones, rounded = torch.ones_like(left[..., :1]), offset.to(dtype).unsqueeze(1)
        if not needs_extra_digits(self._task):
            return torch.cat([left, ones], 2), torch.cat([right, rounded], 1)
        extents = pad(model.extents.where(model.extents > 0, 1.0), (0, 1), value=1.0).unsqueeze(1)
        row_size = left.abs().bmm(extents.mT)
        coarse_left, coarse_right = _coarse(left, row_size / extents), _coarse(right, extents.mT)
        terms = [
            (coarse_left, coarse_right),
            (ones, rounded),
            (left - coarse_left, right),
            (coarse_left, right - coarse_right),
            (ones, (offset.unsqueeze(1) - rounded).to(dtype)),
        ]
        return torch.cat([term[0] for term in terms], 2), torch.cat([term[1] for term in terms], 1)


def has_features(task: Task) -> bool:
    return task.model.features.shape[2] > 0


def needs_extra_digits(task: Task) -> bool:
    features = task.model.features
    return features.dtype == torch.float32 and 0 < features.shape[2] <= FEW_MOMENTS


def pair_values(
    task: Task, gradient: Moments, cost_weight: Tensor, offset: PerTarget
) -> Iterator[tuple[slice, PerPair]]:
    """``gradient_i·Φ_j + cost_weight C_ij + offset_j``, in blocks that the caller may use up."""
    model, offset = task.model, offset.unsqueeze(1)
    if has_features(task):
        yield from _products(
            task, pad(gradient, (0, 1), value=1.0), torch.cat([model.basis, offset], 1)
        )
        return
    values = gradient + offset if gradient.numel() else offset
    if model.pair_cost.numel():
        values = values.addcmul(cost_weight.to(offset.dtype).unsqueeze(2), model.pair_cost)
        values.nan_to_num_(torch.nan)  # a forbidden pair's cost may have overflowed
    yield slice(None), values


def _products(task: Task, left: Tall, right: Basis) -> Iterator[tuple[slice, PerPair]]:
    n, block = left.shape[1], None
    for first in range(0, n, task.block_rows):
        rows = slice(first, first + task.block_rows)
        # All blocks share one place in the cache.
        block = outer_product(left[:, rows], right, block if rows.stop <= n else None)
        yield rows, block


def _coarse(values: Tensor, size: Tensor) -> Tensor:
    return values.add(size, alpha=SPLIT).sub_(size, alpha=SPLIT)
