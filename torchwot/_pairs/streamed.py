"""Matrices that are recomputed from their factors, in O((n + m) d) memory."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from torchwot._pairs.base import LOG2_E, Pairs, Plan, clamped_exp2_
from torchwot._pairs.products import outer_product, whole_bands
from torchwot._runtime.batch import entries
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget, Tall, Thin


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

    def rows(self, rows: slice | Tensor = slice(None), dtype: torch.dtype | None = None) -> PerPair:
        return self._density_(rows, self.exponent.rows(rows), dtype)

    def blocks(self) -> Iterator[tuple[slice, PerPair]]:
        for rows, exponent in self.exponent.blocks():
            yield rows, self._density_(rows, exponent, None)

    def _density_(
        self, rows: slice | Tensor, exponent: PerPair, dtype: torch.dtype | None
    ) -> PerPair:
        if self.from_row_peaks:
            exponent.sub_(exponent.amax(2, keepdim=True))
        # A narrower dtype comes in once the large terms have cancelled.
        density = clamped_exp2_(exponent.to(dtype or exponent.dtype))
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

    def columns(self, index: Tensor) -> "Exponential":
        return self.part(None, index)

    def part(self, rows: Tensor | None, columns: Tensor | None) -> "Exponential":
        """The chosen rows and columns of each problem; None is all of them."""

        def down(factor: Any) -> Any:
            return factor if factor is None or rows is None else entries(factor, rows)

        def across(factor: Any) -> Any:
            is_whole = factor is None or columns is None
            return factor if is_whole else entries(factor.mT, columns).mT.contiguous()  # type: ignore[arg-type]

        whole = self.exponent
        exponent = replace(whole, left=down(whole.left), right=across(whole.right))
        factors = down(self.row), across(self.column), down(self.row_fill), across(self.column_fill)
        return Exponential(exponent, self.from_row_peaks, *factors)

    def scaled(self, row: PerSource, column: PerTarget) -> "Exponential":
        row, column = self._broadcast(row, column)
        if self.row is not None and self.column is not None:
            row, column = row * self.row, column * self.column
        return Exponential(self.exponent, self.from_row_peaks, row, column)

    def filled_(self, row: PerSource, column: PerTarget) -> "Exponential":
        row, column = self._broadcast(row, column)
        return replace(self, row_fill=row, column_fill=column)

    def _broadcast(self, row: PerSource, column: PerTarget) -> tuple[Tensor, Tensor]:
        dtype = self.exponent.left.dtype
        return row.to(dtype).unsqueeze(2), column.to(dtype).unsqueeze(1)
