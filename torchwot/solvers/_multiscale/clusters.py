"""Targets merged into clusters, each of which stands at the mean of its members' features.

A plan for the clusters is also one for their members, with the same moments and the same value.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._problem import Embedding, Problem, padding_index
from torchwot._runtime.batch import dot, entries, totals
from torchwot._runtime.shapes import Blocks, PerTarget

_POWER_STEPS = 4  # more only sharpen the direction of a cut, which need not be exact


@dataclass(frozen=True, eq=False)
class Clusters:
    """An empty cluster takes the heaviest one as its stand-in, as a padded point does."""

    label: PerTarget  # each target's cluster
    weights: Annotated[Tensor, "B k"]
    padding: Annotated[Tensor, "B k"]
    means: Annotated[Tensor, "B k d"]
    covariances: Annotated[Tensor, "B k d d"]

    @staticmethod
    def labelled(problem: Problem, label: PerTarget, count: int) -> "Clusters":
        features, weights = problem.features.matrix, totals(problem.b, label, count)
        padding = padding_index(weights)
        shares = (problem.b / entries(weights, label).clamp(min=1e-300)).unsqueeze(2)
        means = entries(totals(shares * features, label, count), padding)
        offsets = features - entries(means, label)
        covariances = totals((shares * offsets).unsqueeze(3) * offsets.unsqueeze(2), label, count)
        return Clusters(label, weights, padding, means, covariances)

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    def merged(self, problem: Problem) -> Problem:
        """The same sources and cost, with the clusters as targets."""
        return replace(
            problem,
            b=self.weights,
            features=Embedding.of(self.means, problem.features.origin, self.weights),
            storage=problem.storage.streamed(),
            column_padding=self.padding,
            opening_potential=self.average(problem, problem.opening_potential),
        )

    def average(self, problem: Problem, values: PerTarget) -> Tensor:
        """The mean of one number a target over each cluster."""
        sums = totals(problem.b * values, self.label, self.count)
        return entries(sums / self.weights, self.padding)

    def at_members(self, values: Tensor) -> Tensor:
        """Give each target its cluster's entry of ``(B, k, ...)``."""
        return entries(values, self.label)

    def widths(self, metric: Blocks) -> Tensor:
        """Each cluster's variance, with ``δᵀ metric δ`` as the squared length of δ."""
        return (metric * self.covariances).sum((2, 3))

    def split(self, problem: Problem, excess: Tensor, metric: Blocks) -> "Clusters":
        """Cut the clusters whose ``excess`` is over 1 at their means, across their longest axes.

        If none comes apart it returns itself, which takes reads from the device.
        """
        added, m = int((excess > 1).sum(1).amax()), problem.shape[2]
        if added == 0 or self.count == m:
            return self
        places = torch.arange(min(self.count + added, m), device=excess.device)
        places = places.expand(len(excess), -1)
        if self.count + added >= m:
            return Clusters.labelled(problem, places, m)
        offsets = problem.features.matrix - self.at_members(self.means)
        normals = _leading_eigenvectors(metric @ self.covariances)
        is_beyond = dot(offsets, self.at_members(normals)) > 0
        old, new = places.split([self.count, added], 1)
        far_side = self.at_members(old.scatter(1, excess.topk(added, 1).indices, new))
        finer = Clusters.labelled(
            problem, far_side.where(is_beyond, self.label), self.count + added
        )
        return finer if finer.weights.count_nonzero() > self.weights.count_nonzero() else self


def _leading_eigenvectors(matrices: Tensor) -> Tensor:
    """By repeated squaring, after which every column points the leading way."""
    for _ in range(_POWER_STEPS):
        matrices = matrices / matrices.abs().amax((2, 3), keepdim=True).clamp(min=1e-300)
        matrices = matrices @ matrices
    longest = matrices.diagonal(dim1=2, dim2=3).argmax(2)
    return matrices.take_along_dim(longest[..., None, None], 3).squeeze(3)
