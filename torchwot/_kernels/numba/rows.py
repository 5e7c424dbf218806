"""Compiled loops over one row of a dense matrix, which stays in the nearest cache between them."""

import math
from typing import Any

import numpy as np
from llvmlite.ir import FunctionType
from numba.extending import intrinsic

from torchwot._kernels.exponential import FLOAT32_REACH, FLOAT64_REACH
from torchwot._kernels.numba.jit import inner
from torchwot._runtime.shapes import Array

BAND = 4  # rows that are finished together, and stay in the nearest cache meanwhile
_DENSE_ABOVE = 0.25  # of a row's entries; a dense product does four times as many in the time
# The Taylor series of 2^x, highest power first: on [−½, ½] it is as accurate as the dtype.
_SERIES_32 = tuple(np.float32(math.log(2) ** k / math.factorial(k)) for k in range(6, -1, -1))
_SERIES_64 = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))


@inner
def exp2(x: Any) -> Any:
    """As `clamped_exp2_`. Unlike the C library's, this one vectorises."""
    if isinstance(x, np.float32):
        x = min(max(x, np.float32(-FLOAT32_REACH)), np.float32(FLOAT32_REACH))
        whole = np.rint(x)
        total = np.float32(0)
        for coefficient in _SERIES_32:
            total = total * (x - whole) + coefficient
        return total * np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    x = min(max(x, -float(FLOAT64_REACH)), float(FLOAT64_REACH))
    nearest, series = np.rint(x), 0.0
    for term in _SERIES_64:
        series = series * (x - nearest) + term
    return series * np.int64((np.int64(np.int32(nearest)) + 1023) << 52).view(np.float64)


@intrinsic
def greater(context: Any, first: Any, second: Any) -> Any:
    """A loop over Numba's own ``max`` does not vectorise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic(
            "llvm.maxnum", [kind], FunctionType(kind, [kind] * 2)
        )
        return builder.call(function, values, fastmath=("fast",))

    return first(first, second), emit


@inner
def largest(row: Array) -> Any:
    found = row[0]
    for j in range(len(row)):
        found = greater(found, row[j])
    return found


@inner
def exp2_from(out: Array, row: Array, peak: Any) -> None:
    """``out = 2^(row − peak)``, in a narrower dtype once the large terms have cancelled."""
    for j in range(len(row)):
        out[j] = row[j] - peak
    for j in range(len(row)):  # a loop in one dtype uses the whole width of a vector
        out[j] = exp2(out[j])


@inner
def take_largest(found: Array, row: Array) -> None:
    for j in range(len(row)):
        found[j] = greater(found[j], found.dtype.type(row[j]))


@inner
def copy(values: Array, others: Array) -> None:
    for k in range(len(values)):
        values[k] = others[k]


@inner
def lerp(out: Array, start: Array, end: Array, share: Any) -> None:
    """From the nearer end, as torch's is, so that a tiny moment does not round to 0."""
    near, far, weight = (start, end, share) if share < 0.5 else (end, start, 1 - share)
    factor = out.dtype.type(weight)
    for k in range(len(out)):
        out[k] = near[k] + factor * (far[k] - near[k])


@inner
def move_towards(values: Array, end: Array, share: Any) -> None:
    """`lerp` in place, which would not vectorise, as its arrays overlap."""
    share = values.dtype.type(share)
    for k in range(len(values)):
        values[k] += share * (end[k] - values[k])


@inner
def dot(first: Array, second: Array) -> Any:
    total = first.dtype.type(0)
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inner
def add_multiple(row: Array, factor: Any, other: Array) -> None:
    factor = row.dtype.type(factor)
    for j in range(len(row)):
        row[j] += factor * other[j]


@inner
def add_rows(row: Array, matrix: Array, index: Array, factors: Array, count: int) -> None:
    """``row += Σ_p factors_p matrix[index_p]``, four at a time to spare loads and stores."""
    for p in range(0, count - 3, 4):
        f0, f1, f2, f3 = factors[p], factors[p + 1], factors[p + 2], factors[p + 3]
        r0, r1 = matrix[index[p]], matrix[index[p + 1]]
        r2, r3 = matrix[index[p + 2]], matrix[index[p + 3]]
        for j in range(len(row)):
            row[j] += f0 * r0[j] + f1 * r1[j] + f2 * r2[j] + f3 * r3[j]
    for p in range(count - count % 4, count):
        add_multiple(row, factors[p], matrix[index[p]])


@inner
def sweep(
    matrix: Array, a: Array, mass: Array, fits_rows: bool, row_scaling: Array, supply: Array
) -> None:
    """``row_scaling = 1 / (matrix @ mass)``, or 1, and ``supply += (a row_scaling) @ matrix``."""
    n, zero, one = len(matrix), matrix.dtype.type(0), matrix.dtype.type(1)
    for i in range(0, n - 3, 4):
        r0, r1, r2, r3 = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        s0 = s1 = s2 = s3 = zero if fits_rows else one
        for j in range(len(mass) if fits_rows else 0):
            s0, s1 = s0 + r0[j] * mass[j], s1 + r1[j] * mass[j]
            s2, s3 = s2 + r2[j] * mass[j], s3 + r3[j] * mass[j]
        s0, s1, s2, s3 = one / s0, one / s1, one / s2, one / s3
        row_scaling[i], row_scaling[i + 1], row_scaling[i + 2], row_scaling[i + 3] = s0, s1, s2, s3
        f0, f1, f2, f3 = a[i] * s0, a[i + 1] * s1, a[i + 2] * s2, a[i + 3] * s3
        for j in range(len(mass)):
            supply[j] += f0 * r0[j] + f1 * r1[j] + f2 * r2[j] + f3 * r3[j]
    for i in range(n - n % 4, n):
        row_scaling[i] = one / dot(matrix[i], mass) if fits_rows else one
        add_multiple(supply, a[i] * row_scaling[i], matrix[i])


@inner
def few_products(out: Array, factors: Array, basis: Array, offset: Array) -> None:
    """``out = factors @ basis + offset``, four rows of the basis to a pass."""
    real, last = out.dtype.type, len(basis) - 1
    for k in range(len(out)):
        row, own = out[k], factors[k]
        for r in range(0, len(basis), 4):
            b0, b1 = basis[r], basis[min(r + 1, last)]
            b2, b3 = basis[min(r + 2, last)], basis[min(r + 3, last)]
            f0, f1 = real(own[r]), real(own[r + 1] if r + 1 <= last else 0)
            f2, f3 = (
                real(own[r + 2] if r + 2 <= last else 0),
                real(own[r + 3] if r + 3 <= last else 0),
            )
            if r == 0:
                for j in range(len(row)):
                    row[j] = offset[j] + f0 * b0[j] + f1 * b1[j] + f2 * b2[j] + f3 * b3[j]
            else:
                for j in range(len(row)):
                    row[j] += f0 * b0[j] + f1 * b1[j] + f2 * b2[j] + f3 * b3[j]


@inner
def few_dots(out: Array, row: Array, basis: Array) -> None:
    """``out = basis @ row``, likewise."""
    last, zero = len(basis) - 1, out.dtype.type(0)
    for r in range(0, len(basis), 4):
        r1, r2, r3 = min(r + 1, last), min(r + 2, last), min(r + 3, last)
        b0, b1, b2, b3 = basis[r], basis[r1], basis[r2], basis[r3]
        s0 = s1 = s2 = s3 = zero
        for j in range(len(row)):
            s0, s1 = s0 + row[j] * b0[j], s1 + row[j] * b1[j]
            s2, s3 = s2 + row[j] * b2[j], s3 + row[j] * b3[j]
        out[r], out[r1], out[r2], out[r3] = s0, s1, s2, s3


@inner
def product(out: Array, start: int, rows: Array, columns: Array) -> None:
    """``out[:, start:] = rows @ columnsᵀ``, in tiles of 4 × 4 that overlap at the edges."""
    last_row, last_column, zero = len(rows) - 1, len(columns) - 1, out.dtype.type(0)
    for j in range(0, len(columns), 4):
        j1, j2, j3 = min(j + 1, last_column), min(j + 2, last_column), min(j + 3, last_column)
        c0, c1, c2, c3 = columns[j], columns[j1], columns[j2], columns[j3]
        for i in range(0, len(rows), 4):
            i1, i2, i3 = min(i + 1, last_row), min(i + 2, last_row), min(i + 3, last_row)
            r0, r1, r2, r3 = rows[i], rows[i1], rows[i2], rows[i3]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = zero
            for k in range(len(c0)):
                e0, e1, e2, e3 = r0[k], r1[k], r2[k], r3[k]
                s0, s1, s2, s3 = s0 + e0 * c0[k], s1 + e1 * c0[k], s2 + e2 * c0[k], s3 + e3 * c0[k]
                t0, t1, t2, t3 = t0 + e0 * c1[k], t1 + e1 * c1[k], t2 + e2 * c1[k], t3 + e3 * c1[k]
                u0, u1, u2, u3 = u0 + e0 * c2[k], u1 + e1 * c2[k], u2 + e2 * c2[k], u3 + e3 * c2[k]
                v0, v1, v2, v3 = v0 + e0 * c3[k], v1 + e1 * c3[k], v2 + e2 * c3[k], v3 + e3 * c3[k]
            o0, o1, o2, o3 = start + j, start + j1, start + j2, start + j3
            out[i, o0], out[i1, o0], out[i2, o0], out[i3, o0] = s0, s1, s2, s3
            out[i, o1], out[i1, o1], out[i2, o1], out[i3, o1] = t0, t1, t2, t3
            out[i, o2], out[i1, o2], out[i2, o2], out[i3, o2] = u0, u1, u2, u3
            out[i, o3], out[i1, o3], out[i2, o3], out[i3, o3] = v0, v1, v2, v3


@inner
def sparse_product(
    out: Array,
    start: int,
    rows: Array,
    matrix: Array,
    transposed: Array,
    negligible: Any,
    index: Array,
    factors: Array,
) -> None:
    """``out[:, start:] = rows @ matrix``, skipping entries lost in rounding, if most are."""
    kept = 0
    for entry in rows[0]:
        kept += entry > negligible
    if kept > _DENSE_ABOVE * rows.shape[1]:
        product(out, start, rows, transposed)
        return
    for i in range(len(rows)):
        row, count = rows[i], 0
        for j in range(len(row)):
            index[count], factors[count] = j, row[j]
            count += row[j] > negligible
        result = out[i][start:]
        for j in range(len(result)):
            result[j] = 0
        add_rows(result, matrix, index, factors, count)
