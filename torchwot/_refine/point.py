"""A plan with its multipliers, and what the optimality conditions still ask of it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._certify import Certificate
from torchwot._linalg import Residual, Step
from torchwot._pairs import Dense
from torchwot._problem import Problem, fill_padding
from torchwot._problem.kkt import KKTSystem
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget

LEAST_DENSITY = 1e-100  # below it, a pair only slows the arithmetic
_TOL = 1e-11  # on masses, and on slacks over the scale; tighter is lost in rounding errors
_SHARE_OF_SLACK = 0.01  # of a constraint's, that may be left; less is lost in rounding errors


@dataclass(frozen=True, eq=False)
class Point:
    """In float64. It is exact where ``is_found``."""

    density: PerPair
    is_used: PerPair
    gradient: Moments  # λ, which is ∇h unless h is a constraint
    row: PerSource
    column: PerTarget
    is_found: PerProblem
    system: KKTSystem | None = None  # of the whole batch, factored at a point nearby

    @staticmethod
    def of(problem: Problem, certificate: Certificate) -> "Point":
        """With every pair in use that has any mass."""
        dual, density = certificate.dual, certificate.primal.plan.rows()
        unknown = torch.zeros_like(problem.scale, dtype=torch.bool)
        return Point(density, density > 0, dual.tangent.gradient, dual.row, dual.column, unknown)

    def slack(self, problem: Problem) -> PerPair:
        """``C + λ·Φ − u − v``."""
        return problem.reduced_costs(self.gradient, self.row, self.column).rows()

    def diagonal(self, problem: Problem) -> PerPair:
        """That of `KKTSystem`."""
        return (problem.reg / self.density.clamp(min=LEAST_DENSITY)).where(self.is_used, torch.inf)

    def log_density(self, problem: Problem) -> PerPair:
        """Under ``reg``. It is right even where the density has underflowed."""
        return self.density.log().where(self.is_used, self.slack(problem).div_(-problem.reg))

    def noise(self, problem: Problem) -> PerProblem:
        """The tolerance, or the rounding error of a slack over the scale if that is larger."""
        scale = problem.local_scale
        size = self.row.abs().amax(1) + self.column.abs().amax(1) + scale
        resolution = max(problem.convex.resolution, torch.finfo(torch.float64).eps)
        return (30 * resolution * size / scale).clamp(min=_TOL)

    def moved(self, step: Step, length: Tensor, density: PerPair, is_used: PerPair) -> "Point":
        """With this plan, and the multipliers so far along the step."""
        gradient = self.gradient.addcmul(length, step.gradient)
        row = self.row.addcmul(length[:, 0], step.row)
        column = self.column.addcmul(length[:, 0], step.column)
        return Point(density, is_used, gradient, row, column, self.is_found)

    def with_copies(self, problem: Problem) -> "Point":
        """Padded points follow those that they copy."""
        rows, columns = problem.row_padding, problem.column_padding
        density, is_used = (
            fill_padding(fill_padding(pairs, rows).mT, columns).mT.contiguous()
            for pairs in (self.density, self.is_used)
        )
        gradient, row = fill_padding(self.gradient, rows), fill_padding(self.row, rows)
        column = fill_padding(self.column, columns)
        return Point(density, is_used, gradient, row, column, self.is_found)


class Violation(NamedTuple):
    """Of the optimality conditions."""

    moments: Moments
    residual: Residual
    error: PerProblem  # the worst: on masses, or on slacks over the scale
    noise: PerProblem  # an error that counts as none

    @staticmethod
    def at(
        problem: Problem, point: Point, z: Moments, stationarity: PerPair, on_pairs: PerProblem
    ) -> "Violation":
        """From the residual of the pairs' own conditions, and the worst of their errors."""
        plan, demand = Dense(point.density), problem.columns.demand(point.column)
        row = problem.rows.residual(plan.row_sums(problem.b))
        column = problem.columns.residual(plan.column_sums(problem.a), demand)
        in_moments = _TOL / _SHARE_OF_SLACK * problem.convex.violation(z)
        worst = torch.stack([on_pairs, row.abs().amax(1), column.abs().amax(1), in_moments]).amax(0)
        residual = Residual(stationarity, row, column, problem.convex.projected(z) - z)
        return Violation(z, residual, worst, point.noise(problem))


def shares(problem: Problem, density: PerPair) -> PerPair:
    """About each pair's share of the lighter of its two points."""
    return (problem.a.unsqueeze(2) + problem.b.unsqueeze(1)).mul_(density)


def on_present(problem: Problem, values: PerPair) -> PerPair:
    """With 0, or False, on the pairs of padded points."""
    if problem.row_padding is None and problem.column_padding is None:
        return values
    return values.masked_fill((problem.a == 0).unsqueeze(2) | (problem.b == 0).unsqueeze(1), 0)
