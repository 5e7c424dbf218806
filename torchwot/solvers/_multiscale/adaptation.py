"""Changes to the support and to the clusters, each of which leaves the iterate nearly central."""

from dataclasses import replace

import numpy as np

from torchwot._kernels.sinkhorn import sinkhorn
from torchwot._pairs.support import Support
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.newton import Iterate
from torchwot.solvers._multiscale.pricing import Pricing

_LIGHT = 0.3  # of the heaviest pair in its row and in its column; higher drops more pairs
_LOW_LEVERAGE = 0.1  # likewise, and at 0.2 loose groups of potentials drift away
_ENTERING_SLACK = 0.5  # over μ; higher admits pairs sooner, and keeps more of them
_FIRST_SLACK = 3.0  # of a new pair, over the complementarity; lower disturbs the marginals more
_LEAST_PRODUCT = 0.1  # of P S over its target; higher centres more, and distorts the slacks
_CHANCE_OVER_LEVERAGE = 4  # that a pair below that stays, as many weak pairs can make one tie
_FEWEST_PAIRS = 5  # of a row or a column; with fewer, its potential jumps when one of them empties
_SWEEPS = 3  # of Sinkhorn's, which return the dropped mass; Newton's method does the rest


def holding_pairs(leverages: Array, random: np.random.Generator) -> Array:
    """Those that the potentials need, sampled much as by Spielman and Srivastava (2011)."""
    draws = random.random(len(leverages))
    return (leverages > _LOW_LEVERAGE) | (_CHANCE_OVER_LEVERAGE * leverages > draws)


def adapted(
    iterate: Iterate,
    pricing: Pricing,
    is_held: Array | None,
    guide: Clusters,
    marked: Array,
    noise: float = 0.0,
) -> Iterate:
    """An ``is_held`` of None holds every pair, and a slack within the noise of 0 admits none.

    The marked clusters are cut as ``guide`` would cut them, whose members may have other weights.
    """
    iterate = replace(iterate, row=pricing.own_row)
    complementarity = iterate.complementarity
    mu = complementarity / iterate.capacity.sum()
    iterate = iterate if is_held is None else _without_idle(iterate, is_held)
    iterate = _with_entering(iterate, pricing, mu, complementarity, noise)
    iterate = _with_split(iterate, pricing, guide, marked)
    mass = _rebalanced(iterate)
    slack = np.maximum(iterate.slack, _LEAST_PRODUCT * mu * iterate.capacity / mass)
    return replace(iterate, mass=mass, slack=slack)


def _rebalanced(iterate: Iterate) -> Array:
    support, weights, mass = iterate.support, iterate.clusters.weights, iterate.mass

    def sweep(scaling: Array, is_last: bool) -> Array:
        nonlocal mass
        mass = iterate.with_row_sums(support.scaled(iterate.mass, None, scaling))
        return support.column_sums(mass) / (weights * scaling)

    sinkhorn(sweep, weights / support.column_sums(mass), _SWEEPS)
    return mass


def _without_idle(iterate: Iterate, is_held: Array) -> Iterate:
    support, mass = iterate.support, iterate.mass
    (row_top, row_last), (column_top, column_last) = support.heaviest(mass, _FEWEST_PAIRS)
    is_kept = mass > _LIGHT * np.minimum(support.along_rows(row_top), column_top[support.column])
    is_kept |= mass >= np.minimum(support.along_rows(row_last), column_last[support.column])
    kept = np.flatnonzero(is_kept | is_held)
    support = Support.of(support.row[kept], support.column[kept], support.n, support.m)
    return replace(iterate, support=support, mass=iterate.mass[kept], slack=iterate.slack[kept])


def _with_entering(
    iterate: Iterate, pricing: Pricing, mu: float, complementarity: float, noise: float
) -> Iterate:
    """The best pair of each row and of each column enters, if it has almost no slack."""
    support, clusters = iterate.support, iterate.clusters
    n, m = support.n, support.m
    keys = np.append(
        np.arange(n) * m + pricing.rows.point, pricing.columns.point * m + np.arange(m)
    )
    keys.sort()
    row, column = np.divmod(keys[np.diff(keys, prepend=-1) > 0], m)
    slack = np.einsum("ek,ek->e", pricing.gradient[row], clusters.means[column])
    slack -= iterate.row[row] + iterate.column[column]
    enters = (slack < _ENTERING_SLACK * mu - noise) & ~support.holds(row, column)
    row, column = row[enters], column[enters]
    slack = np.maximum(np.abs(slack[enters]), _FIRST_SLACK * complementarity)
    mass = mu * np.minimum(iterate.sources.a[row], clusters.weights[column]) / slack
    return _inserted(iterate, row, column, mass, slack)


def _with_split(iterate: Iterate, pricing: Pricing, guide: Clusters, marked: Array) -> Iterate:
    """Both halves of a cluster keep all its pairs, so the plan's moments do not change."""
    old, support = iterate.clusters, iterate.support
    if not marked.any():
        return iterate
    label, parent = guide.split(marked, pricing.gradient[pricing.members.point])
    new = Clusters.of(old.points, old.b, label)
    # The halves' potentials differ as their members' do.
    level = new.average(pricing.members.bound) - old.average(pricing.members.bound)[parent]
    sibling = np.full(old.count, -1)
    sibling[parent[old.count :]] = np.arange(old.count, new.count)
    copied = np.flatnonzero((sibling >= 0)[support.column])
    copies = support.row[copied], sibling[support.column[copied]]
    iterate = replace(iterate, clusters=new, column=iterate.column[parent] + level)
    iterate = _inserted(iterate, *copies, iterate.mass[copied], iterate.slack[copied])

    support, slack = iterate.support, iterate.slack
    left = np.column_stack([pricing.gradient, np.ones(support.n)])
    rise = support.products(left, np.column_stack([new.means - old.means[parent], -level]))
    mass = iterate.mass * (new.weights / old.weights[parent])[support.column]
    return replace(iterate, mass=mass, slack=slack + np.maximum(rise, -slack / 2))


def _inserted(iterate: Iterate, row: Array, column: Array, mass: Array, slack: Array) -> Iterate:
    """With more pairs, whose rows are sorted."""
    old, counts = iterate.support, np.bincount(row, minlength=iterate.support.n)
    places = old.starts[row + 1] + np.arange(len(row))
    is_old = np.ones(len(old.row) + len(row), bool)
    is_old[places] = False

    def joined(values: Array, added: Array) -> Array:
        found = np.empty(len(is_old), values.dtype)
        found[is_old], found[places] = values, added
        return found

    starts = (old.starts + np.append(0, counts.cumsum())).astype(np.int32)
    support = Support(
        starts, joined(old.row, row), joined(old.column, column), iterate.clusters.count
    )
    return replace(
        iterate,
        support=support,
        mass=joined(iterate.mass, mass),
        slack=joined(iterate.slack, slack),
    )
