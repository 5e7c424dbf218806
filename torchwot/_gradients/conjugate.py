"""The backward solve from products with the Hessian alone, for costs with many moments.

This is the projected conjugate-gradient method of Gould, Hribar and Nocedal (2001).
"""

import math
from collections.abc import Callable

import torch

from torchwot._pairs import Dense, sum_over_pairs
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTStep, factored
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerTarget

_MOST_STEPS = 3000  # past these, a factorisation is the better hope
_STEPS_BETWEEN_CHECKS = 5  # more read the device less often, and overshoot further


def conjugate_gradients(
    problem: Problem,
    z: Moments,
    scaling: PerPair,
    rhs: PerPair,
    column_residual: PerTarget,
    tol: float,
) -> tuple[KKTStep, PerProblem]:
    """The solution, and which problems failed. The preconditioner holds the marginals exactly."""
    a, b = problem.a, problem.b
    hessian_times = problem.convex.hessian_operator(z)
    friction = scaling.reciprocal().nan_to_num_(0, 0)

    def apply(shift: PerPair) -> PerPair:
        bend = hessian_times(problem.moments(Dense(shift)))
        return problem.features.on_pairs(bend).addcmul(friction, shift)

    def inner(first: PerPair, second: PerPair) -> PerProblem:
        return sum_over_pairs(a, first * second, b)

    diagonal = _hessian_diagonal(problem, z, hessian_times)
    system = factored(problem, scaling / (1 + scaling * diagonal), None)
    first = system.solve(rhs, torch.zeros_like(a), column_residual)
    shift, row, column = first.density, first.row, first.column
    residual = rhs + row.unsqueeze(2) + column.unsqueeze(1) - apply(shift)
    small = tol**2 * (inner(shift, rhs).abs() + dot(b, column * column_residual).abs())
    direction, previous = torch.zeros_like(rhs), torch.ones_like(small)
    for step in range(1, _MOST_STEPS + 1):
        descent = system.solve(residual, torch.zeros_like(a), torch.zeros_like(b))
        row, column = row + descent.row, column + descent.column
        residual.add_(descent.row.unsqueeze(2)).add_(descent.column.unsqueeze(1))
        size = inner(residual, descent.density)
        running = size > small
        if step % _STEPS_BETWEEN_CHECKS == 0 and not running.any():
            break
        keep = torch.where(running, size / previous, 0.0)
        direction = descent.density.addcmul_(per_problem(keep, rhs), direction)
        image, previous = apply(direction), size
        length = per_problem(torch.where(running, size / inner(direction, image), 0.0), rhs)
        shift.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
    gradient = hessian_times(problem.moments(Dense(shift)))
    return KKTStep(shift, row, column, gradient), running | ~system.factored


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
