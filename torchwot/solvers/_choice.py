"""``method="auto"``: run the solver that should be fastest, and the next one where it fails."""

from dataclasses import replace
from typing import Any, NamedTuple

from torchwot._certify import SolverResult, StoppingCriteria
from torchwot._problem import Problem
from torchwot._runtime.batch import choose, map_tensors, put, take, widened
from torchwot._runtime.status import Status
from torchwot.solvers import _timing
from torchwot.solvers._loop import Report, no_report, run
from torchwot.solvers._multiscale.coarse_to_fine import fastest_form
from torchwot.solvers._solver import SOLVERS, Forecast, Solver, WarmStart


def solve_with(
    solver: Solver[Any] | None,
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None,
    report: Report = no_report,
) -> SolverResult:
    attempts = _Attempts(problem, criteria, warm, report)
    if solver is not None:
        return attempts.run_safely(fastest_form(solver, problem, criteria))
    (forecast, first), *others = _ranked(problem, criteria, warm is not None)
    schedule = first._schedule(problem)
    if not others or (schedule.may_jam and problem.convex.is_linear):
        return attempts.run_safely(first)
    other_forecast, second = others[0]
    if schedule.may_jam:
        # A cost that is not smooth can defeat Newton's method and still yield to gradients.
        return attempts.retry(second, attempts.run_safely(first))

    # If the forecast was wrong, it hands over once it needs the other's whole time.
    affordable = other_forecast.steps * other_forecast.step_time / forecast.step_time
    trial, patience = criteria, max(20, int(affordable))
    if schedule.follows_power_law:
        trial, patience = replace(criteria, most_steps_ahead=affordable), 3 * patience
    trial = replace(trial, max_iter=min(patience, criteria.max_iter or patience))
    return attempts.retry(second, run(first, problem, trial, warm, report))


def _ranked(
    problem: Problem, criteria: StoppingCriteria, is_warm: bool
) -> list[tuple[Forecast, Solver[Any]]]:
    """The solvers that support the problem and have a forecast, the fastest first."""
    accuracy = _timing.relative_accuracy(problem, criteria.tol, criteria.atol or 0.0)
    found = []
    for kind in SOLVERS.values():
        solver = fastest_form(kind(), problem, criteria)
        forecast = solver._forecast(problem, accuracy, is_warm)
        if forecast and (solver._holds_constraints or not problem.convex.is_constraint):
            found += [] if solver._refusal(problem) else [(forecast, solver)]
    return sorted(found, key=lambda pair: pair[0].steps * pair[0].step_time)


class _Attempts(NamedTuple):
    problem: Problem
    criteria: StoppingCriteria
    warm: WarmStart | None
    report: Report

    def run_safely(self, solver: Solver[Any]) -> SolverResult:
        """A warm start can jam Newton's method against the boundary, where a cold one does not."""
        result = run(solver, *self)
        may_be_jammed = self.warm is not None and solver._schedule(self.problem).may_jam
        return self.retry(solver, result) if may_be_jammed else result

    def retry(self, solver: Solver[Any], first: SolverResult) -> SolverResult:
        """Solve the unfinished problems afresh, and keep the better result of each."""
        problem, criteria, _, report = self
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
        second = run(solver, take(problem, members), criteria, None, report)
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
        return replace(put(first, members, better), history=history, warm_state=warm_state)
