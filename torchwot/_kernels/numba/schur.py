"""The Schur complement in dv of a Newton system on a sparse support, and the solves around it.

Row i has the weights D on its pairs, and a few unknowns y_i with a vector B_k over those pairs for
each. Its own system is ``B D Bᵀ + E = F Fᵀ``, where the diagonal E is 0 for the row's potential and
1 for a moment. The coupling of y_i with the columns is then ``U = F⁻¹ B D``.

``UᵀU`` is found as ``T + Tᵀ``, where T couples each pair only with those before it in its row.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._kernels.numba.support import Band, Length, local_zeros
from torchwot._runtime.shapes import Array


class Rows(NamedTuple):
    """The weights, and what `eliminate_rows` finds."""

    scaling: Array  # D
    unknowns: Length  # of a row
    factors: Array  # (n, unknowns, unknowns): F
    coupling: Array  # (pairs, unknowns): Uᵀ


@compiled
def eliminate_rows(
    band: Band, rows: Rows, moments: Length, features: Array, centres: Array, root: Array,
    tails: Array,
) -> None:  # fmt: skip
    """Find F and U, for ``B = (−1, root_iᵀ (Φ_j − centre_i))``, which may lack its first entry.

    F comes from Gram-Schmidt on the vectors ``(√D B_k, √E_k)``, which keeps more digits than
    forming ``B D Bᵀ`` would. The coupling holds their heads on the way, and ``tails`` the rest.
    """
    scaling, heads, count, d = rows.scaling, rows.coupling, len(rows.unknowns), len(moments)
    for i in range(band.first, band.last):
        first, last = band.starts[i], band.starts[i + 1]
        for e in range(first, last):
            head = local_zeros(moments)
            for c in range(d):
                offset = features[band.column[e], c] - centres[i, c]
                for k in range(d):
                    head[k] += root[i, c, k] * offset
            heads[e, 0] = -1.0
            for k in range(d):
                heads[e, count - d + k] = head[k]
        for r in range(count):
            for k in range(count):
                tails[r, k] = 1.0 if r == k and k >= count - d else 0.0

        for k in range(count):
            # Find the overlaps of vector k with itself and with the later ones,
            overlaps, square = local_zeros(rows.unknowns), 1e-300
            for e in range(first, last):
                weighted = scaling[e] * heads[e, k]
                square += weighted * heads[e, k]
                for c in range(count):
                    overlaps[c] += weighted * heads[e, c]
            for r in range(count):
                square += tails[r, k] * tails[r, k]
                for c in range(count):
                    overlaps[c] += tails[r, k] * tails[r, c]
            reciprocal = 1 / np.sqrt(square)
            for c in range(count):
                overlaps[c] = overlaps[c] * reciprocal if c > k else 0.0
                rows.factors[i, c, k] = overlaps[c]
            rows.factors[i, k, k] = square * reciprocal

            # and take from each of those its part along it.
            for e in range(first, last):
                unit = heads[e, k] * reciprocal
                for c in range(count):
                    heads[e, c] = scaling[e] * unit if c == k else heads[e, c] - overlaps[c] * unit
            for r in range(count):
                unit = tails[r, k] * reciprocal
                for c in range(count):
                    tails[r, c] -= overlaps[c] * unit


@compiled
def find_pattern(
    columns: Band, row_start: Array, column: Array, turns: Array, seen: Array, counts: Array,
    indices: Array,
) -> int:  # fmt: skip
    """The pattern of T, for as many columns as there is room. It returns where it stopped.

    ``columns`` lists the pairs column by column, and ``row_start`` has the start of each one's row.
    """
    size = np.uint64(0)
    for turn in range(columns.first, columns.last):
        if size + len(seen) >= len(indices):
            return turn
        start = size
        for place in range(columns.starts[turn], columns.starts[turn + 1]):
            for e in range(row_start[place], columns.column[place] + np.uint32(1)):
                indices[size] = turns[column[e]]
                size += np.uint64(seen[column[e]] != turn)
                seen[column[e]] = turn
        counts[turn] = size - start
    return columns.last


@compiled
def multiply_coupling(
    columns: Band, row_start: Array, column: Array, rows: Rows, order: Array, starts: Array,
    indices: Array, values: Array, sums: Array,
) -> None:  # fmt: skip
    """The values of T on its pattern (Gustavson, 1978)."""
    coupling, count = rows.coupling, len(rows.unknowns)
    for turn in range(columns.first, columns.last):
        square = 0.0
        for place in range(columns.starts[turn], columns.starts[turn + 1]):
            pair, own = columns.column[place], local_zeros(rows.unknowns)
            for k in range(count):
                own[k] = coupling[pair, k]
                square += own[k] * own[k]
            for e in range(row_start[place], pair):
                term = 0.0
                for k in range(count):
                    term += own[k] * coupling[e, k]
                sums[column[e]] += term
        sums[order[turn]] += square / 2
        for entry in range(starts[turn], starts[turn + 1]):
            other = order[indices[entry]]
            values[entry], sums[other] = sums[other], 0.0


@compiled
def forward_substitute(band: Band, rows: Rows, rhs: Array, y: Array, column_sums: Array) -> None:
    """Replace y by ``F⁻¹ y + U rhs``, and then add up ``D rhs − Uᵀ y`` over each column."""
    factors, coupling, count = rows.factors, rows.coupling, len(rows.unknowns)
    for i in range(band.first, band.last):
        own = local_zeros(rows.unknowns)
        for k in range(count):
            own[k] = y[i, k]
            for c in range(k):
                own[k] -= factors[i, k, c] * own[c]
            own[k] /= factors[i, k, k]
        for e in range(band.starts[i], band.starts[i + 1]):
            for k in range(count):
                own[k] += coupling[e, k] * rhs[e]
        for e in range(band.starts[i], band.starts[i + 1]):
            mass = rows.scaling[e] * rhs[e]
            for k in range(count):
                mass -= coupling[e, k] * own[k]
            column_sums[band.column[e]] += mass
        for k in range(count):
            y[i, k] = own[k]


@compiled
def back_substitute(band: Band, rows: Rows, rhs: Array, dv: Array, y: Array, masses: Array) -> None:
    """Add ``U dv`` to y, set ``masses = D (rhs + dv) − Uᵀ y``, and then replace y by ``F⁻ᵀ y``."""
    factors, coupling, count = rows.factors, rows.coupling, len(rows.unknowns)
    for i in range(band.first, band.last):
        own = local_zeros(rows.unknowns)
        for k in range(count):
            own[k] = y[i, k]
        for e in range(band.starts[i], band.starts[i + 1]):
            for k in range(count):
                own[k] += coupling[e, k] * dv[band.column[e]]
        for e in range(band.starts[i], band.starts[i + 1]):
            mass = rows.scaling[e] * (rhs[e] + dv[band.column[e]])
            for k in range(count):
                mass -= coupling[e, k] * own[k]
            masses[e] = mass
        for k in range(count - 1, -1, -1):
            for r in range(k + 1, count):
                own[k] -= factors[i, r, k] * own[r]
            own[k] /= factors[i, k, k]
            y[i, k] = own[k]
