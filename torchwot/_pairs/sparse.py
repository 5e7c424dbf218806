"""The part of a streamed plan that is not negligible, which is often small enough to store.

Sources with similar gradients meet the same few targets. The support is therefore kept as dense
blocks: a set of such sources, with every target that one of them meets.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from torch import Tensor

from torchwot._pairs.base import exponent_reach
from torchwot._pairs.products import left_product, thin_product, transposed_product, whole_bands
from torchwot._pairs.streamed import Exponential
from torchwot._runtime.batch import entries, totals
from torchwot._runtime.shapes import Moments, PerSource, PerTarget, Tall, Thin

_NEGLIGIBLE_DENSITY = 2.0**-40  # higher stores fewer pairs, but those left out matter sooner
_BLOCK_ROWS = 2048  # lower blocks fit the support better, and each costs a few operations
_MOST_BLOCKS = 128  # likewise


@dataclass(frozen=True, eq=False)
class SparseSupport:
    rows: PerSource  # the sources, block after block
    columns: Annotated[Tensor, "B k"]  # likewise; a target is in many blocks
    heights: tuple[int, ...]
    widths: tuple[int, ...]
    dtype: torch.dtype  # in which the blocks are stored

    @staticmethod
    def covering(
        plan: Exponential, gradient: Moments, b: PerTarget, dtype: torch.dtype
    ) -> "SparseSupport":
        """This reads from the device."""
        size, n, _ = gradient.shape
        rows = [torch.arange(n, device=gradient.device).expand(size, n)]
        while rows[0].shape[1] > _BLOCK_ROWS and len(rows) < _MOST_BLOCKS:
            rows = [half for part in rows for half in _halves(part, gradient)]
        # Column sums with each row scaled to a mass of 1: in WOTUK a whole row can be faint.
        sweeps = (
            plan.part(part, None).sweep(b.new_ones(part.shape), b[..., None]) for part in rows
        )
        shares = torch.stack([column_sums for _, column_sums in sweeps])
        widths = (shares > _NEGLIGIBLE_DENSITY).sum(2).amax(1).clamp(min=1).tolist()
        columns = [share.topk(width).indices for share, width in zip(shares, widths, strict=True)]
        heights = tuple(part.shape[1] for part in rows)
        return SparseSupport(torch.cat(rows, 1), torch.cat(columns, 1), heights, (*widths,), dtype)

    @property
    def area(self) -> int:
        return sum(height * width for height, width in zip(self.heights, self.widths, strict=True))


@dataclass(frozen=True, eq=False)
class BlockSparse(Exponential):
    """Its products use the stored support, and the exponential's floor elsewhere."""

    _support: Any = None
    _blocks: list[Tensor] = field(default_factory=list)

    @staticmethod
    def of(plan: Exponential, support: SparseSupport) -> "BlockSparse":
        rows = support.rows.split(support.heights, 1)
        places = zip(rows, support.columns.split(support.widths, 1), strict=True)
        blocks = [plan.part(*place).rows(dtype=support.dtype) for place in places]
        return BlockSparse(plan.exponent, plan.from_row_peaks, _support=support, _blocks=blocks)

    @property
    def _floor(self) -> float:
        return 2.0 ** -exponent_reach(self._support.dtype)

    def times(self, thin: Thin) -> Tall:
        products = map(thin_product, self._blocks, self._across(thin))
        return self._row_totals(list(products)) + self._floor * thin.sum(1, True)

    def transposed_times(self, tall: Tall) -> Thin:
        products = map(transposed_product, self._blocks, self._down(tall))
        return self._column_totals(list(products)) + self._floor * tall.sum(1, True)

    def sweep(self, a: PerSource, thin: Thin) -> tuple[Tall, PerTarget]:
        products, supplies = [], []
        for block, weights, part in zip(
            self._blocks, self._down(a), self._across(thin), strict=True
        ):
            products.append(thin_product(block, part))
            supplies.append(left_product(weights / products[-1][..., 0], block))
        sums = self._row_totals(products)
        return sums, self._column_totals(supplies) + self._floor * (a / sums[..., 0]).sum(1, True)

    def _down(self, values: Tensor) -> tuple[Tensor, ...]:
        """Each block's share of one entry a row."""
        support = self._support
        return entries(values.to(support.dtype), support.rows).split(support.heights, 1)

    def _across(self, values: Tensor) -> tuple[Tensor, ...]:
        support = self._support
        return entries(values.to(support.dtype), support.columns).split(support.widths, 1)

    def _row_totals(self, parts: list[Tensor]) -> Tensor:
        return totals(torch.cat(parts, 1).double(), self._support.rows, self.exponent.left.shape[1])

    def _column_totals(self, parts: list[Tensor]) -> Tensor:
        m = self.exponent.right.shape[2]
        return totals(torch.cat(parts, 1).double(), self._support.columns, m)


def _halves(rows: Tensor, gradient: Moments) -> tuple[Tensor, ...]:
    """Split at the median of the coordinate that varies most."""
    points = entries(gradient, rows)
    widest = points.var(1, keepdim=True).argmax(2, keepdim=True)
    ordered = rows.gather(1, points.take_along_dim(widest, 2).squeeze(2).argsort(1))
    return ordered.tensor_split([whole_bands(rows.shape[1] // 2)], 1)
