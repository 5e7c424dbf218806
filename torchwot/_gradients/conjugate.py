"""The backward solve from products with the Hessian alone, for costs with many moments."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchwot._pairs.plans import DensePlan
from torchwot._pairs.products import sum_over_pairs
from torchwot._problem.kkt import NewtonStep, factored
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot, per_problem

_MOST_STEPS = 3000
_STEPS_BETWEEN_CHECKS = 5


def conjugate_gradients(
    problem: Problem, z: Tensor, mobility: Tensor, force: Tensor, column_gap: Tensor, tol: float
) -> tuple[NewtonStep, Tensor]:
    """The solution, and which problems failed. The preconditioner holds the marginals exactly."""
    assert problem.curve is not None
    a, b = problem.a, problem.b
    hessian_times = problem.curve.hessian_operator(z)
    friction = mobility.reciprocal().nan_to_num_(0, 0)

    def apply(shift: Tensor) -> Tensor:
        bend = hessian_times(problem.moments(DensePlan(shift)))
        return (bend if problem.features is None else bend @ problem.features.mT).addcmul(
            friction, shift
        )

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return sum_over_pairs(a, first * second, b)

    diagonal = _hessian_diagonal(problem, z, hessian_times)
    system = factored(problem, mobility / (1 + mobility * diagonal), None)
    first = system.solve(force, torch.zeros_like(a), column_gap)
    shift, row, column = first.density, first.row, first.column
    residual = force + row.unsqueeze(2) + column.unsqueeze(1) - apply(shift)
    small = tol**2 * (inner(shift, force).abs() + dot(b, column * column_gap).abs())
    direction, previous = torch.zeros_like(force), torch.ones_like(small)
    for step in range(1, _MOST_STEPS + 1):
        descent = system.solve(residual, torch.zeros_like(a), torch.zeros_like(b))
        row, column = row + descent.row, column + descent.column
        residual.add_(descent.row.unsqueeze(2)).add_(descent.column.unsqueeze(1))
        size = inner(residual, descent.density)
        running = size > small
        if step % _STEPS_BETWEEN_CHECKS == 0 and not running.any():
            break
        keep = torch.where(running, size / previous, 0.0)
        direction = descent.density.addcmul_(per_problem(keep, force), direction)
        image, previous = apply(direction), size
        length = per_problem(torch.where(running, size / inner(direction, image), 0.0), force)
        shift.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
    slope = hessian_times(problem.moments(DensePlan(shift)))
    return NewtonStep(shift, row, column, slope), running | ~system.factored


def _hessian_diagonal(
    problem: Problem, z: Tensor, hessian_times: Callable[[Tensor], Tensor]
) -> Tensor:
    """An estimate that takes each row's Hessian for a multiple of the identity."""
    probe = (
        (torch.arange(z.shape[2], device=z.device, dtype=z.dtype).square() * math.e).cos().sign()
    )
    curvature = (hessian_times(probe.expand_as(z)) * probe).mean(2, keepdim=True).clamp(min=0)
    weighted = curvature.nan_to_num(0, 0) * problem.b.unsqueeze(1)
    if problem.features is None:
        return weighted
    centre = torch.zeros_like(z) if problem.unnormalized else z
    return weighted * torch.cdist(centre, problem.features).square()
