"""Passes over a list of pairs."""

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array


def products(row: Array, column: Array, left: Array, right: Array) -> Array:
    """``left_i·right_j`` on each pair."""
    found = np.empty(len(row))
    _products(row, column, np.ascontiguousarray(left), np.ascontiguousarray(right), found)
    return found


def greatest(group: Array, mass: Array, groups: int, count: int) -> Array:
    """The ``count`` greatest masses of each group, in falling order, and then zeros."""
    tops = np.zeros((groups, count))
    _rank(group, mass, tops)
    return tops


@compiled
def _products(row: Array, column: Array, left: Array, right: Array, found: Array) -> None:
    for pair in range(len(row)):
        total = 0.0
        for k in range(left.shape[1]):
            total += left[row[pair], k] * right[column[pair], k]
        found[pair] = total


@compiled
def _rank(index: Array, mass: Array, tops: Array) -> None:
    for pair in range(len(index)):
        top, value = tops[index[pair]], mass[pair]
        for k in range(len(top) if value > top[-1] else 0):
            top[k], value = max(top[k], value), min(top[k], value)
