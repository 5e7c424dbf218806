"""The `System` on a sparse support, on a CPU and one problem at a time.

In masses rather than densities, with ``Ψ_ij = (−1, Φ_j − z_i)`` and ``y_i = (du_i, dλ_i)``:

    dP_ij = D_ij (f_ij + dv_j − y_i·Ψ_ij)
    dλ_i  = L_i L_iᵀ (Σ_j dP_ij (Φ_j − z_i) + moment_excess_i) / a_i,

where dP has given column sums, and row sums of 0. Rows with no potential may have any sums, and
take ``z_i = 0``. Eliminating each y_i leaves ``diag(Σ_i D_ij) − UᵀU`` in dv, with d + 1 rows of U
for each i. If U has fewer rows than columns, Woodbury's identity gives a smaller matrix to factor.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import cho_solve
from scipy.sparse.linalg import splu
from torch import Tensor

from torchwot._kernels.numba import schur
from torchwot._linalg.system import RIDGE, Curvature, Marginals, Step
from torchwot._pairs.layout import ClusteredLayout, Entries
from torchwot._pairs.support import Support
from torchwot._runtime.shapes import Array, Moments, PerProblem, PerSource, PerTarget

_DENSE_FROM = 0.06  # the share of entries in use from which a sparse factor fills in, and is slower


class SparseStep(NamedTuple):
    mass: Array
    row: Array  # du, for features that are measured from 0 and not from z
    column: Array
    gradient: Array


class SparseNormalEquations:
    """One factorisation, in NumPy. It raises `RuntimeError` if the matrix is singular."""

    def __init__(
        self,
        support: Support,
        scaling: Array,
        features: Array,
        z: Array,
        root: Array,
        column_ridge: Array,
        has_row_potential: bool,
    ) -> None:
        """``root`` holds the ``L_i / √a_i``."""
        (n, d, _), m = root.shape, len(features)
        self._support, self._root, self._has_row_potential = support, root, has_row_potential
        self._z = z if has_row_potential else np.zeros((n, d))
        count = d + has_row_potential
        factors, coupling = np.zeros((n, count, count)), np.empty((len(scaling), count))
        pairs = support.starts, support.column, scaling
        self._rows = schur.Rows(*pairs, (0,) * count, factors, coupling)
        schur.eliminate_rows(self._rows, features, self._z, root, np.empty((count, count)))

        self._diagonal = support.column_sums(scaling) * (1 + RIDGE) + column_ridge
        self._scaled_coupling = None
        if n * count < m:
            blocks = coupling[..., None], support.column, support.starts
            wide = sparse.bsr_array(blocks, (n * count, m)).tocsr()
            self._scaled_coupling = wide @ sparse.diags_array(1 / self._diagonal)
            matrix = (sparse.eye_array(n * count) - self._scaled_coupling @ wide.T).tocsc()
        else:
            matrix = self._complement()
        self._inverse_times = _factored(matrix)

    def solve(
        self, stationarity: Array, column_sums: Array, moment_excess: Array | None = None
    ) -> SparseStep:
        y, d = np.zeros(self._rows.factors.shape[:2]), self._root.shape[1]
        if moment_excess is not None:
            y[:, -d:] = np.einsum("ikl,ik->il", self._root, moment_excess)
        column_side, mass = column_sums.copy(), np.empty_like(stationarity)
        schur.forward_substitute(self._rows, stationarity, y, column_side)
        if self._scaled_coupling is None:
            dv = self._inverse_times(column_side)
        else:
            through_rows = self._inverse_times(self._scaled_coupling @ column_side)
            dv = column_side / self._diagonal + through_rows @ self._scaled_coupling
        schur.back_substitute(self._rows, stationarity, dv, y, mass)
        gradient, du = np.einsum("ikl,il->ik", self._root, y[:, -d:]), np.zeros(len(y))
        if self._has_row_potential:
            du = y[:, 0] + np.einsum("ik,ik->i", gradient, self._z)
        return SparseStep(mass, du, dv, gradient)

    def _complement(self) -> sparse.csc_array:
        """``diag − UᵀU``, some columns at a time, as only the product itself shows its size."""
        support, m = self._support, len(self._diagonal)
        pairs = self._rows, support.row, *support.by_column
        starts, parts, done = np.zeros(m + 1, np.int32), [], 0
        while done < m:
            room = max(m, min(64 * m, 2**22))
            indices, values = np.empty(room, np.int32), np.empty(room)
            scratch = np.zeros(m), np.full(m, -1, np.int32)
            last = schur.multiply_coupling(*pairs, done, *scratch, starts, indices, values)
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


class _Member(NamedTuple):
    """One problem of a batch, without its padding."""

    equations: SparseNormalEquations
    pairs: slice
    sources: Tensor
    clusters: slice


class SparseSystem:
    """A batch at the density whose moments are z. Its entries of 0 come last, and stay 0."""

    def __init__(
        self,
        marginals: Marginals,
        layout: ClusteredLayout,
        inverse_scaling: Entries,
        curvature: Curvature,
        density: Entries,
        z: Moments,
        column_ridge: PerProblem,
    ) -> None:
        a, b = self._a, self._b = marginals.rows.weights, marginals.columns.weights
        self._layout, self._inverse_scaling = layout, inverse_scaling
        self._density, self._z, self._weights = density, z, layout.weights(a, b)
        means = torch.stack([layout.averages(part) for part in curvature.features.unbind(2)], 2)
        root = curvature.root / a.sqrt()[..., None, None]
        ridge = (column_ridge.unsqueeze(1) * layout.merged(b)).clamp(min=1e-300)
        self._members = []
        for k in range(len(density)):
            pairs = slice(int((density[k] > 0).sum()))
            clusters = slice(int(layout.column[k].amax()) + 1)
            sources, row = layout.row[k, pairs].unique_consecutive(return_inverse=True)
            column = layout.column[k, pairs]
            equations = SparseNormalEquations(
                Support.of(row.numpy(), column.numpy(), len(sources), clusters.stop),
                (self._weights[k, pairs] / inverse_scaling[k, pairs]).numpy(),
                means[k, clusters].numpy(),
                z[k, sources].numpy(),
                root[k, sources].numpy(),
                ridge[k, clusters].numpy(),
                marginals.rows.has_potential,
            )
            self._members.append(_Member(equations, pairs, sources, clusters))

    def solve(
        self,
        stationarity: Entries,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        """Each row is first scaled to its sum, and the rest of the step leaves that as it is."""
        a, b, layout = self._a, self._b, self._layout
        density = self._density * layout.down(row)
        stationarity = stationarity - (self._inverse_scaling * density).nan_to_num_(0)
        column_sums = layout.merged(b * (column - layout.column_sums(density, a)))
        moment_excess = (a * row).unsqueeze(2) * self._z
        du, dv, gradient = map(torch.zeros_like, (a, b, self._z))
        for k, (equations, pairs, sources, clusters) in enumerate(self._members):
            sides = stationarity[k, pairs], column_sums[k, clusters], moment_excess[k, sources]
            mass, *multipliers = map(torch.from_numpy, equations.solve(*(t.numpy() for t in sides)))
            density[k, pairs] += mass / self._weights[k, pairs]
            du[k, sources], dv[k, clusters], gradient[k, sources] = multipliers
        return Step(density, du, layout.spread(dv), gradient)
