"""The linear solve of a backward pass, by one factorisation or by conjugate gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwot._api.report import name_problems, warn
from torchwot._api.run import Run
from torchwot._certify.certificate import Certificate
from torchwot._certify.stopping import Goal
from torchwot._gradients.conjugate import conjugate_gradients
from torchwot._pairs.plans import DensePlan
from torchwot._pairs.products import sum_over_pairs
from torchwot._problem.kkt import (
    NewtonStep,
    curvature_root,
    factored,
    stiffness_floor,
)
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import choose, dot, map_tensors, per_problem, widened
from torchwot._runtime.memory import memory_limit, newton_bytes, require_memory
from torchwot._runtime.status import GradientWarning, Status
from torchwot.solvers import InteriorPoint, _loop, _timing
from torchwot.solvers._choice import can_use_newton

_FINEST_TOL = 1e-10
_CHEAP_STEP = 5000  # microseconds by `_timing`; a step this cheap is always worth taking
_FEW_MOMENTS = 8  # with so few, conjugate gradients take hundreds of steps, and lose at any size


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
    goal = Goal(tol, None, budget, ignores_offset=True)
    if budget < 4 or (certificate.gap <= goal.threshold(exact, certificate)).all():
        return certificate
    if not can_use_newton(problem):
        return certificate
    sharper = _loop.run(InteriorPoint(), exact, goal, outcome.as_warm_start(problem)).certificate
    return choose(sharper.gap < certificate.gap, sharper, certificate)


def solve_adjoint(
    run: Run, problem: Problem, certificate: Certificate, force: Tensor, column_gap: Tensor
) -> NewtonStep:
    """Solve the system of `NewtonSystem` at the solution, or say why that gives no derivative."""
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
    if _prefers_conjugate_gradients(problem, run.outcome.work):
        tol = min(max(run.options.tol, 1e-9), 1e-3)
        adjoint, failed = conjugate_gradients(problem, z, mobility, force, column_gap, tol)
    if failed is None or (failed.any() and _fits_directly(problem)):
        adjoint, failed = _solve_directly(problem, z, mobility, force, column_gap)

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
    goal = Goal(max(run.options.tol, 1e-6), run.options.atol, None)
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


def _fits_directly(problem: Problem) -> bool:
    return newton_bytes(problem.shape, problem.moment_count) <= memory_limit(problem.a.device)


def _prefers_conjugate_gradients(problem: Problem, forward_work: float) -> bool:
    is_slow = _timing.newton_step_time(problem) > max(forward_work / 2, _CHEAP_STEP)
    is_slow &= problem.moment_count > _FEW_MOMENTS
    return problem.curve is not None and (is_slow or not _fits_directly(problem))


def _solve_directly(
    problem: Problem, z: Tensor, mobility: Tensor, force: Tensor, column_gap: Tensor
) -> tuple[NewtonStep, Tensor]:
    """Solve, then solve again for what rounding and the ridge left of the marginals."""
    system = factored(problem, mobility, curvature_root(problem, z))
    step = system.solve(force, torch.zeros_like(problem.a), column_gap)
    shift = DensePlan(step.density)
    gaps = -shift.row_sums(problem.b), column_gap - shift.column_sums(problem.a)
    correction = system.solve(torch.zeros_like(force), *gaps)
    return map_tensors(torch.add, step, correction), ~system.factored
