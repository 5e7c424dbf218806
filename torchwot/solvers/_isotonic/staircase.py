"""The matching of two lists of points in their order. In the plan it looks like a staircase."""

from typing import NamedTuple

import numpy as np

from torchwot._runtime.shapes import Array


class Staircase(NamedTuple):
    """Each cell lies below the last one or to its right. A corner may have no mass."""

    row: Array
    column: Array
    mass: Array
    pivot: int  # the heaviest cell; sums run from each end to it, so light tails keep their digits

    @staticmethod
    def of(x: Array, y: Array, a: Array, b: Array) -> "Staircase":
        """Between the points that have weight, in rising order."""
        from torchwot._kernels.numba.north_west import north_west  # Numba is slow to load

        sources, targets = (k[w[k] > 0] for k, w in ((x.argsort(), a), (y.argsort(), b)))
        a, b = a[sources], b[targets]
        row, column, mass = north_west(a, b)
        pivot = int(mass.argmax())
        late_row, late_column, late_mass = north_west(a[::-1], b[::-1])
        late_row, late_column = len(a) - 1 - late_row, len(b) - 1 - late_column
        late = np.flatnonzero((late_row > row[pivot]) | (late_column > column[pivot]))[::-1]
        row = np.append(row[: pivot + 1], late_row[late])
        column = np.append(column[: pivot + 1], late_column[late])
        mass = np.append(mass[: pivot + 1], late_mass[late])

        # Where a row and a column run out together, an empty cell makes the corner.
        place = row + column
        masses, enters_row = np.zeros(place[-1] + 1), np.zeros(place[-1] + 1, bool)
        masses[place] = mass
        enters_row[place[:-1] + 1] = np.diff(row)
        row = enters_row.cumsum()
        return Staircase(sources[row], targets[np.arange(len(row)) - row], masses, place[pivot])

    @property
    def opens_row(self) -> Array:
        return np.append(True, self.row[1:] != self.row[:-1])

    @property
    def opens_column(self) -> Array:
        return np.append(True, self.column[1:] != self.column[:-1])

    def potential(self, rises: Array, m: int) -> Array:
        """That of the targets, from how much it rises between each cell and the next."""
        left, right = np.split(rises, [self.pivot])
        potential = np.zeros(m)
        potential[self.column] = np.concatenate([-left[::-1].cumsum()[::-1], [0], right.cumsum()])
        return potential
