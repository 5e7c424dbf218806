"""Compiled loops over one row of a dense matrix, which stays in the nearest cache between them."""

import math
from typing import Any

import numpy as np
from llvmlite.ir import FunctionType
from numba.extending import intrinsic

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array

BAND = 4  # the rows that `product` takes together
_DENSE_ABOVE = 0.4  # of a row's entries; a dense product does over twice as many in the time
# The Taylor series of 2^x, highest power first: on [−½, ½] it is as accurate as the dtype.
_SERIES_32 = tuple(np.float32(math.log(2) ** k / math.factorial(k)) for k in range(6, -1, -1))
_SERIES_64 = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))


@compiled
def _exp2(x: Any) -> Any:
    """As `clamped_exp2_`, for x <= 0. Unlike the C library's, this one vectorises."""
    if isinstance(x, np.float32):
        x = max(x, np.float32(-60))
        whole = np.rint(x)
        total = np.float32(0)
        for coefficient in _SERIES_32:
            total = total * (x - whole) + coefficient
        return total * np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    x = max(x, -200.0)
    nearest, series = np.rint(x), 0.0
    for term in _SERIES_64:
        series = series * (x - nearest) + term
    return series * np.int64((np.int64(np.int32(nearest)) + 1023) << 52).view(np.float64)


@intrinsic
def _minimum(context: Any, first: Any, second: Any) -> Any:
    """A loop over Numba's own ``min`` does not vectorise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic(
            "llvm.minnum", [kind], FunctionType(kind, [kind] * 2)
        )
        return builder.call(function, values, fastmath=("fast",))

    return first(first, second), emit


@compiled
def least(row: Array) -> Any:
    found = row[0]
    for j in range(len(row)):
        found = _minimum(found, row[j])
    return found


@compiled
def boltzmann(out: Array, row: Array) -> None:
    """``out = 2^(min(row) − row)``, in a narrower dtype once the large terms have cancelled."""
    lowest = least(row)
    for j in range(len(row)):
        out[j] = _exp2(out.dtype.type(lowest - row[j]))


@compiled
def dot(first: Array, second: Array) -> Any:
    total = first.dtype.type(0)
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@compiled
def add_multiple(row: Array, factor: Any, other: Array) -> None:
    factor = row.dtype.type(factor)
    for j in range(len(row)):
        row[j] += factor * other[j]


@compiled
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


@compiled
def sweep(matrix: Array, a: Array, mass: Array, sums: Array, supply: Array) -> None:
    """As `Plan.sweep`: ``sums = matrix @ mass`` and ``supply = (a / sums) @ matrix``."""
    n, zero = len(matrix), matrix.dtype.type(0)
    supply[:] = 0
    for i in range(0, n - 3, 4):
        r0, r1, r2, r3 = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        s0 = s1 = s2 = s3 = zero
        for j in range(len(mass)):
            s0, s1 = s0 + r0[j] * mass[j], s1 + r1[j] * mass[j]
            s2, s3 = s2 + r2[j] * mass[j], s3 + r3[j] * mass[j]
        sums[i], sums[i + 1], sums[i + 2], sums[i + 3] = s0, s1, s2, s3
        f0, f1, f2, f3 = a[i] / s0, a[i + 1] / s1, a[i + 2] / s2, a[i + 3] / s3
        for j in range(len(mass)):
            supply[j] += f0 * r0[j] + f1 * r1[j] + f2 * r2[j] + f3 * r3[j]
    for i in range(n - n % 4, n):
        sums[i] = dot(matrix[i], mass)
        add_multiple(supply, a[i] / sums[i], matrix[i])


@compiled
def product(out: Array, rows: Array, columns: Array) -> None:
    """``out = rows @ columnsᵀ``, in tiles of 4 × 2 that stay in registers, and overlap at edges."""
    last_row, last_column, zero = len(rows) - 1, len(columns) - 1, out.dtype.type(0)
    for i in range(0, len(rows), BAND):
        i1, i2, i3 = min(i + 1, last_row), min(i + 2, last_row), min(i + 3, last_row)
        r0, r1, r2, r3 = rows[i], rows[i1], rows[i2], rows[i3]
        for j in range(0, len(columns), 2):
            j1 = min(j + 1, last_column)
            left, right = columns[j], columns[j1]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
            for k in range(len(left)):
                s0, s1 = s0 + r0[k] * left[k], s1 + r1[k] * left[k]
                s2, s3 = s2 + r2[k] * left[k], s3 + r3[k] * left[k]
                t0, t1 = t0 + r0[k] * right[k], t1 + r1[k] * right[k]
                t2, t3 = t2 + r2[k] * right[k], t3 + r3[k] * right[k]
            out[i, j], out[i1, j], out[i2, j], out[i3, j] = s0, s1, s2, s3
            out[i, j1], out[i1, j1], out[i2, j1], out[i3, j1] = t0, t1, t2, t3


@compiled
def sparse_product(
    out: Array,
    rows: Array,
    matrix: Array,
    transposed: Array,
    negligible: Any,
    index: Array,
    factors: Array,
) -> None:
    """``out = rows @ matrix``, skipping the entries that are lost in rounding, if most are."""
    kept = 0
    for entry in rows[0]:
        kept += entry > negligible
    if kept > _DENSE_ABOVE * rows.shape[1]:
        product(out, rows, transposed)
        return
    for i in range(len(rows)):
        row, count = rows[i], 0
        for j in range(len(row)):
            index[count], factors[count] = j, row[j]
            count += row[j] > negligible
        out[i] = 0
        add_rows(out[i], matrix, index, factors, count)
