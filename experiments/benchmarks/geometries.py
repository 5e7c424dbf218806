"""Pairs of clouds with a structure that samples lack, as float64 arrays ``x, y, a, b``."""

import numpy as np

from experiments.benchmarks import harness


def samples(n, seed=0):
    return harness.clouds("gaussian", n, n, 2, seed)


def equal(n, seed=0, noise=0.0):
    """One sample in two orders."""
    x, y, a, b = samples(n, seed)
    return x, np.random.default_rng(seed).permutation(x + noise * y), a, b


def nearly_equal(n, seed=0):
    return equal(n, seed, noise=1e-3)


def grid(n, seed=0):
    """Two heat maps on the same pixels. Their weights span up to 40 orders of magnitude."""
    side = round(n**0.5)
    pixels = np.indices((side, side), dtype=float).reshape(2, -1).T
    centres = side * np.random.default_rng(seed).uniform(0.3, 0.5, (2, 1, 2))
    a, b = np.exp(-np.square((pixels - centres) / (0.1 * side)).sum(2))
    return pixels, pixels, a / a.sum(), b / b.sum()


def surfaces(n, seed=0):
    """A sphere, and the surface of a cube."""
    x, y, a, b = harness.clouds("gaussian", n, n, 3, seed)
    return x / np.linalg.norm(x, axis=1, keepdims=True), y / abs(y).max(1, keepdims=True), a, b


def line(n, seed=0):
    x, y, a, b = harness.clouds("gaussian", n, n, 1, seed)
    return x, y / 2, a, b


GEOMETRIES = samples, equal, nearly_equal, grid, surfaces, line
