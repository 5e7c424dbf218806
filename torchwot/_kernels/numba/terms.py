"""The convex terms of `Kind`, for some rows of one problem."""

import math

from torchwot._kernels.mirror.records import CES_LEAST_SKILL, CES_SERIES_BELOW, Kind, Model
from torchwot._kernels.numba.jit import inner
from torchwot._kernels.numba.rows import copy, dot
from torchwot._runtime.shapes import Array


@inner
def evaluate(model: Model, kind: int, first: int, z: Array, gradient: Array) -> float:
    """The gradients at z, whose rows start at ``first``. It returns ``Σ a_i h_i``."""
    total, d = 0.0, gradient.shape[1]
    for k in range(len(z)):
        i, value = first + k, 0.0
        if kind == Kind.DIAGONAL or kind == Kind.SEPARABLE:
            diagonal = model.per_moment if kind == Kind.DIAGONAL else model.diagonals[i]
            for r in range(d):
                gradient[k, r] = model.per_entry[i, r] + diagonal[r] * z[k, r]
                value += (model.per_entry[i, r] + diagonal[r] * z[k, r] / 2) * z[k, r]
            value += model.levels[i]
        elif kind == Kind.GRAM:
            copy(gradient[k], z[k][d:])
            value = model.levels[i] + dot(gradient[k], z[k]) / 2
        elif kind == Kind.CES:
            value = -_ces(
                model.levels[i],
                model.per_entry[i],
                model.per_moment,
                model.per_problem,
                z[k],
                gradient[k],
            )
        total += model.a[i] * value
    return total


@inner
def _ces(
    level: float, intensities: Array, origin: Array, exponents: Array, z: Array, gradient: Array
) -> float:
    """A firm's output, and the gradient of its negative."""
    zeta, sigma = exponents[0], exponents[1]
    # Measured from the largest so far, no power overflows.
    top, total, mean, second = -1e300, 0.0, 0.0, 0.0
    for r in range(len(z)):
        if intensities[r] > 0:
            log_skill = math.log(max(z[r] + origin[r], CES_LEAST_SKILL))
            power = sigma * log_skill
            ratio = math.exp(-min(abs(power - top), 700.0))
            total = (
                total * ratio + intensities[r] if power > top else total + intensities[r] * ratio
            )
            top = max(top, power)
            mean += intensities[r] * log_skill
            second += intensities[r] * log_skill**2
    log_total = top + math.log(total)
    is_near_zero = abs(sigma) < CES_SERIES_BELOW
    log_mean = mean + sigma / 2 * (second - mean**2) if is_near_zero else log_total / sigma
    output = level * math.exp(zeta * log_mean)
    for r in range(len(z)):
        skill = max(z[r] + origin[r], CES_LEAST_SKILL)
        share = intensities[r] * math.exp(min(sigma * math.log(skill) - log_total, 300.0))
        gradient[r] = -zeta * output * share / skill
    return output
