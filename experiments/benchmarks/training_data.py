"""Pairs of clouds as a training loop meets them: generated points x, and data y."""

import numpy as np
import torch
from sklearn.datasets import load_digits, load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

from torchwot import costs

COSTS = {
    "Quadratic()": costs.Quadratic(),
    "WeakQuadratic(0.5)": costs.WeakQuadratic(0.5),
    "WeakKernel('distance', 0.5)": costs.WeakKernel("distance", 0.5),
}
STAGES = ("early", "late")
LATENT = 12


def synthetic(q, rng):
    """A sampler of ten latent clusters, seen through a random smooth map with a little noise.

    Images and embeddings have such a low intrinsic dimension. White noise would be too easy.
    """
    centres = rng.normal(size=(10, LATENT))
    inner, outer = rng.normal(size=(LATENT, 64)) / LATENT**0.5, rng.normal(size=(64, q)) / 8

    def sample(count):
        latent = centres[rng.integers(10, size=count)] + 0.5 * rng.normal(size=(count, LATENT))
        points = np.tanh(np.tanh(latent @ inner) @ outer)
        return (points + 0.02 * rng.normal(size=points.shape)).clip(-1, 1)

    return sample


def digits(q, rng):
    """scikit-learn's copy of the UCI handwritten digits, by E. Alpaydin; q is 64."""
    images = load_digits().data / 8 - 1
    return lambda count: images[rng.choice(len(images), count, replace=False)]


def patches(q, rng):
    """Square colour patches of scikit-learn's two sample photographs."""
    side = round((q / 3) ** 0.5)

    def sample(count):
        found = [
            extract_patches_2d(photo, (side, side), max_patches=count, random_state=int(seed))
            for photo, seed in zip(
                load_sample_images().images, rng.integers(2**31, size=2), strict=True
            )
        ]
        return rng.permutation(np.concatenate(found))[:count].reshape(count, q) / 127.5 - 1

    return sample


def pair(source, size, n, q, stage, seed, device="cpu"):
    """Late in training x and y are samples of one law. Early on, x is too narrow and off centre."""
    sample = source(q, np.random.default_rng([seed, n, q]))
    points = np.stack([sample(2 * n) for _ in range(size)])
    x, y = torch.tensor(points, dtype=torch.float32, device=device).split(n, 1)
    return (0.5 * x + 0.3 if stage == "early" else x).contiguous(), y.contiguous()
