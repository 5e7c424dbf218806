"""Accelerated mirror steps that choose their own length (Tseng, 2008, Algorithm 1).

With the latest plan P, the mean plan P̄, a share θ_k = 4 / (k + 4) and a length γ,

    G = ∇f((1 − θ) P̄ + θ P),    P ← Proj(P exp(−(γ / θ) G)),    P̄ ← (1 − θ) P̄ + θ P.

The column potential has momentum too, since a few Sinkhorn sweeps can correct a good guess but
cannot find it from scratch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchwot._certify import Candidates, DualPoint
from torchwot._pairs import Plan
from torchwot._problem import Problem
from torchwot._runtime.batch import blend, choose, dot, map_tensors
from torchwot._runtime.shapes import Moments, PerProblem, PerTarget
from torchwot.solvers._first_order import step_length
from torchwot.solvers._first_order.sinkhorn import Exponent, Projection
from torchwot.solvers._solver import WarmStart

_PLAN_FRICTION = 4.0  # Nesterov's is 2; more of it lets the latest plan settle too
_POTENTIAL_FRICTION = 3.0  # less follows a moving potential better, and overshoots more
_KINK_ALLOWANCE = 0.1  # more crosses a kink sooner, and is less stable on a smooth cost
_SHARE_OF_MEAN = 0.2  # in a dual point; the mean lags, and the latest overshoots


@dataclass(frozen=True, eq=False)
class Iterate:
    """The latest accepted plan, by its factors."""

    exponent: Exponent
    potential_step: PerTarget  # the last change of its potential
    column: PerTarget  # as in `Projection`
    column_ratio: PerTarget
    moments: Moments
    age: PerProblem  # accepted steps


@dataclass(frozen=True, eq=False)
class AcceleratedState:
    iterate: Iterate
    length: PerProblem  # of a plain mirror step: about 1 / curvature
    mean_moments: Moments
    dual: DualPoint  # of the latest step alone
    mean_dual: DualPoint  # over the steps of this solve, which sum to `mean_weight`
    mean_weight: PerProblem
    plan: Plan | None
    mean_plan: Plan | None  # if the storage can hold one


@dataclass(frozen=True, eq=False)
class WarmState:
    """Where the steps stood: at the plan ``exp((potential − G) / temperature)``."""

    gradient: Moments
    potential: PerTarget
    temperature: PerProblem
    length: PerProblem
    potential_step: PerTarget
    age: PerProblem

    @staticmethod
    def at_rest(
        problem: Problem, gradient: Moments, potential: PerTarget, temperature: PerProblem
    ) -> "WarmState":
        still = torch.zeros_like(potential)
        return WarmState(gradient, potential, temperature, 1 / problem.scale, still, still[:, 0])


def start(
    problem: Problem, warm: WarmStart | None, length: float | None, *, projects: bool = True
) -> AcceleratedState:
    z, never_cooled = problem.product_moments(), torch.full_like(problem.scale, torch.inf)
    stand = WarmState.at_rest(problem, torch.zeros_like(z), problem.opening_potential, never_cooled)
    if projects and problem.convex.is_linear and problem.reg:
        stand = replace(stand, length=step_length.first_with_reg(problem))
    mean_plan = None
    if warm is not None:
        usable = is_usable(problem, warm, projects=projects)
        stand, z = choose(~usable, stand, resumed(problem, warm)), choose(usable, warm.moments, z)
        mean_plan = None if problem.convex.is_linear else warm.plan
    weight = 1 / stand.temperature.clamp(min=problem.reg)
    exponent = Exponent(weight.view(-1, 1, 1) * stand.gradient, weight, stand.potential)
    ratio = torch.ones_like(problem.b)
    iterate = Iterate(exponent, stand.potential_step, exponent.column, ratio, z, stand.age)
    dual = DualPoint(problem.convex.tangent(z), stand.potential)
    first = stand.length if length is None else torch.full_like(weight, length)
    return AcceleratedState(iterate, first, z, dual, dual, 0 * weight, None, mean_plan)


def resumed(problem: Problem, warm: WarmStart) -> WarmState:
    """Where these steps stood in the earlier solve, or else a place near its dual point."""
    if not isinstance(warm.state, WarmState):
        gradient, temperature = warm.dual.tangent.gradient, warm.gap + problem.reg
        return WarmState.at_rest(problem, gradient, warm.dual.potential, temperature)
    return replace(warm.state, potential=warm.state.potential + warm.potential_shift)


def is_usable(problem: Problem, warm: WarmStart, *, projects: bool = True) -> PerProblem:
    """Whether a warm start's temperature is high enough for its gap.

    A cold plan is thrown far by a small move, and mending it can take longer than starting
    afresh. It is quick if the projection is exact, or if the old gradients still prove a bound.
    """
    fragility = 0.05 if problem.unnormalized or problem.convex.has_conjugate else 1.0
    return warm.gap * (fragility if projects else 5.0) <= resumed(problem, warm).temperature


def advance(
    problem: Problem,
    state: AcceleratedState,
    project: Callable[[Exponent], Projection],
    *,
    momentum: bool,
    safety_factor: float | None,
) -> AcceleratedState:
    """One step. ``safety_factor`` scales the adaptive step length; None keeps the length fixed."""
    old = state.iterate
    momentum = momentum and not problem.convex.is_linear
    share = _PLAN_FRICTION / (old.age + _PLAN_FRICTION) if momentum else torch.ones_like(old.age)
    if momentum and problem.reg:
        # The objective is then strongly convex, and old plans may be forgotten faster.
        share = torch.maximum(share, (state.length * problem.reg).sqrt().clamp(max=1))
    step = state.length / share
    tangent = problem.convex.tangent(blend(state.mean_moments, old.moments, share))

    inertia = (old.age / (old.age + _POTENTIAL_FRICTION)).unsqueeze(1)
    guess = torch.addcmul(old.exponent.potential, inertia, old.potential_step)
    exponent = old.exponent.tilted(step, tangent.gradient, guess, problem.reg)
    projection = project(exponent)
    potential = projection.potential(exponent.weight)
    potential_step = potential - old.exponent.potential

    # The exponent averages the steps' gradients and potentials; this is the last step's share.
    newest = step / (old.exponent.weight + step)
    dual = DualPoint(tangent, old.exponent.potential + potential_step / newest.unsqueeze(1))
    moments = projection.moments
    new = Iterate(
        exponent=replace(exponent, potential=potential),
        potential_step=potential_step * (old.age > 0).unsqueeze(1),
        column=projection.column,
        column_ratio=projection.column_ratio,
        moments=moments,
        age=old.age + 1,
    )
    if problem.convex.is_linear:
        # The potential's momentum is then the only one, and is damped whenever it overshoots.
        overshot = dot(problem.b, (potential - guess) * potential_step) < 0
        new = replace(new, age=torch.where(overshot, new.age / 2, new.age))

    length, mean_moments = state.length, blend(state.mean_moments, moments, share)
    if safety_factor is not None:
        length = step_length.grown(problem, length, new.exponent.weight, new.column_ratio, new.age)
    if safety_factor is not None and not problem.convex.is_linear:
        gradient_change = problem.convex.gradient(mean_moments) - tangent.gradient
        stable = safety_factor * share * _stable_length(problem, old, new, gradient_change, newest)
        length, accepted = step_length.backtracked(state.length, length, stable)
        new, share, step = blend(old, new, accepted), share * accepted, step * accepted
        mean_moments = blend(state.mean_moments, mean_moments, accepted)

    mean_plan = problem.storage.stored(projection.plan) if momentum else None
    if mean_plan is not None:
        earlier = state.mean_plan or map_tensors(torch.ones_like, mean_plan)
        mean_plan = blend(earlier, mean_plan, share)
    mean_dual, mean_weight = state.mean_dual, state.mean_weight
    if not problem.convex.has_conjugate:
        # An average of tangents lies below h. The conjugate, if known, gives a better one.
        total = mean_weight + step
        mean_dual = blend(mean_dual, dual, (step / total).nan_to_num())
        mean_weight = total / (1 + step * problem.reg)
    return AcceleratedState(
        new, length, mean_moments, dual, mean_dual, mean_weight, projection.plan, mean_plan
    )


def _stable_length(
    problem: Problem, old: Iterate, new: Iterate, gradient_change: Moments, newest: PerProblem
) -> PerProblem:
    """How far the plan moved, in KL, over how much the gradient changed on the way."""
    weighted_shift = (new.moments - old.moments).mul_(problem.a.unsqueeze(2)).flatten(1)
    curvature = dot(gradient_change.flatten(1), weighted_shift)
    # KL(new | old) + KL(old | new), from the factors alone. It is rounded up: once the plan
    # hardly moves, the error in the column ratios could pass for a sharp curve.
    lift, growth = new.column - old.column, new.column_ratio - old.column_ratio
    growth.add_(lift.sign(), alpha=2 * problem.storage.resolution)
    column_part = dot(problem.b, lift * growth)
    tilt = (new.exponent.gradient - old.exponent.gradient).flatten(1)
    divergence = column_part - dot(tilt, weighted_shift)
    if problem.convex.is_user_code:
        # At a kink no step is short enough. As in Nesterov's universal method, allow an error
        # in proportion to the temperature.
        divergence = divergence + _KINK_ALLOWANCE * newest
    return torch.where(curvature.minimum(divergence) > 0, divergence / curvature, torch.inf)


def prolongate(
    state: AcceleratedState,
    exponent: Exponent,
    projection: Projection,
    inherited: Callable[[PerTarget], PerTarget],
) -> AcceleratedState:
    """The same ascent on other targets, to which ``inherited`` carries a number a target."""
    old = state.iterate
    fitted = projection.column, projection.column_ratio, projection.moments
    iterate = Iterate(exponent, inherited(old.potential_step), *fitted, old.age)
    dual, mean_dual = (
        DualPoint(p.tangent, exponent.potential + inherited(p.potential - old.exponent.potential))
        for p in (state.dual, state.mean_dual)
    )
    return replace(state, iterate=iterate, dual=dual, mean_dual=mean_dual, plan=projection.plan)


def warm_state(state: AcceleratedState) -> WarmState:
    iterate, exponent = state.iterate, state.iterate.exponent
    stand = exponent.mean_gradient, exponent.potential, 1 / exponent.weight.clamp(min=1e-100)
    return WarmState(*stand, state.length, iterate.potential_step, iterate.age)


def candidates(problem: Problem, state: AcceleratedState) -> Candidates:
    plans = [plan for plan in (state.plan, state.mean_plan) if plan]
    convex, latest, exponent = problem.convex, state.dual, state.iterate.exponent
    mean = state.mean_dual
    if convex.has_conjugate:
        mean = DualPoint(convex.tangent_with_gradient(exponent.mean_gradient), exponent.potential)
    if convex.is_linear:
        return Candidates(plans, [mean] if problem.reg else [mean, latest])
    # A point between the two often beats both. At tight tolerances the latest wins, by far.
    between = blend(latest, mean, torch.full_like(problem.scale, _SHARE_OF_MEAN))
    if convex.has_conjugate:
        between = replace(between, tangent=convex.tangent_with_gradient(between.tangent.gradient))
    return Candidates(plans, [mean, between, latest])
