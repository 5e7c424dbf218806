"""The cost ``(γ/2) z² + slope_i z`` on the line, in closed form.

With ȳ_i the mean of the targets that share source i's quantiles, the gradient ``γ z + slope`` is
the decreasing regression of ``γ ȳ + slope`` (Alfonsi, Corbetta and Jourdain, 2020). That pools the
sources into blocks. A plan with these barycenters is the inverse-transform martingale coupling of
Jourdain and Margheriti (2020). It starts from the staircase, and within each block trades mass in
order between the pairs that lie below their z and those above.
"""

from typing import NamedTuple

import numpy as np

from torchwot._runtime.shapes import Array
from torchwot.solvers._isotonic.staircase import Staircase

_TIE = 8 * np.finfo(np.float64).eps  # gradients this close, for their size, are not pooled


class Blocks(NamedTuple):
    """Each array has an entry for each cell of the staircase."""

    stairs: Staircase
    label: Array  # the block, counted from 0
    is_pooled: Array  # whether it has several sources
    gradient: Array  # which they share
    mean: Array  # ȳ, over the block
    spread: Array  # y − ȳ
    offset: Array  # z − ȳ

    @staticmethod
    def of(slope: Array, curvature: float, y: Array, a: Array, b: Array) -> "Blocks":
        stairs = Staircase.of(-slope, y, a, b)
        slope, y, mass = slope[stairs.row], y[stairs.column], stairs.mass
        source = stairs.opens_row.cumsum() - 1
        label = _pooled(source, mass, slope, curvature * y)[source] if curvature else source
        is_pooled = (np.bincount(label[stairs.opens_row]) > 1)[label]
        weights, first = np.bincount(label, mass), np.flatnonzero(np.diff(label, prepend=-1))

        def mean_and_deviations(values: Array) -> tuple[Array, Array]:
            """From the block's first value, so that equal ones deviate by exactly 0."""
            start = values[first][label]
            rise = (np.bincount(label, mass * (values - start)) / weights)[label]
            return start + rise, values - start - rise

        (mean, spread), (mean_slope, tilt) = mean_and_deviations(y), mean_and_deviations(slope)
        gradient, offset = curvature * mean + mean_slope, -tilt / (curvature or 1)
        return Blocks(stairs, label, is_pooled, gradient, mean, spread, offset)

    def plan(self) -> tuple[Array, Array, Array]:
        """The rows, columns and masses."""
        from torchwot._kernels.numba.north_west import north_west  # Numba is slow to load

        row, column, mass, _ = self.stairs
        excess = (self.spread - self.offset) * self.is_pooled  # y − z
        low, high, moment = north_west(-mass * excess, mass * excess, (self.label, self.label))
        separation = np.maximum(
            self.spread[high] - self.spread[low], np.maximum(excess[high], -excess[low])
        )
        traded = moment / separation
        left = mass - np.bincount(low, traded, len(mass)) - np.bincount(high, traded, len(mass))
        kept = np.flatnonzero(left > 0)
        return (
            np.concatenate([row[kept], row[low], row[high]]),
            np.concatenate([column[kept], column[high], column[low]]),
            np.concatenate([left[kept], traded, traded]),
        )


def _pooled(source: Array, mass: Array, slope: Array, pull: Array) -> Array:
    """The block of each source."""
    from scipy.optimize import isotonic_regression  # slow to load

    weights, sizes = np.bincount(source, mass), np.abs(slope) + np.abs(pull)
    gradients = np.bincount(source, mass * (slope + pull)) / weights
    # Sources that only tie stay apart: a small change might not move their barycenters at all.
    margins = _TIE * (np.bincount(source, mass * sizes) / weights + mass @ sizes)
    fit = isotonic_regression(gradients - margins.cumsum(), weights=weights, increasing=False)
    return np.arange(len(fit.weights)).repeat(np.diff(fit.blocks))
