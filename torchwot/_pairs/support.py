"""The pairs in use in one problem, in NumPy, for the solvers that visit no others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from torchwot._kernels.numba.jit import compiled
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
        tops = np.zeros((self.n, count)), np.zeros((self.m, count))
        for index, top in zip((self.row, self.column), tops, strict=True):
            _rank(index, mass, top)
        return [(top[:, 0], top[:, -1]) for top in tops]

    def along_rows(self, values: Array) -> Array:
        """Each pair's entry of one number a row."""
        return values.repeat(np.diff(self.starts))

    def products(self, left: Array, right: Array) -> Array:
        """``left_i·right_j`` on each pair."""
        found = np.empty(len(self.row))
        _products(self.row, self.column, *map(np.ascontiguousarray, (left, right)), found)
        return found

    def holds(self, row: Array, column: Array) -> Array:
        """Whether each of these pairs is in the support."""
        ones = self.matrix(np.ones(len(self.row), bool))
        return ones[row, column] if len(row) else np.zeros(0, bool)


@compiled
def _products(row: Array, column: Array, left: Array, right: Array, found: Array) -> None:
    for pair in range(len(row)):
        total = 0.0
        for k in range(left.shape[1]):
            total += left[row[pair], k] * right[column[pair], k]
        found[pair] = total


@compiled
def _rank(index: Array, mass: Array, tops: Array) -> None:
    for pair in range(len(index)):
        top, value = tops[index[pair]], mass[pair]
        for k in range(len(top) if value > top[-1] else 0):
            top[k], value = max(top[k], value), min(top[k], value)


def north_west(
    supply: Array, demand: Array, groups: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """Match the supplies with the demands in their order: the north-west corner rule.

    ``groups`` are sorted labels of the two, which keep the matches within a group. It returns the
    supply, the demand and the mass of each match. What one side has over is left unmatched.
    """
    labels = groups or (np.zeros(len(supply)), np.zeros(len(demand)))
    size = len(supply) + len(demand)
    found = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    own = np.array(supply), np.array(demand)
    count = _match(*own, *(label.astype(np.int64) for label in labels), *found)
    return found[0][:count], found[1][:count], found[2][:count]


@compiled
def _match(
    supply: Array, demand: Array, left: Array, right: Array, row: Array, column: Array, mass: Array
) -> int:
    i = j = count = 0
    while i < len(supply) and j < len(demand):
        if supply[i] <= 0 or left[i] < right[j]:
            i += 1
        elif demand[j] <= 0 or right[j] < left[i]:
            j += 1
        else:
            row[count], column[count], mass[count] = i, j, min(supply[i], demand[j])
            supply[i] -= mass[count]
            demand[j] -= mass[count]
            count += 1
    return count
