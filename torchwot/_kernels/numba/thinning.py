"""Fewer pairs for a sparse plan, with the same sums and moments."""

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array

_PARTNERS = 12  # rows that each row trades with; more leave fewer pairs


def thin_out(starts: Array, column: Array, mass: Array, basis: Array) -> None:
    """Empty pairs by trades between neighbouring rows, which keep all sums and moments.

    Where two rows share one column more than ``basis`` has features, such a trade exists, and it
    can go on until a pair is empty. This is the step in the proof of Carathéodory's theorem.
    """
    m, width = basis.shape
    pair_at, shared = np.full(m, -1), np.empty((2, width + 1), int)
    matrix, trade = np.empty((width, width + 1)), np.empty(width + 1)
    _thin_out(starts, column, mass, basis, pair_at, shared, matrix, trade)


@compiled
def _thin_out(
    starts: Array,
    column: Array,
    mass: Array,
    basis: Array,
    pair_at: Array,
    shared: Array,
    matrix: Array,
    trade: Array,
) -> None:
    width, n = basis.shape[1], len(starts) - 1
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            pair_at[column[e]] = e
        for other in range(i + 1, min(n, i + 1 + _PARTNERS)):
            count = 0
            for theirs in range(starts[other], starts[other + 1]):
                own = pair_at[column[theirs]]
                if own < starts[i] or mass[own] <= 0 or mass[theirs] <= 0:
                    continue
                shared[0, count], shared[1, count] = own, theirs
                count += 1
                if count <= width:
                    continue
                for k in range(count):
                    for c in range(width):
                        matrix[c, k] = basis[column[shared[0, k]], c]
                _null_vector(matrix, trade)
                # The first row gives where the trade is positive, and the other where it is not.
                length, emptied = 1e300, 0
                for k in range(count):
                    held = mass[shared[int(trade[k] < 0), k]]
                    if held < length * abs(trade[k]):
                        length, emptied = held / abs(trade[k]), k
                for k in range(count):
                    mass[shared[0, k]] = max(mass[shared[0, k]] - length * trade[k], 0.0)
                    mass[shared[1, k]] = max(mass[shared[1, k]] + length * trade[k], 0.0)
                mass[shared[int(trade[emptied] < 0), emptied]] = 0
                count -= 1
                shared[0, emptied], shared[1, emptied] = shared[0, count], shared[1, count]


@compiled
def _null_vector(matrix: Array, vector: Array) -> None:
    """Of a matrix with one more column than rows, which Gaussian elimination uses up."""
    height = rank = len(matrix)
    for k in range(height):
        pivot = k
        for r in range(k, height):
            pivot = r if abs(matrix[r, k]) > abs(matrix[pivot, k]) else pivot
        if abs(matrix[pivot, k]) < 1e-100:
            rank = k
            break
        for c in range(k, height + 1):
            matrix[k, c], matrix[pivot, c] = matrix[pivot, c], matrix[k, c]
        for r in range(k + 1, height):
            ratio = matrix[r, k] / matrix[k, k]
            for c in range(k, height + 1):
                matrix[r, c] -= ratio * matrix[k, c]
    for k in range(height, -1, -1):
        total = 0.0
        for c in range(k + 1, height + 1 if k < rank else 0):
            total -= matrix[k, c] * vector[c]
        vector[k] = total / matrix[k, k] if k < rank else 1.0 * (k == rank)
