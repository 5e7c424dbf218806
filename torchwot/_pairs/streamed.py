"""Matrices that are recomputed from their factors, in O((n + m) d) memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._kernels.exponential import LOG2_E, clamped_exp2_
from torchwot._kernels.products import outer_product, whole_bands
from torchwot._pairs.base import Pairs, Plan
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget, Tall, Thin

_TREE_FROM = 6  # points, times 4 for each factor; with fewer, a visit to every pair is faster
_FEWEST_PAIRS_FOR_A_TREE = 2**22  # fewer are quick anyway, and need not wait for a compiler
_FACTORS_OF_A_LINE, _FEWEST_PAIRS_ON_A_LINE = 3, 2**17  # there a sort takes the place of the tree


@dataclass(frozen=True, eq=False)
class Factored(Pairs):
    """``left right``."""

    left: Tall
    right: Annotated[Tensor, "B k m"]
    block_entries: int  # of each problem

    def rows(self, rows: slice | Tensor = slice(None), out: PerPair | None = None) -> PerPair:
        return outer_product(self.left[:, rows], self.right, out)

    def blocks(self) -> Iterator[tuple[slice, PerPair]]:
        n, m, block = self.left.shape[1], self.right.shape[2], None
        height = whole_bands(self.block_entries // m)
        for first in range(0, n, height):
            rows = slice(first, first + height)
            # All blocks share one place in the cache.
            block = self.rows(rows, out=block if rows.stop <= n else None)
            yield rows, block

    def row_minima(self, b: PerTarget, reg: float = 0.0) -> PerSource:
        (_, n, k), m = self.left.shape, self.right.shape[2]
        is_large = min(n, m) >= _TREE_FROM * 4**k and n * m >= _FEWEST_PAIRS_FOR_A_TREE
        is_large |= k <= _FACTORS_OF_A_LINE and n * m > _FEWEST_PAIRS_ON_A_LINE
        if reg or not is_large or self.left.device.type != "cpu":
            return super().row_minima(b, reg)
        if not (self.left.abs().amax() < 1e150 and self.right.abs().amax() < 1e150):
            return super().row_minima(b)
        from torchwot._kernels.numba.tree import least_products  # Numba is slow to load

        factors = zip(self.left.double().numpy(), self.right.mT.double().numpy(), strict=True)
        return torch.stack([torch.from_numpy(least_products(*pair).bound) for pair in factors])

    def column_minima(self, a: PerSource, reg: float = 0.0) -> PerTarget:
        return replace(self, left=self.right.mT, right=self.left.mT.contiguous()).row_minima(a, reg)


@dataclass(frozen=True, eq=False)
class Exponential(Plan):
    """``diag(row) 2^exponent diag(column) + row_fill column_fill``."""

    exponent: Factored
    from_row_peaks: bool  # whether each row of the exponent is measured from its largest entry
    row: Annotated[Tensor, "B n 1"] | None = None
    column: Annotated[Tensor, "B 1 m"] | None = None
    row_fill: Annotated[Tensor, "B n 1"] | None = None
    column_fill: Annotated[Tensor, "B 1 m"] | None = None

    def rows(self, rows: slice | Tensor = slice(None)) -> PerPair:
        return self._density_(rows, self.exponent.rows(rows))

    def blocks(self) -> Iterator[tuple[slice, PerPair]]:
        for rows, exponent in self.exponent.blocks():
            yield rows, self._density_(rows, exponent)

    def _density_(self, rows: slice | Tensor, exponent: PerPair) -> PerPair:
        if self.from_row_peaks:
            exponent.sub_(exponent.amax(2, keepdim=True))
        density = clamped_exp2_(exponent)
        if self.row is not None and self.column is not None:
            density.mul_(self.row[:, rows]).mul_(self.column)
        if self.row_fill is not None and self.column_fill is not None:
            density.addcmul_(self.row_fill[:, rows], self.column_fill)
        return density

    def log_rows(self) -> PerPair:
        """Neither clamped nor filled, so that small entries keep their values."""
        exponent = self.exponent.rows()
        if self.from_row_peaks:
            exponent.sub_(exponent.amax(2, keepdim=True))
        if self.row is not None and self.column is not None:
            exponent.add_(self.row.log2()).add_(self.column.log2())
        return exponent.div_(LOG2_E)

    def times(self, thin: Thin) -> Tall:
        if self.row is None or self.column is None:
            return super().times(thin)
        # The factors go on the thin side, which saves their passes over every block.
        unscaled = Exponential(self.exponent, self.from_row_peaks)
        product = self.row * unscaled.times(self.column.mT * thin)
        if self.row_fill is None or self.column_fill is None:
            return product
        return product + self.row_fill * (self.column_fill.double() @ thin.double())

    def scaled(self, row: PerSource, column: PerTarget) -> "Exponential":
        row, column = self._broadcast(row, column)
        fills = None, None
        if self.row_fill is not None and self.column_fill is not None:
            fills = row * self.row_fill, column * self.column_fill  # type: ignore[assignment]
        if self.row is not None and self.column is not None:
            row, column = row * self.row, column * self.column
        return Exponential(self.exponent, self.from_row_peaks, row, column, *fills)

    def filled_(self, row: PerSource, column: PerTarget) -> "Exponential":
        row, column = self._broadcast(row, column)
        return replace(self, row_fill=row, column_fill=column)

    def _broadcast(self, row: PerSource, column: PerTarget) -> tuple[Tensor, Tensor]:
        dtype = self.exponent.left.dtype
        return row.to(dtype).unsqueeze(2), column.to(dtype).unsqueeze(1)
