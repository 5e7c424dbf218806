"""The linear system of `kkt`, for one problem on a sparse support, in NumPy.

In masses rather than densities, with ``Ψ_ij = (−1, Φ_j − z_i)`` and ``y_i = (du_i, dλ_i)``:

    dP_ij = D_ij (rhs_ij + dv_j − y_i·Ψ_ij)
    dλ_i  = L_i L_iᵀ (Σ_j dP_ij (Φ_j − z_i) + lag_i) / a_i,

where dP has given column sums, and in WOT row sums of 0. WOTUK has no du, and takes ``z_i = 0``.
Eliminating each y_i leaves ``diag(Σ_i D_ij) − UᵀU`` in dv, with d + 1 rows of U for each i. If U
has fewer rows than columns, Woodbury's identity gives a smaller matrix to factor.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.sparse.linalg import splu

from torchwot._kernels.numba import schur
from torchwot._pairs.support import Support
from torchwot._problem.kkt import RIDGE
from torchwot._runtime.shapes import Array

_DENSE_FROM = 0.06  # the share of entries in use from which a sparse factor fills in, and is slower


class SparseStep(NamedTuple):
    mass: Array
    row: Array  # du, for features that are measured from 0 and not from z
    column: Array
    gradient: Array


class SparseKKT:
    """One factorisation. It raises `RuntimeError` if the matrix is singular."""

    def __init__(
        self,
        support: Support,
        scaling: Array,
        features: Array,
        z: Array | None,
        root: Array,
        column_ridge: Array,
    ) -> None:
        """``root`` holds the ``L_i / √a_i``. Without z the rows have no sums to keep."""
        (n, d, _), m = root.shape, len(features)
        self._support, self._root, self._z = support, root, z
        width = d + (z is not None)
        factors, coupling = np.zeros((n, width, width)), np.empty((len(scaling), width))
        self._rows = schur.Rows(
            support.starts, support.column, scaling, (0,) * width, factors, coupling
        )
        centres = np.zeros((n, d)) if z is None else z
        schur.eliminate_rows(self._rows, features, centres, root, np.empty((width, width)))
        self._diagonal = support.column_sums(scaling) * (1 + RIDGE) + column_ridge
        self._wide = None
        if n * width < m:
            blocks = coupling[..., None], support.column, support.starts
            compressed = sparse.bsr_array(blocks, (n * width, m)).tocsr()
            self._wide = compressed @ sparse.diags_array(1 / self._diagonal)
            matrix = (sparse.eye_array(n * width) - self._wide @ compressed.T).tocsc()
        else:
            matrix = self._complement()
        self._inverse_times = _factored(matrix)

    def solve(self, rhs: Array, column_sums: Array, lag: Array | None = None) -> SparseStep:
        y = np.zeros(self._rows.factors.shape[:2])
        if lag is not None:
            y[:, -lag.shape[1] :] = np.einsum("ikl,ik->il", self._root, lag)
        shortfall, mass = column_sums.copy(), np.empty_like(rhs)
        schur.forward_substitute(self._rows, rhs, y, shortfall)
        if self._wide is None:
            column = self._inverse_times(shortfall)
        else:
            relief = self._inverse_times(self._wide @ shortfall)
            column = shortfall / self._diagonal + relief @ self._wide
        schur.back_substitute(self._rows, rhs, column, y, mass)
        gradient = np.einsum("ikl,il->ik", self._root, y[:, -self._root.shape[1] :])
        if self._z is None:
            return SparseStep(mass, np.zeros(len(y)), column, gradient)
        return SparseStep(
            mass, y[:, 0] + np.einsum("ik,ik->i", gradient, self._z), column, gradient
        )

    def _complement(self) -> sparse.csc_array:
        """``diag − UᵀU``, some columns at a time, as only the product itself shows its size."""
        support, m = self._support, len(self._diagonal)
        pairs = self._rows, support.row, *support.by_column
        starts, parts, done = np.zeros(m + 1, np.int32), [], 0
        while done < m:
            room = max(m, min(64 * m, 2**22))
            indices, values = np.empty(room, np.int32), np.empty(room)
            scratch = np.zeros(m), np.full(m, -1, np.int32)
            output = starts, indices, values
            last = schur.multiply_coupling(*pairs, done, *scratch, *output)
            size, done = starts[last] - starts[done], last
            parts.append((values[:size], indices[:size]))
        product = sparse.csc_array((*map(np.concatenate, zip(*parts, strict=True)), starts), (m, m))
        return (sparse.diags_array(self._diagonal) - product).tocsc()


def _factored(matrix: sparse.csc_array) -> Callable[[Array], Array]:
    """The solver of a positive definite system."""
    if matrix.nnz > _DENSE_FROM * matrix.shape[0] ** 2:
        factor, failure = torch.linalg.cholesky_ex(torch.from_numpy(matrix.toarray()))
        if not failure:
            return partial(cho_solve, (factor.numpy(), True), check_finite=False)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
