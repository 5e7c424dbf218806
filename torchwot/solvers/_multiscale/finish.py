"""The end of the central path, where the pairs in use stand apart from the rest.

Its rounds are those of `torchwot.solvers._multiscale.path`, with two changes. All points count
alike, however light they are. And only a centred iterate is priced, since one row that lags would
bring in pairs that upset all the others.

Once no point has anything left to gain, μ falls once more. A pair in use then keeps its mass, an
idle one keeps its slack, and a tie keeps neither (El-Bakry, Tapia and Zhang, 1994).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.adaptation import adapted, holding_pairs
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.newton import Frame, Iterate, SparseNewtonSystem
from torchwot.solvers._multiscale.pricing import Pricing, price, with_worst_pairs

_MOST_STEPS = 20  # a round; fewer price more iterates that are not centred
_WHOLE_STEP, _ON_TARGET = 0.95, 1.3  # of the length, and of the complementarity aimed for
_DESCENT = 30  # of μ in a round, at most; more finds the missing pairs later, when they upset more
_PROGRESS, _IDLE_ROUNDS = 0.8, 15  # of the least gap so far, and how long to wait for that
_DROPPING_GAP = 1e-7  # over the scale; below it a dropped pair does more harm than a kept one
_CAUTION = 5  # in dropping pairs, over the path's; with less the potentials of clusters come loose
_LAST_COMPLEMENTARITY = 1e-16  # over the scale; a higher one takes more pairs for ties
_LAST_DESCENT, _KEPT = 100, 0.3  # a tie then keeps a tenth of its mass and of its slack
_TOL = 1e-11  # on slacks over the scale, as for a dense face
_MASS_TOL = 1e-8  # of a cluster's weight, by which its sum may be off


class Face(NamedTuple):
    iterate: Iterate  # with no slack where it has mass
    pricing: Pricing
    is_tied: Array


def finish(iterate: Iterate) -> Face | None:
    """None if it stops making progress."""
    unit, random = iterate.sources.unit, np.random.default_rng(0)
    least, last = iterate.complementarity, _LAST_COMPLEMENTARITY * unit
    highest, record, idle = None, np.inf, 0
    while idle < _IDLE_ROUNDS:
        iterate, system = _centred(iterate, least)
        pricing, noise = price(iterate), _noise(iterate)
        if least == last and _is_optimal(iterate, pricing, noise):
            earlier, (iterate, _) = iterate, _centred(iterate, last / _LAST_DESCENT)
            pricing = price(iterate)
            if _is_optimal(iterate, pricing, noise):
                return _face(earlier, iterate, pricing)

        complementarity = iterate.complementarity
        rest_of_gap = max(sum(part.mean() for part in pricing.excess) - noise / 10, 0)
        gap = max(complementarity, rest_of_gap, last)
        record, idle = (gap, 0) if gap < _PROGRESS * record else (record, idle + 1)
        is_held = None
        if not idle and gap > _DROPPING_GAP * unit:
            is_held = holding_pairs(_CAUTION * system.leverages(random), random)
        del system  # the next round needs its memory
        # The path has neglected the light points, so at first μ may have to rise for them.
        highest = highest or gap
        least = max(min(rest_of_gap / 2, highest), complementarity / _DESCENT, last)
        iterate = _adapted(iterate, pricing, is_held, noise)
    return None


def _centred(iterate: Iterate, least: float) -> tuple[Iterate, SparseNewtonSystem]:
    """Step towards this complementarity until every row has taken a whole step."""
    frame = Frame(iterate)
    for _ in range(_MOST_STEPS):
        system = None  # its memory is needed for the next one
        system = SparseNewtonSystem(iterate, least, frame)
        iterate, _, shortest = system.step()
        if shortest > _WHOLE_STEP and iterate.complementarity < _ON_TARGET * least:
            break
    assert system is not None
    return iterate, system


def _adapted(iterate: Iterate, pricing: Pricing, is_held: Array | None, noise: float) -> Iterate:
    """A cut at a weighted mean would only peel a cluster whose weights fall off steeply."""
    clusters, costs = iterate.clusters, pricing.excess.members
    even = Clusters.of(clusters.points, np.ones_like(clusters.b), clusters.label)
    marked = (even.average(costs) > iterate.complementarity) & (even.average(costs > noise / 2) > 0)
    return adapted(iterate, with_worst_pairs(pricing, clusters), is_held, even, marked, noise / 10)


def _noise(iterate: Iterate) -> float:
    """The tolerance of a slack, or its rounding error if that is larger."""
    size = np.abs(iterate.row).max() + np.abs(iterate.column).max()
    resolution = max(iterate.sources.problem.convex.resolution, np.finfo(float).eps)
    return max(_TOL * iterate.sources.unit, 100 * resolution * size)


def _is_optimal(iterate: Iterate, pricing: Pricing, noise: float) -> bool:
    is_feasible = np.abs(iterate.shortfall) <= _MASS_TOL * iterate.clusters.weights
    return bool(is_feasible.all() and max(part.max() for part in pricing.excess) <= noise)


def _face(earlier: Iterate, later: Iterate, pricing: Pricing) -> Face:
    is_used = later.mass > _KEPT * earlier.mass
    is_idle = later.slack > _KEPT * earlier.slack
    exact = replace(later, mass=later.mass * is_used, slack=later.slack * ~is_used)
    return Face(exact, pricing, ~(is_used | is_idle))
