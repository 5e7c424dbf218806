"""``method="auto"``: run the solver that should be fastest, and the next one where it fails."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchwot._certify import Certificate, DualPoint, Schedule, SolverResult, StoppingCriteria
from torchwot._problem import Problem
from torchwot._runtime.batch import choose, map_tensors, put, take, widened
from torchwot._runtime.status import Status
from torchwot.solvers import _timing
from torchwot.solvers._loop import Report, no_report, run
from torchwot.solvers._solver import SOLVERS, Forecast, Solver, WarmStart

_WORTH_RESUMING = 2  # times the steps first allowed; lower resumes more, for a start-up each time
_STEPS_AT_A_KINK = 1000  # more gain a digit for each thirtyfold, and delay the advice to smooth it


def solve_with(
    solver: Solver[Any] | None,
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None,
    report: Report = no_report,
) -> SolverResult:
    attempts = _Attempts(problem, criteria, warm, report)
    if solver is not None:
        return attempts.run_safely(solver._for(problem))
    if problem.convex.has_kinks:
        attempts = attempts.briefly()
    (forecast, first), *others = _ranked(problem, criteria, warm)
    schedule = first._schedule(problem)
    if others and not problem.storage.is_dense:
        return attempts.in_turn(first, others[0][1])
    if not others or (schedule.may_jam and problem.convex.is_linear):
        return attempts.retry_at_the_cost_paid(first, attempts.run_safely(first))
    if schedule.may_jam:
        # A cost that is not smooth can defeat Newton's method and still yield to gradients.
        result = attempts.run_safely(first)
        attempts = attempts.briefly() if problem.convex.is_user_code else attempts
    else:
        trial = _trial(criteria, schedule, forecast, others[0][0])
        result = run(first, problem, trial, warm, report)
        if not result.has_converged:
            # The plan so far shows how sparse the solution is, and so who should finish.
            ranked = _ranked(problem, criteria, resuming(problem, result.certificate))
            others = [pair for pair in ranked if pair[1] != first]
            longer = _trial(criteria, schedule, forecast, others[0][0])
            if (longer.most_steps_ahead or 0) > _WORTH_RESUMING * (trial.most_steps_ahead or 0):
                result = attempts._replace(criteria=longer).retry(first, result, resumes=True)
            result = attempts.retry(others[0][1], result, resumes=True)
    for _, solver in others:
        result = attempts.retry(solver, result)
    return result


def resuming(problem: Problem, certificate: Certificate, state: Any = None) -> WarmStart:
    """A start for another solver, or for a tighter tolerance, on the same problem."""
    primal, dual = certificate.primal, certificate.dual
    gap = certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
    tangent = map_tensors(widened, dual.tangent)
    return WarmStart(
        primal.plan, primal.moments.double(), DualPoint(tangent, dual.column), gap, state
    )


def _trial(
    criteria: StoppingCriteria, schedule: Schedule, own: Forecast, other: Forecast
) -> StoppingCriteria:
    """If its forecast was wrong, a solver hands over once it needs the other's whole time."""
    affordable = other.steps * other.step_time / own.step_time
    patience = max(20, int(affordable))
    if schedule.follows_power_law:
        criteria, patience = replace(criteria, most_steps_ahead=affordable), 3 * patience
    return replace(criteria, max_iter=min(patience, criteria.max_iter or patience))


def _ranked(
    problem: Problem, criteria: StoppingCriteria, warm: WarmStart | None
) -> list[tuple[Forecast, Solver[Any]]]:
    """The solvers that support the problem and have a forecast, the fastest first."""
    accuracy = _timing.relative_accuracy(problem, criteria.tol, criteria.atol or 0.0)
    found = []
    # Two names can stand for one solver.
    for solver in dict.fromkeys(kind()._for(problem) for kind in SOLVERS.values()):
        forecast = solver._forecast(problem, accuracy, warm)
        if forecast and (solver._holds_constraints or not problem.convex.is_constraint):
            found += [] if solver._refusal(problem) else [(forecast, solver)]
    found.sort(key=lambda pair: pair[0].steps * pair[0].step_time)
    if not problem.storage.is_dense:
        # A streamed solve cannot hand over, so one that may need thousands of steps comes last.
        found.sort(key=lambda pair: not pair[1]._schedule(problem).may_jam)
    elif problem.a.device.type != "cpu" and problem.linear.avoided is None:
        # The forecasts are a CPU's, and most GPUs run float64 30 to 60 times slower than float32.
        found.sort(key=lambda pair: pair[1]._schedule(problem).may_jam)
    return found


class _Attempts(NamedTuple):
    problem: Problem
    criteria: StoppingCriteria
    warm: WarmStart | None
    report: Report

    def briefly(self) -> "_Attempts":
        """At a kink, gradients soon gain all that they will."""
        steps = self.criteria.max_iter or _STEPS_AT_A_KINK
        return self._replace(criteria=replace(self.criteria, max_iter=steps))

    def run_safely(self, solver: Solver[Any]) -> SolverResult:
        """A warm start can jam Newton's method against the boundary, where a cold one does not."""
        result = run(solver, *self)
        may_be_jammed = self.warm is not None and solver._schedule(self.problem).may_jam
        return self.retry(solver, result) if may_be_jammed else result

    def retry_at_the_cost_paid(self, solver: Solver[Any], first: SolverResult) -> SolverResult:
        """The scale leaves out avoided pairs, so it is far too small if a plan must use some."""
        if first.has_converged or self.problem.linear.avoided is None:
            return first
        paid = first.certificate.primal.value.abs().nan_to_num(0, 0)
        if not (paid > self.problem.scale).any():
            return first
        problem = replace(self.problem, scale=self.problem.scale.maximum(paid))
        return self._replace(problem=problem).retry(solver, first)

    def in_turn(self, first: Solver[Any], second: Solver[Any]) -> SolverResult:
        """For plans that are stored in different ways, so that one solver must serve the batch.

        A pass over all pairs is so dear that only a kink in a user's cost is worth the second.
        """
        result = run(first, *self)
        is_jammed = (result.status == Status.STALLED) & ~result.is_at_precision(self.problem)
        if not (self.problem.convex.is_user_code and is_jammed.any()):
            return result
        problem, criteria, warm, report = self.briefly()
        criteria = replace(criteria, most_steps_ahead=criteria.max_iter)
        other = run(second, problem, criteria, warm, report)
        return min(result, other, key=lambda found: float(found.certificate.gap.amax()))

    def retry(
        self, solver: Solver[Any], first: SolverResult, resumes: bool = False
    ) -> SolverResult:
        """Solve the unfinished problems again, and keep the better result of each."""
        problem, criteria, _, report = self
        if first.has_converged:
            return first
        stalled_early = (first.status == Status.STALLED) & ~first.is_at_precision(problem)
        unfinished = (first.status == Status.MAX_ITER) | stalled_early
        if criteria.max_iter is not None:
            unfinished &= first.n_iter < criteria.max_iter
        members = unfinished.nonzero().squeeze(1)
        if len(members) == 0:
            return first
        if criteria.max_iter is not None:
            criteria = replace(
                criteria, max_iter=criteria.max_iter - int(first.n_iter[members].amax())
            )
        problem = take(problem, members)
        start = take(first.certificate, members), take(first.warm_state, members)
        warm = resuming(problem, *start) if resumes else None
        second = run(solver, problem, criteria, warm, report)
        history = first.history + tuple(
            (first.history[-1][0] + k, gap) for k, gap in second.history
        )
        # Two solvers' states cannot be merged, so one that covers the whole batch is kept.
        warm_state = (second if len(members) == len(unfinished) else first).warm_state
        first, second = (map_tensors(widened, replace(r, warm_state=None)) for r in (first, second))
        earlier = take(first, members)
        is_better = second.certificate.gap < earlier.certificate.gap
        better = choose(is_better | (second.status == Status.CONVERGED), second, earlier)
        better = replace(better, n_iter=earlier.n_iter + second.n_iter)
        merged = replace(put(first, members, better), precision=second.precision)
        return replace(merged, history=history, warm_state=warm_state, has_converged=False)
