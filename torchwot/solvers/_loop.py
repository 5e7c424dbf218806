"""The one loop that drives every solver: step, certify, and retire finished problems."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchwot._certify import Candidates, Certificate, DualPoint, certify, convexity
from torchwot._certify.convexity import Witnesses
from torchwot._certify.stopping import RUNNING, SolverResult, StoppingCriteria, check_termination
from torchwot._problem import Problem
from torchwot._runtime.batch import put, take
from torchwot._runtime.precision import working_dtype
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status
from torchwot.solvers._solver import Report, Solver, WarmStart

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
    """Solve the batch."""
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
    schedule, history = solver._schedule(problem), []
    max_iter = criteria.max_iter or schedule.max_iter

    def record(done: int, left: int, gap: float) -> None:
        history.append((done, gap))
        report(done, left, gap)

    witnesses = convexity.gather_witnesses(problem) if problem.convex.is_user_code else None
    state = solver._init(problem, warm, criteria)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    best = None if warm is None else _certify_start(problem, warm)
    if best is not None and not (solver._takes_a_start or _is_met(problem, criteria, best)):
        best = None  # while it caught up with that start, the solver would seem to have stalled
    starts_certified = best is not None
    approached = None
    if best is None or not _is_met(problem, criteria, best):
        approached = solver._approach(problem, state, criteria, max_iter, record)
    state, taken = approached or (state, torch.zeros_like(members))
    done, certified_at, wait = 0 if approached is None else int(taken.amax()), 0, 0
    result = whole = None
    failed = False
    while True:
        if result is not None or approached is None:
            steps = schedule.steps_between_checks(done)
            if warm is not None:
                steps = min(steps, max(1, done // 3))
            if done < max_iter:
                steps = min(steps, max_iter - done)
            state = solver._advance(problem, state, steps)
            done, taken, wait = done + steps, taken + steps, wait - steps
            if wait > 0:
                continue
            due_at = min(max_iter, max(schedule.first_certificate_by, 2 * certified_at))
            may_skip = not starts_certified and done < due_at
            if may_skip and (guess := _gap_if_all_far(solver, problem, state, criteria)):
                record(done, len(members), guess)
                continue

        certified_at, candidates = done, solver._candidates(problem, state)
        certificate, points = certify(problem, candidates, best), candidates.dual_points
        found = certificate, points[0], solver._warm_state(problem, state)
        result = check_termination(schedule, problem, criteria, taken, done, *found, result)
        left, failures, wait, gap = _read_progress(
            problem, certificate, points[-1], witnesses, result, taken
        )
        record(done, left, gap)
        failed |= failures

        if left <= _SHRINK_BATCH_AT * len(members):
            whole = result if whole is None else put(whole, members, result)
            if left == 0:
                return replace(
                    whole, history=tuple(dict(history).items()), has_converged=not failed
                )
            keep = torch.argsort(result.status, stable=True)[:left]
            problem, state, result = take(problem, keep), take(state, keep), take(result, keep)
            members, witnesses, taken = (
                take(members, keep),
                take(witnesses, keep),
                take(taken, keep),
            )
        best = result.certificate


def _is_met(problem: Problem, criteria: StoppingCriteria, certificate: Certificate) -> bool:
    """Whether a warm start is so near, for some problem, that its own plan or bound may serve."""
    return bool((certificate.gap <= 3 * criteria.threshold(problem, certificate)).any())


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
    taken: PerProblem,
) -> tuple[int, bool, int, float]:
    """The problems left, whether any has failed, the steps until one is due, and the worst gap.

    This is a check's one read from the device. It raises if the cost has shown a fault.
    """
    primal = certificate.primal
    numbers = [result.status, result.next_check - taken, certificate.gap, primal.value]
    if not problem.convex.is_quadratic:
        numbers[-1] = primal.value.masked_fill(latest.tangent.intercept.isnan().any(1), torch.nan)
    if witnesses is not None:
        at_plan = Witnesses(primal.moments[:, None], problem.convex.value(primal.moments)[:, None])
        for tangent in (certificate.dual.tangent, latest.tangent):
            numbers += [convexity.passes_above(problem, tangent, p) for p in (witnesses, at_plan)]
    status, wait, gap, value, *faults = np.array(torch.stack(numbers).tolist())
    if np.any(faults):
        raise convexity.wrong_curvature(problem)
    if np.isnan(value).any() and not problem.convex.is_linear:
        raise ValueError(
            "the cost returned NaN, or a gradient that is NaN or infinite, during the solve; "
            "both must be finite for every mix of the points y"
        )
    running = status == RUNNING
    shown = running if running.any() else ~running
    with np.errstate(all="ignore"):
        worst = np.nan_to_num(gap / abs(value), nan=np.inf, posinf=np.inf)[shown].max()
    return (
        int(running.sum()),
        bool((status > Status.CONVERGED).any()),
        int(wait[shown].min()),
        float(worst),
    )
