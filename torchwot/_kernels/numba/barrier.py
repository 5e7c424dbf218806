"""The passes of a Newton step along the central path, on a sparse support.

``primal`` is dP / P and ``dual`` is dS / S. Each row has its own length for the first.
"""

from torchwot._kernels.numba.jit import compiled
from torchwot._kernels.numba.support import Band
from torchwot._runtime.shapes import Array


@compiled
def find_growths(
    band: Band, mass: Array, factor: Array, primal: Array, dual: Array, steepest: Array
) -> None:
    """From dP, which ``primal`` holds at first. An empty factor is 0."""
    for i in range(band.first, band.last):
        least_primal = least_dual = 0.0
        for e in range(band.starts[i], band.starts[i + 1]):
            growth = primal[e] / mass[e]
            other = (factor[e] if len(factor) else 0.0) - 1 - growth
            primal[e], dual[e] = growth, other
            least_primal, least_dual = min(least_primal, growth), min(least_dual, other)
        steepest[0, i], steepest[1, i] = least_primal, least_dual


@compiled
def moved_complementarity(
    band: Band, mass: Array, slack: Array, primal: Array, dual: Array, lengths: Array, length: float
) -> float:
    total = 0.0
    for i in range(band.first, band.last):
        for e in range(band.starts[i], band.starts[i + 1]):
            growth = (1 + lengths[i] * primal[e]) * max(1 + length * dual[e], 0.0)
            total += mass[e] * slack[e] * growth
    return total


@compiled
def move(
    band: Band, mass: Array, slack: Array, primal: Array, dual: Array, lengths: Array,
    length: float, least_ratio: float,
) -> None:  # fmt: skip
    """Replace the two growths by the new masses and slacks."""
    for i in range(band.first, band.last):
        for e in range(band.starts[i], band.starts[i + 1]):
            primal[e] = mass[e] * (1 + lengths[i] * primal[e])
            dual[e] = slack[e] * max(1 + length * dual[e], least_ratio)


@compiled
def aim(band: Band, mass: Array, slack: Array, capacity: Array, mu: float, factor: Array) -> None:
    for e in range(band.starts[band.first], band.starts[band.last]):
        factor[e] = mu * capacity[e] / (mass[e] * slack[e])


@compiled
def add_product(
    band: Band, total: Array, first: Array, second: Array, weight: float, most: float
) -> None:
    """Add ``weight · first · second``, or as much of it as is within ``±most``."""
    for e in range(band.starts[band.first], band.starts[band.last]):
        total[e] += max(-most, min(most, weight * first[e] * second[e]))


@compiled
def add_square(
    band: Band, total: Array, signs: Array, moved: Array, root: Array, weight: float
) -> None:
    for e in range(band.starts[band.first], band.starts[band.last]):
        total[e] += weight * (signs[e] - moved[e] * root[e]) ** 2
