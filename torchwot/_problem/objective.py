"""The objective ``Σ_i a_i (<C_i, K_i> + h_i(K_i Φ))``, in three parts that are always there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import torch
from torch import Tensor

from torchwot._pairs import LineDistances, Plan, left_product, sum_over_pairs
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget, Tall, Thin


@dataclass(frozen=True, eq=False)
class LinearTerm:
    """The pair cost C. By default it is 0."""

    matrix: PerPair | None = None  # a forbidden pair has a vast finite cost
    avoided: PerPair | None = None  # pairs that are forbidden, or costlier than the rest by far
    forbidden: PerPair | None = None
    resolution: float = 0.0  # of a narrower dtype that C has been rounded to
    line: LineDistances | None = None  # C as a distance on the line, which needs no matrix

    @property
    def is_zero(self) -> bool:
        return self.matrix is None and self.line is None

    def value(self, plan: Plan, a: PerSource, b: PerTarget) -> PerProblem:
        if self.matrix is not None:
            return sum_over_pairs(a, plan.rows() * self.matrix, b)
        if self.line is None:
            return a.new_zeros(len(a))
        return dot(self.line.on_pairs(plan), plan.scaled(a, b).stored_entries())

    def to(self, dtype: torch.dtype) -> "LinearTerm":
        if self.matrix is None:
            return self
        resolution = max(self.resolution, torch.finfo(self.matrix.dtype).eps)
        return replace(self, matrix=self.matrix.to(dtype), resolution=resolution)


@dataclass(frozen=True, eq=False)
class Features(ABC):
    """Φ: how the convex term sees a kernel row, as the moments ``z = K Φ``."""

    origin: Annotated[Tensor, "B 1 d"]  # what was taken from Φ to centre it
    mean: Annotated[Tensor, "B d"]  # bᵀΦ
    magnitude: Annotated[Tensor, "B d"]  # bᵀ|Φ|

    is_identity: ClassVar[bool]

    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    @abstractmethod
    def matrix(self) -> Thin: ...

    @property
    @abstractmethod
    def thin(self) -> Thin:
        """The columns of Φ that are worth multiplying by."""

    @abstractmethod
    def moments(self, plan: Plan, b: PerTarget, product: Tall | None = None) -> Moments:
        """``product`` is ``K @ thin``, if a pass over the plan has already given it."""

    @abstractmethod
    def on_pairs(self, gradient: Moments) -> PerPair:
        """``gradient Φᵀ``."""


@dataclass(frozen=True, eq=False)
class Embedding(Features):
    """A few numbers for each target, or none for a linear cost."""

    points: Thin
    is_identity = False

    @staticmethod
    def of(points: Thin, origin: Tensor, b: PerTarget) -> "Embedding":
        return Embedding(origin, left_product(b, points), left_product(b, points.abs()), points)

    @property
    def count(self) -> int:
        return self.points.shape[2]

    @property
    def matrix(self) -> Thin:
        return self.points

    thin = matrix

    def moments(self, plan: Plan, b: PerTarget, product: Tall | None = None) -> Moments:
        return plan.times(b.unsqueeze(2) * self.points) if product is None else product

    def on_pairs(self, gradient: Moments) -> PerPair:
        return gradient @ self.points.mT


@dataclass(frozen=True, eq=False)
class Identity(Features):
    """The convex term sees the whole row: directly, or through a Gram matrix."""

    padding: PerTarget  # the padding index of the targets
    is_identity = True

    @property
    def count(self) -> int:
        return self.padding.shape[1]

    @property
    def matrix(self) -> Thin:
        return (
            self.padding.unsqueeze(2) == torch.arange(self.count, device=self.origin.device)
        ).double()

    @property
    def thin(self) -> Thin:
        return self.origin.new_empty(*self.padding.shape, 0)

    def moments(self, plan: Plan, b: PerTarget, product: Tall | None = None) -> Moments:
        return plan.rows() * b.unsqueeze(1)

    def on_pairs(self, gradient: Moments) -> PerPair:
        return gradient
