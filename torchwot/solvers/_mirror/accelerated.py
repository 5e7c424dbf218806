"""Accelerated mirror steps that choose their own length (Tseng, 2008, Algorithm 1).

With the latest plan P, the mean plan P̄, a share θ_k = c / (k + c) and a length γ,

    G = ∇f((1 − θ) P̄ + θ P),    P ← Proj(P exp(−(γ / θ) G)),    P̄ ← (1 − θ) P̄ + θ P.

The column potential has momentum too, since a few Sinkhorn sweeps can correct a good guess but
cannot find it from scratch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchwot._certify import Candidates, DualPoint
from torchwot._pairs import Plan
from torchwot._problem import Problem, QuadraticTerm
from torchwot._runtime.batch import blend, choose, dot, map_tensors
from torchwot._runtime.shapes import Moments, PerProblem, PerTarget
from torchwot.solvers._mirror import step_length
from torchwot.solvers._mirror.sinkhorn import Columns, Exponent, Projection
from torchwot.solvers._solver import WarmStart

FRICTION = 3.5  # Nesterov's is 2; more of it lets the latest plan settle too
POTENTIAL_FRICTION = 3.15  # less overshoots, and more lags: 4 takes twice the steps
_KINK_ALLOWANCE = 0.06  # more crosses a kink sooner, and is less stable on a smooth cost
SHARE_OF_MEAN = 0.2  # in a dual point; the mean lags, and the latest overshoots


@dataclass(frozen=True, eq=False)
class Iterate:
    """The latest accepted plan, by its factors."""

    exponent: Exponent
    potential_step: PerTarget  # the last change of its potential
    columns: Columns
    moments: Moments
    mean_moments: Moments
    span: PerProblem  # 1 / θ
    # In a Gram form, the queries summed as their gradients are in the exponent.
    query_sum: Moments | None


@dataclass(frozen=True, eq=False)
class Averages:
    """Over the steps of this solve, for a convex term with no conjugate to give a tangent."""

    weight: PerProblem
    dual: DualPoint
    plan: Plan | None  # if the storage can hold one; at a kink the latest plan never settles


@dataclass(frozen=True, eq=False)
class AcceleratedState:
    iterate: Iterate
    length: PerProblem  # of a plain mirror step: about 1 / curvature
    step: PerProblem  # the latest,
    query: Moments  # and where its gradient was taken
    averages: Averages | None
    projection: Projection | None
    steps: int = 0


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
    stand = WarmState.at_rest(problem, torch.zeros_like(z), problem.initial_potential, never_cooled)
    if projects and problem.convex.is_linear and problem.reg:
        stand = replace(stand, length=step_length.first_with_reg(problem))
    if warm is not None:
        usable = is_usable(problem, warm, projects=projects)
        stand, z = choose(~usable, stand, resumed(problem, warm)), choose(usable, warm.moments, z)
    convex, weight = problem.working.convex, 1 / stand.temperature.clamp(min=problem.reg)
    z, gradient = z.to(convex.dtype), (weight.view(-1, 1, 1) * stand.gradient).to(convex.dtype)
    exponent, ones = Exponent(gradient, weight, stand.potential), torch.ones_like(problem.working.b)
    columns, span = (
        Columns(exponent.column, ones, ones),
        (1 + stand.age / FRICTION).to(convex.dtype),
    )
    averages = None
    if not convex.is_quadratic:
        dual = DualPoint(convex.tangent(z), stand.potential)
        averages = Averages(0 * weight, dual, warm.plan if warm else None)
    is_gram = convex.is_quadratic and not convex.has_conjugate
    query_sum = weight.to(z.dtype).view(-1, 1, 1) * z if is_gram else None
    return AcceleratedState(
        Iterate(exponent, stand.potential_step, columns, z, z, span, query_sum),
        stand.length if length is None else torch.full_like(weight, length),
        weight,
        z,
        averages,
        None,
    )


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
    old, convex = state.iterate, problem.working.convex
    share = old.span.reciprocal()
    inertia = torch.rsub(share, 1, alpha=POTENTIAL_FRICTION / FRICTION)
    if not momentum or convex.is_linear:
        share = torch.ones_like(share)
    elif problem.reg:
        # The objective is then strongly convex, and old plans may be forgotten faster.
        share = torch.maximum(share, (state.length * problem.reg).sqrt().clamp(max=1))
    step, mixing = state.length / share, share.to(convex.dtype).view(-1, 1, 1)
    query = old.mean_moments.lerp(old.moments, mixing)
    tangent = None if state.averages is None else convex.tangent(query)
    gradient = convex.gradient(query) if tangent is None else tangent.gradient

    potential = old.exponent.potential
    guess = torch.addcmul(potential, inertia.unsqueeze(1), old.potential_step)
    exponent = old.exponent.tilted(step, gradient, guess, problem.reg)
    projection = project(exponent)
    fitted, z = projection.columns.potential(exponent.weight), projection.moments
    new = Iterate(
        Exponent(exponent.gradient, exponent.weight, fitted),
        fitted - potential,
        projection.columns,
        z,
        old.mean_moments.lerp(z, mixing),
        old.span + 1 / FRICTION,
        None if old.query_sum is None else _summed(problem, old.query_sum, step, query),
    )
    length, kept = state.length, step
    if convex.is_linear:
        # The potential's momentum is then the only one, and is damped whenever it overshoots.
        overshot = dot(problem.b, (fitted - guess) * new.potential_step) < 0
        new = replace(new, span=torch.where(overshot, (new.span + 1) / 2, new.span))
        if safety_factor is not None:
            length = step_length.for_linear_cost(problem, exponent.weight, new.columns.ratio)
    elif safety_factor is not None and (waited := step_length.review(problem, state.steps)):
        stable = _stable_length(problem, old, new, gradient).mul_(share).mul_(safety_factor)
        longer = step_length.grown(
            problem, length, exponent.weight, new.columns.ratio, new.span, waited
        )
        length, accepted = step_length.backtracked(length, longer, stable)
        new = choose(accepted, new, old)
        if not convex.is_quadratic:
            kept, share = step * accepted, share * accepted

    averages = state.averages
    if averages is not None and tangent is not None:
        dual = DualPoint(tangent, _latest_potential(problem, new, step))
        total = averages.weight + kept
        dual = blend(averages.dual, dual, (kept / total).nan_to_num())
        plan = problem.storage.stored(projection.plan) if momentum else None
        if plan is not None:
            plan = blend(averages.plan or map_tensors(torch.ones_like, plan), plan, share)
        averages = Averages(total / (1 + kept * problem.reg), dual, plan)
    return AcceleratedState(new, length, step, query, averages, projection, state.steps + 1)


def _summed(problem: Problem, total: Moments, step: PerProblem, query: Moments) -> Moments:
    step = step.to(query.dtype).view(-1, 1, 1)
    total = torch.addcmul(total, step, query)
    return total.div_(1 + step * problem.reg) if problem.reg else total


def _stable_length(problem: Problem, old: Iterate, new: Iterate, gradient: Moments) -> PerProblem:
    """How far the plan moved, in KL, over how much the gradient changed on the way."""
    convex = problem.working.convex
    shift = (new.moments - old.moments).mul_(problem.working.a.unsqueeze(2))
    curvature = (convex.gradient(new.mean_moments) - gradient).mul_(shift).sum((1, 2))
    # KL(new | old) + KL(old | new), from the factors alone. It is rounded up: once the plan
    # hardly moves, the error in the column ratios could pass for a sharp curve.
    lift, growth = new.columns.factor - old.columns.factor, new.columns.ratio - old.columns.ratio
    growth.add_(lift.sign(), alpha=2 * problem.storage.resolution)
    tilt = new.exponent.gradient - old.exponent.gradient
    if problem.linear.matrix is not None:  # the moments are then the kernel rows
        tilt.addcmul_(
            problem.linear.matrix, (new.exponent.weight - old.exponent.weight).view(-1, 1, 1)
        )
    divergence = dot(problem.b, lift * growth) - tilt.mul_(shift).sum((1, 2))
    if convex.is_user_code:
        # At a kink no step is short enough. As in Nesterov's universal method, allow an error
        # in proportion to the share θ.
        divergence = divergence + _KINK_ALLOWANCE / old.span
    return (divergence / curvature).where(curvature.minimum(divergence) > 0, torch.inf)


def _latest_potential(problem: Problem, iterate: Iterate, step: PerProblem) -> PerTarget:
    """The exponent's potential averages those of all steps. This is the last step's own."""
    weight = iterate.exponent.weight
    earlier = (weight * (1 + step * problem.reg) if problem.reg else weight) / step - 1
    return torch.addcmul(iterate.exponent.potential, earlier.unsqueeze(1), iterate.potential_step)


def warm_state(state: AcceleratedState) -> WarmState:
    iterate, exponent = state.iterate, state.iterate.exponent
    stand = exponent.mean_gradient, exponent.potential, 1 / exponent.weight.clamp(min=1e-100)
    return WarmState(*stand, state.length, iterate.potential_step, FRICTION * (iterate.span - 1))


def candidates(problem: Problem, state: AcceleratedState) -> Candidates:
    assert state.projection is not None
    convex, exponent, averages = problem.convex, state.iterate.exponent, state.averages
    plans = [state.projection.plan, *([averages.plan] if averages and averages.plan else [])]
    latest = _latest_potential(problem, state.iterate, state.step)
    if averages is not None:
        point, whole = DualPoint(convex.tangent(state.query), latest), torch.ones_like(state.step)
        return Candidates(
            plans,
            [blend(point, averages.dual, share * whole) for share in (1.0, SHARE_OF_MEAN, 0.0)],
        )
    if convex.is_linear:
        tangent, potentials = convex.tangent(state.query), [exponent.potential, latest]
        return Candidates(
            plans, [DualPoint(tangent, v) for v in potentials[: 1 if problem.reg else 2]]
        )
    mean = mean_query(problem, state)
    points = [
        DualPoint(
            convex.tangent(state.query.lerp(mean, share)), latest.lerp(exponent.potential, share)
        )
        for share in (SHARE_OF_MEAN, 0.0)
    ]
    return Candidates(plans, points)


def mean_query(problem: Problem, state: AcceleratedState) -> Moments:
    """For a quadratic term: where its gradient is the exponent's."""
    convex = problem.working.convex
    assert isinstance(convex, QuadraticTerm)
    exponent, query_sum = state.iterate.exponent, state.iterate.query_sum
    if query_sum is None:
        return convex.point_with_gradient(exponent.mean_gradient)
    return replace(exponent, gradient=query_sum).mean_gradient
