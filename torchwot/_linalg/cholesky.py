"""Sparse Cholesky factorisations that share one analysis of their pattern.

CHOLMOD's supernodal code is under the GPL, and QDLDL and SuperLU are several times slower on these
matrices, whose factors have large dense parts. SuperLU still supplies the order of elimination.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from torchwot._kernels.numba import cholesky
from torchwot._runtime.shapes import Array

_DENSE_FROM = 0.1  # the share of entries in use from which a factor fills in, whatever the order
_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}


class SparseCholesky:
    """For matrices ``diag(diagonal) − T − Tᵀ``, where T has a given pattern, row by row."""

    def __init__(self, starts: Array, columns: Array) -> None:
        self._pattern, m = (columns, starts), len(starts) - 1
        rank = _minimum_degree(starts, columns)
        lower, _ = _lower_triangle(starts, columns, rank)
        tree, lengths, scratch = np.empty((3, m), np.uint32)
        cholesky.find_tree(*lower, tree, lengths, scratch)

        # In postorder a column comes just after its fullest child, with which it shares most rows.
        later, sizes = np.empty(m, np.int64), np.repeat([1, 0], [m, m + 1])
        cholesky.find_postorder(tree, lengths.argsort(kind="stable"), sizes, later)
        self._rank, earlier = later[rank], later.argsort()
        parent, counts = later[tree[earlier]], lengths[earlier].astype(np.int64)
        owner = np.empty(m, np.int64)
        cholesky.find_supernodes(parent, counts, owner)

        widths = np.bincount(owner)
        firsts = _starts(widths)
        heights = widths - 1 + counts[firsts[1:] - 1]
        rows = np.empty(heights.sum(), np.int64)
        nodes = cholesky.Supernodes(
            firsts, owner, _starts(heights), rows, _starts(widths * heights)
        )
        lower, entries = _lower_triangle(starts, columns, self._rank)
        places, self._places = np.empty((2, len(columns)), np.int64)
        cholesky.find_rows(*lower, parent, nodes, nodes.row_starts.copy(), places)
        self._places[entries] = places
        within = np.arange(m) - firsts[owner]
        self._diagonal = (nodes.panel_starts[owner] + within * (widths[owner] + 1))[self._rank]
        self._nodes, self._largest_update = nodes, int(heights.max() * widths.max())

    def factored(self, diagonal: Array, values: Array) -> Callable[[Array], Array]:
        """The solver of one system. It raises `RuntimeError` if the matrix is singular."""
        panels = np.bincount(self._places, -values, self._nodes.panel_starts[-1])
        panels = panels.astype(float, copy=False)  # with no values it counts in integers
        panels[self._diagonal] = diagonal + 2 * panels[self._diagonal]
        scratch = np.empty(self._largest_update), np.empty(4, np.int32)
        if cholesky.factor(self._nodes, panels, *scratch):
            return partial(self._solve, panels)
        # Rounding has made a pivot negative, which LU can bear.
        half = sparse.csc_array((values, *self._pattern), (len(diagonal),) * 2)
        matrix = (sparse.diags_array(diagonal) - half - half.T).tocsc()
        return splu(matrix, **_SYMMETRIC, options={"SymmetricMode": True}).solve

    def _solve(self, panels: Array, side: Array) -> Array:
        x = np.empty(len(side))
        x[self._rank] = side
        cholesky.substitute(self._nodes, panels, x)
        return x[self._rank]


def _minimum_degree(starts: Array, columns: Array) -> Array:
    """Each column's turn. SciPy finds it only with a factorisation, so this one drops it all."""
    m = len(starts) - 1
    if len(columns) > _DENSE_FROM * m * m:
        return np.arange(m)
    faint = sparse.csc_array((np.full(len(columns), 1e-30), columns, starts), (m, m))
    matrix = sparse.eye_array(m, format="csc") + faint
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    return spilu(matrix, 1, 1, **_SYMMETRIC, relax=1, panel_size=1, options=options).perm_c


def _lower_triangle(
    starts: Array, columns: Array, rank: Array
) -> tuple[tuple[Array, Array], Array]:
    """The pattern once it is reordered and folded over its diagonal, and each entry's origin."""
    m, rank = len(rank), rank.astype(np.int32)
    own, other = rank.repeat(np.diff(starts)), rank[columns]
    entries = np.arange(len(columns) + 1, dtype=np.int32)
    by_row = sparse.csr_array(
        (entries[:-1], np.maximum(own, other), entries), (len(own), m)
    ).tocsc()
    lower = by_row.indptr.astype(np.int64), np.minimum(own, other)[by_row.data].view(np.uint32)
    return lower, by_row.data


def _starts(counts: Array) -> Array:
    return np.append(0, counts.cumsum())
