"""Coarse to fine: mirror ascent on groups of targets, which split as the plan sharpens."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchwot._certify.certificate import best_dual, certify, evaluate
from torchwot._certify.stopping import Goal
from torchwot._pairs.plans import DensePlan, Plan, StreamedPlan
from torchwot._pairs.tiles import Tiles
from torchwot._problem.problem import Problem
from torchwot._runtime.memory import memory_limit
from torchwot.solvers._first_order import accelerated
from torchwot.solvers._first_order.accelerated import AcceleratedState
from torchwot.solvers._first_order.mirror import MirrorAscent
from torchwot.solvers._first_order.sinkhorn import project
from torchwot.solvers._multiscale import resolution
from torchwot.solvers._multiscale.clusters import Groups
from torchwot.solvers._solver import Footing, Method, Prices, WarmStart

_FEWEST_DENSE_PAIRS = 2**22
_MOST_BLUR = 0.2
_BLUR_SHARE_OF_GOAL = 0.25
_STEPS_GROWTH_A_REVIEW = 1.2
_STEPS_A_TILING = 16  # a pair outside the tiles can grow unchecked for this long
_STORED_PAIRS_A_POINT = 400


@dataclass(frozen=True, eq=False)
class CoarseState:
    groups: Groups
    ascent: AcceleratedState
    merging_cost: Tensor  # how much merging targets raised the bound, at the last review
    next_review: int
    steps: int = 0
    tiles: Tiles | None = None

    def targets(self, problem: Problem) -> Problem:
        return replace(self.groups.merged(problem), tiles=self.tiles)

    @property
    def plan(self) -> StreamedPlan:
        assert isinstance(self.ascent.plan, StreamedPlan)
        return self.ascent.plan


def fastest_form(mirror: MirrorAscent, problem: Problem, goal: Goal) -> Method[Any]:
    """``mirror``, run from coarse to fine where that is faster. The printed form never is."""
    is_adaptive = mirror.step is None and mirror.accelerate
    is_barycentric = problem.features is not None and problem.pair_cost is None
    if is_adaptive and is_barycentric and _is_crowded(problem):
        return CoarseToFine(mirror, goal, problem.work_dtype)
    return mirror


def _is_crowded(problem: Problem) -> bool:
    """Whether groups will be far fewer than targets. Each moment calls for 8 times as many."""
    _, n, m = problem.shape
    is_large = problem.streaming or n * m >= _FEWEST_DENSE_PAIRS
    return is_large and m >= 16 * 8 ** max(2, problem.moment_count)


@dataclass(frozen=True)
class CoarseToFine(Method[CoarseState]):
    """``mirror`` on the groups. Plans and prices are certified on the targets themselves.

    Unlike the other methods, it reads from the device between checks, to size groups and tiles.
    """

    mirror: MirrorAscent
    goal: Goal
    storage: torch.dtype

    _max_iter = MirrorAscent._max_iter
    _patience = MirrorAscent._patience
    _stalls_only_on_precision = True
    _first_certificate_by = 250

    def _prepared(self, problem: Problem) -> Problem:
        # The terms of a cold plan's exponent reach millions, and cancel.
        return problem.in_float64()

    def _steps_between_checks(self, problem: Problem, done: int) -> int:
        return min(max(10, done // 8), 200)

    def _check_after(self, problem: Problem, steps: float) -> int:
        done = 0
        while done <= steps:
            done += self._steps_between_checks(problem, done)
        return done

    def _start(self, problem: Problem, warm: WarmStart | None) -> CoarseState:
        # Other groups would ruffle a cold plan too much, so a warm start must bring its own.
        label = torch.zeros_like(problem.b, dtype=torch.int64)
        if warm is not None:
            fits = resolution.are_compact(problem, warm.footing.group)
            warm = replace(warm, gap=warm.gap.where(fits, torch.inf))
            label = warm.footing.group * accelerated.is_usable(problem, warm).unsqueeze(1)
        groups = resolution.opening_groups(problem, label)
        if warm is not None and label.any():
            footing = _carried(warm.footing, lambda values: groups.average(problem, values))
            footing = replace(footing, group=torch.zeros_like(groups.twin))
            warm = replace(warm, plan=None, footing=footing)
        else:
            warm = None
        ascent = self.mirror._start(groups.merged(problem), warm)
        first_review = self._check_after(problem, 0)
        return CoarseState(groups, ascent, torch.zeros_like(problem.scale), first_review)

    def _step(self, problem: Problem, state: CoarseState) -> CoarseState:
        # A split ruffles the plan, so it comes just after a check, with time to settle.
        is_review = state.steps == state.next_review
        if is_review:
            following = self._check_after(problem, _STEPS_GROWTH_A_REVIEW * state.steps)
            state = replace(self._regrouped(problem, state), next_review=following)
        if is_review or (state.steps + 1) % _STEPS_A_TILING == 0:
            state = replace(state, tiles=self._storable_tiles(problem, state))
        ascent = self.mirror._step(state.targets(problem), state.ascent)
        return replace(state, ascent=ascent, steps=state.steps + 1)

    def _regrouped(self, problem: Problem, state: CoarseState) -> CoarseState:
        """Split the groups that are too blurred, and move the ascent onto the new ones."""
        ascent, exponent = state.ascent, state.ascent.iterate.exponent
        row = resolution.row_factors(state.targets(problem), exponent)
        limit = self._blur_limit(problem, state)
        groups, column, blur = resolution.resolved(problem, state.groups, exponent, row, limit)
        state = replace(state, merging_cost=blur / exponent.weight.clamp(min=1e-100))
        if groups is state.groups:
            return state

        def inherited(values: Tensor) -> Tensor:
            return groups.average(problem, state.groups.at_members(values))

        targets = groups.merged(problem)
        exponent = exponent.with_column(column)
        projection = project(targets, exponent, self.mirror._sweeps(targets))
        ascent = accelerated.transplanted(ascent, exponent, projection, inherited)
        return replace(state, groups=groups, ascent=ascent, tiles=None)

    def _blur_limit(self, problem: Problem, state: CoarseState) -> Tensor:
        """Blur costs its size times the temperature, which falls to 0 or else to ``reg``."""
        weight = state.ascent.iterate.exponent.weight
        if not problem.reg:
            return torch.full_like(weight, _MOST_BLUR)
        value = evaluate(state.targets(problem), state.plan).value
        affordable = _BLUR_SHARE_OF_GOAL * self.goal.wanted(problem, value) * weight
        return (_MOST_BLUR * (1 - problem.reg * weight)).maximum(affordable).clamp(max=_MOST_BLUR)

    def _storable_tiles(self, problem: Problem, state: CoarseState) -> Tiles | None:
        """Tiles for the latest plan, unless storing them would break the promise on memory."""
        slope = state.ascent.iterate.exponent.slope
        tiles = Tiles.covering(state.plan, slope, state.groups.weights, self.storage)
        size, n, m = problem.shape
        # A tile is formed in float64 before it is stored.
        affordable = memory_limit(problem.a.device) / (size * (8 + self.storage.itemsize))
        most = min(_STORED_PAIRS_A_POINT * (n + m), n * m / 2, affordable)
        return tiles if tiles.area <= most else None

    def _estimate(self, problem: Problem, state: CoarseState) -> tuple[Tensor, Tensor]:
        targets, ascent = state.targets(problem), state.ascent
        certificate = certify(
            targets, self.mirror._plans(targets, ascent), self.mirror._prices(targets, ascent)
        )
        # A flat bound is the same however the targets are merged.
        is_sloped = certificate.dual.tangent.slope.flatten(1).any(1)
        return certificate.primal.value, certificate.gap + state.merging_cost * is_sloped

    def _plans(self, problem: Problem, state: CoarseState) -> list[Plan]:
        (rounded,) = self.mirror._plans(state.targets(problem), state.ascent)
        assert isinstance(rounded, StreamedPlan)
        plan = rounded.part(columns=state.groups.label)
        return [plan if problem.streaming else DensePlan(plan.block())]

    def _prices(self, problem: Problem, state: CoarseState) -> list[Prices]:
        targets = state.targets(problem)
        dual = best_dual(targets, self.mirror._prices(targets, state.ascent))
        costs = problem.reduced_costs(dual.tangent.slope, row=dual.row)
        return [Prices(dual.tangent, costs.column_minima(problem.a, problem.reg))]

    def _footing(self, problem: Problem, state: CoarseState) -> Footing:
        groups, exponent = state.groups, state.ascent.iterate.exponent
        footing = _carried(accelerated.footing(state.ascent), groups.at_members)
        # Within a group the potential follows the plan's slopes, around the group's own.
        row = resolution.row_factors(state.targets(problem), exponent)
        fitted = exponent.with_column(resolution.column_factors(problem, exponent, row)).potential
        detail = fitted - groups.at_members(groups.average(problem, fitted))
        return replace(footing, potential=footing.potential + detail, group=groups.label)


def _carried(footing: Footing, carry: Callable[[Tensor], Tensor]) -> Footing:
    return replace(footing, potential=carry(footing.potential), drift=carry(footing.drift))
