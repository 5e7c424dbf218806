"""The Schur complement in dv of a Newton system on a sparse support, and the solves around it.

Row i has the weights D on its pairs, and a few unknowns y_i with a vector B_k over those pairs for
each. Its own system is ``B D Bᵀ + E = F Fᵀ``, where the diagonal E is 0 for the row's potential and
1 for a moment. The coupling of y_i with the columns is then ``U = F⁻¹ B D``.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array


class Rows(NamedTuple):
    """The pairs, row by row, and what `eliminate_rows` finds."""

    starts: Array  # (n + 1,)
    column: Array
    scaling: Array  # D
    unknowns: tuple[int, ...]  # of a row; a tuple, so that the compiler knows its length
    factors: Array  # (n, unknowns, unknowns): F
    coupling: Array  # (pairs, unknowns): Uᵀ


@compiled
def eliminate_rows(rows: Rows, features: Array, centres: Array, root: Array, tails: Array) -> None:
    """Find F and U, for ``B = (−1, root_iᵀ (Φ_j − centre_i))``, which may lack its first entry.

    F comes from Gram-Schmidt on the vectors ``(√D B_k, √E_k)``, which keeps more digits than
    forming ``B D Bᵀ`` would. The coupling holds their heads on the way, and ``tails`` the rest.
    """
    column, scaling, heads = rows.column, rows.scaling, rows.coupling
    count, d = len(rows.unknowns), root.shape[1]
    first_moment = count - d
    for i in range(len(rows.factors)):
        pairs, factor = range(rows.starts[i], rows.starts[i + 1]), rows.factors[i]
        for e in pairs:
            heads[e, 0] = -1.0
            for k in range(d):
                entry = 0.0
                for c in range(d):
                    entry += root[i, c, k] * (features[column[e], c] - centres[i, c])
                heads[e, first_moment + k] = entry

        for k in range(count):
            for r in range(count):
                tails[r, k] = 1.0 if r == k and k >= first_moment else 0.0

            # Take from vector k its part along each earlier one,
            for c in range(k):
                overlap = 0.0
                for e in pairs:
                    overlap += scaling[e] * heads[e, k] * heads[e, c]
                for r in range(count):
                    overlap += tails[r, k] * tails[r, c]
                for e in pairs:
                    heads[e, k] -= overlap * heads[e, c]
                for r in range(count):
                    tails[r, k] -= overlap * tails[r, c]
                factor[k, c] = overlap

            # and bring what is left to unit length.
            square = 1e-300
            for e in pairs:
                square += scaling[e] * heads[e, k] * heads[e, k]
            for r in range(count):
                square += tails[r, k] * tails[r, k]
            factor[k, k] = np.sqrt(square)
            reciprocal = 1 / factor[k, k]
            for e in pairs:
                heads[e, k] *= reciprocal
            for r in range(count):
                tails[r, k] *= reciprocal

        for e in pairs:
            for k in range(count):
                heads[e, k] *= scaling[e]


@compiled
def multiply_coupling(
    rows: Rows, row: Array, column_starts: Array, by_column: Array, first: int,
    sums: Array, seen: Array, product_starts: Array, indices: Array, values: Array,
) -> int:  # fmt: skip
    """Columns of ``UᵀU`` from the first on, while there is room (Gustavson, 1978)."""
    starts, coupling, m, size = rows.starts, rows.coupling, len(sums), 0
    for j in range(first, m):
        if size + m > len(values):
            return j
        start = size
        for pair in by_column[column_starts[j] : column_starts[j + 1]]:
            for e in range(starts[row[pair]], starts[row[pair] + 1]):
                term, other = 0.0, rows.column[e]
                for k in range(len(rows.unknowns)):
                    term += coupling[pair, k] * coupling[e, k]
                sums[other] += term
                if seen[other] != j:
                    seen[other], indices[size] = j, other
                    size += 1
        for place in range(start, size):
            values[place], sums[indices[place]] = sums[indices[place]], 0.0
        product_starts[j + 1] = product_starts[j] + size - start
    return m


@compiled
def forward_substitute(rows: Rows, rhs: Array, y: Array, column_residual: Array) -> None:
    """Replace y by ``F⁻¹ y + U rhs``. Then the residual loses the sums of ``D rhs − Uᵀ y``."""
    factors, coupling, count = rows.factors, rows.coupling, len(rows.unknowns)
    for i in range(len(y)):
        pairs = range(rows.starts[i], rows.starts[i + 1])
        for k in range(count):
            for c in range(k):
                y[i, k] -= factors[i, k, c] * y[i, c]
            y[i, k] /= factors[i, k, k]
        for k in range(count):
            total = y[i, k]
            for e in pairs:
                total += coupling[e, k] * rhs[e]
            y[i, k] = total
        for e in pairs:
            mass = rows.scaling[e] * rhs[e]
            for k in range(count):
                mass -= coupling[e, k] * y[i, k]
            column_residual[rows.column[e]] -= mass


@compiled
def back_substitute(rows: Rows, rhs: Array, dv: Array, y: Array, masses: Array) -> None:
    """Add ``U dv`` to y, set ``masses = D (rhs + dv) − Uᵀ y``, and then replace y by ``F⁻ᵀ y``."""
    column, factors, coupling, count = rows.column, rows.factors, rows.coupling, len(rows.unknowns)
    for i in range(len(y)):
        pairs = range(rows.starts[i], rows.starts[i + 1])
        for k in range(count):
            total = y[i, k]
            for e in pairs:
                total += coupling[e, k] * dv[column[e]]
            y[i, k] = total
        for e in pairs:
            mass = rows.scaling[e] * (rhs[e] + dv[column[e]])
            for k in range(count):
                mass -= coupling[e, k] * y[i, k]
            masses[e] = mass
        for k in range(count - 1, -1, -1):
            for r in range(k + 1, count):
                y[i, k] -= factors[i, r, k] * y[i, r]
            y[i, k] /= factors[i, k, k]
