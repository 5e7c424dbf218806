"""Accelerated mirror steps that choose their own length.

The gradient is taken between the latest plan and the average of all plans, as in Nesterov's
method, which permits steps that grow with the iteration count. The column potential has momentum
too, since a few Sinkhorn sweeps can correct a good guess but cannot find it from scratch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._certify.rounding import roundings
from torchwot._pairs.plans import DensePlan, Plan
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import blend, choose, dot
from torchwot.solvers._first_order import step_length
from torchwot.solvers._first_order.sinkhorn import Exponent, Projection
from torchwot.solvers._solver import Footing, Prices, WarmStart

_PLAN_FRICTION = 4.0  # Nesterov's is 2; more of it lets the latest plan settle too
_POTENTIAL_FRICTION = 3.0
_KINK_ALLOWANCE = 0.1
_SHARE_OF_MEAN = 0.2


@dataclass(frozen=True, eq=False)
class Iterate:
    """The latest accepted plan, by its factors."""

    exponent: Exponent
    drift: Tensor  # the last change of its potential
    column: Tensor  # the column factor, the column sums over b, and the moments
    demand: Tensor
    moments: Tensor
    age: Tensor  # accepted steps


@dataclass(frozen=True, eq=False)
class AcceleratedState:
    iterate: Iterate
    length: Tensor  # of a plain mirror step: about 1 / curvature
    mean_moments: Tensor
    prices: Prices  # of the latest step alone
    mean_prices: Prices  # over the steps of this solve, which sum to `mean_weight`
    mean_weight: Tensor
    plan: Plan | None
    mean_plan: DensePlan | None  # None if streaming: an average has no compact form


def start(
    problem: Problem, warm: WarmStart | None, length: float | None, *, projects: bool = True
) -> AcceleratedState:
    exponent, z = Exponent.of_product_plan(problem), problem.product_moments()
    never_cooled = torch.full_like(problem.scale, torch.inf)
    stand = Footing.at_rest(problem, exponent.slope, exponent.potential, never_cooled)
    if projects and problem.curve is None and problem.reg:
        stand = replace(stand, step_length=step_length.first_with_reg(problem))
    mean_plan = None
    if warm is not None:
        usable = is_usable(problem, warm, projects=projects)
        stand, z = choose(usable, warm.footing, stand), choose(usable, warm.moments, z)
        mean_plan = warm.plan if isinstance(warm.plan, DensePlan) and problem.curve else None
    weight = 1 / stand.temperature.clamp(min=problem.reg)
    exponent = exponent.tilted(weight, stand.slope, stand.potential, 0.0)
    iterate = Iterate(
        exponent, stand.drift, exponent.column, torch.ones_like(problem.b), z, stand.age
    )
    prices = Prices(problem.tangent(z), stand.potential)
    first = stand.step_length if length is None else torch.full_like(weight, length)
    return AcceleratedState(
        iterate, first, z, prices, prices, torch.zeros_like(weight), None, mean_plan
    )


def is_usable(problem: Problem, warm: WarmStart, *, projects: bool = True) -> Tensor:
    """Whether a warm start's temperature is high enough for its gap.

    A cold plan is thrown far by a small move, and mending it can take longer than starting
    afresh. It is quick if the projection is exact, or if the old slopes still prove a bound.
    """
    keeps_bound = problem.curve is None or problem.curve.outer.has_intercept
    fragility = 0.05 if problem.unnormalized or keeps_bound else 1.0
    return warm.gap * (fragility if projects else 5.0) <= warm.footing.temperature


def advance(
    problem: Problem,
    state: AcceleratedState,
    project: Callable[[Exponent], Projection],
    *,
    momentum: bool,
    caution: float | None,
) -> AcceleratedState:
    """One step. ``caution`` scales the adaptive step length; None keeps the length fixed."""
    old = state.iterate
    momentum = momentum and problem.curve is not None
    share = _PLAN_FRICTION / (old.age + _PLAN_FRICTION) if momentum else torch.ones_like(old.age)
    if momentum and problem.reg:
        # The objective is then strongly convex, and old plans may be forgotten faster.
        share = torch.maximum(share, (state.length * problem.reg).sqrt().clamp(max=1))
    step = state.length / share
    tangent = problem.tangent(blend(state.mean_moments, old.moments, share))

    inertia = (old.age / (old.age + _POTENTIAL_FRICTION)).unsqueeze(1)
    guess = torch.addcmul(old.exponent.potential, inertia, old.drift)
    exponent = old.exponent.tilted(step, tangent.slope, guess, problem.reg)
    projection = project(exponent)
    potential = projection.potential(exponent.weight)
    drift = potential - old.exponent.potential

    # The exponent averages the steps' gradients and potentials; this is the last step's share.
    newest = step / (old.exponent.weight + step)
    prices = Prices(tangent, old.exponent.potential + drift / newest.unsqueeze(1))
    moments = projection.moments
    new = Iterate(
        exponent=replace(exponent, potential=potential),
        drift=drift * (old.age > 0).unsqueeze(1),
        column=projection.column,
        demand=projection.demand,
        moments=moments,
        age=old.age + 1,
    )
    if problem.curve is None:
        # The potential's momentum is then the only one, and is damped whenever it overshoots.
        overshot = dot(problem.b, (potential - guess) * drift) < 0
        new = replace(new, age=torch.where(overshot, new.age / 2, new.age))

    length, mean_moments = state.length, blend(state.mean_moments, moments, share)
    if caution is not None:
        length = step_length.grown(problem, length, new.exponent.weight, new.demand, new.age)
    if caution is not None and problem.curve is not None:
        slope_change = problem.curve.slope(mean_moments) - tangent.slope
        stable = caution * share * _stable_length(problem, old, new, slope_change, newest)
        length, accepted = step_length.backtracked(state.length, length, stable)
        new, share, step = blend(old, new, accepted), share * accepted, step * accepted
        mean_moments = blend(state.mean_moments, mean_moments, accepted)

    mean_plan: DensePlan | None = None
    if momentum and isinstance(projection.plan, DensePlan):
        mean_plan = state.mean_plan or DensePlan(torch.ones_like(projection.plan.density))
        mean_plan = blend(mean_plan, projection.plan, share)
    mean_prices, mean_weight = state.mean_prices, state.mean_weight
    if _averages_prices(problem):
        total = mean_weight + step
        mean_prices = blend(mean_prices, prices, (step / total).nan_to_num())
        mean_weight = total / (1 + step * problem.reg)
    return AcceleratedState(
        new, length, mean_moments, prices, mean_prices, mean_weight, projection.plan, mean_plan
    )


def _stable_length(
    problem: Problem, old: Iterate, new: Iterate, slope_change: Tensor, newest: Tensor
) -> Tensor:
    """How far the plan moved, in KL, over how much the gradient changed on the way."""
    weighted_shift = (new.moments - old.moments).mul_(problem.a.unsqueeze(2)).flatten(1)
    curvature = dot(slope_change.flatten(1), weighted_shift)
    # KL(new | old) + KL(old | new), from the factors alone. It is rounded up: once the plan
    # hardly moves, the error in the demands could pass for a sharp curve.
    kernel_dtype = problem.work_dtype if problem.tiles is None else problem.tiles.dtype
    lift, growth = new.column - old.column, new.demand - old.demand
    growth.add_(lift.sign(), alpha=2 * torch.finfo(kernel_dtype).eps)
    column_part = dot(problem.b, lift * growth)
    tilt = (new.exponent.slope - old.exponent.slope).flatten(1)
    divergence = column_part - dot(tilt, weighted_shift)
    if problem.curve is not None and problem.curve.outer.is_user_code:
        # At a kink no step is short enough. As in Nesterov's universal method, allow an error
        # in proportion to the temperature.
        divergence = divergence + _KINK_ALLOWANCE * newest
    return torch.where(curvature.minimum(divergence) > 0, divergence / curvature, torch.inf)


def transplanted(
    state: AcceleratedState,
    exponent: Exponent,
    projection: Projection,
    inherited: Callable[[Tensor], Tensor],
) -> AcceleratedState:
    """The same ascent on other targets, to which ``inherited`` carries a number a target."""
    old = state.iterate
    iterate = Iterate(
        exponent,
        inherited(old.drift),
        projection.column,
        projection.demand,
        projection.moments,
        old.age,
    )
    prices, mean_prices = (
        Prices(p.tangent, exponent.potential + inherited(p.potential - old.exponent.potential))
        for p in (state.prices, state.mean_prices)
    )
    return AcceleratedState(
        iterate,
        state.length,
        state.mean_moments,
        prices,
        mean_prices,
        state.mean_weight,
        projection.plan,
        None,
    )


def footing(state: AcceleratedState) -> Footing:
    iterate, exponent = state.iterate, state.iterate.exponent
    temperature = 1 / exponent.weight.clamp(min=1e-100)
    return Footing(
        exponent.mean_slope,
        exponent.potential,
        temperature,
        state.length,
        iterate.drift,
        iterate.age,
        torch.zeros_like(iterate.drift, dtype=torch.int64),
    )


def plans(problem: Problem, state: AcceleratedState) -> list[Plan]:
    candidates = (state.plan, state.mean_plan)
    return [rounded for plan in candidates if plan for rounded in roundings(problem, plan)]


def prices(problem: Problem, state: AcceleratedState) -> list[Prices]:
    latest, exponent = state.prices, state.iterate.exponent
    if problem.curve is None:
        own = Prices(latest.tangent, exponent.potential)
        return [own] if problem.reg else [own, latest]
    touching = problem.curve.tangent_of_slope(exponent.mean_slope)
    mean = state.mean_prices if touching is None else Prices(touching, exponent.potential)
    # The mean lags and the latest overshoots, so a point between them often beats both.
    # At tight tolerances the latest wins, by far.
    between = blend(latest, mean, torch.full_like(problem.scale, _SHARE_OF_MEAN))
    touching = problem.curve.tangent_of_slope(between.tangent.slope)
    return [mean, replace(between, tangent=touching or between.tangent), latest]


def _averages_prices(problem: Problem) -> bool:
    """An average of tangents lies below h. One with the plan's own slope, if known, touches it."""
    return problem.curve is not None and not problem.curve.outer.has_intercept
