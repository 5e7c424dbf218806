"""The `System` from products with the Hessian alone, for costs with many moments.

This is the projected conjugate-gradient method of Gould, Hribar and Nocedal (2001). Its
preconditioner is the same system with a part of the Hessian, which holds the marginals
exactly, so that every direction leaves them as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchwot._kernels.conjugate_gradients import conjugate_gradients_
from torchwot._linalg.system import Marginals, Step, System
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget

_MOST_STEPS = 1000  # of one solve; a refinement of it then starts afresh
_STEPS_BETWEEN_READS = 3  # a step is dozens of operations, and many solves need only two
# Of one solve; tighter takes more steps, and looser more refinements.
_TOL = {torch.float32: 5e-5, torch.float64: 1e-6}


class HessianProducts(NamedTuple):
    gradient_step: Callable[[PerPair], Moments]  # from dπ to dλ
    on_pairs: Callable[[Moments], PerPair]  # from dλ to dλ_i·Φ_j


class IterativeSystem:
    def __init__(
        self,
        marginals: Marginals,
        scaling: PerPair,
        hessian: HessianProducts,
        preconditioner: System,
    ) -> None:
        self._a, self._b = marginals.rows.weights, marginals.columns.weights
        self._elasticity: PerTarget | None = marginals.columns.elasticity
        self._gradient_step, self._on_pairs = hessian
        self._inverse_scaling = scaling.reciprocal().nan_to_num_(0, 0)
        self._weights = self._a.unsqueeze(2) * self._b.unsqueeze(1)
        self._preconditioner = preconditioner

    def solve(
        self,
        stationarity: PerPair,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        a, b = self._a, self._b
        first = self._preconditioner.solve(stationarity, row, column)
        unknowns, du, dv = self._unknowns(first), first.row, first.column
        residual = self._times(unknowns).neg_()
        self._pairs(residual).add_(stationarity)
        size = (first.density * stationarity).mul_(self._weights).sum((1, 2)).abs()
        size += dot(a, du * row).abs() + dot(b, dv * column).abs()

        def absorb(step: Step) -> None:
            self._pairs(residual).add_(step.row.unsqueeze(2))
            residual.add_(step.column.unsqueeze(1))

        def project(residual: PerPair) -> PerPair:
            """The potentials take their part of the residual, which would drown the rest."""
            sums = torch.zeros_like(a), self._column_residual(residual)
            step = self._preconditioner.solve(self._pairs(residual), *sums)
            du.add_(step.row)
            dv.add_(step.column)
            absorb(step)
            return self._descent(step, residual)

        absorb(first)
        conjugate_gradients_(
            unknowns,
            residual,
            times=self._times,
            precondition=project,
            inner=self._inner,
            negligible=_TOL[size.dtype] ** 2 * size,
            most_steps=_MOST_STEPS,
            steps_between_reads=_STEPS_BETWEEN_READS,
        )
        density = self._pairs(unknowns)
        return Step(density, du, dv, self._gradient_step(density))

    def _pairs(self, unknowns: PerPair) -> PerPair:
        return unknowns[:, : self._a.shape[1]]

    def _unknowns(self, step: Step) -> PerPair:
        return step.density

    def _descent(self, step: Step, residual: PerPair) -> PerPair:
        return step.density

    def _column_residual(self, residual: PerPair) -> PerTarget:
        return torch.zeros_like(self._b)

    def _times(self, density: PerPair) -> PerPair:
        """``dπ / D + dλ·Φ``."""
        return self._on_pairs(self._gradient_step(density)).addcmul(self._inverse_scaling, density)

    def _inner(self, first: PerPair, second: PerPair) -> PerProblem:
        return (first * second).mul_(self._weights).sum((1, 2))


class ElasticIterativeSystem(IterativeSystem):
    """For soft columns. One more row of unknowns w takes up ``E w`` of each sum, and w = dv."""

    _elasticity: PerTarget

    def _unknowns(self, step: Step) -> PerPair:
        return torch.cat([step.density, step.column.unsqueeze(1)], 1)

    def _descent(self, step: Step, residual: PerPair) -> PerPair:
        return torch.cat([step.density, residual[:, -1:]], 1)

    def _column_residual(self, residual: PerPair) -> PerTarget:
        return -self._elasticity * residual[:, -1]

    def _times(self, density: PerPair) -> PerPair:
        return torch.cat([super()._times(self._pairs(density)), density[:, -1:]], 1)

    def _inner(self, first: PerPair, second: PerPair) -> PerProblem:
        last = dot(self._b * self._elasticity, first[:, -1] * second[:, -1])
        return super()._inner(self._pairs(first), self._pairs(second)) + last
