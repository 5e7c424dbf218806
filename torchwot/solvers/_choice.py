"""``method="auto"``: run the method that should be fastest, and the other one if it fails."""

from dataclasses import replace
from typing import Any

from torchwot._certify.convexity import has_hessian
from torchwot._certify.stopping import Goal, Outcome
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import choose, map_tensors, put, take, widened
from torchwot._runtime.memory import memory_limit, newton_bytes
from torchwot._runtime.status import Status
from torchwot.solvers import _timing
from torchwot.solvers._first_order.mirror import MirrorAscent
from torchwot.solvers._loop import Report, run
from torchwot.solvers._multiscale.coarse_to_fine import CoarseToFine, fastest_form
from torchwot.solvers._second_order.interior import InteriorPoint
from torchwot.solvers._solver import Method, WarmStart

_WARM_NEWTON_SHARE = 0.5


def solve_with(
    method: Method[Any] | None, problem: Problem, goal: Goal, warm: WarmStart | None, report: Report
) -> Outcome:
    if method is None and problem.target is not None:
        method = InteriorPoint()
    elif method is None and not can_use_newton(problem):
        method = MirrorAscent()
    if isinstance(method, MirrorAscent):
        method = fastest_form(method, problem, goal)
    if method is not None:
        return _run_safely(method, problem, goal, warm, report)

    mirror = fastest_form(MirrorAscent(), problem, goal)
    accuracy = _timing.relative_accuracy(problem, goal.tol, goal.atol or 0.0)
    interior_time = _timing.newton_steps(problem, accuracy) * _timing.newton_step_time(problem)
    if warm is not None:
        # Newton's method gains far more from a near start than mirror ascent does.
        interior_time *= _WARM_NEWTON_SHARE
    is_coarse = isinstance(mirror, CoarseToFine)
    step_time = _timing.coarse_step_time if is_coarse else _timing.mirror_step_time
    affordable_steps = interior_time / step_time(problem)
    if problem.avoided is not None or _timing.mirror_steps(problem, accuracy) > affordable_steps:
        outcome = _run_safely(InteriorPoint(), problem, goal, warm, report)
        if problem.curve is None:
            return outcome
        # A cost that is not smooth can defeat Newton's method and still yield to gradients.
        return _retry(mirror, problem, goal, outcome, report)

    outcome = run(mirror, problem, _trial(problem, goal, affordable_steps), warm, report)
    return _retry(InteriorPoint(), problem, goal, outcome, report)


def _trial(problem: Problem, goal: Goal, affordable_steps: float) -> Goal:
    """If the guess was wrong, mirror ascent hands over once it needs the other's whole time."""
    patience = max(20, int(affordable_steps))
    if MirrorAscent()._follows_power_law(problem):
        goal, patience = replace(goal, most_steps_ahead=affordable_steps), 3 * patience
    return replace(goal, max_iter=min(patience, goal.max_iter or patience))


def can_use_newton(problem: Problem) -> bool:
    needed = newton_bytes(problem.shape, problem.moment_count)
    fits = not problem.streaming and needed <= memory_limit(problem.a.device)
    return fits and has_hessian(problem)


def _run_safely(
    method: Method[Any], problem: Problem, goal: Goal, warm: WarmStart | None, report: Report
) -> Outcome:
    """A warm start can jam Newton's method against the boundary, where a cold one does not."""
    outcome = run(method, problem, goal, warm, report)
    if warm is None or not isinstance(method, InteriorPoint):
        return outcome
    return _retry(method, problem, goal, outcome, report)


def _retry(
    method: Method[Any], problem: Problem, goal: Goal, first: Outcome, report: Report
) -> Outcome:
    """Solve the unfinished problems afresh, and keep the better outcome of each."""
    stalled_early = (first.status == Status.STALLED) & ~first.is_at_precision(problem)
    unfinished = (first.status == Status.MAX_ITER) | stalled_early
    if goal.max_iter is not None:
        unfinished &= first.n_iter < goal.max_iter
    members = unfinished.nonzero().squeeze(1)
    if len(members) == 0:
        return first
    earlier = take(first, members)
    if goal.max_iter is not None:
        goal = replace(goal, max_iter=goal.max_iter - int(earlier.n_iter.amax()))
    second = run(method, take(problem, members), goal, None, report)
    first, earlier, second = (map_tensors(widened, o) for o in (first, earlier, second))
    is_better = (second.status == Status.CONVERGED) | (
        second.certificate.gap < earlier.certificate.gap
    )
    better = replace(choose(is_better, second, earlier), n_iter=earlier.n_iter + second.n_iter)
    history = first.history + tuple((first.history[-1][0] + k, gap) for k, gap in second.history)
    return replace(put(first, members, better), history=history, work=first.work + second.work)
