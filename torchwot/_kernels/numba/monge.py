"""The row minima of ``sign |x_i − y_j|^power − v_j`` on the line, in (n + m) log n operations.

In the right order this is a Monge matrix, so the column of a row's minimum never moves left from
one row to the next. Each row is therefore searched only between the answers of two earlier ones.
"""

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array


def least_distances(x: Array, y: Array, v: Array, power: int, sign: int) -> Array:
    sources, targets = x.argsort(), (sign * y).argsort()
    least, found, places = np.empty(len(x)), np.empty(len(x)), np.empty(len(x), np.int64)
    _bisect(x[sources], y[targets], v[targets], power == 2, float(sign), found, places)
    least[sources] = found
    return least


@compiled
def _bisect(
    x: Array, y: Array, v: Array, is_squared: bool, sign: float, least: Array, places: Array
) -> None:
    n, stride = len(x), 1
    while 2 * stride <= n:
        stride *= 2
    while stride:
        for i in range(stride - 1, n, 2 * stride):
            first = places[i - stride] if i >= stride else 0
            last = places[i + stride] if i + stride < n else len(y) - 1
            for j in range(first, last + 1):
                distance = abs(x[i] - y[j])
                entry = sign * (distance * distance if is_squared else distance) - v[j]
                if j == first or entry < least[i]:
                    least[i], places[i] = entry, j
        stride //= 2
