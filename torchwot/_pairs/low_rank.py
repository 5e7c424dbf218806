"""Matrices with an entry for each pair (i, j), visited in blocks of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._pairs.products import left_product, outer_product, right_product, whole_bands

# Matrices bound for an exponential are kept in base 2: exp2 is three times faster than exp.
LOG2_E = 1.4426950408889634


def exponent_reach(dtype: torch.dtype) -> int:
    return 60 if dtype == torch.float32 else 200


def clamped_exp2_(exponent: Tensor) -> Tensor:
    """``2 ** exponent`` in place, clear of overflow and of denormals, which are slow on a CPU."""
    reach = exponent_reach(exponent.dtype)
    return exponent.clamp_(-reach, reach).exp2_()


@dataclass(frozen=True, eq=False)
class PairMatrix:
    """``left rightᵀ + weight · dense``, formed one block of rows at a time."""

    left: Tensor  # (B, n, k)
    right: Tensor  # (B, k, m)
    dense: Tensor | None  # (B, n, m)
    weight: Tensor | None  # (B, 1, 1)
    block_entries: int | None  # of each problem; None is the whole matrix

    def block(self, rows: slice | Tensor = slice(None), out: Tensor | None = None) -> Tensor:
        left = self.left[:, rows]
        if self.dense is None:
            return outer_product(left, self.right, out)
        dense = self.dense[:, rows] if self.weight is None else self.dense[:, rows] * self.weight
        if left.shape[2] > 1:
            return outer_product(left, self.right, out).add_(dense)
        # A product of rank 1 is several times faster entry by entry.
        return torch.addcmul(dense, left, self.right, out=out if self.weight is None else dense)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Each block overwrites the one before, so that all share one place in the cache."""
        n, m, block = self.left.shape[1], self.right.shape[2], None
        height = n if self.block_entries is None else whole_bands(self.block_entries // m)
        for first in range(0, n, height):
            rows = slice(first, first + height)
            block = self.block(rows, out=block if rows.stop <= n else None)
            yield rows, block

    def row_minima(self, b: Tensor, reg: float = 0.0) -> Tensor:
        """``min_j M_ij``, or with ``reg`` the soft-min ``−reg log Σ_j b_j exp(−M_ij / reg)``."""
        minima = self.left.new_empty(self.left.shape[:2], dtype=torch.float64)
        for rows, block in self.blocks():
            least = block.amin(2, keepdim=True)
            minima[:, rows] = least.squeeze(2)
            if reg:
                mass = right_product(_boltzmann_(block, least, reg), b.to(block.dtype))
                minima[:, rows] -= reg * mass.double().log()
        return minima

    def column_minima(self, a: Tensor, reg: float = 0.0) -> Tensor:
        """`row_minima` down the columns."""
        if self.dense is None and self.block_entries is not None:
            transpose = replace(self, left=self.right.mT, right=self.left.mT.contiguous())
            return transpose.row_minima(a, reg)
        block = self.block()
        least = block.amin(1, keepdim=True)
        minima = least.squeeze(1).double()
        if reg:
            mass = left_product(a.to(block.dtype), _boltzmann_(block, least, reg))
            minima = minima - reg * mass.double().log()
        return minima


def _boltzmann_(block: Tensor, least: Tensor, reg: float) -> Tensor:
    rate = min(LOG2_E / reg, torch.finfo(block.dtype).max)
    return clamped_exp2_(block.sub_(least).mul_(-rate))
