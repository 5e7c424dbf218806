"""The one loop that drives every solver: step, certify, and retire finished problems."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch

from torchwot._certify import convexity
from torchwot._certify.certificate import Certificate, certify, certify_start
from torchwot._certify.convexity import Witnesses
from torchwot._certify.stopping import RUNNING, Goal, Outcome, judge
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import put, take
from torchwot.solvers._solver import Method, Prices, WarmStart

Report = Callable[[int, int, float], None]

_SHRINK_BATCH_AT = 0.75


def no_report(done: int, left: int, gap: float) -> None:
    """The `Report` that shows nothing."""


def run(
    method: Method[Any],
    problem: Problem,
    goal: Goal,
    warm: WarmStart | None = None,
    report: Report = no_report,
) -> Outcome:
    """Solve the batch. ``report`` gets the steps done, the problems left and their worst gap."""
    # Inference mode speeds up small operations, but a cost that needs autograd pays for it.
    with nullcontext() if convexity.needs_watching(problem) else torch.inference_mode():
        return _iterate(method, method._prepared(problem), goal, warm, report)


def _iterate(
    method: Method[Any], problem: Problem, goal: Goal, warm: WarmStart | None, report: Report
) -> Outcome:
    max_iter = goal.max_iter or method._iteration_limit()
    witnesses = convexity.gather_witnesses(problem) if convexity.needs_watching(problem) else None
    state = method._start(problem, warm)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    best = None if warm is None else certify_start(problem, warm)
    starts_certified = best is not None
    outcome = whole = None
    done, certified_at, next_check, work, history = 0, 0, 0, 0.0, []
    while True:
        steps = method._steps_between_checks(problem, done)
        if warm is not None:
            steps = min(steps, max(1, done // 3))
        if done < max_iter:
            steps = min(steps, max_iter - done)
        for _ in range(steps):
            state = method._step(problem, state)
        done, work = done + steps, work + steps * method._step_time(problem)
        if done < next_check:
            continue
        due_at = min(max_iter, max(method._first_certificate_by, 2 * certified_at))
        may_skip = not starts_certified and done < due_at
        if may_skip and (guess := _gap_if_all_far(method, problem, state, goal)) is not None:
            history.append((done, guess))
            report(done, len(members), guess)
            continue

        certified_at, prices = done, method._prices(problem, state)
        certificate = certify(problem, method._plans(problem, state), prices, best)
        footing = method._footing(problem, state)
        outcome = judge(method, problem, goal, done, certificate, prices, footing, outcome)
        left, next_check, worst_gap = _read_progress(
            problem, certificate, prices, witnesses, outcome
        )
        history.append((done, worst_gap))
        report(done, left, worst_gap)

        if left <= _SHRINK_BATCH_AT * len(members):
            whole = outcome if whole is None else put(whole, members, outcome)
            if left == 0:
                return replace(whole, history=tuple(history), work=work)
            keep = torch.argsort(outcome.status, stable=True)[:left]
            problem, state, outcome = take(problem, keep), take(state, keep), take(outcome, keep)
            members, witnesses = take(members, keep), take(witnesses, keep)
        best = outcome.certificate


def _gap_if_all_far(method: Method[Any], problem: Problem, state: Any, goal: Goal) -> float | None:
    """The method's own estimate of the worst relative gap, if no problem is near its goal."""
    estimate = None if problem.has_hard_constraints else method._estimate(problem, state)
    if estimate is None:
        return None
    value, gap = estimate
    is_far = goal.is_far(problem, value, gap / method._estimate_slack).all()
    worst = float(torch.where(is_far, (gap / value.abs()).amax(), 0.0))
    return worst if worst > 0 else None


def _read_progress(
    problem: Problem,
    certificate: Certificate,
    prices: list[Prices],
    witnesses: Witnesses | None,
    outcome: Outcome,
) -> tuple[int, int, float]:
    """A check's one read from the device. It raises if the cost has shown a fault."""
    primal, running = certificate.primal, outcome.status == RUNNING
    is_nan = not_convex = torch.zeros_like(running)
    if problem.curve is not None:
        is_nan = primal.value.isnan() | prices[-1].tangent.intercept.isnan().any(1)
    if witnesses is not None and problem.curve is not None:
        at_plan = Witnesses(primal.moments[:, None], problem.curve.value(primal.moments)[:, None])
        for tangent in (certificate.dual.tangent, prices[-1].tangent):
            for points in (witnesses, at_plan):
                not_convex = not_convex | convexity.passes_above(problem, tangent, points)
    relative_gap = (certificate.gap / primal.value.abs()).nan_to_num(torch.inf, torch.inf)
    worst_gap = torch.where(running | ~running.any(), relative_gap, 0.0).amax()
    counts = torch.stack([running, is_nan, not_convex]).sum(1)
    soonest = outcome.next_check.where(running, outcome.next_check.amax()).amin()
    left, nans, faults, next_check, worst = torch.hstack([counts, soonest, worst_gap]).tolist()
    if faults:
        raise convexity.wrong_curvature(problem)
    if nans:
        raise ValueError(
            "the cost returned NaN, or a gradient that is NaN or infinite, during the solve; "
            "both must be finite for every mix of the points y"
        )
    return int(left), int(next_check), worst
