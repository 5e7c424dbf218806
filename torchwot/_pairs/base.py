"""The interface of a matrix over pairs. Its defaults visit the matrix in blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchwot._kernels.exponential import LOG2_E, clamped_exp2_
from torchwot._kernels.products import left_product, right_product, thin_product, transposed_product
from torchwot._runtime.shapes import PerPair, PerProblem, PerSource, PerTarget, Tall, Thin


class Pairs(ABC):
    """A ``(B, n, m)`` matrix M. Its sums, products and minima are float64."""

    @abstractmethod
    def rows(self, rows: slice | Tensor = slice(None)) -> PerPair:
        """Some rows, which the caller must not write to."""

    def blocks(self) -> Iterator[tuple[slice, PerPair]]:
        """All rows, a few at a time. A block may overwrite the one before."""
        yield slice(None), self.rows()

    def times(self, thin: Thin) -> Tall:
        return _joined([thin_product(block, thin.to(block.dtype)) for _, block in self.blocks()])

    def transposed_times(self, tall: Tall) -> Thin:
        total = tall.new_zeros((), dtype=torch.float64)
        for rows, block in self.blocks():
            total = total + transposed_product(block, tall[:, rows].to(block.dtype)).double()
        return total

    def row_sums(self, b: PerTarget) -> PerSource:
        return self.times(b.unsqueeze(2)).squeeze(2)

    def column_sums(self, a: PerSource) -> PerTarget:
        return self.transposed_times(a.unsqueeze(2)).squeeze(2)

    def row_minima(self, b: PerTarget, reg: float = 0.0) -> PerSource:
        """``min_j M_ij``, or with ``reg`` the soft-min ``−reg log Σ_j b_j exp(−M_ij / reg)``.

        A soft-min uses the matrix up.
        """
        minima = []
        for _, block in self.blocks():
            least = block.amin(2)
            if reg:
                weights = _boltzmann_(block.sub_(least.unsqueeze(2)), reg)
                least = least - reg * right_product(weights, b.to(block.dtype)).double().log()
            minima.append(least)
        return _joined(minima)

    def column_minima(self, a: PerSource, reg: float = 0.0) -> PerTarget:
        """`row_minima` down the columns."""
        matrix = self.rows()
        least = matrix.amin(1)
        if reg:
            weights = _boltzmann_(matrix.sub_(least.unsqueeze(1)), reg)
            least = least - reg * left_product(a.to(matrix.dtype), weights).double().log()
        return least.double()


class Plan(Pairs):
    """A matrix that is not negative: most often a density ``π_ij = P_ij / (a_i b_j)``."""

    @abstractmethod
    def scaled(self, row: PerSource, column: PerTarget) -> "Plan":
        """``diag(row) π diag(column)``."""

    def stored_entries(self) -> Tensor:
        """All of them, or those that a sparse plan lists."""
        return self.rows()

    def log_rows(self) -> PerPair:
        """``log π``, as a new tensor."""
        return self.rows().log()

    def scaled_(self, row: PerSource, column: PerTarget) -> "Plan":
        """`scaled`, using this plan up."""
        return self.scaled(row, column)

    @abstractmethod
    def filled_(self, row: PerSource, column: PerTarget) -> "Plan":
        """``π + row columnᵀ``. It comes last, after `scaled`, and uses this plan up."""

    def divergence(self, a: PerSource, b: PerTarget) -> PerProblem:
        """``KL(P | a ⊗ b) = Σ a_i b_j π_ij log π_ij``."""
        total = a.new_zeros(())
        for rows, block in self.blocks():
            entropy = block.clamp(min=torch.finfo(block.dtype).tiny).log_().mul_(block)
            total = total + (left_product(a[:, rows].to(block.dtype), entropy) * b).sum(1)
        return total


def _joined(parts: list[Tensor]) -> Tensor:
    return (parts[0] if len(parts) == 1 else torch.cat(parts, 1)).double().contiguous()


def _boltzmann_(excess: Tensor, reg: float) -> Tensor:
    return clamped_exp2_(excess.mul_(-min(LOG2_E / reg, torch.finfo(excess.dtype).max)))
