"""The ``"hull"`` backend: ψ is the lower convex hull of the points ``(y_j, φ_j)``."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from torchwot.nn._wages.program import Floats, Hires, Program, settle_with_highs

_THINNEST_FACET = 1e-12
_ENTRIES_PER_BLOCK = 2**20


def hire(program: Program) -> Hires:
    count, rank = program.targets.shape
    hires = Hires.nobody(count, rank, rank)
    corners, prices = _lower_facets(program)
    if len(corners):
        inverse = np.linalg.inv(program.rays[corners])
        step = max(1, _ENTRIES_PER_BLOCK // corners.size)
        located = [
            _locate(program.targets[first : first + step], inverse, prices)
            for first in range(0, count, step)
        ]
        facet, depth = (np.concatenate(part) for part in zip(*located, strict=True))
        hires.workers, hires.prices = corners[facet], prices[facet]
        hires.amounts = np.einsum("kr,krw->kw", program.targets, inverse[facet]).clip(min=0)
        hires.inside = depth >= -program.tolerance
        rebuilt = np.einsum("kw,kwr->kr", hires.amounts, program.rays[hires.workers])
        doubtful = hires.inside & (
            np.abs(rebuilt - program.targets).max(1) > 100 * program.tolerance
        )
    if not len(corners) or _has_free_line(program):
        doubtful = np.ones(count, bool)
    for index in np.flatnonzero(doubtful):
        settle_with_highs(program, hires, int(index))
    return hires


def _lower_facets(program: Program) -> tuple[np.ndarray, Floats]:
    """The workers at the corners of each facet, and its prices."""
    rays, wages = program.rays, program.wages
    m, rank = rays.shape
    if rank == 1 and not program.conical:
        return np.array([[wages.argmin()]]), np.array([[wages.min()]])
    top = max(wages.max(), 1.0)
    points = np.column_stack([rays if program.conical else rays[:, :-1], wages / top])
    # A point high above the middle gives the hull volume, even when wages are flat.
    apex = np.append(points[:, :-1].mean(0), 2.0)
    extra = [apex, np.zeros(rank + 1)] if program.conical else [apex]
    try:
        hull = ConvexHull(np.vstack([points, *extra]))
    except QhullError:
        return np.empty((0, rank), np.intp), np.empty((0, rank))

    corners, normals = np.sort(hull.simplices, axis=1), hull.equations
    is_lower = normals[:, -2] < 0
    if program.conical:
        is_lower &= corners[:, -1] == m + 1
        corners = corners[:, :-1]
    is_lower &= corners[:, -1] < m
    corners, normals = corners[is_lower], normals[is_lower]
    has_area = np.abs(np.linalg.det(rays[corners])) > _THINNEST_FACET
    corners, normals = corners[has_area], normals[has_area]
    prices = np.delete(normals, -2, axis=1)[:, :rank] * (-top / normals[:, -2:-1])
    return corners, prices


def _has_free_line(program: Program) -> bool:
    """Whether unpaid workers may cancel out, so that the origin is no corner of the hull."""
    unpaid = program.rays[(program.wages <= 1e-12) & program.rays.any(1)]
    return program.conical and bool((unpaid @ unpaid.sum(0) <= 1e-12).any())


def _locate(targets: Floats, inverse: Floats, prices: Floats) -> tuple[np.ndarray, Floats]:
    """The facet under each target, and how far inside that facet's walls the target lies."""
    walls = inverse / np.linalg.norm(inverse, axis=1, keepdims=True)
    facet = (targets @ prices.T).argmax(1)
    depth = np.einsum("kr,krw->kw", targets, walls[facet]).min(1)
    # The highest plane is the right one, but facets of one flat region share their plane.
    lost = depth < 0
    depths = (targets[lost] @ walls.transpose(2, 1, 0)).min(0)
    facet[lost], depth[lost] = depths.argmax(1), depths.max(1)
    return facet, depth
