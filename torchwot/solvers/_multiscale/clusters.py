"""Targets merged into clusters, each of which stands at the mean of its members' features.

A plan for the clusters is also one for their members, with the same moments and the same value.
Merging is free where the targets' potential is affine, and costs its curvature elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from torchwot._runtime.shapes import Array

_SQUARINGS = 3  # more only sharpen the direction of a cut, which need not be exact


@dataclass(frozen=True, eq=False)
class Clusters:
    points: Array  # (m, d): the members' features
    b: Array  # their weights, all positive
    label: Array
    weights: Array
    means: Array

    @staticmethod
    def of(points: Array, b: Array, label: Array) -> "Clusters":
        weights = np.bincount(label, b)
        means = np.stack([np.bincount(label, b * part) / weights for part in points.T], 1)
        return Clusters(points, b, label, weights, means)

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def offsets(self) -> Array:
        return self.points - self.means[self.label]

    def average(self, values: Array) -> Array:
        """The mean of one number a member over each cluster."""
        return np.bincount(self.label, self.b * values) / self.weights

    def split(self, marked: Array, slopes: Array) -> tuple[Array, Array]:
        """Cut the marked clusters at their means, and return the new labels and their parents.

        ``slopes`` are the potential's at the members. The cut crosses the leading eigenvector of
        their covariance with the features, along which the potential bends most over the cluster.
        """
        offsets, count = self.offsets, self.count
        slopes = slopes - np.stack([self.average(part) for part in slopes.T], 1)[self.label]
        bend = np.array([[self.average(s * o) for o in offsets.T] for s in slopes.T])
        bend = bend.transpose(2, 0, 1)
        for _ in range(_SQUARINGS):
            bend = bend / (np.abs(bend).max((1, 2), keepdims=True) + 1e-300)
            bend = bend @ bend
        normals = bend[np.arange(count), :, np.abs(bend.diagonal(0, 1, 2)).argmax(1)]
        heights = np.einsum("jk,jk->j", offsets, normals[self.label])
        # A member that outweighs the rest by far lies at the mean, to rounding error.
        is_beyond = heights > 1e-9 * self.average(np.abs(heights))[self.label]
        beyond = np.bincount(self.label[is_beyond], minlength=count)
        marked = marked & (beyond > 0) & (beyond < np.bincount(self.label))
        sibling = count + np.cumsum(marked) - 1
        label = np.where(is_beyond & marked[self.label], sibling[self.label], self.label)
        parent = np.append(np.arange(count), np.flatnonzero(marked))
        return label, parent
