"""``method="auto"``: run the solver that should be fastest, and the next one where it fails."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchwot._certify import Certificate, DualPoint, SolverResult, StoppingCriteria
from torchwot._problem import Problem
from torchwot._runtime.batch import choose, map_tensors, put, take, widened
from torchwot._runtime.status import Status
from torchwot.solvers import _timing
from torchwot.solvers._isotonic import Isotonic
from torchwot.solvers._loop import Report, no_report, run
from torchwot.solvers._mirror.solver import MirrorAscent
from torchwot.solvers._solver import SOLVERS, Forecast, Solver, WarmStart

_WORTH_RESUMING = 2  # times the steps first allowed; lower resumes more, for a start-up each time
_STEPS_OF_A_FIRST_CHOICE = 5000  # ahead; a guess, as no GPU has timed the methods
_FINISHING_STEPS = 50  # Newton's method seldom takes more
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
    if Isotonic()._is_first_choice(problem):
        return run(Isotonic(), *attempts)
    if problem.convex.has_kinks:
        attempts = attempts.briefly()
    if MirrorAscent()._is_first_choice(problem):
        return _mirror_first(attempts)
    first, *others = _ranked(problem, criteria, warm)
    if others and not problem.storage.is_dense:
        return attempts.in_turn(first.solver, others[0].solver)
    if not others or (problem.convex.is_linear and not first.solver._is_first_order):
        # Gradients can add nothing to Newton's method on a linear program.
        return attempts.retry_at_the_cost_paid(first.solver, attempts.run_safely(first.solver))

    if first.solver._is_first_order:
        result, others = _with_handover(attempts, first, others)
    else:
        result = attempts.run_safely(first.solver)
        # A cost that is not smooth can defeat Newton's method and still yield to gradients.
        attempts = attempts.briefly() if problem.convex.is_user_code else attempts
    for other in others:
        result = attempts.retry(other.solver, result)
    return result


class _Entry(NamedTuple):
    solver: Solver[Any]
    forecast: Forecast


def _mirror_first(attempts: "_Attempts") -> SolverResult:
    """The others get only the problems on which it has thousands of steps to go."""
    problem, criteria, warm, report = attempts
    mirror = MirrorAscent()
    if problem.storage.is_dense:
        most = min(criteria.max_iter or math.inf, 3 * _STEPS_OF_A_FIRST_CHOICE)
        criteria = replace(criteria, max_iter=int(most), most_steps_ahead=_STEPS_OF_A_FIRST_CHOICE)
    result = run(mirror, problem, criteria, warm, report)
    if result.has_converged or not problem.storage.is_dense:
        return result
    others = [entry.solver for entry in _ranked(problem, criteria, None) if entry.solver != mirror]
    for solver in others[:1]:
        result = attempts.retry(solver, result, resumes=True)
    for solver in others or [mirror]:
        result = attempts.retry(solver, result)
    return result


def _with_handover(
    attempts: "_Attempts", first: _Entry, others: list[_Entry]
) -> tuple[SolverResult, list[_Entry]]:
    """Try a first-order solver, and let another go on from there. It ranks the others anew."""
    problem, criteria, warm, report = attempts
    trial = _trial(problem, criteria, first, others[0])
    result = run(first.solver, problem, trial, warm, report)
    if result.has_converged:
        return result, []
    # The plan so far shows how sparse the solution is, and so who should finish.
    ranked = _ranked(problem, criteria, resuming(problem, result.certificate))
    others = [entry for entry in ranked if entry.solver != first.solver]
    longer = _trial(problem, criteria, first, others[0])
    if (longer.most_steps_ahead or 0) > _WORTH_RESUMING * (trial.most_steps_ahead or 0):
        result = attempts._replace(criteria=longer).retry(first.solver, result, resumes=True)
    return attempts.retry(others[0].solver, result, resumes=True), others


def resuming(problem: Problem, certificate: Certificate, state: Any = None) -> WarmStart:
    """A start for another solver, or for a tighter tolerance, on the same problem."""
    primal, dual = certificate.primal, certificate.dual
    gap = certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
    tangent = map_tensors(widened, dual.tangent)
    return WarmStart(
        primal.plan, primal.moments.double(), DualPoint(tangent, dual.column), gap, state
    )


def _trial(
    problem: Problem, criteria: StoppingCriteria, own: _Entry, other: _Entry
) -> StoppingCriteria:
    """If its forecast was wrong, a solver hands over once it needs the other's whole time."""
    affordable = other.forecast.time / own.forecast.step_time
    patience = max(20, int(affordable))
    if own.solver._schedule(problem).follows_power_law:
        criteria, patience = replace(criteria, most_steps_ahead=affordable), 3 * patience
    if criteria.max_iter is not None:  # the other needs some of those steps
        patience = min(
            patience, max(criteria.max_iter // 2, criteria.max_iter - _FINISHING_STEPS, 1)
        )
    return replace(criteria, max_iter=patience)


def _ranked(problem: Problem, criteria: StoppingCriteria, warm: WarmStart | None) -> list[_Entry]:
    """The solvers that support the problem and have a forecast, the fastest first."""
    accuracy = _timing.relative_accuracy(problem, criteria.tol, criteria.atol or 0.0)
    found = []
    # Two names can stand for one solver.
    for solver in dict.fromkeys(kind()._for(problem) for kind in SOLVERS.values()):
        forecast = solver._forecast(problem, accuracy, warm)
        if forecast and (solver._holds_constraints or not problem.convex.is_constraint):
            found += [] if solver._refusal(problem) else [_Entry(solver, forecast)]
    found.sort(key=lambda entry: entry.forecast.time)
    if not problem.storage.is_dense:
        # A streamed solve cannot hand over, so one that may need thousands of steps comes last.
        found.sort(key=lambda entry: entry.solver._is_first_order)
    elif problem.a.device.type != "cpu" and problem.linear.avoided is None:
        # The forecasts are a CPU's, and most GPUs run float64 30 to 60 times slower than float32.
        found.sort(key=lambda entry: not entry.solver._is_first_order)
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
        may_be_jammed = self.warm is not None and not solver._is_first_order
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
