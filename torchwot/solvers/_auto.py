"""``method="auto"``: which solver runs, for how long, and who takes over.

1. Solvers are ranked by their forecasts. That of mirror ascent is for an easy problem.
2. Mirror ascent gets a trial if it ranks first, or if the first would start from it anyway. It
   hands over once its gap points to more time than the next solver needs in all.
3. If a solver fails, the others get their turn, unless they would take far longer.

Clouds that seem equal are first matched point by point, and where rows are narrow, Newton's method
goes on from there. With Triton, mirror ascent comes before everything, and nothing else is tried or
forecast unless it fails.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchwot._certify import Certificate, DualPoint, SolverResult, StoppingCriteria
from torchwot._kernels.mirror.records import FEW_MOMENTS
from torchwot._pairs import Sparse
from torchwot._problem import Problem
from torchwot._runtime.batch import cast, choose, put, take
from torchwot._runtime.status import Status
from torchwot.solvers import _timing
from torchwot.solvers._active_set.solver import SemismoothNewton
from torchwot.solvers._isotonic import Isotonic
from torchwot.solvers._loop import Report, no_report, run
from torchwot.solvers._matching import matching, with_twins
from torchwot.solvers._mirror.solver import MirrorAscent
from torchwot.solvers._multiscale.solver import FEWEST_PAIRS, Multiscale, in_storage
from torchwot.solvers._solver import SOLVERS, Forecast, Solver, WarmStart

_DIGITS_BELOW_THE_SCALE = 2  # at which an ordinary value lies
_SHORTEST_TRIAL = 20  # steps; fewer say little of the rate, or of how sparse the plan will be
_OVERRUN = 1.5  # of a trial, over the steps that it may look ahead; less abandons more near the end
_SHARE_OF_A_TRIAL = 0.2  # that is run whatever the gap points to; it is lost on a hard problem
_WORTH_RESUMING = 2  # times the steps first allowed; lower resumes more, for a start-up each time
_STEPS_OF_A_FIRST_CHOICE = 5000  # ahead; a guess, as no GPU has timed the methods
# At a loose tolerance the first gaps point much too far, and a handover costs as much as the rest.
_STEPS_OF_A_LOSS, _FAVOUR_FOR_A_LOSS = 32, 8
_TIME_OF_A_LOSS = 0.2e6  # that favour ends here, or at the time of the third solver if that is more
_HASTE_WHEN_WARM = 3  # in calling a stall; more gives up on starts that would soon have paid
_STEPS_TO_MEND = 25  # a matching; those that need more seldom end before another solver would
_FINISHING_STEPS = 50  # Newton's method seldom takes more
_STEPS_AT_A_KINK = 1000  # more gain a digit for each thirtyfold, and delay the advice to smooth it
_STEPS_OF_A_LAST_RESORT = 2000  # ahead, where Newton's method has failed; more seldom end well
# A solver may follow a failure if it takes under so many times as long, or under 30 seconds.
_SLOWEST_FALLBACK, _BEARABLE_TIME = 10, 30e6


def solve_with(
    solver: Solver[Any] | None,
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None,
    report: Report = no_report,
    may_list: bool = False,
) -> SolverResult:
    """With ``may_list``, a plan that was found as a list stays one, whatever the storage."""
    attempts = _Attempts(problem, criteria, warm, report)
    result = _by_choice(attempts) if solver is None else attempts.run_safely(solver._for(problem))
    return result if may_list else _stored(problem, result)


def _by_choice(attempts: "_Attempts") -> SolverResult:
    problem, criteria, warm, report = attempts
    if Isotonic()._is_first_choice(problem):
        return run(Isotonic(), *attempts)
    if problem.convex.has_kinks:
        attempts = attempts.briefly()
    if MirrorAscent()._is_first_choice(problem):
        return _mirror_first(attempts)
    digits = _timing.digits(criteria.tol)
    if (twinned := with_twins(problem, among=1)) is not None:
        attempts = attempts._replace(problem=twinned)
        found = matching(_listed(twinned), criteria, report)
        if found.has_converged or (found.status == Status.STALLED).any():
            return found
        # A small value asks for more digits of the scale than an ordinary one does.
        smallness = float((found.certificate.primal.value.abs() / problem.scale).amin())
        digits = max(digits, digits + _timing.digits(smallness) - _DIGITS_BELOW_THE_SCALE)
    ranked = _ranked(attempts.problem, digits, warm)
    if not problem.storage.is_dense:
        return _streamed(attempts, [entry.solver for entry in ranked])
    if twinned is not None and (mended := _mended(attempts, found, ranked)):
        return mended
    finishers = _finishers(ranked)
    is_start = warm is None and finishers and finishers[0].solver._starts_from_mirror_ascent
    if finishers and (ranked[0].solver._is_first_order or is_start):
        return _after_a_trial(attempts, ranked, digits)
    return _finished(attempts, None, ranked)


def _listed(problem: Problem) -> Problem:
    """A large sparse plan is cheaper to certify as a list than whole."""
    if math.prod(problem.shape[1:]) < FEWEST_PAIRS or not Multiscale()._suits(problem):
        return problem
    return problem.listed()


def _stored(problem: Problem, result: SolverResult) -> SolverResult:
    """With its plan in the problem's own storage, where it can be merged with others."""
    primal, dual = result.certificate.primal, result.certificate.dual
    if not (problem.storage.is_dense and isinstance(primal.plan, Sparse)):
        return result
    primal = replace(primal, plan=in_storage(problem.to(torch.float64), primal.plan))
    return replace(result, certificate=Certificate(primal, dual))


class _Entry(NamedTuple):
    solver: Solver[Any]
    forecast: Forecast


def _first_order(ranked: list[_Entry]) -> _Entry:
    return next(entry for entry in ranked if entry.solver._is_first_order)


def _finishers(ranked: list[_Entry]) -> list[_Entry]:
    return [entry for entry in ranked if not entry.solver._is_first_order]


def _mended(
    attempts: "_Attempts", matched: SolverResult, ranked: list[_Entry]
) -> SolverResult | None:
    """If a few Newton steps from the matching converge. No other solver gains from that start."""
    (problem, criteria, _, report), newton = attempts, SemismoothNewton()
    solvers = [entry.solver for entry in ranked]
    if newton not in solvers or solvers[0]._streaming() or not newton._has_narrow_rows(problem):
        return None
    brief = replace(criteria, max_iter=min(criteria.max_iter or _STEPS_TO_MEND, _STEPS_TO_MEND))
    result = run(newton, problem, brief, resuming(problem, matched.certificate), report)
    return result if result.has_converged else None


def _mirror_first(attempts: "_Attempts") -> SolverResult:
    """The others get only the problems on which it has thousands of steps to go."""
    problem, criteria, warm, report = attempts
    if not problem.storage.is_dense:
        return run(MirrorAscent(), *attempts)
    most = min(criteria.max_iter or math.inf, 3 * _STEPS_OF_A_FIRST_CHOICE)
    trial = replace(criteria, max_iter=int(most), most_steps_ahead=_STEPS_OF_A_FIRST_CHOICE)
    result = run(MirrorAscent(), problem, trial, warm, report)
    if result.has_converged:
        return result
    ranked = _ranked(problem, _timing.digits(criteria.tol), None)
    return _finished(*attempts.matched(result), ranked)


def _after_a_trial(attempts: "_Attempts", ranked: list[_Entry], digits: float) -> SolverResult:
    problem, criteria, warm, report = attempts
    own, rival = _first_order(ranked), _finishers(ranked)[0]
    result = run(own.solver, problem, _trial(problem, criteria, ranked), warm, report)
    if result.has_converged:
        return result
    if problem.shape[0] > 1:
        attempts, result = attempts.matched(result)

    def ranked_anew() -> list[_Entry]:
        """The plan so far shows how sparse the solution is, and so who should finish."""
        return _ranked(problem, digits, resuming(problem, result.certificate))

    ranked = ranked_anew()
    later = _finishers(ranked)[0]
    longer = _trial(problem, criteria, [own, *_finishers(ranked)])
    if later.forecast.time < _WORTH_RESUMING * max(rival.forecast.time, own.forecast.time):
        # The first gaps can point much too far, as some problems gain speed.
        is_open = own.forecast.time < later.forecast.time or later.solver != rival.solver
        steps = int(_SHARE_OF_A_TRIAL * (longer.max_iter or 0)) * is_open
        longer = replace(longer, max_iter=steps, most_steps_ahead=None)
    # Until the steps have doubled, the gap will point where it does now.
    if (longer.max_iter or 0) >= 2 * int(result.n_iter.amax()) + _SHORTEST_TRIAL:
        result = attempts._replace(criteria=longer).retry(own.solver, result, resumes=True)
        ranked = ranked if result.has_converged else ranked_anew()
    return _finished(attempts, result, ranked)


def _finished(
    attempts: "_Attempts", result: SolverResult | None, ranked: list[_Entry]
) -> SolverResult:
    """By the fastest solver of high accuracy, or else by any other."""
    problem, (first, *_) = attempts.problem, _finishers(ranked) or ranked
    others = [entry for entry in ranked if entry is not first]
    if result is None:
        result = attempts.run_safely(first.solver)
    elif first.solver._starts_from_mirror_ascent:
        result = attempts.retry(first.solver, result, resumes=True)
    else:
        # A trial's plan is far from the central path, unless reg or a warm start brings it near.
        if problem.reg or attempts.warm is not None:
            result = attempts.retry(first.solver, result, resumes=True)
        result = attempts.retry(first.solver, result)
    result = attempts.retry_at_the_cost_paid(first.solver, result)
    most_time = max(_SLOWEST_FALLBACK * first.forecast.time, _BEARABLE_TIME)
    for solver, forecast in _finishers(others):
        result = attempts.retry(solver, result) if forecast.time <= most_time else result
    if not problem.convex.is_linear:  # gradients can add nothing on a linear program
        for solver in (entry.solver for entry in others if entry.solver._is_first_order):
            result = attempts.as_a_last_resort().retry(solver, result)
    return result


def _streamed(attempts: "_Attempts", solvers: list[Solver[Any]]) -> SolverResult:
    """Plans are stored in different ways, so one solver must serve the whole batch.

    A pass over all pairs is so dear that only a kink in a user's cost is worth a second solver.
    """
    problem, (first, *others) = attempts.problem, solvers
    result = run(first, *attempts)
    if result.has_converged or not (others and problem.convex.is_user_code):
        return result
    if not ((result.status == Status.STALLED) & ~result.is_at_precision(problem)).any():
        return result
    problem, criteria, warm, report = attempts.briefly()
    criteria = replace(criteria, most_steps_ahead=criteria.max_iter)
    other = run(others[0], problem, criteria, warm, report)
    return min(result, other, key=lambda found: float(found.certificate.gap.amax()))


def resuming(problem: Problem, certificate: Certificate, state: Any = None) -> WarmStart:
    """A start for another solver, or for a tighter tolerance, on the same problem."""
    primal, dual = certificate.primal, certificate.dual
    gap = certificate.gap.nan_to_num(torch.inf).minimum(problem.scale)
    tangent = cast(dual.tangent, torch.float64)
    return WarmStart(
        primal.plan, primal.moments.double(), DualPoint(tangent, dual.column), gap, state
    )


def _trial(problem: Problem, criteria: StoppingCriteria, ranked: list[_Entry]) -> StoppingCriteria:
    """If its forecast was wrong, a solver hands over once it needs the other's whole time."""
    own, (other, *rest) = _first_order(ranked), _finishers(ranked)
    affordable = other.forecast.time / own.forecast.step_time
    if problem.convex.has_kinks:  # it ends at once or hardly ever, and its gaps do not say which
        patience = affordable / 4
    elif own.solver._schedule(problem).follows_power_law:
        if other.solver._starts_from_mirror_ascent and _is_a_loss(problem, own):
            next_best = max(rest[0].forecast.time if rest else math.inf, _TIME_OF_A_LOSS)
            affordable = min(_FAVOUR_FOR_A_LOSS * affordable, next_best / own.forecast.step_time)
        criteria, patience = replace(criteria, most_steps_ahead=affordable), _OVERRUN * affordable
    else:  # a linear program's trial is soon a good start, and seldom ends much later
        patience = affordable if problem.reg else affordable / 2
    patience = max(_SHORTEST_TRIAL, int(patience))
    if criteria.max_iter is not None:  # the other needs some of those steps
        patience = min(
            patience, max(criteria.max_iter // 2, criteria.max_iter - _FINISHING_STEPS, 1)
        )
    return replace(criteria, max_iter=patience)


def _is_a_loss(problem: Problem, own: _Entry) -> bool:
    # In WOTUK, few coordinates give a value near 0, which can use up the whole of a long trial.
    may_be_small = not problem.is_balanced and problem.features.count <= FEW_MOMENTS
    return (
        own.forecast.steps <= _STEPS_OF_A_LOSS and not may_be_small and _timing.is_curved(problem)
    )


def _ranked(problem: Problem, digits: float, warm: WarmStart | None) -> list[_Entry]:
    """The solvers that support the problem and have a forecast, the fastest first."""
    found = []
    # Two names can stand for one solver.
    for solver in dict.fromkeys(kind()._for(problem) for kind in SOLVERS.values()):
        forecast = solver._forecast(problem, digits, warm)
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

    def as_a_last_resort(self) -> "_Attempts":
        """A cost that is not smooth can defeat Newton's method and still yield to gradients."""
        if self.problem.convex.is_user_code:
            return self.briefly()
        return self._replace(
            criteria=replace(self.criteria, most_steps_ahead=_STEPS_OF_A_LAST_RESORT)
        )

    def matched(self, result: SolverResult) -> tuple["_Attempts", SolverResult]:
        """With the matching in place of this result, for each problem that it solves."""
        if (problem := with_twins(self.problem)) is None:
            return self, result
        both = matching(problem, self.criteria, self.report), result
        found, rough = (cast(replace(r, warm_state=None), torch.float64) for r in both)
        is_final = (found.status != Status.MAX_ITER) & (rough.status != Status.CONVERGED)
        merged = replace(choose(is_final, found, rough), history=rough.history)
        has_converged = bool((merged.status == Status.CONVERGED).all())
        return self._replace(problem=problem), replace(merged, has_converged=has_converged)

    def run(self, solver: Solver[Any]) -> SolverResult:
        """Only a result that needs no other solver may be a list."""
        problem, criteria, warm, report = self
        if not solver._streaming() or warm is not None:
            return run(solver, *self)
        result = run(solver, _listed(problem), criteria, None, report)
        return result if result.has_converged else _stored(problem, result)

    def run_safely(self, solver: Solver[Any]) -> SolverResult:
        """A warm start can jam Newton's method against the boundary, where a cold one does not."""
        problem, criteria, warm, _ = self
        if warm is None or solver._is_first_order:
            return self.run(solver)
        patience = max(1, solver._schedule(problem).patience // _HASTE_WHEN_WARM)
        hasty = self._replace(criteria=replace(criteria, patience=patience))
        return self.retry(solver, hasty.run(solver))

    def retry_at_the_cost_paid(self, solver: Solver[Any], first: SolverResult) -> SolverResult:
        """The scale leaves out avoided pairs, so it is far too small if a plan must use some."""
        if first.has_converged or self.problem.linear.avoided is None:
            return first
        paid = first.certificate.primal.value.abs().nan_to_num(0, 0)
        if not (paid > self.problem.scale).any():
            return first
        problem = replace(self.problem, scale=self.problem.scale.maximum(paid))
        return self._replace(problem=problem).retry(solver, first)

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
        problem, warm, is_whole = take(problem, members), None, len(members) == len(unfinished)
        if resumes:
            warm = resuming(problem, *take([first.certificate, first.warm_state], members))
        second = _Attempts(problem, criteria, warm, report).run(solver)
        history = first.history + tuple(
            (first.history[-1][0] + k, gap) for k, gap in second.history
        )
        is_better = second.certificate.gap < first.certificate.gap[members]
        is_better |= second.status == Status.CONVERGED
        if is_whole and (second.has_converged or is_better.all()):  # a merge copies both plans
            return replace(second, n_iter=first.n_iter + second.n_iter, history=history)
        second = _stored(problem, second)
        # Two solvers' states cannot be merged, so one that covers the whole batch is kept.
        warm_state = (second if is_whole else first).warm_state
        first, second = (cast(replace(r, warm_state=None), torch.float64) for r in (first, second))
        earlier = take(first, members)
        better = choose(is_better, second, earlier)
        better = replace(better, n_iter=earlier.n_iter + second.n_iter)
        merged = replace(put(first, members, better), precision=second.precision)
        return replace(merged, history=history, warm_state=warm_state, has_converged=False)
