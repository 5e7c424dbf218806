"""What an iterate proves over all pairs, and where the proof falls short."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.tree import Least, least_products
from torchwot._problem import Tangent
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.newton import Iterate


class Excess(NamedTuple):
    """What each point could gain. The gap beyond the complementarity is their weighted sum."""

    rows: Array  # how far the iterate's own u is from feasible
    columns: Array  # likewise its v
    members: Array  # the cost of merging: how much less a member pays than at its cluster's source


@dataclass(frozen=True, eq=False)
class Pricing:
    tangent: Tangent
    gradient: Array
    own_row: Array  # the u that fits the iterate's slacks
    rows: Least  # min_J (gradient_i·Φ_J − v_J), over the clusters
    columns: Least  # min_i (gradient_i·Φ_J − u_i) for those u, or in WOTUK for u = 0
    members: Least  # the same at each member
    excess: Excess
    bound: float


def price(iterate: Iterate) -> Pricing:
    sources, clusters, tangent = iterate.sources, iterate.clusters, iterate.model.tangent()
    gradient, intercept = sources.own(tangent.gradient), sources.own(tangent.intercept)
    rows = least_products(_with_ones(gradient), np.column_stack([clusters.means, -iterate.column]))
    marginal = sources.problem.rows
    row = marginal.potential(sources.a, lambda: rows.bound)
    own_row = marginal.potential(sources.a, lambda: _fitted_row(iterate, gradient))
    places = _with_ones(np.concatenate([clusters.means, clusters.points]))
    found = least_products(places, np.column_stack([gradient, -row]))
    columns, members = map(Least, *(np.split(part, [clusters.count]) for part in found))
    row_excess = np.maximum(own_row - row, 0)
    column_excess = np.maximum(iterate.column - columns.bound, 0)
    best = columns.point[clusters.label]
    member_excess = np.einsum("jk,jk->j", gradient[best], clusters.points) - row[best]
    member_excess -= members.bound
    bound = sources.a @ (intercept + row) + clusters.b @ members.bound
    excess = Excess(row_excess, column_excess, member_excess)
    return Pricing(tangent, gradient, own_row, rows, columns, members, excess, bound)


def with_worst_pairs(pricing: Pricing, clusters: Clusters) -> Pricing:
    """Each column names the pair of least slack, where the feasible u leaves many tied at 0."""
    rows = np.column_stack([pricing.gradient, -pricing.own_row])
    return replace(pricing, columns=least_products(_with_ones(clusters.means), rows))


def _fitted_row(iterate: Iterate, gradient: Array) -> Array:
    """The mean of ``gradient_i·Φ_J − v_J − S_iJ`` over each row's mass."""
    support, mass = iterate.support, iterate.mass
    deducted = support.matrix(mass) @ iterate.column + support.row_sums(mass * iterate.slack)
    return np.einsum("ik,ik->i", gradient, iterate.moments(mass)) - deducted / iterate.sources.a


def _with_ones(vectors: Array) -> Array:
    return np.column_stack([vectors, np.ones(len(vectors))])
