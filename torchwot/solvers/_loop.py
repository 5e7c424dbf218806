"""The one loop that drives every solver: step, certify, and retire finished problems."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchwot._batch import choose, put, take
from torchwot._problem import Problem
from torchwot._status import Status
from torchwot.solvers import _convexity
from torchwot.solvers._certificate import Certificate, certify, certify_start, proves_infeasible
from torchwot.solvers._convexity import Witnesses
from torchwot.solvers._method import Footing, Method, Prices, WarmStart

Report = Callable[[int, int, float], None] | None

_RUNNING = -1
_ALWAYS_CERTIFY_EVERY = 12
_NEAR_ZERO = 1e-4  # below this share of the problem's scale, a value is not a useful yardstick
_SHRINK_BATCH_AT = 0.75
_EXTRA_STEPS_FOR_FEASIBILITY = 200


@dataclass(frozen=True)
class Goal:
    tol: float
    atol: float | None
    max_iter: int | None

    def threshold(self, problem: Problem, certificate: Certificate) -> Tensor:
        """The gap at which a problem has converged."""
        size = certificate.primal.value.abs()
        if self.atol is not None:
            return self.tol * size + self.atol
        least = _NEAR_ZERO * problem.scale
        rounding = torch.minimum(4 * certificate.dual.noise, self.tol * problem.scale)
        return torch.where(size > least, self.tol * size, rounding.clamp(min=self.tol * least))


@dataclass(frozen=True, eq=False)
class Outcome:
    certificate: Certificate
    status: Tensor
    n_iter: Tensor
    footing: Footing
    floor: Tensor  # the least gap that rounding errors allow
    record_gap: Tensor  # the gap when it last shrank appreciably,
    record_iter: Tensor  # and when that was
    history: tuple[tuple[int, float], ...] = ()  # steps and worst relative gap, at each check
    work: float = 0.0  # the estimated time of the whole solve

    def as_warm_start(self, problem: Problem) -> WarmStart:
        primal, dual = self.certificate.primal, self.certificate.dual
        gap = self.certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
        return WarmStart(
            primal.plan, primal.moments, Prices(dual.tangent, dual.column), self.footing, gap
        )


def run(
    method: Method[Any],
    problem: Problem,
    goal: Goal,
    warm: WarmStart | None = None,
    report: Report = None,
) -> Outcome:
    """Solve the batch. ``report`` gets the steps done, the problems left and their worst gap."""
    # Inference mode takes a quarter off each small operation, but autograd has to work around it.
    with nullcontext() if _convexity.needs_watching(problem) else torch.inference_mode():
        return _iterate(method, method._prepared(problem), goal, warm, report)


def _iterate(
    method: Method[Any], problem: Problem, goal: Goal, warm: WarmStart | None, report: Report
) -> Outcome:
    max_iter = goal.max_iter or method._iteration_limit()
    witnesses = _convexity.gather_witnesses(problem) if _convexity.needs_watching(problem) else None
    state = method._start(problem, warm)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    best = None if warm is None else certify_start(problem, warm)
    outcome = whole = None
    done, work, history = 0, 0.0, []
    while True:
        steps = method._steps_between_checks(problem, done)
        if warm is not None:
            steps = min(steps, max(1, done // 3))
        if done < max_iter:
            steps = min(steps, max_iter - done)
        for _ in range(steps):
            state = method._step(problem, state)
        done, work = done + steps, work + steps * method._step_time(problem)
        may_skip = warm is None and done < max_iter and done % _ALWAYS_CERTIFY_EVERY
        if may_skip and _all_far_off(method, problem, state, goal):
            continue

        prices = method._prices(problem, state)
        certificate = certify(problem, method._plans(problem, state), prices, best)
        footing = method._footing(problem, state)
        outcome = _judge(method, problem, goal, done, certificate, prices, footing, outcome)
        running = outcome.status == _RUNNING
        left, worst_gap = _read_progress(problem, certificate, prices, witnesses, running)
        history.append((done, worst_gap))
        if report is not None:
            report(done, left, worst_gap)

        if left <= _SHRINK_BATCH_AT * len(members):
            whole = outcome if whole is None else put(whole, members, outcome)
            if left == 0:
                return replace(whole, history=tuple(history), work=work)
            keep = torch.argsort(outcome.status, stable=True)[:left]
            problem, state, outcome = take(problem, keep), take(state, keep), take(outcome, keep)
            members, witnesses = take(members, keep), take(witnesses, keep)
        best = outcome.certificate


def _all_far_off(method: Method[Any], problem: Problem, state: Any, goal: Goal) -> bool:
    """Whether the method's own estimate of the gap makes a certificate pointless."""
    estimate = None if problem.has_hard_constraints else method._estimate(problem, state)
    if estimate is None:
        return False
    value, gap = estimate
    wanted = goal.tol * (value.abs() + _NEAR_ZERO * problem.scale) + (goal.atol or 0.0)
    return bool((gap > 10 * wanted + 1e-10 * problem.scale).all())


def _judge(
    method: Method[Any],
    problem: Problem,
    goal: Goal,
    done: int,
    certificate: Certificate,
    prices: list[Prices],
    footing: Footing,
    earlier: Outcome | None,
) -> Outcome:
    """Give each problem its status. One that has finished keeps its earlier outcome."""
    value, gap = certificate.primal.value, certificate.gap
    has_plan = value.isfinite()
    max_iter = goal.max_iter or method._iteration_limit()
    n_iter = torch.full_like(gap, min(done, max_iter), dtype=torch.int64)
    record_gap, record_iter = gap, n_iter
    if earlier is not None:
        idle = has_plan & (gap > 0.8 * earlier.record_gap)
        record_gap = torch.where(idle, earlier.record_gap, gap)
        record_iter = torch.where(idle, earlier.record_iter, n_iter)

    # Results are rounded outwards to their dtype, which widens the gap.
    widening = 2 * torch.finfo(problem.result_dtype).eps * value.abs()
    threshold = goal.threshold(problem, certificate)
    floor = 2 * certificate.dual.noise + widening
    stalled = n_iter - record_iter >= method._patience
    if method._stalls_only_on_precision:
        stalled &= threshold < 2 * floor

    status = torch.full_like(n_iter, _RUNNING)
    if done >= max_iter:
        # A plan is owed even so, and under hard constraints it can take longer to find one.
        overdue = done >= max_iter + _EXTRA_STEPS_FOR_FEASIBILITY
        status.masked_fill_(has_plan | overdue, Status.MAX_ITER)
    status.masked_fill_(has_plan & (stalled | (gap <= floor)), Status.STALLED)
    status.masked_fill_(has_plan & (gap + widening <= threshold), Status.CONVERGED)
    if problem.has_hard_constraints:
        status.masked_fill_(~has_plan & proves_infeasible(problem, prices[0]), Status.INFEASIBLE)

    outcome = Outcome(certificate, status, n_iter, footing, floor, record_gap, record_iter)
    if earlier is None or len(status) == 1:
        return outcome
    return choose(earlier.status == _RUNNING, outcome, earlier)


def _read_progress(
    problem: Problem,
    certificate: Certificate,
    prices: list[Prices],
    witnesses: Witnesses | None,
    running: Tensor,
) -> tuple[int, float]:
    """A check's one read from the device. It raises if the cost has shown a fault."""
    primal = certificate.primal
    is_nan = not_convex = torch.zeros_like(running)
    if problem.curve is not None:
        is_nan = primal.value.isnan() | prices[-1].tangent.intercept.isnan().any(1)
    if witnesses is not None and problem.curve is not None:
        at_plan = Witnesses(primal.moments[:, None], problem.curve.value(primal.moments)[:, None])
        for tangent in (certificate.dual.tangent, prices[-1].tangent):
            for points in (witnesses, at_plan):
                not_convex = not_convex | _convexity.passes_above(problem, tangent, points)
    relative_gap = (certificate.gap / primal.value.abs()).nan_to_num(torch.inf, torch.inf)
    worst_gap = torch.where(running | ~running.any(), relative_gap, 0.0).amax()
    counts = torch.stack([running, is_nan, not_convex]).sum(1)
    left, nans, faults, worst = torch.cat([counts, worst_gap.unsqueeze(0)]).tolist()
    if faults:
        raise _convexity.wrong_curvature(problem)
    if nans:
        raise ValueError(
            "the cost returned NaN, or a gradient that is NaN or infinite, during the solve; "
            "both must be finite for every mix of the points y"
        )
    return int(left), worst
