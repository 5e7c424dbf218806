"""Coarse to fine: mirror ascent on clusters of targets, which split as the plan sharpens.

A plan for the clusters is a plan for their members, of equal value, and the bound is taken on the
members. Sources are never merged, since a cost may treat each one differently. The scheme and the
sparse support follow the multiscale Sinkhorn of Schmitzer (2019), sections 3.3 and 3.4.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchwot._certify import Schedule, StoppingCriteria
from torchwot._certify.certificate import Candidates, DualPoint, best_dual, certify, evaluate
from torchwot._pairs import Plan, Storage
from torchwot._problem import Problem
from torchwot._runtime.shapes import PerProblem, PerTarget
from torchwot.solvers import _timing
from torchwot.solvers._first_order import accelerated
from torchwot.solvers._first_order.accelerated import AcceleratedState, WarmState
from torchwot.solvers._first_order.mirror import MirrorAscent
from torchwot.solvers._first_order.sinkhorn import project
from torchwot.solvers._multiscale import resolution
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_FEWEST_PAIRS = 2**22  # below this, a pass over all pairs is cheaper than keeping clusters
# Splitting only where the bound suffers comes too late for the tails, and throws a cold plan off.
_MOST_BLUR = 0.2
_BLUR_SHARE_OF_TOLERANCE = 0.25  # more keeps fewer clusters, and leaves the steps less room
_STEPS_GROWTH_A_REVIEW = 1.2  # rarer reviews save passes over all pairs, and split later
# A pair outside the support grows unchecked for this long. On heavy tails, 140 wrecks the plan.
_STEPS_A_SUPPORT = 16
_STORED_PAIRS_A_POINT = 400  # more memory would let the support be stored sooner


@dataclass(frozen=True, eq=False)
class CoarseState:
    clusters: Clusters
    ascent: AcceleratedState
    merging_cost: PerProblem  # how much merging targets raised the bound, at the last review
    next_review: int
    storage: Storage
    steps: int = 0

    def targets(self, problem: Problem) -> Problem:
        return replace(self.clusters.merged(problem), storage=self.storage)

    @property
    def plan(self) -> Plan:
        assert self.ascent.projection is not None
        return self.ascent.projection.plan


@dataclass(frozen=True, eq=False)
class ClusteredWarmState(WarmState):
    label: PerTarget


def if_faster(solver: Solver[Any], problem: Problem, criteria: StoppingCriteria) -> Solver[Any]:
    """Mirror ascent from coarse to fine, where that is faster. The printed form never is."""
    is_barycentric = problem.linear.is_zero and not problem.features.is_identity
    if not (isinstance(solver, MirrorAscent) and is_barycentric and _is_crowded(problem)):
        return solver
    is_adaptive = solver.step is None and solver.accelerate
    return CoarseToFine(solver, criteria, problem.storage.dtype) if is_adaptive else solver


def _is_crowded(problem: Problem) -> bool:
    """Whether clusters will be far fewer than targets. Each moment calls for 8 times as many."""
    _, n, m = problem.shape
    is_large = n * m >= _FEWEST_PAIRS or not problem.storage.has_room(n * m)
    return is_large and m >= 16 * 8 ** max(2, problem.features.count)


def _steps_between_checks(done: int) -> int:
    return min(max(10, done // 8), 200)


def _check_after(steps: float) -> int:
    done = 0
    while done <= steps:
        done += _steps_between_checks(done)
    return done


@dataclass(frozen=True)
class CoarseToFine(Solver[CoarseState]):
    """Unlike the other solvers, its steps read from the device, to size clusters and supports."""

    mirror: MirrorAscent
    criteria: StoppingCriteria
    support_dtype: torch.dtype

    _needs_float64 = True  # the terms of a cold plan's exponent reach millions, and cancel

    def _forecast(self, problem: Problem, accuracy: float, warm: WarmStart | None) -> Forecast:
        return Forecast(_timing.mirror_steps(problem, accuracy), _timing.coarse_step_time(problem))

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(_steps_between_checks, first_certificate_by=250)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> CoarseState:
        # Other clusters would ruffle a cold plan too much, so a warm start must bring its own.
        label = torch.zeros_like(problem.b, dtype=torch.int64)
        if warm is not None and isinstance(warm.state, ClusteredWarmState):
            fits = resolution.are_compact(problem, warm.state.label)
            warm = replace(warm, gap=warm.gap.where(fits, torch.inf))
            label = warm.state.label * accelerated.is_usable(problem, warm).unsqueeze(1)
        clusters = resolution.opening_clusters(problem, label)
        if warm is not None and label.any():
            stand = accelerated.resumed(problem, warm)
            stand = _carried(stand, lambda values: clusters.average(problem, values))
            warm = replace(warm, plan=None, state=stand, potential_shift=0.0)
        else:
            warm = None
        targets = clusters.merged(problem)
        ascent = self.mirror._init(targets, warm, criteria)
        return CoarseState(clusters, ascent, 0 * problem.scale, _check_after(0), targets.storage)

    def _step(self, problem: Problem, state: CoarseState) -> CoarseState:
        # A split ruffles the plan, so it comes just after a check, with time to settle.
        is_review = state.steps == state.next_review
        if is_review:
            following = _check_after(_STEPS_GROWTH_A_REVIEW * state.steps)
            state = replace(self._reclustered(problem, state), next_review=following)
        if is_review or (state.steps + 1) % _STEPS_A_SUPPORT == 0:
            _, n, m = problem.shape
            gradient, b = state.ascent.iterate.exponent.gradient, state.clusters.weights
            most = min(_STORED_PAIRS_A_POINT * (n + m), n * m / 2)
            sparse = problem.storage.streamed().around(
                state.plan, gradient, b, self.support_dtype, most
            )
            state = replace(state, storage=sparse)
        ascent = self.mirror._step(state.targets(problem), state.ascent)
        return replace(state, ascent=ascent, steps=state.steps + 1)

    def _reclustered(self, problem: Problem, state: CoarseState) -> CoarseState:
        """Split the clusters that are too blurred, and move the ascent onto the new ones."""
        ascent, exponent = state.ascent, state.ascent.iterate.exponent
        row = resolution.row_factors(state.targets(problem), exponent)
        limit = self._blur_limit(problem, state)
        clusters, column, blur = resolution.resolved(problem, state.clusters, exponent, row, limit)
        state = replace(state, merging_cost=blur / exponent.weight.clamp(min=1e-100))
        if clusters is state.clusters:
            return state

        def inherited(values: PerTarget) -> PerTarget:
            return clusters.average(problem, state.clusters.at_members(values))

        targets = clusters.merged(problem)
        exponent = exponent.with_column(column)
        projection = project(targets, exponent, self.mirror._sweeps(targets))
        ascent = accelerated.prolongate(ascent, exponent, projection, inherited)
        return replace(state, clusters=clusters, ascent=ascent, storage=targets.storage)

    def _blur_limit(self, problem: Problem, state: CoarseState) -> PerProblem:
        """Blur costs its size times the temperature, which falls to 0 or else to ``reg``."""
        weight = state.ascent.iterate.exponent.weight
        if not problem.reg:
            return torch.full_like(weight, _MOST_BLUR)
        value = evaluate(state.targets(problem), state.plan).value
        affordable = _BLUR_SHARE_OF_TOLERANCE * self.criteria.wanted(problem, value) * weight
        return (_MOST_BLUR * (1 - problem.reg * weight)).maximum(affordable).clamp(max=_MOST_BLUR)

    def _estimate(self, problem: Problem, state: CoarseState) -> tuple[PerProblem, PerProblem]:
        targets = state.targets(problem)
        certificate = certify(targets, accelerated.candidates(targets, state.ascent))
        # A flat bound is the same however the targets are merged.
        is_sloped = certificate.dual.tangent.gradient.flatten(1).any(1)
        return certificate.primal.value, certificate.gap + state.merging_cost * is_sloped

    def _candidates(self, problem: Problem, state: CoarseState) -> Candidates:
        targets, plan = state.targets(problem), state.plan.columns(state.clusters.label)
        dual = best_dual(targets, accelerated.candidates(targets, state.ascent).dual_points)
        costs = problem.reduced_costs(dual.tangent.gradient, row=dual.row)
        point = DualPoint(dual.tangent, costs.column_minima(problem.a, problem.reg))
        return Candidates([problem.storage.stored(plan) or plan], [point])

    def _warm_state(self, problem: Problem, state: CoarseState) -> ClusteredWarmState:
        clusters, exponent = state.clusters, state.ascent.iterate.exponent
        stand = _carried(accelerated.warm_state(state.ascent), clusters.at_members)
        # Within a cluster the potential follows the plan's gradients, around the cluster's own.
        row = resolution.row_factors(state.targets(problem), exponent)
        fitted = exponent.with_column(resolution.column_factors(problem, exponent, row)).potential
        detail = fitted - clusters.at_members(clusters.average(problem, fitted))
        stand = replace(stand, potential=stand.potential + detail)
        return ClusteredWarmState(**vars(stand), label=clusters.label)


def _carried(stand: WarmState, carry: Callable[[PerTarget], PerTarget]) -> WarmState:
    moved = carry(stand.potential), stand.temperature, stand.length, carry(stand.potential_step)
    return WarmState(stand.gradient, *moved, stand.age)
