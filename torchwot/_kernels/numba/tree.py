"""``min_j w·p_j`` for many directions w, in about log m operations each, by branch and bound.

The points lie in a k-d tree (Bentley, 1975). Those that matter here lie near a surface, the graph
of a potential, which a box along the axes would fit badly. Each node therefore has a sheared box:
with ``L D Lᵀ`` the covariance of its points, ``p = centre + L t`` and ``low <= t <= high``, so that

    w·p >= w·centre + Σ_k min((Lᵀw)_k low_k, (Lᵀw)_k high_k).

A node is skipped only on that proof, less its rounding error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.jit import compiled
from torchwot._kernels.numba.support import lesser, local_zeros
from torchwot._kernels.numba.threads import in_threads, thread_count
from torchwot._runtime.shapes import Array

_LEAF = 256  # points; smaller leaves skip more of them, and cost more boxes
_NEIGHBOURS = 48  # points that a spatial order leaves unsorted; fewer take more levels
_SAMPLE = 512  # vectors from which typical sizes are taken; those bear on speed alone
_QUERIES_A_CALL = 2**15  # between calls an interrupt is seen
_ROUNDING = 8 * np.finfo(np.float64).eps  # of a box's bound, over the size of its terms
_CENTRE, _LOW, _HIGH, _ERROR, _SHEAR = range(5)  # the rows of a box; L takes all from the last on


class Least(NamedTuple):
    """For each direction."""

    bound: Array  # never above the least product, and below it only by rounding error
    point: Array  # the index of one that attains it


def least_products(directions: Array, points: Array) -> Least:
    """Both arrays are finite and float64, with a vector in each row."""
    # A coordinate that all points share adds to every product alike,
    is_shared = _is_constant(points)
    shift = directions[:, is_shared] @ points[0, is_shared]
    # and those that all directions share make up one height.
    is_level = _is_constant(directions) & ~is_shared
    heights = points[:, is_level] @ directions[0, is_level]
    free = np.flatnonzero(~(is_shared | is_level))
    if len(free) > 1:
        directions = np.column_stack([directions[:, free], np.ones(len(directions))])
        found = _least_in_tree(directions, np.column_stack([points[:, free], heights]))
    else:
        found = _lower_envelope(directions[:, free].sum(1), points[:, free].sum(1), heights)
    return Least(found.bound + shift, found.point)


def _is_constant(vectors: Array) -> Array:
    return np.array([part[0] == part[-1] and (part == part[0]).all() for part in vectors.T])


def _least_in_tree(directions: Array, points: Array) -> Least:
    """It reorders the points."""
    directions, points = np.ascontiguousarray(directions), np.ascontiguousarray(points)
    n = len(directions)
    # A coordinate matters as much as the directions differ in it, and barely if they agree.
    sample = directions[:: n // _SAMPLE + 1]
    middle = np.median(sample, 0)
    weights = np.abs(sample - middle).mean(0) + 1e-12 * np.abs(middle)
    ties = tuple(4 * _ROUNDING * np.median(np.abs(points[:: len(points) // _SAMPLE + 1]), 0))
    order, boxes, ranges, depth = _build(points, weights, _LEAF)
    points = np.ascontiguousarray(points.T)

    least, threads = Least(np.empty(n), np.empty(n, np.int64)), thread_count(2e3 * n)

    def search(edges: Array, rank: int) -> None:
        part = slice(edges[rank], edges[rank + 1])
        stack = np.empty(depth + 1, np.int64), np.empty(depth + 1)
        found = least.bound[part], least.point[part]
        _search(directions[part], points, boxes, ranges, ties, *stack, *found)

    for first in range(0, n, threads * _QUERIES_A_CALL):
        last = min(n, first + threads * _QUERIES_A_CALL)
        in_threads(partial(search, np.linspace(first, last, threads + 1, dtype=int)), threads)
    return Least(least.bound, order[least.point])


def _lower_envelope(places: Array, slopes: Array, heights: Array) -> Least:
    """The least of some lines. Unlike a tree, it is as quick where many of them nearly coincide."""
    order = (-slopes).argsort()
    lines, starts = np.empty(len(order), np.int64), np.empty(len(order))
    count = _scan(slopes[order], heights[order], lines, starts)
    index = order[lines[starts[1:count].searchsorted(places)]]
    rise = places * slopes[index]
    return Least(rise + heights[index] - _ROUNDING / 2 * np.abs(rise), index)


@compiled
def _scan(slopes: Array, heights: Array, lines: Array, starts: Array) -> int:
    """The lines that are least somewhere, and from where on. The slopes fall (Graham, 1972)."""
    count = 0
    for line in range(len(slopes)):
        start = -1e300
        while count:
            last = lines[count - 1]
            rise, turn = heights[line] - heights[last], slopes[last] - slopes[line]
            start = rise / turn if abs(rise) * 1e-300 < turn else 1e300 if rise >= 0 else -1e300
            if start > starts[count - 1]:
                break
            count, start = count - 1, -1e300
        if start < 1e300:
            lines[count], starts[count] = line, start
            count += 1
    return count


def spatial_order(points: Array) -> Array:
    """An order in which near points are mostly near each other."""
    return _build(points.copy(), np.ones(points.shape[1]), _NEIGHBOURS)[0]


def _build(points: Array, weights: Array, leaf: int) -> tuple[Array, Array, Array, int]:
    """It reorders the points. A range is a node's first point, its end and its first child or 0."""
    (m, k), boxes, ranges = points.shape, [], []
    order, level, total = np.arange(m), np.array([[0, m, 0]]), 0
    while len(level):
        total += len(level)
        boxes.append(np.empty((len(level), _SHEAR + k, k)))
        ranges.append(level)
        children = np.zeros((2 * len(level), 3), np.int64)
        count = _divide(
            points, order, weights, leaf, boxes[-1], level, children, total, np.empty(k)
        )
        level = children[:count]
    return order, np.concatenate(boxes), np.concatenate(ranges), len(ranges)


@compiled
def _divide(
    points: Array,
    order: Array,
    weights: Array,
    leaf: int,
    boxes: Array,
    ranges: Array,
    children: Array,
    first_child: int,
    scratch: Array,
) -> int:
    """Fit the boxes of one level, and halve the longest side of each node that is no leaf."""
    count = 0
    for node in range(len(ranges)):
        first, last = ranges[node, 0], ranges[node, 1]
        _fit_box(points[first:last], boxes[node], scratch)
        axis, longest, cut = 0, 0.0, 0.0
        for c in range(len(weights) if last - first > leaf else 0):
            low = high = points[first, c]
            for j in range(first, last):
                low, high = min(low, points[j, c]), max(high, points[j, c])
            if weights[c] * (high - low) > longest:
                axis, longest, cut = c, weights[c] * (high - low), (low + high) / 2
                cut = cut if cut < high else low
        middle = first
        for j in range(first, last if longest > 0 else first):
            if points[j, axis] <= cut:
                order[middle], order[j] = order[j], order[middle]
                for c in range(len(weights)):
                    points[middle, c], points[j, c] = points[j, c], points[middle, c]
                middle += 1
        if first < middle < last:
            ranges[node, 2] = first_child + count
            children[count, 0], children[count, 1] = first, middle
            children[count + 1, 0], children[count + 1, 1] = middle, last
            count += 2
    return count


@compiled
def _fit_box(points: Array, box: Array, t: Array) -> None:
    (count, k), centre, shear = points.shape, box[_CENTRE], box[_SHEAR:]
    for r in range(k):
        total = 0.0
        for j in range(count):
            total += points[j, r]
        centre[r] = total / count
        for c in range(r + 1):
            total = 0.0
            for j in range(count):
                total += (points[j, r] - centre[r]) * (points[j, c] - centre[c])
            variance = total
            for e in range(c):
                total -= shear[r, e] * shear[c, e] * shear[e, e]
            if c < r:
                shear[r, c] = total / shear[c, c] if shear[c, c] > 0 else 0.0
            else:  # for now the diagonal holds D
                shear[r, r] = total if total > 1e-10 * variance + 1e-280 else 0.0
        box[_LOW, r], box[_HIGH, r] = 1e300, -1e300
    for j in range(count):
        for r in range(k):
            value = points[j, r] - centre[r]
            for c in range(r):
                value -= shear[r, c] * t[c]
            t[r] = value
            box[_LOW, r], box[_HIGH, r] = min(box[_LOW, r], value), max(box[_HIGH, r], value)
    for r in range(k):
        shear[r, r], size = 1.0, abs(centre[r])
        for c in range(r + 1):
            size += abs(shear[r, c]) * max(-box[_LOW, c], box[_HIGH, c])
        box[_ERROR, r] = _ROUNDING * size


@compiled
def _search(
    directions: Array,
    points: Array,
    boxes: Array,
    ranges: Array,
    ties: tuple[float, ...],  # a tuple, so that the compiler knows its length and unrolls the loops
    nodes: Array,
    floors: Array,
    bounds: Array,
    indices: Array,
) -> None:
    """Depth first, the lower child first. A node that could only tie is skipped, and counted."""
    k, index = len(ties), 0
    for i in range(len(directions)):
        w, best, leaf, skipped, tie = local_zeros(ties), 0.0, -1, 1e300, 0.0
        for c in range(k):
            w[c] = directions[i, c]
            best += w[c] * points[c, index]  # the last direction's answer is often near this one's
            tie += abs(w[c]) * ties[c]
        nodes[0], floors[0], size = 0, -1e300, 1
        while size:
            size -= 1
            node = nodes[size]
            if floors[size] >= best - tie:
                skipped = min(skipped, floors[size])
            elif ranges[node, 2]:
                for child in range(ranges[node, 2], ranges[node, 2] + 2):
                    box, floor = boxes[child], 0.0
                    for c in range(k):
                        slope = w[c]
                        for r in range(c + 1, k):
                            slope += w[r] * box[_SHEAR + r, c]
                        floor += w[c] * box[_CENTRE, c] - abs(w[c]) * box[_ERROR, c]
                        floor += min(slope * box[_LOW, c], slope * box[_HIGH, c])
                    nodes[size], floors[size] = child, floor
                    size += 1
                if floors[size - 2] < floors[size - 1]:
                    nodes[size - 2], nodes[size - 1] = nodes[size - 1], nodes[size - 2]
                    floors[size - 2], floors[size - 1] = floors[size - 1], floors[size - 2]
            else:
                least = 1e300
                for j in range(np.uint64(ranges[node, 0]), np.uint64(ranges[node, 1])):
                    product = 0.0
                    for c in range(k):
                        product += w[c] * points[c, j]
                    least = lesser(least, product)
                if least < best:
                    best, leaf = least, node
        # Only the best leaf is asked which point it was, so the pass above runs on vectors.
        least = 1e300
        for j in range(ranges[leaf, 0], ranges[leaf, 1] if leaf >= 0 else 0):
            product = 0.0
            for c in range(k):
                product += w[c] * points[c, j]
            if product < least:
                least, index = product, j
        bounds[i], indices[i] = min(best, skipped), index
