"""The linear solve of a backward pass, by one factorisation or by conjugate gradients."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchwot._batch import choose, dot, map_tensors, per_problem, sum_over_pairs, widened
from torchwot._memory import memory_limit, newton_bytes, require_memory
from torchwot._plans import DensePlan
from torchwot._problem import Problem
from torchwot._report import name_problems, warn
from torchwot._run import Run
from torchwot._status import GradientWarning, Status
from torchwot.solvers import InteriorPoint, _loop, _timing
from torchwot.solvers._auto import can_use_newton
from torchwot.solvers._certificate import Certificate
from torchwot.solvers._method import Prices, WarmStart
from torchwot.solvers._newton import (
    RIDGE,
    NewtonStep,
    NewtonSystem,
    curvature_root,
    stiffness_floor,
)

_FINEST_TOL = 1e-10
_CHEAP_STEP = 5000  # microseconds by `_timing`; a step this cheap is always worth taking
_MOST_CONJUGATE_STEPS = 3000
_STEPS_BETWEEN_CHECKS = 5


def refined(run: Run) -> Certificate:
    """The solution, sharpened by interior-point steps that together cost less than it did.

    The error of a derivative is about the square root of the gap, so the aim is ``tol²``.
    """
    problem, outcome = run.problem, run.outcome
    certificate = map_tensors(widened, outcome.certificate)
    step_time = _timing.newton_step_time(problem)
    budget = int(0.7 * outcome.work / step_time)
    if step_time < _CHEAP_STEP:
        budget = max(budget, 12)
    tol = max(run.options.tol**2, _FINEST_TOL)
    exact = replace(problem, result_dtype=torch.float64)
    goal = _loop.Goal(tol, None, budget)
    if budget < 4 or (certificate.gap <= goal.threshold(exact, certificate)).all():
        return certificate
    if not can_use_newton(problem):
        return certificate
    primal, dual = certificate.primal, certificate.dual
    gap = certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
    warm = WarmStart(
        primal.plan, primal.moments, Prices(dual.tangent, dual.column), outcome.footing, gap
    )
    sharper = _loop.run(InteriorPoint(), exact, goal, warm).certificate
    return choose(sharper.gap < certificate.gap, sharper, certificate)


def solve_adjoint(
    run: Run, problem: Problem, certificate: Certificate, force: Tensor, column_gap: Tensor
) -> NewtonStep:
    """Solve the system of `NewtonSystem` at the solution, or say why the result is no derivative."""
    require_memory(
        newton_bytes(problem.shape, 0),
        force.device,
        "this backward pass",
        "Differentiate the value alone, or use fewer points",
    )
    density, dual = certificate.primal.plan.block(), certificate.dual
    resistance = stiffness_floor(problem) * density
    if problem.reg:
        resistance += problem.reg
    else:
        # A slack as small as the gap cannot be told from none.
        blur = 0.01 * certificate.gap.nan_to_num(0, 0) + 1e-16 * problem.scale
        slack = problem.reduced_costs(dual.tangent.slope, dual.row, dual.column).block()
        resistance += slack.clamp_(min=per_problem(blur, slack))
    mobility = (density / resistance).nan_to_num_(0, 0, 0)

    z, failed = certificate.primal.moments, None
    direct_fits = newton_bytes(problem.shape, problem.moment_count) <= memory_limit(force.device)
    direct_time = _timing.newton_step_time(problem)
    if problem.curve is not None and (
        not direct_fits or direct_time > max(run.outcome.work / 2, _CHEAP_STEP)
    ):
        tol = min(max(run.options.tol, 1e-9), 1e-3)
        adjoint, failed = _conjugate_gradients(problem, z, mobility, force, column_gap, tol)
    if failed is None or (direct_fits and failed.any()):
        system = _factored(problem, mobility, curvature_root(problem, z))
        adjoint = _solve_refined(problem, system, force, column_gap)
        failed = ~system.factored

    # What came in as NaN goes out as NaN, as anywhere in torch.
    given = force.sum((1, 2)).isfinite() & column_gap.sum(1).isfinite()
    wanted = given & (run.outcome.status != Status.INFEASIBLE)
    failed = wanted & (failed | ~adjoint.density.sum((1, 2)).isfinite())
    if failed.any():
        raise RuntimeError(
            f"the backward solve failed for {name_problems(failed, run.clouds.batch_shape)}: its "
            "linear system is too badly conditioned. A larger reg, or a smoother cost, helps."
        )
    doubtful = _doubts(run, problem, certificate, mobility, force, column_gap, adjoint)
    for chosen, reason in doubtful:
        if (chosen & wanted).any():
            subject = name_problems(chosen & wanted, run.clouds.batch_shape)
            warn(f"the gradient is not reliable for {subject}: {reason}", GradientWarning)
    return adjoint


def _doubts(
    run: Run,
    problem: Problem,
    certificate: Certificate,
    mobility: Tensor,
    force: Tensor,
    column_gap: Tensor,
    adjoint: NewtonStep,
) -> list[tuple[Tensor, str]]:
    a, b, scale = problem.a, problem.b, problem.scale
    goal = _loop.Goal(max(run.options.tol, 1e-6), run.options.atol, None)
    unconverged = run.outcome.status != Status.CONVERGED
    unconverged &= ~(certificate.gap <= goal.threshold(problem, certificate))
    doubts = [(unconverged, "the solve did not converge. Raise max_iter.")]
    if problem.reg:
        return doubts
    # At a unique solution the barrier does almost no work. Along a face of equally good
    # solutions it alone resists, and its work grows as 1 / gap.
    barrier_work = sum_over_pairs(a, (adjoint.density.square() / mobility).nan_to_num_(0, 0), b)
    load = sum_over_pairs(a, force.square().mul_(certificate.primal.plan.block()), b) / scale
    load = load + scale * dot(b, column_gap.square())
    sharpness = scale / (certificate.gap + 1e-9 * scale)
    is_loose = barrier_work > load * sharpness.sqrt().clamp(min=100)
    reason = (
        "without reg, its plan or its potentials are not unique, so they have no derivative. "
        "Pass reg > 0, or use the value or the barycenters."
    )
    return [*doubts, (is_loose, reason)]


def _factored(problem: Problem, mobility: Tensor, root: Tensor | None) -> NewtonSystem:
    ridge = torch.full_like(problem.scale, RIDGE)
    for _ in range(4):
        system = NewtonSystem(problem, mobility, root, ridge)
        if system.factored.all():
            break
        ridge = torch.where(system.factored, ridge, ridge * 30)
    return system


def _solve_refined(
    problem: Problem, system: NewtonSystem, force: Tensor, column_gap: Tensor
) -> NewtonStep:
    """Solve, then solve again for what rounding and the ridge left of the marginals."""
    step = system.solve(force, torch.zeros_like(problem.a), column_gap)
    shift = DensePlan(step.density)
    gaps = -shift.row_sums(problem.b), column_gap - shift.column_sums(problem.a)
    return map_tensors(torch.add, step, system.solve(torch.zeros_like(force), *gaps))


def _conjugate_gradients(
    problem: Problem, z: Tensor, mobility: Tensor, force: Tensor, column_gap: Tensor, tol: float
) -> tuple[NewtonStep, Tensor]:
    """Use only products with the Hessian. The preconditioner holds the marginals exactly."""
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
    system = _factored(problem, mobility / (1 + mobility * diagonal), None)
    first = system.solve(force, torch.zeros_like(a), column_gap)
    shift, row, column = first.density, first.row, first.column
    residual = force + row.unsqueeze(2) + column.unsqueeze(1) - apply(shift)
    small = tol**2 * (inner(shift, force).abs() + dot(b, column * column_gap).abs())
    direction, previous = torch.zeros_like(force), torch.ones_like(small)
    for step in range(1, _MOST_CONJUGATE_STEPS + 1):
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
