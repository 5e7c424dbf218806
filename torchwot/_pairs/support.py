"""The pairs in use in one problem, in NumPy, for the solvers that visit no others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from torchwot._kernels.numba import support as loops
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
        return transposed.indptr.astype(np.int32, copy=False), transposed.data

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.column, self.starts), (self.n, self.m))

    @cached_property
    def _bands(self) -> list[loops.Band]:
        return loops.bands_of(self.starts, self.column)

    def run(self, loop: Callable[..., Any], *arguments: Any) -> list[Any]:
        """``loop(band, *arguments)`` on each band of rows, in threads."""
        return loops.in_bands(self._bands, loop, *arguments)

    def run_into_columns(self, loop: Callable[..., None], *arguments: Any) -> Array:
        """For a loop that adds to its last argument, which has one number a column."""

        def on_band(band: loops.Band) -> Array:
            sums = np.zeros(self.m)
            loop(band, *arguments, sums)
            return sums

        return np.sum(self.run(on_band), 0)

    def row_sums(self, values: Array) -> Array:
        sums = np.empty(self.n)
        self.run(loops.sum_rows, values, sums)
        return sums

    def column_sums(self, values: Array) -> Array:
        return self.run_into_columns(loops.add_to_columns, values)

    def times(self, values: Array, thin: Array) -> Array:
        found = np.empty((self.n, thin.shape[1]))
        self.run(loops.times, (0,) * thin.shape[1], values, np.ascontiguousarray(thin), found)
        return found

    def scaled(self, values: Array, row: Array | None, column: Array | None = None) -> Array:
        """Times one factor a row and one a column. None stands for 1."""
        row = np.ones(self.n) if row is None else row
        column = np.ones(self.m) if column is None else column
        found = np.empty(len(values))
        self.run(loops.scale, values, row, column, found)
        return found

    def heaviest(self, mass: Array, count: int) -> list[tuple[Array, Array]]:
        """The greatest mass and the ``count``-th greatest, or 0: by rows, then by columns."""
        tops = np.zeros((self.n, count)), np.zeros((self.m, count))
        for group, top in zip((self.row, self.column), tops, strict=True):
            loops.rank(group.view(np.uint32), mass, top)
        return [(top[:, 0], top[:, -1]) for top in tops]

    def along_rows(self, values: Array) -> Array:
        """Each pair's entry of one number a row."""
        return values.repeat(np.diff(self.starts))

    def products(self, left: Array, right: Array) -> Array:
        """``left_i·right_j`` on each pair."""
        found, factors = np.empty(len(self.row)), map(np.ascontiguousarray, (left, right))
        self.run(loops.products, (0,) * left.shape[1], *factors, found)
        return found

    def holds(self, row: Array, column: Array) -> Array:
        """Whether each of these pairs is in the support."""
        ones = self.matrix(np.ones(len(self.row), bool))
        return ones[row, column] if len(row) else np.zeros(0, bool)
