"""The passes of a dense interior-point step, for one problem. Each finishes a row in the cache.

The names are those of `torchwot.solvers._interior.newton` and `torchwot._linalg.dense`. A point or
a growth is ``(2, n, m)``, for π and for S.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.jit import compiled, inner
from torchwot._kernels.numba.support import lesser
from torchwot._runtime.shapes import Array


class Linearised(NamedTuple):
    """What `eliminate_rows` finds."""

    residual: Array  # f, for a factor of 0
    inverse: Array  # 1 / (S + ρ π)
    factors: Array  # (n, d + 1, d + 1): K
    coupling: Array  # (n, d + 1, m): U
    diagonal: Array  # Δ, without its ridge


@inner
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inner
def _add(total: Array, weight: float, vector: Array) -> None:
    for j in range(len(total)):
        total[j] += weight * vector[j]


@inner
def _invert_row(gram: Array, root: Array, diagonal: Array, ridge: float, factor: Array) -> None:
    """``factor = L⁻¹ Rᵀ``, for ``L Lᵀ = Rᵀ gram R + E``. It uses ``gram`` up."""
    count = len(gram)
    for k in range(count):
        for c in range(count):
            factor[k, c] = 0.0
            for r in range(count):
                factor[k, c] += root[r, k] * gram[r, c]
    for k in range(count):
        for c in range(k + 1):
            entry = 0.0
            for r in range(count):
                entry += factor[k, r] * root[r, c]
            entry = entry * (1 + ridge) + diagonal[k] if c == k else entry
            for r in range(c):
                entry -= gram[k, r] * gram[c, r]
            gram[k, c] = np.sqrt(entry) if c == k else entry / gram[c, c]
        for c in range(count):
            entry = root[c, k]
            for r in range(k):
                entry -= gram[k, r] * factor[r, c]
            factor[k, c] = entry / gram[k, k]


@compiled
def eliminate_rows(
    point: Array, kernel: Array, proximal: Array, multipliers: Array, column: Array, a: Array,
    basis: Array, root: Array, diagonal: Array, ridge: float, found: Linearised, weighted: Array,
    gram: Array,
) -> None:  # fmt: skip
    count, m = basis.shape
    for i in range(len(a)):
        residual, inverse, factor = found.residual[i], found.inverse[i], found.factors[i]
        for j in range(m):
            inverse[j] = 1 / (point[1, i, j] + proximal[i, j] * point[0, i, j])
        for j in range(m):
            residual[j] = column[j]
        for k in range(count):
            _add(residual, -multipliers[i, k], basis[k])
            for j in range(m):
                weighted[k, j] = basis[k, j] * kernel[i, j] * inverse[j]
            for c in range(k + 1):
                gram[k, c] = gram[c, k] = _dot(weighted[k], basis[c])
        _add(found.diagonal, -a[i], weighted[0])  # Ψ starts with −1
        _invert_row(gram, root[i], diagonal, ridge, factor)
        for k in range(count):
            for j in range(m):
                found.coupling[i, k, j] = 0.0
            for c in range(count):
                factor[k, c] *= np.sqrt(a[i])
                if factor[k, c]:
                    _add(found.coupling[i, k], factor[k, c], weighted[c])


@compiled
def forward_substitute(
    system: Linearised, stationarity: Array, kernel: Array, a: Array, basis: Array,
    row_sums: Array, t: Array, column_side: Array, moved: Array,
) -> None:  # fmt: skip
    """Find the rows' side t, which starts at 0, and add its part to the columns' side."""
    count, m = basis.shape
    for i in range(len(a)):
        for j in range(m):
            moved[j] = kernel[i, j] + kernel[i, j] * system.inverse[i, j] * stationarity[i, j]
        _add(column_side, -a[i], moved)
        for c in range(count):
            excess = _dot(moved, basis[c]) - row_sums[i, c]
            for k in range(count):
                t[i, k] += system.factors[i, k, c] * excess
        for k in range(count):
            _add(column_side, t[i, k], system.coupling[i, k])


@compiled
def back_substitute(
    system: Linearised, stationarity: Array, factor: Array, a: Array, basis: Array, t: Array,
    dv: Array, y: Array, growth: Array,
) -> tuple[float, float]:  # fmt: skip
    """Find y, which starts at 0, and the growths. It returns the steepest of each, or −1."""
    (count, m), least_primal, least_dual = basis.shape, -1.0, -1.0
    for i in range(len(a)):
        primal, dual = growth[0, i], growth[1, i]
        for k in range(count):
            whole = (t[i, k] + _dot(system.coupling[i, k], dv)) / a[i]
            for c in range(count):
                y[i, c] += system.factors[i, k, c] * whole
        for j in range(m):
            dual[j] = stationarity[i, j] + dv[j]
        for k in range(count):
            _add(dual, -y[i, k], basis[k])
        for j in range(m):
            primal[j] = dual[j] * system.inverse[i, j]
        for j in range(m):
            dual[j] = factor[i, j] - 1 - primal[j]
            least_primal, least_dual = lesser(least_primal, primal[j]), lesser(least_dual, dual[j])
    return least_primal, least_dual


@compiled
def add_product(base: Array, weight: float, first: Array, second: Array, total: Array) -> None:
    for i in range(len(base)):
        for j in range(base.shape[1]):
            total[i, j] = base[i, j] + weight * first[i, j] * second[i, j]


@compiled
def moved_mean(products: Array, growth: Array, lengths: Array, a: Array, b: Array) -> float:
    """Of ``π S``, after a step of these lengths."""
    total, primal, dual = 0.0, lengths[0], lengths[1]
    for i in range(len(a)):
        row = 0.0
        for j in range(len(b)):
            ratio = (1 + primal * growth[0, i, j]) * (1 + dual * growth[1, i, j])
            row += b[j] * products[i, j] * ratio
        total += a[i] * row
    return total


@compiled
def push_up(
    factor: Array, to_path: Array, growth: Array, lengths: Array, least: float, gain: float
) -> None:
    """Raise the factor where a step of these lengths would leave a product below its least."""
    primal, dual = lengths[0], lengths[1]
    for i in range(len(factor)):
        for j in range(factor.shape[1]):
            ratio = (1 + primal * growth[0, i, j]) * (1 + dual * growth[1, i, j])
            factor[i, j] += gain * max(least * to_path[i, j] - ratio, 0.0)


@compiled
def move(
    point: Array, growth: Array, lengths: Array, a: Array, b: Array, basis: Array, kernel: Array,
    products: Array, moments: Array,
) -> float:  # fmt: skip
    """Replace the growth by the new point, and fill in the last three. It returns μ."""
    mu = 0.0
    for i in range(len(a)):
        for side in range(2):
            old, new, length = point[side, i], growth[side, i], lengths[side]
            for j in range(len(b)):
                new[j] = old[j] + length * new[j] * old[j]
        for j in range(len(b)):
            kernel[i, j], products[i, j] = growth[0, i, j] * b[j], growth[0, i, j] * growth[1, i, j]
        for k in range(1, len(basis)):
            moments[i, k - 1] = _dot(kernel[i], basis[k])
        mu += a[i] * _dot(products[i], b)
    return mu
