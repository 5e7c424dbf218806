"""The one loop that drives every solver: step, certify, and retire finished problems."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch

from torchwot._certify import Candidates, Certificate, DualPoint, certify, convexity
from torchwot._certify.convexity import Witnesses
from torchwot._certify.stopping import RUNNING, SolverResult, StoppingCriteria, check_termination
from torchwot._problem import Problem
from torchwot._runtime.batch import put, take
from torchwot._runtime.precision import working_dtype
from torchwot.solvers._solver import Solver, WarmStart

Report = Callable[[int, int, float], None]

_SHRINK_BATCH_AT = 0.75  # higher spares more steps of finished problems, and copies more often


def no_report(done: int, left: int, gap: float) -> None:
    """The `Report` that shows nothing."""


def run(
    solver: Solver[Any],
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None = None,
    report: Report = no_report,
) -> SolverResult:
    """Solve the batch. ``report`` gets the steps done, the problems left and their worst gap."""
    problem = problem.to(working_dtype(problem.storage.dtype, criteria.tol, solver._needs_float64))
    # Inference mode speeds up small operations, but a cost that needs autograd pays for it.
    with nullcontext() if problem.convex.is_user_code else torch.inference_mode():
        return _iterate(solver, problem, criteria, warm, report)


def _iterate(
    solver: Solver[Any],
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None,
    report: Report,
) -> SolverResult:
    schedule = solver._schedule(problem)
    max_iter = criteria.max_iter or schedule.max_iter
    witnesses = convexity.gather_witnesses(problem) if problem.convex.is_user_code else None
    state = solver._init(problem, warm)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    best = None if warm is None else _certify_start(problem, warm)
    starts_certified = best is not None
    result = whole = None
    done, certified_at, next_check, history = 0, 0, 0, []
    while True:
        steps = schedule.steps_between_checks(done)
        if warm is not None:
            steps = min(steps, max(1, done // 3))
        if done < max_iter:
            steps = min(steps, max_iter - done)
        for _ in range(steps):
            state = solver._step(problem, state)
        done += steps
        if done < next_check:
            continue
        due_at = min(max_iter, max(schedule.first_certificate_by, 2 * certified_at))
        may_skip = not starts_certified and done < due_at
        if may_skip and (guess := _gap_if_all_far(solver, problem, state, criteria)) is not None:
            history.append((done, guess))
            report(done, len(members), guess)
            continue

        certified_at, candidates = done, solver._candidates(problem, state)
        certificate, points = certify(problem, candidates, best), candidates.dual_points
        warm_state = solver._warm_state(problem, state)
        result = check_termination(
            schedule, problem, criteria, done, certificate, points[0], warm_state, result
        )
        left, next_check, worst_gap = _read_progress(
            problem, certificate, points[-1], witnesses, result
        )
        history.append((done, worst_gap))
        report(done, left, worst_gap)

        if left <= _SHRINK_BATCH_AT * len(members):
            whole = result if whole is None else put(whole, members, result)
            if left == 0:
                return replace(whole, history=tuple(history))
            keep = torch.argsort(result.status, stable=True)[:left]
            problem, state, result = take(problem, keep), take(state, keep), take(result, keep)
            members, witnesses = take(members, keep), take(witnesses, keep)
        best = result.certificate


def _certify_start(problem: Problem, warm: WarmStart) -> Certificate | None:
    """The old solution's own certificate. If little has changed, it is hard to beat."""
    plan, convex = warm.plan and problem.storage.stored(warm.plan), problem.convex
    if plan is None:
        return None
    tangent = convex.tangent(warm.moments)
    if convex.has_conjugate:
        tangent = convex.tangent_with_gradient(warm.dual.tangent.gradient)
    point = DualPoint(tangent, warm.dual.potential)
    return certify(problem, Candidates([plan], [point], are_rough=False))


def _gap_if_all_far(
    solver: Solver[Any], problem: Problem, state: Any, criteria: StoppingCriteria
) -> float | None:
    """The solver's own estimate of the worst relative gap, if no problem is near its criteria."""
    estimate = None if problem.has_hard_constraints else solver._estimate(problem, state)
    if estimate is None:
        return None
    value, gap = estimate
    is_far = criteria.is_far(problem, value, gap / solver._schedule(problem).estimate_slack).all()
    worst = float(torch.where(is_far, (gap / value.abs()).amax(), 0.0))
    return worst if worst > 0 else None


def _read_progress(
    problem: Problem,
    certificate: Certificate,
    latest: DualPoint,
    witnesses: Witnesses | None,
    result: SolverResult,
) -> tuple[int, int, float]:
    """A check's one read from the device. It raises if the cost has shown a fault."""
    primal, running = certificate.primal, result.status == RUNNING
    is_nan = not_convex = torch.zeros_like(running)
    if not problem.convex.is_linear:
        is_nan = primal.value.isnan() | latest.tangent.intercept.isnan().any(1)
    if witnesses is not None:
        at_plan = Witnesses(primal.moments[:, None], problem.convex.value(primal.moments)[:, None])
        for tangent in (certificate.dual.tangent, latest.tangent):
            for points in (witnesses, at_plan):
                not_convex = not_convex | convexity.passes_above(problem, tangent, points)
    relative_gap = (certificate.gap / primal.value.abs()).nan_to_num(torch.inf, torch.inf)
    worst_gap = torch.where(running | ~running.any(), relative_gap, 0.0).amax()
    counts = torch.stack([running, is_nan, not_convex]).sum(1)
    soonest = result.next_check.where(running, result.next_check.amax()).amin()
    left, nans, faults, next_check, worst = torch.hstack([counts, soonest, worst_gap]).tolist()
    if faults:
        raise convexity.wrong_curvature(problem)
    if nans:
        raise ValueError(
            "the cost returned NaN, or a gradient that is NaN or infinite, during the solve; "
            "both must be finite for every mix of the points y"
        )
    return int(left), int(next_check), worst
