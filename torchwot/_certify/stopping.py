"""When a problem is finished, and with what status."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchwot._certify.certificate import Certificate, proves_infeasible
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import choose
from torchwot._runtime.status import Status
from torchwot.solvers._solver import Footing, Method, Prices, WarmStart

RUNNING = -1
_NEAR_ZERO = 1e-4  # below this share of the problem's scale, a value is not a useful yardstick
_EXTRA_STEPS_FOR_FEASIBILITY = 200
_STEPS_BEFORE_A_FORECAST = 20
_TRUST_IN_A_FORECAST = 0.6
_ORDER_OF_CONVERGENCE = 2.4  # mirror ascent's gap falls about as 1 / steps to this power


@dataclass(frozen=True)
class Goal:
    tol: float
    atol: float | None
    max_iter: int | None
    ignores_offset: bool = False  # measure against the scale, where the value is larger
    most_steps_ahead: float | None = None  # give up once the gap points to more than these

    def threshold(self, problem: Problem, certificate: Certificate) -> Tensor:
        """The gap at which a problem has converged."""
        size = certificate.primal.value.abs()
        if self.ignores_offset:
            size = size.minimum(problem.scale)
        if self.atol is not None:
            return self.tol * size + self.atol
        least = _NEAR_ZERO * problem.scale
        rounding = torch.minimum(4 * certificate.dual.noise, self.tol * problem.scale)
        return torch.where(size > least, self.tol * size, rounding.clamp(min=self.tol * least))

    def wanted(self, problem: Problem, value: Tensor) -> Tensor:
        """Roughly the `threshold`, for an estimate of the value."""
        return self.tol * value.abs().maximum(_NEAR_ZERO * problem.scale) + (self.atol or 0.0)

    def is_far(self, problem: Problem, value: Tensor, gap: Tensor) -> Tensor:
        """Whether an estimated gap is so large that a certificate would be pointless."""
        return gap > self.wanted(problem, value) + 1e-11 * problem.scale


@dataclass(frozen=True, eq=False)
class Outcome:
    certificate: Certificate
    status: Tensor
    n_iter: Tensor
    footing: Footing
    floor: Tensor  # the least gap that rounding errors allow
    record_gap: Tensor  # the gap when it last shrank appreciably,
    record_iter: Tensor  # and when that was
    next_check: Tensor  # until this step, a certificate is not worth its cost
    history: tuple[tuple[int, float], ...] = ()  # steps and worst relative gap, at each check
    work: float = 0.0  # the solve's estimated time on all pairs; it sets backward's budget

    def is_at_precision(self, problem: Problem) -> Tensor:
        """Whether the gap is small enough for rounding errors to explain a stall."""
        return self.certificate.gap <= 10 * self.floor + 1e-8 * problem.scale

    def as_warm_start(self, problem: Problem) -> WarmStart:
        primal, dual = self.certificate.primal, self.certificate.dual
        gap = self.certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
        return WarmStart(
            primal.plan, primal.moments, Prices(dual.tangent, dual.column), self.footing, gap
        )


def judge(
    method: Method[Any],
    problem: Problem,
    goal: Goal,
    done: int,
    certificate: Certificate,
    prices: list[Prices],
    footing: Footing,
    earlier: Outcome | None,
) -> Outcome:
    """Give each problem its status.

    One that has finished, or is not due, keeps its earlier outcome, as it would in a batch of one.
    """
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

    status = torch.full_like(n_iter, RUNNING)
    if done >= max_iter:
        # A plan is owed even so, and under hard constraints it can take longer to find one.
        overdue = done >= max_iter + _EXTRA_STEPS_FOR_FEASIBILITY
        status.masked_fill_(has_plan | overdue, Status.MAX_ITER)
    steps_ahead = done * ((gap / threshold) ** (1 / _ORDER_OF_CONVERGENCE) - 1)
    if goal.most_steps_ahead is not None and done >= _STEPS_BEFORE_A_FORECAST:
        status.masked_fill_(has_plan & (steps_ahead > goal.most_steps_ahead), Status.MAX_ITER)
    status.masked_fill_(has_plan & (stalled | (gap <= floor)), Status.STALLED)
    status.masked_fill_(has_plan & (gap + widening <= threshold), Status.CONVERGED)
    if problem.has_hard_constraints:
        status.masked_fill_(~has_plan & proves_infeasible(problem, prices[0]), Status.INFEASIBLE)

    next_check = torch.zeros_like(n_iter)
    if method._follows_power_law(problem):
        next_check = (done + _steps_to_wait(goal, done, steps_ahead)).clamp(max=max_iter)
    outcome = Outcome(
        certificate, status, n_iter, footing, floor, record_gap, record_iter, next_check
    )
    if earlier is None or len(status) == 1:
        return outcome
    return choose((earlier.status == RUNNING) & (earlier.next_check <= done), outcome, earlier)


def _steps_to_wait(goal: Goal, done: int, steps_ahead: Tensor) -> Tensor:
    """Never so many that a wrong forecast costs much, and none if a handover is near."""
    wait = (_TRUST_IN_A_FORECAST * steps_ahead).clamp(max=max(min(20, 2 * done), done / 4))
    return wait.where(steps_ahead < (goal.most_steps_ahead or torch.inf), 0.0).long()
