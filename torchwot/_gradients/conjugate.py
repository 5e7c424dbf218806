"""The linearised conditions, solved from products with the Hessian alone.

This is the projected conjugate-gradient method of Gould, Hribar and Nocedal (2001), for costs
with many moments.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch

from torchwot._pairs import Dense, sum_over_pairs
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTStep
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import Blocks, Moments, PerPair, PerProblem, PerSource, PerTarget

_MOST_STEPS = 1000  # of one solve; a refinement of it then starts afresh
_STEPS_BETWEEN_CHECKS = 5  # more read the device less often, and overshoot further
_TOL = 1e-6  # of one solve; tighter takes more steps, and looser more refinements


class System(Protocol):
    """Whatever solves as `KKTSystem` does."""

    def solve(
        self,
        rhs: PerPair,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep: ...


Factoriser = Callable[[Problem, PerPair, Blocks | None], System]


class ConjugateGradients:
    """A `System` whose preconditioner holds the marginals exactly."""

    def __init__(
        self,
        problem: Problem,
        z: Moments,
        scaling: PerPair,
        hessian_times: Callable[[Moments], Moments],
        factorise: Factoriser,
    ) -> None:
        self._problem, self._hessian_times = problem, hessian_times
        self._friction = scaling.reciprocal().nan_to_num_(0, 0)
        diagonal = _hessian_diagonal(problem, z, hessian_times)
        self._preconditioner = factorise(problem, scaling / (1 + scaling * diagonal), None)

    def solve(
        self,
        rhs: PerPair,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep:
        a, b, system = self._problem.a, self._problem.b, self._preconditioner
        first = system.solve(rhs, row_residual, column_residual)
        shift, row, column = first.density, first.row, first.column
        residual = rhs + row.unsqueeze(2) + column.unsqueeze(1) - self._apply(shift)
        work = dot(a, row * row_residual).abs() + dot(b, column * column_residual).abs()
        small = _TOL**2 * (self._inner(shift, rhs).abs() + work)
        direction, previous = torch.zeros_like(rhs), torch.ones_like(small)
        for step in range(1, _MOST_STEPS + 1):
            descent = system.solve(residual, torch.zeros_like(a), torch.zeros_like(b))
            row, column = row + descent.row, column + descent.column
            residual.add_(descent.row.unsqueeze(2)).add_(descent.column.unsqueeze(1))
            size = self._inner(residual, descent.density)
            running = size > small
            if step % _STEPS_BETWEEN_CHECKS == 0 and not running.any():
                break
            keep = torch.where(running, size / previous, 0.0)
            direction = descent.density.addcmul_(per_problem(keep, rhs), direction)
            image, previous = self._apply(direction), size
            length = torch.where(running, size / self._inner(direction, image), 0.0)
            shift.addcmul_(per_problem(length, rhs), direction)
            residual.addcmul_(per_problem(length, rhs), image, value=-1)
        return KKTStep(shift, row, column, self._bend(shift))

    def _bend(self, shift: PerPair) -> Moments:
        return self._hessian_times(self._problem.moments(Dense(shift)))

    def _apply(self, shift: PerPair) -> PerPair:
        return self._problem.features.on_pairs(self._bend(shift)).addcmul(self._friction, shift)

    def _inner(self, first: PerPair, second: PerPair) -> PerProblem:
        return sum_over_pairs(self._problem.a, first * second, self._problem.b)


def _hessian_diagonal(
    problem: Problem, z: Moments, hessian_times: Callable[[Moments], Moments]
) -> PerPair:
    """An estimate that takes each row's Hessian for a multiple of the identity."""
    probe = (
        (torch.arange(z.shape[2], device=z.device, dtype=z.dtype).square() * math.e).cos().sign()
    )
    curvature = (hessian_times(probe.expand_as(z)) * probe).mean(2, keepdim=True).clamp(min=0)
    weighted = curvature.nan_to_num(0, 0) * problem.b.unsqueeze(1)
    if problem.features.is_identity:
        return weighted
    centre = torch.zeros_like(z) if problem.unnormalized else z
    return weighted * torch.cdist(centre, problem.features.matrix).square()
