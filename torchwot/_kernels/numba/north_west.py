"""The north-west corner rule, which matches two lists of masses in their order."""

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array


def north_west(
    supply: Array, demand: Array, groups: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """Match the supplies with the demands in their order.

    ``groups`` are sorted labels of the two, which keep the matches within a group. It returns the
    supply, the demand and the mass of each match. What one side has over is left unmatched.
    """
    labels = groups or (np.zeros(len(supply)), np.zeros(len(demand)))
    size = len(supply) + len(demand)
    found = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    own = np.array(supply), np.array(demand)
    count = _match(*own, *(label.astype(np.int64) for label in labels), *found)
    return found[0][:count], found[1][:count], found[2][:count]


@compiled
def _match(
    supply: Array, demand: Array, left: Array, right: Array, row: Array, column: Array, mass: Array
) -> int:
    i = j = count = 0
    while i < len(supply) and j < len(demand):
        if supply[i] <= 0 or left[i] < right[j]:
            i += 1
        elif demand[j] <= 0 or right[j] < left[i]:
            j += 1
        else:
            row[count], column[count], mass[count] = i, j, min(supply[i], demand[j])
            supply[i] -= mass[count]
            demand[j] -= mass[count]
            count += 1
    return count
