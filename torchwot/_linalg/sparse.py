"""The `System` on a sparse support, on a CPU and one problem at a time.

In masses rather than densities, with ``Ψ_ij = (−1, Φ_j − z_i)`` and ``y_i = (du_i, dλ_i)``:

    dP_ij = D_ij (f_ij + dv_j − y_i·Ψ_ij)
    dλ_i  = L_i L_iᵀ (Σ_j dP_ij (Φ_j − z_i) + moment_excess_i) / a_i,

where dP has given column sums, and row sums of 0. Rows with no potential may have any sums, and
take ``z_i = 0``. Eliminating each y_i leaves ``diag(Σ_i D_ij) − UᵀU`` in dv, with d + 1 rows of U
for each i.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwot._kernels.numba import schur
from torchwot._kernels.numba.support import Band
from torchwot._linalg.complement import AnyComplement, Complement, RowComplement
from torchwot._linalg.system import RIDGE, Curvature, Marginals, Step
from torchwot._pairs.layout import ClusteredLayout, Entries
from torchwot._pairs.support import Support
from torchwot._runtime.blas import serial_blas
from torchwot._runtime.shapes import Array, Moments, PerProblem, PerSource, PerTarget

_ROWS_OVER_COLUMNS = 4  # in the cost of an unknown; less picks the rows too soon, as they fill more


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
        complement: AnyComplement | None = None,
    ) -> None:
        """``root`` holds the ``L_i / √a_i``. An earlier ``complement`` is of the same support."""
        (n, d, _), m = root.shape, len(features)
        self._support, self._root, self._has_row_potential = support, root, has_row_potential
        self._z = z if has_row_potential else np.zeros((n, d))
        count = d + has_row_potential
        factors, coupling = np.zeros((n, count, count)), np.empty((len(scaling), count))
        rows = self._rows = schur.Rows(scaling, (0,) * count, factors, coupling)
        vectors = [np.ascontiguousarray(part) for part in (features, self._z, root)]

        def eliminate(band: Band) -> None:
            schur.eliminate_rows(band, rows, (0,) * d, *vectors, np.empty((count, count)))

        support.run(eliminate)

        self._diagonal = support.column_sums(scaling) * (1 + RIDGE) + column_ridge
        kind = RowComplement if _ROWS_OVER_COLUMNS * n * count < m else Complement
        self.complement = complement or kind(support)
        self._inverse_times = self.complement.factored(self._diagonal, rows)

    def solve(
        self, stationarity: Array, column_sums: Array, moment_excess: Array | None = None
    ) -> SparseStep:
        y, d = np.zeros(self._rows.factors.shape[:2]), self._root.shape[1]
        if moment_excess is not None:
            y[:, -d:] = np.einsum("ikl,ik->il", self._root, moment_excess)
        support, rows, mass = self._support, self._rows, np.empty_like(stationarity)
        taken = support.run_into_columns(schur.forward_substitute, rows, stationarity, y)
        dv = self._inverse_times(column_sums - taken)
        support.run(schur.back_substitute, rows, stationarity, dv, y, mass)
        gradient, du = np.einsum("ikl,il->ik", self._root, y[:, -d:]), np.zeros(len(y))
        if self._has_row_potential:
            du = y[:, 0] + np.einsum("ik,ik->i", gradient, self._z)
        return SparseStep(mass, du, dv, gradient)

    def row_leverages(self) -> Array:
        """Each pair's leverage if dv were held at 0, which is at most its true one."""
        coupling = self._rows.coupling
        return np.einsum("ek,ek->e", coupling, coupling) / self._rows.scaling


class _Member(NamedTuple):
    """One problem of a batch, without its padding."""

    equations: SparseNormalEquations
    pairs: Tensor  # those that may move, row by row
    sources: Tensor
    clusters: slice


class SparseSystem:
    """A batch at the density whose moments are z. A pair with ``D = 0`` stays empty."""

    @serial_blas()
    def __init__(
        self,
        marginals: Marginals,
        layout: ClusteredLayout,
        inverse_scaling: Entries,
        curvature: Curvature | None,
        density: Entries,
        z: Moments,
        column_ridge: PerProblem,
    ) -> None:
        a, b = self._a, self._b = marginals.rows.weights, marginals.columns.weights
        self._layout, self._inverse_scaling = layout, inverse_scaling
        self._density, self._weights = density, layout.weights(a, b)
        self._moments = z.shape[2]
        if curvature is None:  # the loops need a moment, and one of 0 changes nothing
            curvature = Curvature(b.new_zeros(*b.shape, 1), b.new_zeros(len(b), 1, 1, 1))
            z = a.new_zeros(*a.shape, 1)
        self._z = z
        means = torch.stack([layout.averages(part) for part in curvature.features.unbind(2)], 2)
        root = curvature.root / a.sqrt()[..., None, None]
        ridge = (column_ridge.unsqueeze(1) * layout.merged(b)).clamp(min=1e-300)
        self._members = []
        for k in range(len(density)):
            pairs = inverse_scaling[k].isfinite().nonzero().squeeze(1)
            pairs = pairs[layout.row[k, pairs].argsort(stable=True)]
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
        return Step(density, du, layout.spread(dv), gradient[..., : self._moments])
