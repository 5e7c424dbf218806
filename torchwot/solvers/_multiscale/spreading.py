"""From a plan for the clusters to a sparse one for their members, with the same moments.

A cluster's members are sorted into small *lots*, each with the cluster's own mean. Any lot then
serves a source as well as the whole cluster would, so sources take them in turn.
"""

import numpy as np
from scipy import sparse

from torchwot._kernels.numba.north_west import north_west
from torchwot._kernels.numba.thinning import thin_out
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.newton import Iterate

_ROUNDING = 1e-12  # a share of a length or of a mass that counts as 0
_BITS_A_LEVEL = 16  # of masses that keep their order; fewer mix up more neighbours


def spread(iterate: Iterate, gradient: Array, thins: bool) -> tuple[Array, Array, Array]:
    """The rows, members and masses."""
    support, clusters, mass = iterate.support, iterate.clusters, iterate.mass.copy()
    # A feature that all sources value alike, and linearly, may pass between them.
    is_kept = np.ptp(gradient, 0) > _ROUNDING * np.abs(gradient).max(0)
    is_kept |= iterate.sources.curved_features
    if thins:
        basis = np.column_stack([np.ones(clusters.count), clusters.means[:, is_kept]])
        thin_out(support.starts, support.column, mass, basis)

    label, weights, shares = _lots(clusters, is_kept)
    pairs = np.flatnonzero(mass)
    pairs = pairs[_light_first(support.column[pairs], mass[pairs])]
    column = support.column[pairs]
    demand = weights * (support.column_sums(mass) / clusters.weights)[label]
    pair, lot, mass = north_west(mass[pairs], demand, (column, label))
    taken = sparse.csr_array((mass, (support.row[pairs[pair]], lot)), (support.n, len(label)))
    plan = (taken @ shares).tocoo()
    return plan.row, plan.col, plan.data


def _lots(clusters: Clusters, is_kept: Array) -> tuple[Array, Array, sparse.csr_array]:
    """Each lot's cluster, its mass, and its members' shares of that.

    For one feature after another, lots above the mean are paired with lots below it.
    """
    order, all_offsets = _light_first(clusters.label, clusters.b), clusters.offsets[:, is_kept]
    label, mass = clusters.label[order], clusters.b[order]
    shares = sparse.eye_array(len(order), format="csr")[order]
    for offsets, size in zip(all_offsets.T, np.abs(clusters.points[:, is_kept]).T, strict=True):
        offset = shares @ offsets
        offset[np.abs(offset) <= _ROUNDING * (shares @ size)] = 0
        high, low, moment = north_west(mass * offset, -mass * offset, (label, label))
        parts = np.append(moment / offset[high], moment / -offset[low])
        left = mass - np.bincount(np.append(high, low), parts, len(mass))
        alone = np.flatnonzero(left > _ROUNDING * mass)
        new = np.append(np.tile(np.arange(len(high)), 2), len(high) + np.arange(len(alone)))
        old, parts = np.concatenate([high, low, alone]), np.append(parts, left[alone])
        label, count = np.append(label[high], label[alone]), len(mass)
        mass = np.bincount(new, parts)
        order = _light_first(label, mass)
        mix = sparse.csr_array((parts / mass[new], (new, old)), (len(mass), count))
        label, mass, shares = label[order], mass[order], mix[order] @ shares
    return label, mass, shares


def _light_first(label: Array, mass: Array) -> Array:
    """Cluster by cluster. Whoever comes last bears the rounding errors of all the others."""
    level = -np.frexp(mass / (2 * mass.max()))[1] // _BITS_A_LEVEL  # 0 for the heaviest
    return (label * np.int64(level.max() + 1) - level).argsort(kind="stable")
