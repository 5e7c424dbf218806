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

from torchwot._kernels.numba.jit import compiled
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
        self._support, self._scaling, self._root, self._z = support, scaling, root, z
        width = d + (z is not None)
        self._widths = (0,) * width  # a tuple, so that the compiler knows its length
        self._factors, self._blocks = np.zeros((n, width, width)), np.empty((len(scaling), width))
        centres = np.zeros((n, d)) if z is None else z
        rows = support.starts, support.column, scaling, self._blocks, self._widths
        _eliminate_rows(*rows, features, centres, root, self._factors)
        self._diagonal = support.column_sums(scaling) * (1 + RIDGE) + column_ridge
        self._wide = None
        if n * width < m:
            blocks = self._blocks[..., None], support.column, support.starts
            coupling = sparse.bsr_array(blocks, (n * width, m)).tocsr()
            self._wide = coupling @ sparse.diags_array(1 / self._diagonal)
            matrix = (sparse.eye_array(n * width) - self._wide @ coupling.T).tocsc()
        else:
            matrix = self._complement()
        self._inverse_times = _factored(matrix)

    def solve(self, rhs: Array, column_sums: Array, lag: Array | None = None) -> SparseStep:
        support, y = self._support, np.zeros(self._factors.shape[:2])
        if lag is not None:
            y[:, -lag.shape[1] :] = np.einsum("ikl,ik->il", self._root, lag)
        rows = support.starts, support.column, self._scaling, self._blocks, self._widths
        shortfall, mass = column_sums.copy(), np.empty_like(rhs)
        _take_flow(*rows, rhs, self._factors, y, shortfall)
        if self._wide is None:
            column = self._inverse_times(shortfall)
        else:
            relief = self._inverse_times(self._wide @ shortfall)
            column = shortfall / self._diagonal + relief @ self._wide
        _back_substitute(*rows, rhs, column, self._factors, y, mass)
        gradient = np.einsum("ikl,il->ik", self._root, y[:, -self._root.shape[1] :])
        if self._z is None:
            return SparseStep(mass, np.zeros(len(y)), column, gradient)
        return SparseStep(
            mass, y[:, 0] + np.einsum("ik,ik->i", gradient, self._z), column, gradient
        )

    def _complement(self) -> sparse.csc_array:
        """``diag − UᵀU``, some columns at a time, as only the product itself shows its size."""
        support, m = self._support, len(self._diagonal)
        rows = support.starts, support.column, self._blocks, self._widths
        starts, parts, done = np.zeros(m + 1, np.int32), [], 0
        while done < m:
            room = max(m, min(64 * m, 2**22))
            indices, values = np.empty(room, np.int32), np.empty(room)
            scratch = np.zeros(m), np.full(m, -1, np.int32)
            output = starts, indices, values
            last = _multiply(*rows, support.row, *support.by_column, done, *scratch, *output)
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


@compiled
def _eliminate_rows(
    starts: Array,
    column: Array,
    scaling: Array,
    blocks: Array,
    widths: tuple[int, ...],
    features: Array,
    centres: Array,
    root: Array,
    factors: Array,
) -> None:
    """With ``B = diag(1, root)ᵀ Ψ``, factor ``B D Bᵀ + E = F Fᵀ``, and write ``Uᵀ = (F⁻¹ B D)ᵀ``.

    E is 1 for a moment and 0 for the mass. This is Gram-Schmidt under the weights D, which keeps
    more digits than forming ``B D Bᵀ`` would. The rows of E ride along above F's diagonal.
    """
    width, d = len(widths), root.shape[1]
    lead = width - d
    for i in range(len(factors)):
        first, last, factor = starts[i], starts[i + 1], factors[i]
        for e in range(first, last):
            blocks[e, 0] = -1.0
            for k in range(d):
                total = 0.0
                for c in range(d):
                    total += root[i, c, k] * (features[column[e], c] - centres[i, c])
                blocks[e, lead + k] = total
        for k in range(width):
            for c in range(k + 1):
                total = 0.0
                for e in range(first, last):
                    total += scaling[e] * blocks[e, k] * blocks[e, c]
                for e in range(lead, c):
                    total += factor[e, k] * factor[e, c]
                if c < k:
                    factor[k, c] = total
                    for e in range(first, last):
                        blocks[e, k] -= total * blocks[e, c]
                    for e in range(lead, c):
                        factor[e, k] -= total * factor[e, c]
                    if c >= lead:
                        factor[c, k] = -total / factor[c, c]
                else:
                    factor[k, k] = np.sqrt(total + (k >= lead) + 1e-300)
                    inverse = 1 / factor[k, k]
                    for e in range(first, last):
                        blocks[e, k] *= inverse
                    for e in range(lead, k):
                        factor[e, k] *= inverse
        for e in range(first, last):
            for k in range(width):
                blocks[e, k] *= scaling[e]


@compiled
def _multiply(
    starts: Array,
    column: Array,
    blocks: Array,
    widths: tuple[int, ...],
    row: Array,
    column_starts: Array,
    pairs: Array,
    first: int,
    sums: Array,
    seen: Array,
    output_starts: Array,
    indices: Array,
    values: Array,
) -> int:
    """Columns of ``UᵀU`` from the first on, while there is room (Gustavson, 1978)."""
    size = 0
    for j in range(first, len(sums)):
        if size + len(sums) > len(values):
            return j
        opening = size
        for pair in pairs[column_starts[j] : column_starts[j + 1]]:
            for e in range(starts[row[pair]], starts[row[pair] + 1]):
                total, other = 0.0, column[e]
                for k in range(len(widths)):
                    total += blocks[pair, k] * blocks[e, k]
                sums[other] += total
                if seen[other] != j:
                    seen[other], indices[size] = j, other
                    size += 1
        for place in range(opening, size):
            values[place], sums[indices[place]] = sums[indices[place]], 0.0
        output_starts[j + 1] = output_starts[j] + size - opening
    return len(sums)


@compiled
def _take_flow(
    starts: Array,
    column: Array,
    scaling: Array,
    blocks: Array,
    widths: tuple[int, ...],
    rhs: Array,
    factors: Array,
    y: Array,
    shortfall: Array,
) -> None:
    """Replace y by ``F⁻¹ y + U rhs``. Then the shortfall loses the sums of ``D rhs − Uᵀ y``."""
    for i in range(len(y)):
        for k in range(len(widths)):
            for c in range(k):
                y[i, k] -= factors[i, k, c] * y[i, c]
            y[i, k] /= factors[i, k, k]
        for k in range(len(widths)):
            total = y[i, k]
            for e in range(starts[i], starts[i + 1]):
                total += blocks[e, k] * rhs[e]
            y[i, k] = total
        for e in range(starts[i], starts[i + 1]):
            flow = scaling[e] * rhs[e]
            for k in range(len(widths)):
                flow -= blocks[e, k] * y[i, k]
            shortfall[column[e]] -= flow


@compiled
def _back_substitute(
    starts: Array,
    column: Array,
    scaling: Array,
    blocks: Array,
    widths: tuple[int, ...],
    rhs: Array,
    dv: Array,
    factors: Array,
    y: Array,
    mass: Array,
) -> None:
    """Add ``U dv`` to y, set ``mass = D (rhs + dv) − Uᵀ y``, and then replace y by ``F⁻ᵀ y``."""
    width = len(widths)
    for i in range(len(y)):
        for k in range(width):
            total = y[i, k]
            for e in range(starts[i], starts[i + 1]):
                total += blocks[e, k] * dv[column[e]]
            y[i, k] = total
        for e in range(starts[i], starts[i + 1]):
            flow = scaling[e] * (rhs[e] + dv[column[e]])
            for k in range(width):
                flow -= blocks[e, k] * y[i, k]
            mass[e] = flow
        for k in range(width - 1, -1, -1):
            for r in range(k + 1, width):
                y[i, k] -= factors[i, r, k] * y[i, r]
            y[i, k] /= factors[i, k, k]
