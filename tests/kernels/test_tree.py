"""The search that stands in for a visit to every pair, and so carries the proof."""

import numpy as np
import pytest

from torchwot._kernels.numba.tree import least_products

CLOUDS = {
    "gaussian": lambda p: p,
    "paraboloid": lambda p: np.column_stack([p[:, :-1], (p[:, :-1] ** 2).sum(1)]),
    "flat": lambda p: np.column_stack([p[:, :-1], p[:, :-1].sum(1)]),
    "repeated": np.round,
    "equal but for rounding": lambda p: 1 + 1e-15 * p,
    "far and heavy-tailed": lambda p: 1e6 + p**5,
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("k", [2, 3, 4])
def test_it_finds_the_least_of_all_products(name, k):
    rng = np.random.default_rng(k)
    points, directions = CLOUDS[name](rng.normal(size=(2000, k))), rng.normal(size=(500, k))
    directions[:, -1] = 1
    products, found = directions @ points.T, least_products(directions, points)
    error = np.finfo(float).eps * (np.abs(directions) @ np.abs(points).T).max(1)
    least = products.min(1)
    assert (found.bound <= least + 2 * error).all()
    assert (products[np.arange(500), found.point] <= found.bound + 64 * error).all()
