"""When a problem is finished, and with what status."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from torchwot._certify.certificate import Candidates, Certificate, proves_infeasible
from torchwot._kernels.mirror.rules import (
    ORDER_OF_CONVERGENCE,
    STEPS_BEFORE_A_FORECAST,
    TRUST_IN_A_FORECAST,
)
from torchwot._problem import Problem
from torchwot._problem.problem import NEAR_ZERO
from torchwot._runtime.batch import choose
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status

RUNNING = -1
_MOST_EXCUSED_NOISE = 3e-7  # of the scale, near zero; less sends more float32 solves to float64
_LONGEST_IDLE = 500  # steps, beyond as many as led up to them; fewer give up on a mere plateau
NEAR_ENOUGH = 1e-11  # over the scale; an estimate of the gap says nothing below it
_EXTRA_STEPS_FOR_FEASIBILITY = 200  # more may find a plan where few exist, and delay giving up


@dataclass(frozen=True)
class Schedule:
    """When a solver is checked, and when it is given up."""

    steps_between_checks: Callable[[int], int] = lambda done: 10
    max_iter: int = 20_000
    patience: int = 200  # steps without progress that count as a stall
    stalls_anywhere: bool = False  # or else they count only near the limit of precision
    follows_power_law: bool = False  # whether a gap tells how many steps are left
    # A certificate is put off while the solver's estimate is this many times the tolerance,
    estimate_slack: float = 1.0
    first_certificate_by: int = 12  # but never past these steps, or twice those of the last one
    precision: float = 1e-8  # of the scale; no other solver could mend a stall below this gap


@dataclass(frozen=True)
class StoppingCriteria:
    tol: float
    atol: float | None
    max_iter: int | None
    ignores_offset: bool = False  # measure against the scale, where the value is larger
    most_steps_ahead: float | None = None  # give up once the gap points to more than these
    patience: int | None = None  # in place of the schedule's
    overshoots: bool = False  # whether cheap steps past the tolerance are welcome

    def threshold(self, problem: Problem, certificate: Certificate) -> PerProblem:
        """The gap at which a problem has converged."""
        size = certificate.primal.value.abs()
        if self.ignores_offset:
            size = size.minimum(problem.scale)
        if self.atol is not None:
            return self.tol * size + self.atol
        least = problem.zero_level
        excused = min(self.tol, _MOST_EXCUSED_NOISE) / NEAR_ZERO * least
        rounding = torch.minimum(4 * certificate.noise, excused)
        return torch.where(size > least, self.tol * size, rounding.clamp(min=self.tol * least))

    def size_limits(self, problem: Problem) -> tuple[PerProblem, PerProblem]:
        """Between which a value's size is what ``tol`` applies to."""
        least = problem.zero_level if self.atol is None else torch.zeros_like(problem.scale)
        return least, problem.scale if self.ignores_offset else torch.full_like(least, 1e300)

    def wanted(self, problem: Problem, value: PerProblem) -> PerProblem:
        """Roughly the `threshold`, for an estimate of the value."""
        return self.tol * value.abs().clamp(*self.size_limits(problem)) + (self.atol or 0.0)

    def is_far(self, problem: Problem, value: PerProblem, gap: PerProblem) -> PerProblem:
        """Whether an estimated gap is so large that a certificate would be pointless."""
        return gap > self.wanted(problem, value) + NEAR_ENOUGH * problem.scale


@dataclass(frozen=True, eq=False)
class SolverResult:
    certificate: Certificate
    status: PerProblem
    n_iter: PerProblem
    warm_state: Any
    floor: PerProblem  # the least gap that rounding errors allow
    record_gap: PerProblem  # the gap when it last shrank appreciably,
    record_iter: PerProblem  # and when that was
    next_check: PerProblem  # until this step, a certificate is not worth its cost
    precision: float  # as in `Schedule`
    history: tuple[tuple[int, float], ...] = ()  # steps and worst relative gap, at each check
    has_converged: bool = False  # known on the host, of the whole batch

    def is_at_precision(self, problem: Problem) -> PerProblem:
        """Whether the gap is small enough for rounding errors to explain a stall."""
        return self.certificate.gap <= 10 * self.floor + problem.fine_share(self.precision)


def check_termination(
    schedule: Schedule,
    problem: Problem,
    criteria: StoppingCriteria,
    steps: PerProblem,
    done: int,
    certificate: Certificate,
    candidates: Candidates,
    warm_state: Any,
    earlier: SolverResult | None,
    is_far: PerProblem | None = None,
) -> SolverResult:
    """Give each problem its status, after ``steps`` of its own and ``done`` of the batch's.

    One that has finished, or is not due, keeps its earlier result, as it would in a batch of one.
    Likewise one that ``is_far`` by its solver's estimate runs on.
    """
    value, gap = certificate.primal.value, certificate.gap
    max_iter = criteria.max_iter or schedule.max_iter
    # Results are rounded outwards to their dtype, which widens the gap.
    widening = value.abs().mul_(2 * torch.finfo(problem.result_dtype).eps)
    threshold, n_iter = criteria.threshold(problem, certificate), steps.clamp(max=max_iter)
    floor, is_converged = widening.add(certificate.noise, alpha=2), gap + widening <= threshold
    if criteria.atol:
        # The plan can be told to within atol even where the value's dtype cannot.
        floor = widening.clamp(max=criteria.atol).add_(certificate.noise, alpha=2)
    has_plan, status = value < torch.inf, torch.full_like(n_iter, RUNNING)
    record_gap, record_iter = gap, n_iter
    stalled = gap < floor  # which is false where there is no bound yet
    if earlier is not None:
        idle = has_plan & (gap > 0.8 * earlier.record_gap)
        record_gap = torch.where(idle, earlier.record_gap, gap)
        record_iter = torch.where(idle, earlier.record_iter, n_iter)
        is_stuck = n_iter - record_iter >= (criteria.patience or schedule.patience)
        stalled |= is_stuck if schedule.stalls_anywhere else is_stuck & (threshold < 2 * floor)
        if criteria.max_iter is None and done > _LONGEST_IDLE:
            stalled |= n_iter > 2 * record_iter + _LONGEST_IDLE

    if done >= max_iter:
        # A plan is owed even so, and under hard constraints it can take longer to find one.
        overdue = steps >= max_iter + _EXTRA_STEPS_FOR_FEASIBILITY
        status.masked_fill_((has_plan & (steps >= max_iter)) | overdue, Status.MAX_ITER)
    next_check = steps
    if schedule.follows_power_law:
        ahead = (gap / threshold).pow_(1 / ORDER_OF_CONVERGENCE).sub_(1).mul_(steps)
        # Never wait so long that a wrong forecast costs much.
        wait = (TRUST_IN_A_FORECAST * ahead).clamp_(max=max(min(20, 2 * done), done / 4))
        next_check = (steps + wait.long()).clamp_(max=max_iter)
        if criteria.most_steps_ahead is not None and done >= STEPS_BEFORE_A_FORECAST:
            is_hopeless = ahead > criteria.most_steps_ahead
            if candidates.has_given_up is not None:  # a bound of 0 hides how far there is to go
                is_hopeless |= candidates.has_given_up
            status.masked_fill_(has_plan & is_hopeless, Status.MAX_ITER)
    status.masked_fill_(has_plan & stalled, Status.STALLED)
    status.masked_fill_(has_plan & is_converged, Status.CONVERGED)
    if problem.has_hard_constraints:
        status.masked_fill_(
            ~has_plan & proves_infeasible(problem, candidates.dual_points[0]), Status.INFEASIBLE
        )
    if is_far is not None:
        status.masked_fill_(is_far, RUNNING)

    records = floor, record_gap, record_iter, next_check
    result = SolverResult(certificate, status, n_iter, warm_state, *records, schedule.precision)
    if earlier is None or len(status) == 1:
        return result
    return choose((earlier.status == RUNNING) & (earlier.next_check <= steps), result, earlier)
