"""Two representations of a plan's density ``π_ij = P_ij / (a_i b_j)``: stored, or streamed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchwot._pairs.low_rank import PairMatrix, clamped_exp2_
from torchwot._pairs.products import left_product, right_product, thin_product, transposed_product
from torchwot._runtime.batch import entries

Factor = TypeVar("Factor", Tensor, Tensor | None)


class Operator(ABC):
    """A non-negative ``(B, n, m)`` matrix, known by its products. They are float64."""

    @abstractmethod
    def times(self, thin: Tensor) -> Tensor:
        """``π @ thin``, for ``thin`` of shape ``(B, m, k)``."""

    @abstractmethod
    def transposed_times(self, thin: Tensor) -> Tensor:
        """``πᵀ @ thin``, for ``thin`` of shape ``(B, n, k)``."""

    @abstractmethod
    def sweep(self, a: Tensor, thin: Tensor) -> tuple[Tensor, Tensor]:
        """``sums = π @ thin`` and ``πᵀ @ (a / sums[..., 0])``, in one visit to each entry."""

    def row_sums(self, b: Tensor) -> Tensor:
        return self.times(b.unsqueeze(2)).squeeze(2)

    def column_sums(self, a: Tensor) -> Tensor:
        return self.transposed_times(a.unsqueeze(2)).squeeze(2)


class Plan(Operator):
    """An operator whose entries can be read, in blocks of rows."""

    @abstractmethod
    def block(self, rows: slice | Tensor = slice(None)) -> Tensor:
        """Some rows, which the caller must not write to."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[slice, Tensor]]: ...

    @abstractmethod
    def scaled(self, row: Tensor, column: Tensor) -> "Plan":
        """``diag(row) π diag(column)``."""

    def scaled_(self, row: Tensor, column: Tensor) -> "Plan":
        """`scaled`, using this plan up."""
        return self.scaled(row, column)

    @abstractmethod
    def filled_(self, row: Tensor, column: Tensor) -> "Plan":
        """``π + row columnᵀ``. It comes last, after `scaled`, and uses this plan up."""

    def times(self, thin: Tensor) -> Tensor:
        factor = thin.to(self.dtype)
        product = thin.new_empty(len(thin), self.n, thin.shape[2], dtype=torch.float64)
        for rows, block in self.blocks():
            product[:, rows] = thin_product(block, factor)
        return product

    def transposed_times(self, thin: Tensor) -> Tensor:
        total = thin.new_zeros((), dtype=torch.float64)
        for rows, block in self.blocks():
            total = total + transposed_product(block, thin[:, rows].to(block.dtype)).double()
        return total

    def sweep(self, a: Tensor, thin: Tensor) -> tuple[Tensor, Tensor]:
        a, thin = a.to(self.dtype), thin.to(self.dtype)
        sums = a.new_empty(*a.shape, thin.shape[2])
        supply = torch.zeros_like(thin[..., 0], dtype=torch.float64)
        for rows, block in self.blocks():
            sums[:, rows] = thin_product(block, thin)
            supply += left_product(a[:, rows] / sums[:, rows, 0], block)
        return sums.double(), supply

    def divergence(self, a: Tensor, b: Tensor) -> Tensor:
        """``KL(P | a ⊗ b) = Σ a_i b_j π_ij log π_ij``."""
        total = a.new_zeros(())
        for rows, block in self.blocks():
            entropy = block.clamp(min=torch.finfo(block.dtype).tiny).log_().mul_(block)
            total = total + (left_product(a[:, rows].to(block.dtype), entropy) * b).sum(1)
        return total

    @property
    @abstractmethod
    def n(self) -> int: ...

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype: ...


@dataclass(frozen=True, eq=False)
class DensePlan(Plan):
    density: Tensor

    @property
    def n(self) -> int:
        return self.density.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self.density.dtype

    def block(self, rows: slice | Tensor = slice(None)) -> Tensor:
        return self.density[:, rows]

    def times(self, thin: Tensor) -> Tensor:
        product = thin_product(self.density, thin.to(self.dtype))
        return product.double().contiguous()

    def row_sums(self, b: Tensor) -> Tensor:
        return right_product(self.density, b.to(self.dtype)).double()

    def column_sums(self, a: Tensor) -> Tensor:
        return left_product(a.to(self.dtype), self.density).double()

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        yield slice(None), self.density

    def scaled(self, row: Tensor, column: Tensor) -> "DensePlan":
        return DensePlan(
            (self.density * _along_rows(row, self.dtype)).mul_(_along_columns(column, self.dtype))
        )

    def scaled_(self, row: Tensor, column: Tensor) -> "DensePlan":
        self.density.mul_(_along_rows(row, self.dtype)).mul_(_along_columns(column, self.dtype))
        return self

    def filled_(self, row: Tensor, column: Tensor) -> "DensePlan":
        return DensePlan(
            self.density.addcmul_(_along_rows(row, self.dtype), _along_columns(column, self.dtype))
        )


@dataclass(frozen=True, eq=False)
class StreamedPlan(Plan):
    """``diag(row) 2^exponent diag(column) + row_fill column_fillᵀ``, in O((n + m) d) memory."""

    exponent: PairMatrix
    from_row_peaks: bool  # whether each row of the exponent is measured from its largest entry
    row: Tensor | None = None  # (B, n, 1)
    column: Tensor | None = None  # (B, 1, m)
    row_fill: Tensor | None = None
    column_fill: Tensor | None = None

    @property
    def n(self) -> int:
        return self.exponent.left.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self.exponent.left.dtype

    def block(self, rows: slice | Tensor = slice(None)) -> Tensor:
        return self._density_(rows, self._levelled_(self.exponent.block(rows)))

    def stored(self, dtype: torch.dtype) -> Tensor:
        """All rows. A narrower dtype comes in once the large terms have cancelled."""
        return self._density_(slice(None), self._levelled_(self.exponent.block()).to(dtype))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows, exponent in self.exponent.blocks():
            yield rows, self._density_(rows, self._levelled_(exponent))

    def _levelled_(self, exponent: Tensor) -> Tensor:
        return exponent.sub_(exponent.amax(2, keepdim=True)) if self.from_row_peaks else exponent

    def _density_(self, rows: slice | Tensor, exponent: Tensor) -> Tensor:
        density = clamped_exp2_(exponent)
        if self.row is not None and self.column is not None:
            density.mul_(self.row[:, rows]).mul_(self.column)
        if self.row_fill is not None and self.column_fill is not None:
            density.addcmul_(self.row_fill[:, rows], self.column_fill)
        return density

    def times(self, thin: Tensor) -> Tensor:
        if self.row is None or self.column is None:
            return super().times(thin)
        # The factors go on the thin side, which saves their passes over every block.
        product = self.row * self._kernel().times(self.column.mT * thin)
        if self.row_fill is None or self.column_fill is None:
            return product
        return product + self.row_fill * (self.column_fill.double() @ thin.double())

    def _kernel(self) -> "StreamedPlan":
        return StreamedPlan(self.exponent, self.from_row_peaks)

    def part(self, rows: Tensor | None = None, columns: Tensor | None = None) -> "StreamedPlan":
        """The chosen rows and columns of each problem, which may repeat; None is all of them."""
        whole = self.exponent
        left, right = _picked(whole.left, rows, 1), _picked(whole.right, columns, 2)
        return StreamedPlan(
            replace(whole, left=left, right=right),
            self.from_row_peaks,
            _picked(self.row, rows, 1),
            _picked(self.column, columns, 2),
            _picked(self.row_fill, rows, 1),
            _picked(self.column_fill, columns, 2),
        )

    def scaled(self, row: Tensor, column: Tensor) -> "StreamedPlan":
        row, column = _along_rows(row, self.dtype), _along_columns(column, self.dtype)
        if self.row is not None and self.column is not None:
            row, column = row * self.row, column * self.column
        return replace(self, row=row, column=column)

    def filled_(self, row: Tensor, column: Tensor) -> "StreamedPlan":
        row, column = _along_rows(row, self.dtype), _along_columns(column, self.dtype)
        return replace(self, row_fill=row, column_fill=column)


def _picked(factor: Factor, index: Tensor | None, dim: int) -> Factor:
    if factor is None or index is None:
        return factor
    return entries(factor, index) if dim == 1 else entries(factor.mT, index).mT.contiguous()


def _along_rows(vector: Tensor, dtype: torch.dtype) -> Tensor:
    return vector.to(dtype).unsqueeze(2)


def _along_columns(vector: Tensor, dtype: torch.dtype) -> Tensor:
    return vector.to(dtype).unsqueeze(1)
