"""From a plan for the clusters to a sparse one for their members, with the same moments.

A cluster's members are sorted into small *lots*, each with the cluster's own mean. Any lot then
serves a source as well as the whole cluster would, so sources take them in turn.
"""

import numpy as np
from scipy import sparse

from torchwot._kernels.numba.jit import compiled
from torchwot._pairs.support import north_west
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.newton import Iterate

_ROUNDING = 1e-12  # a share of a length or of a mass that counts as 0
_PARTNERS = 12  # rows that each row trades with; more leave fewer pairs


def spread(iterate: Iterate, gradient: Array) -> tuple[Array, Array, Array]:
    """The rows, members and masses."""
    support, clusters, mass = iterate.support, iterate.clusters, iterate.mass.copy()
    # A feature that all sources value alike, and linearly, may pass between them.
    is_kept = np.ptp(gradient, 0) > _ROUNDING * np.abs(gradient).max(0)
    is_kept |= iterate.sources.curved_features
    basis = np.column_stack([np.ones(clusters.count), clusters.means[:, is_kept]])
    width = basis.shape[1]
    scratch = np.full(support.m, -1), np.empty((2, width + 1), int), np.empty((width, width + 1))
    _thin_out(support.starts, support.column, mass, basis, *scratch, np.empty(width + 1))

    label, weights, shares = _lots(clusters, is_kept)
    pairs = support.by_column[1][mass[support.by_column[1]] > 0]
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
    order, all_offsets = clusters.label.argsort(kind="stable"), clusters.offsets[:, is_kept]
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
        label, count, mass = (
            np.append(label[high], label[alone]),
            len(mass),
            np.bincount(new, parts),
        )
        order = label.argsort(kind="stable")
        mix = sparse.csr_array((parts / mass[new], (new, old)), (len(mass), count))
        label, mass, shares = label[order], mass[order], mix[order] @ shares
    return label, mass, shares


@compiled
def _thin_out(
    starts: Array,
    column: Array,
    mass: Array,
    basis: Array,
    pair_at: Array,
    shared: Array,
    matrix: Array,
    trade: Array,
) -> None:
    """Empty pairs by trades between neighbouring rows, which keep all sums and moments.

    Where two rows share one cluster more than ``basis`` has columns, such a trade exists, and it
    can go on until a pair is empty. This is the step in the proof of Carathéodory's theorem.
    """
    width, n = basis.shape[1], len(starts) - 1
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            pair_at[column[e]] = e
        for other in range(i + 1, min(n, i + 1 + _PARTNERS)):
            count = 0
            for theirs in range(starts[other], starts[other + 1]):
                own = pair_at[column[theirs]]
                if own < starts[i] or mass[own] <= 0 or mass[theirs] <= 0:
                    continue
                shared[0, count], shared[1, count] = own, theirs
                count += 1
                if count <= width:
                    continue
                for k in range(count):
                    for c in range(width):
                        matrix[c, k] = basis[column[shared[0, k]], c]
                _null_vector(matrix, trade)
                # The first row gives where the trade is positive, and the other where it is not.
                length, emptied = 1e300, 0
                for k in range(count):
                    held = mass[shared[int(trade[k] < 0), k]]
                    if held < length * abs(trade[k]):
                        length, emptied = held / abs(trade[k]), k
                for k in range(count):
                    mass[shared[0, k]] = max(mass[shared[0, k]] - length * trade[k], 0.0)
                    mass[shared[1, k]] = max(mass[shared[1, k]] + length * trade[k], 0.0)
                mass[shared[int(trade[emptied] < 0), emptied]] = 0
                count -= 1
                shared[0, emptied], shared[1, emptied] = shared[0, count], shared[1, count]


@compiled
def _null_vector(matrix: Array, vector: Array) -> None:
    """Of a matrix with one more column than rows, which Gaussian elimination uses up."""
    height = rank = len(matrix)
    for k in range(height):
        pivot = k
        for r in range(k, height):
            pivot = r if abs(matrix[r, k]) > abs(matrix[pivot, k]) else pivot
        if abs(matrix[pivot, k]) < 1e-100:
            rank = k
            break
        for c in range(k, height + 1):
            matrix[k, c], matrix[pivot, c] = matrix[pivot, c], matrix[k, c]
        for r in range(k + 1, height):
            ratio = matrix[r, k] / matrix[k, k]
            for c in range(k, height + 1):
                matrix[r, c] -= ratio * matrix[k, c]
    for k in range(height, -1, -1):
        total = 0.0
        for c in range(k + 1, height + 1 if k < rank else 0):
            total -= matrix[k, c] * vector[c]
        vector[k] = total / matrix[k, k] if k < rank else 1.0 * (k == rank)
