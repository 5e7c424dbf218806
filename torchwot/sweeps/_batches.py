"""Which points are solved together."""

import math
from collections import defaultdict
from typing import Any

from torchwot.sweeps._point import Point
from torchwot.sweeps._settings import CES

# About 100 MB of a solver's arrays. A larger batch is no faster, and a kill loses more of it.
_MOST_ENTRIES = 2**22
_MOST_POINTS = 256


def make_batches(points: list[Point], at_least: int = 1) -> list[list[Point]]:
    """Group points that one call of `solve` can take, into enough batches for the workers."""
    groups: dict[tuple[Any, ...], list[Point]] = defaultdict(list)
    for point in points:
        shared = (point.parameters[name] for name in ("cost", "plan"))
        groups[point.shape, *shared, *point.options.values()].append(point)
    batches = []
    for group in groups.values():
        # Neighbours then take similar numbers of steps, and bad parameters fail together.
        group.sort(key=lambda point: [point.parameters[name] or 0 for name in CES])
        n, m, q = group[0].shape
        fitting = _MOST_ENTRIES // max(1, n * m * (q + 8) + 3 * n * q**2)
        size = max(1, min(fitting, _MOST_POINTS, math.ceil(len(points) / at_least)))
        batches += [group[start : start + size] for start in range(0, len(group), size)]
    return batches


def halves(batch: list[Point]) -> tuple[list[Point], list[Point]]:
    return batch[: len(batch) // 2], batch[len(batch) // 2 :]
