"""The one loop that drives every solver: step, certify, and retire finished problems."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchwot._certify import Candidates, Certificate, DualPoint, certify, convexity
from torchwot._certify.convexity import Witnesses
from torchwot._certify.stopping import RUNNING, SolverResult, StoppingCriteria, check_termination
from torchwot._kernels import backends
from torchwot._problem import Problem
from torchwot._runtime.batch import put, take
from torchwot._runtime.precision import working_dtype
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status
from torchwot.solvers._solver import Report, Solver, WarmStart

_NEAR = 3  # times the tolerance; a gap within this is a few steps from it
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
        try:
            return _Loop(solver, problem, criteria, warm, report).solve(problem)
        except backends.KernelError as error:
            with backends.without_triton():
                result = _Loop(solver, problem, criteria, warm, report).solve(problem)
            # If the tensor version does no better, a poor answer was the problem's doing.
            if error.__cause__ is not None or result.has_converged:
                backends.give_up_triton(error)
            return result


@dataclass(frozen=True, eq=False)
class _Batch:
    """The problems that are still in the loop."""

    members: PerProblem  # their places in the whole batch
    problem: Problem
    state: Any
    taken: PerProblem  # steps
    witnesses: Witnesses | None
    start: Certificate | None  # that of a warm start, until the first check
    result: SolverResult | None = None  # of the last check
    is_far: PerProblem | None = None  # by the estimate, so that alone it would have no check yet


class _Reading(NamedTuple):
    """What the host learns at a check."""

    left: int
    has_failures: bool
    wait: int  # the steps until a problem is due
    gap: float  # the worst, over its value


class _Loop:
    def __init__(
        self,
        solver: Solver[Any],
        problem: Problem,
        criteria: StoppingCriteria,
        warm: WarmStart | None,
        report: Report,
    ) -> None:
        self._solver, self._criteria, self._warm, self._report = solver, criteria, warm, report
        self._schedule = solver._schedule(problem)
        self._max_iter = criteria.max_iter or self._schedule.max_iter
        self._history: dict[int, float] = {}
        self._done = self._certified_at = 0  # the steps of the slowest problem
        self._starts_near = False

    def solve(self, problem: Problem) -> SolverResult:
        batch, finished, has_failures = self._start(problem), None, False
        while True:
            batch, reading = self._check(batch)
            has_failures |= reading.has_failures
            if reading.left <= _SHRINK_BATCH_AT * len(batch.members):
                assert batch.result is not None
                finished = (
                    batch.result if finished is None else put(finished, batch.members, batch.result)
                )
                if reading.left == 0:
                    history = tuple(self._history.items())
                    return replace(finished, history=history, has_converged=not has_failures)
                running_first = torch.argsort(batch.result.status, stable=True)
                batch = take(batch, running_first[: reading.left])
            batch = self._step_until_due(batch, reading.wait)

    def _start(self, problem: Problem) -> _Batch:
        """As far as the first check."""
        solver, criteria, warm = self._solver, self._criteria, self._warm
        witnesses = convexity.gather_witnesses(problem) if problem.convex.is_user_code else None
        state = solver._init(problem, warm, criteria)
        best = None if warm is None else _certify_start(problem, warm)
        is_near = best is not None and _is_met(problem, criteria, best)
        if not (solver._takes_a_start or is_near):
            best = None  # while it caught up with that start, the solver would seem to have stalled
        self._starts_near = is_near

        members = torch.arange(problem.shape[0], device=problem.a.device)
        approached = (
            None if is_near else solver._approach(problem, state, self._max_iter, self._record)
        )
        if approached is None:
            batch = _Batch(members, problem, state, torch.zeros_like(members), witnesses, best)
            return self._step_until_due(batch, 0)
        state, taken = approached
        self._done = max(taken)
        return _Batch(members, problem, state, members.new_tensor(taken), witnesses, best)

    def _step_until_due(self, batch: _Batch, wait: int) -> _Batch:
        """At least so many steps, and on while the solver's estimate makes a check pointless."""
        state, first = batch.state, self._done
        while True:
            steps = self._steps_ahead()
            state = self._solver._advance(batch.problem, state, steps)
            self._done += steps
            if self._done - first < wait:
                continue
            is_far, gap = self._estimated(batch.problem, state)
            if not gap > 0:
                taken = batch.taken + (self._done - first)
                return replace(batch, state=state, taken=taken, is_far=is_far)
            self._record(self._done, len(batch.members), gap)

    def _steps_ahead(self) -> int:
        steps = self._schedule.steps_between_checks(self._done)
        if self._warm is not None:
            steps = min(steps, max(1, self._done // 3))
        return min(steps, self._max_iter - self._done) if self._done < self._max_iter else steps

    def _estimated(self, problem: Problem, state: Any) -> tuple[PerProblem | None, float]:
        """Whose certificate can be put off. If all can, the worst relative gap, and else 0."""
        due_at = max(self._schedule.first_certificate_by, 2 * self._certified_at)
        is_overdue = self._done >= min(due_at, self._max_iter)
        if is_overdue or self._starts_near or problem.has_hard_constraints:
            return None, 0.0
        estimate = self._solver._estimate(problem, state)
        if estimate is None:
            return None, 0.0
        value, gap = estimate
        is_far = self._criteria.is_far(problem, value, gap / self._schedule.estimate_slack)
        return is_far, float(torch.where(is_far.all(), (gap / value.abs()).amax(), 0.0))

    def _check(self, batch: _Batch) -> tuple[_Batch, _Reading]:
        """Certify the solver's candidates, and give each problem its status."""
        problem, self._certified_at = batch.problem, self._done
        candidates = self._solver._candidates(problem, batch.state)
        best = batch.start if batch.result is None else batch.result.certificate
        certificate = certify(problem, candidates, best)
        result = check_termination(
            self._schedule,
            problem,
            self._criteria,
            steps=batch.taken,
            done=self._done,
            certificate=certificate,
            candidates=candidates,
            warm_state=self._solver._warm_state(problem, batch.state),
            earlier=batch.result,
            is_far=batch.is_far if len(batch.members) > 1 else None,
        )
        batch = replace(batch, start=None, result=result)
        try:
            reading = _read_progress(batch, certificate, candidates.dual_points[-1])
        except ValueError:  # a NaN, which need not be the cost's
            self._solver._audit(problem, batch.state, certificate)
            raise
        is_near = reading.gap <= _NEAR * self._criteria.tol  # then an audit is not worth its read
        if reading.has_failures or (reading.left and not is_near):
            self._solver._audit(problem, batch.state, certificate)
        self._record(self._done, reading.left, reading.gap)
        return batch, reading

    def _record(self, done: int, left: int, gap: float) -> None:
        self._history[done] = gap
        self._report(done, left, gap)


def _is_met(problem: Problem, criteria: StoppingCriteria, certificate: Certificate) -> bool:
    """Whether a warm start is so near, for some problem, that its own plan or bound may serve."""
    return bool((certificate.gap <= _NEAR * criteria.threshold(problem, certificate)).any())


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


def _read_progress(batch: _Batch, certificate: Certificate, latest: DualPoint) -> _Reading:
    """This is a check's one read from the device. It raises if the cost has shown a fault."""
    problem, result, witnesses, taken = batch.problem, batch.result, batch.witnesses, batch.taken
    assert result is not None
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
    return _Reading(
        int(running.sum()),
        bool((status > Status.CONVERGED).any()),
        int(wait[shown].min()),
        float(worst),
    )
