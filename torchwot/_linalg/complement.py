"""The matrix ``diag − UᵀU`` of `torchwot._linalg.sparse`, whose pattern the support fixes."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from torchwot._kernels.numba import schur
from torchwot._kernels.numba.support import Band, bands_of, in_bands
from torchwot._linalg.cholesky import SparseCholesky
from torchwot._pairs.support import Support
from torchwot._runtime.shapes import Array


class Complement:
    """It is analysed once, and then serves every step on this support."""

    def __init__(self, support: Support) -> None:
        # Columns take turns in the order of their first pairs, so that neighbours share the cache.
        m, column = support.m, support.column.view(np.uint32)
        first = np.full(m, len(column))
        first[support.column[::-1]] = np.arange(len(column))[::-1]
        self._order = first.argsort(kind="stable").astype(np.uint32)
        self._turns = self._order.argsort().astype(np.int32)
        renamed = Support(support.starts, support.row, self._turns[support.column], m)
        starts, pairs = renamed.by_column
        self._bands = bands_of(starts, pairs)
        self._pairs = support.starts[support.row[pairs]].view(np.uint32), column

        counts = np.zeros(m, np.int64)
        parts = in_bands(self._bands, self._pattern, counts)
        self._indices = np.concatenate([part for band in parts for part in band])
        self._starts = np.append(0, counts.cumsum()).astype(np.int32)
        self._cholesky = SparseCholesky(self._starts, self._indices)

    def _pattern(self, band: Band, counts: Array) -> list[Array]:
        """Some columns at a time, as only the product itself shows its size."""
        m, parts = len(counts), [np.empty(0, np.int32)]
        seen = np.full(m, -1, np.int32)
        while band.first < band.last:
            indices = np.empty(max(2 * m, min(64 * m, 2**22)), np.int32)
            last = schur.find_pattern(band, *self._pairs, self._turns, seen, counts, indices)
            parts.append(indices[: counts[band.first : last].sum()].copy())
            band = band._replace(first=last)
        return parts

    def factored(self, diagonal: Array, rows: schur.Rows) -> Callable[[Array], Array]:
        values = np.empty(len(self._indices))
        pattern = self._order, self._starts.view(np.uint32), self._indices.view(np.uint32)

        def multiply(band: Band) -> None:
            sums = np.zeros(len(diagonal))
            schur.multiply_coupling(band, *self._pairs, rows, *pattern, values, sums)

        in_bands(self._bands, multiply)
        solve = self._cholesky.factored(diagonal[self._order], values)
        return lambda side: solve(side[self._order])[self._turns]


class RowComplement:
    """If U has few rows, Woodbury's identity leaves only ``I − U diag⁻¹ Uᵀ`` to factor."""

    def __init__(self, support: Support) -> None:
        self._support = support
        self._analysed: tuple[Array, Array, SparseCholesky] | None = None

    def factored(self, diagonal: Array, rows: schur.Rows) -> Callable[[Array], Array]:
        support, count = self._support, len(rows.unknowns)
        blocks = rows.coupling[..., None], support.column, support.starts
        wide = sparse.bsr_array(blocks, (support.n * count, support.m)).tocsr()
        scaled = wide @ sparse.diags_array(1 / diagonal)
        product = scaled @ wide.T
        half = sparse.tril(product, -1, "csr")
        solve = self._cholesky(half.indptr, half.indices).factored(
            1 - product.diagonal(), half.data
        )
        return lambda side: side / diagonal + solve(scaled @ side) @ scaled

    def _cholesky(self, *pattern: Array) -> SparseCholesky:
        """A product leaves out any entry that is exactly 0, so its pattern can change."""
        if self._analysed is None or not all(map(np.array_equal, pattern, self._analysed[:2])):
            self._analysed = pattern[0], pattern[1], SparseCholesky(*pattern)
        return self._analysed[2]


AnyComplement = Complement | RowComplement
