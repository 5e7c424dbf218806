"""Accelerated mirror steps as a solver. The steps themselves are in `torchwot._kernels.mirror`."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import torch

from torchwot._certify import Candidates, Certificate, DualPoint, StoppingCriteria
from torchwot._kernels.backends import KernelError
from torchwot._kernels.mirror import driver, reference, rules
from torchwot._kernels.mirror.gibbs import Gibbs
from torchwot._kernels.mirror.records import Kind, State, Task
from torchwot._kernels.mirror.rules import Stepping
from torchwot._pairs import Dense, Exponential, Factored, Plan
from torchwot._problem import Problem
from torchwot._runtime.batch import blend
from torchwot._runtime.shapes import Moments, PerProblem
from torchwot.solvers._mirror.secants import Secants, first_misfit
from torchwot.solvers._mirror.start import WarmState, cold_state, knows_its_mean_query, warmed
from torchwot.solvers._mirror.task import Recipe, task_for
from torchwot.solvers._solver import Report, Solver, WarmStart

_SHARE_OF_MEAN = 0.2  # in a dual point; the mean falls behind, and the latest overshoots
_KINK_ALLOWANCE = 0.06  # more crosses a kink sooner, and is less stable between kinks
_MOST_OVER_ESTIMATE = 30  # of a certified gap; less would blame kernels for a rough estimate
_NOISE = 1e-3  # over the scale; likewise, for their rounding errors
_FIRST_CHECK, _FIRST_WARM_CHECK = 8, 2


@dataclass(frozen=True, eq=False)
class Averages:
    """Over the steps. At a kink, neither the latest plan nor the latest gradient ever settles."""

    weight: PerProblem
    dual: DualPoint
    plan: Plan | None  # if the storage can hold one


@dataclass(frozen=True, eq=False)
class AscentState:
    task: Task
    iterates: State
    first_check: int
    is_kinked: bool  # as far as is known
    overshoots: bool
    averages: Averages | None = None


class Ascent(Solver[AscentState]):
    _is_first_order = True

    @abstractmethod
    def _recipe(self, problem: Problem) -> Recipe: ...

    def _fixed_length(self) -> float | None:
        return None

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> AscentState:
        has_mean = warm is None or problem.convex.is_linear or knows_its_mean_query(problem)
        task = task_for(problem, self._recipe(problem), criteria, _SHARE_OF_MEAN * has_mean)
        first_check = _FIRST_CHECK if warm is None else _FIRST_WARM_CHECK
        iterates = cold_state(problem, task, first_check, self._fixed_length())
        if warm is not None:
            iterates = warmed(problem, task, iterates, warm)
        return AscentState(
            task, iterates, first_check, problem.convex.has_kinks, criteria.overshoots
        )

    def _approach(
        self, problem: Problem, state: AscentState, most: int, report: Report
    ) -> tuple[AscentState, list[int]] | None:
        if state.is_kinked or problem.linear.avoided is not None:
            return None  # an estimate knows neither the averages nor the pairs to avoid
        is_separable = first_misfit(problem) < math.inf
        secants = Secants(problem, state.task, state.iterates) if is_separable else None
        iterates, progress = driver.approach(
            state.task, state.iterates, state.first_check, most, report, secants
        )
        is_stuck = rules.is_stuck(progress.checked_at, progress.record_steps)
        is_kinked = state.task.kind == Kind.CALLBACK and is_stuck.any()
        steps = progress.checked_at.astype(int).tolist()
        if state.overshoots and (progress.verdict == rules.MET).all():
            # Under reg, as many steps again double the digits.
            iterates = driver.advance(state.task, iterates, extra := max(steps))
            steps = [taken + extra for taken in steps]
        return replace(state, iterates=iterates, is_kinked=bool(is_kinked)), steps

    def _advance(self, problem: Problem, state: AscentState, steps: int) -> AscentState:
        if state.is_kinked:
            return super()._advance(problem, state, steps)
        return replace(state, iterates=driver.advance(state.task, state.iterates, steps))

    def _step(self, problem: Problem, state: AscentState) -> AscentState:
        """One step of the reference, which joins the averages."""
        settings, old = state.task.settings._replace(kink_allowance=_KINK_ALLOWANCE), state.averages
        task = replace(state.task, settings=settings)
        planned = rules.planned(task.settings, Stepping(*state.iterates.stepping.unbind(1)))
        iterates = reference.step(task, state.iterates)
        is_accepted = Stepping(*iterates.stepping.unbind(1)).is_accepted
        size, share = is_accepted * planned.size, is_accepted * planned.share
        dual = _latest_dual_point(problem, task, iterates)
        plan = None
        if problem.storage.is_dense and not task.settings.least_share:
            plan = latest_plan(problem, task, iterates)
        if old is not None:
            dual = blend(old.dual, dual, (size / (old.weight + size)).nan_to_num())
            plan, size = plan and blend(old.plan, plan, share), old.weight + size
        averages = Averages(size * planned.decay.where(is_accepted > 0, 1.0), dual, plan)
        return replace(state, iterates=iterates, averages=averages)

    def _candidates(self, problem: Problem, state: AscentState) -> Candidates:
        task, iterates, averages = state.task, state.iterates, state.averages
        plans = [latest_plan(problem, task, iterates)]
        if averages is not None:
            latest, whole = (
                _latest_dual_point(problem, task, iterates),
                torch.ones_like(problem.scale),
            )
            shares = 1.0, _SHARE_OF_MEAN, 0.0
            points = [blend(latest, averages.dual, share * whole) for share in shares]
            return Candidates(plans + ([averages.plan] if averages.plan else []), points)
        tangent = problem.convex.tangent(_own_moments(problem, iterates.best_query))
        points = [DualPoint(tangent, iterates.best_potential)]
        if task.kind == Kind.CALLBACK:  # a NaN never makes the best bound, and must be seen
            points.append(_latest_dual_point(problem, task, iterates))
        if state.is_kinked:  # its averages have yet to be tried
            return Candidates(plans, points)
        verdict = rules.Progress(*iterates.progress.unbind(1)).verdict
        return Candidates(plans, points, has_given_up=verdict == rules.GAVE_UP)

    def _audit(self, problem: Problem, state: AscentState, certificate: Certificate) -> None:
        if state.task.backend != "triton" or state.averages is not None:
            return
        progress = rules.Progress(*state.iterates.progress.unbind(1))
        estimate = progress.relative_gap * certificate.primal.value.abs()
        is_credible = certificate.gap <= _MOST_OVER_ESTIMATE * estimate + _NOISE * problem.scale
        is_stuck = rules.is_stuck(progress.checked_at, progress.record_steps)
        is_lost = is_stuck & (certificate.gap > _NOISE * problem.scale)
        if (~is_credible | is_lost).any():
            raise KernelError("gave an answer that is far from certified")

    def _warm_state(self, problem: Problem, state: AscentState) -> WarmState:
        return WarmState.of(state.iterates)


def latest_plan(problem: Problem, task: Task, state: State) -> Plan:
    if state.gibbs.numel():
        return Dense(state.gibbs).scaled(state.row_scaling, state.scaling)
    weight = Stepping(*reference.unpacked(state.stepping)).weight
    gibbs = Gibbs(task, state.exponent, weight, state.factor)
    scaling = gibbs.column_peaks.exp2()
    plan: Plan
    if gibbs.whole is None:
        entries = task.block_rows * task.shape[2]
        plan = Exponential(Factored(*gibbs.factors, entries), from_row_peaks=False)
    else:
        plan = Dense(gibbs.whole)
    row_scaling = plan.row_sums(problem.b) ** -problem.rows.sinkhorn_power
    return plan.scaled_(row_scaling, scaling)


def _latest_dual_point(problem: Problem, task: Task, state: State) -> DualPoint:
    lead = rules.potential_lead(task.settings, Stepping(*reference.unpacked(state.stepping)))
    tangent = problem.convex.tangent(_own_moments(problem, state.query))
    return DualPoint(tangent, state.potential.addcmul(lead, state.potential_step))


def _own_moments(problem: Problem, z: Moments) -> Moments:
    return z[..., : problem.features.count].to(problem.convex.dtype)
