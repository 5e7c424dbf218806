"""The pairs in use in one problem, in NumPy, for the solvers that visit no others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from torchwot._kernels.numba.support import greatest, products
from torchwot._runtime.shapes import Array


@dataclass(frozen=True, eq=False)
class Support:
    """Pairs, row by row. Values on them are flat arrays in the same order."""

    starts: Array  # (n + 1,): where each row's pairs begin
    row: Array
    column: Array
    m: int

    @staticmethod
    def of(row: Array, column: Array, n: int, m: int) -> "Support":
        """``row`` is sorted."""
        row, column = row.astype(np.int32, copy=False), column.astype(np.int32, copy=False)
        starts = row.searchsorted(np.arange(n + 1, dtype=np.int32)).astype(np.int32)
        return Support(starts, row, column, m)

    @property
    def n(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def by_column(self) -> tuple[Array, Array]:
        """Where each column begins, and the pairs in that order."""
        transposed = self.matrix(np.arange(len(self.row), dtype=np.int32)).tocsc()
        return transposed.indptr, transposed.data

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.column, self.starts), (self.n, self.m))

    def row_sums(self, values: Array) -> Array:
        return self.matrix(values) @ np.ones(self.m)

    def column_sums(self, values: Array) -> Array:
        return np.ones(self.n) @ self.matrix(values)

    def row_minima(self, values: Array) -> Array:
        """No row may be empty."""
        return np.minimum.reduceat(values, self.starts[:-1])

    def heaviest(self, mass: Array, count: int) -> list[tuple[Array, Array]]:
        """The greatest mass and the ``count``-th greatest, or 0: by rows, then by columns."""
        tops = greatest(self.row, mass, self.n, count), greatest(self.column, mass, self.m, count)
        return [(top[:, 0], top[:, -1]) for top in tops]

    def along_rows(self, values: Array) -> Array:
        """Each pair's entry of one number a row."""
        return values.repeat(np.diff(self.starts))

    def products(self, left: Array, right: Array) -> Array:
        """``left_i·right_j`` on each pair."""
        return products(self.row, self.column, left, right)

    def holds(self, row: Array, column: Array) -> Array:
        """Whether each of these pairs is in the support."""
        ones = self.matrix(np.ones(len(self.row), bool))
        return ones[row, column] if len(row) else np.zeros(0, bool)
