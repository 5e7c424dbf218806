"""Points near the central path ``π_ij S_ij = μ w_ij``, for the barrier's weights w."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from torchwot._certify import StoppingCriteria
from torchwot._linalg.dense import RowBlocks
from torchwot._linalg.system import LIMITS, RIDGE
from torchwot._pairs import Dense, sum_over_pairs
from torchwot._problem import NormTerm, Problem
from torchwot._problem.curvature import curvature_at
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget, Tall
from torchwot.solvers._interior.cones import Cones
from torchwot.solvers._solver import WarmStart

# The slack, over the scale, that counts as much as a density of 1. A warm start with a larger one
# trusts the old plan more, and the old potentials less.
_SLACK_UNIT = 0.03
_WOTUK_SLACK_UNIT = 1.0
_COLD_SLACK = 2.0  # over the scale; more centres the start better, at a higher μ
_LIGHT = 0.1  # of the heaviest weight; higher starts ordinary uneven weights further from the plan
_MOST_STRENGTH = 30.0  # of a light point's barrier; more holds it back until μ is very small
_POWER_OF_A_CONE = 0.1  # at which its strength goes on growing; at 0 light rows block the steps
_ORDERS_OF_LIGHT_COLUMNS = 2  # of the weights; with fewer, `reweighted` saves no step
_LEAST_MU = 1e-20  # over the scale; steps below it gain no digit, and end in overflow
_PROXIMAL_WEIGHT = 1e-8  # more keeps the system solvable longer, and slows the last steps
_KINKED_PROXIMAL_WEIGHT = 1e-5  # a row at its kink is as stiff as a martingale's
_CONSTRAINED_PROXIMAL_WEIGHT = 1e-4  # a martingale often has no interior, and large multipliers

PrimalDual = Annotated[Tensor, "B 2 n m"]  # for π and for S, so that one operation serves both


@dataclass(frozen=True, eq=False)
class ConstantCurvature:
    """What a step need not ask of a quadratic h, whose gradient is ``slope + z hessian``."""

    slope: Moments
    hessian: Annotated[Tensor, "B d d"]  # all rows share it
    rows: RowBlocks


@dataclass(frozen=True, eq=False)
class InteriorState:
    point: PrimalDual  # π > 0, and S > 0, which is the reduced cost at the solution
    mu: PerProblem  # the mean of π S
    multipliers: Tall  # u and λ. They move with S, so λ is not quite the gradient at π
    column: PerTarget  # v
    moments: Moments
    ridge: PerProblem
    term: Any  # what h keeps: its `ConstantCurvature`, each row's damping, or a norm's `Cones`
    # These stay as they start, unless `reweighted` changes them.
    barrier_weights: PerPair  # w, whose mean is 1
    proximal: PerPair  # ρ
    least_mu: PerProblem
    ones: Annotated[Tensor, "B 1 1 m"]  # a CPU vectorises over a row, and not over a scalar
    is_warm: bool = False
    criteria: StoppingCriteria | None = None  # if the problems may stop by themselves


def cold_start(problem: Problem) -> InteriorState:
    """The product plan, with potentials low enough to leave every pair some slack."""
    convex, z, cones = problem.convex, problem.product_moments(), None
    gradient, column = convex.tangent(z).gradient, problem.initial_potential
    if isinstance(convex, NormTerm):
        weights = _barrier_weights(problem.a, _POWER_OF_A_CONE)
        cones = Cones.around(z - convex.required, convex.p, problem.scale, weights)
        gradient, column = cones.gradient, torch.zeros_like(column)
    row, column = _feasible_potentials(problem, gradient, column)
    slack = problem.reduced_costs(gradient, row, column).rows().clamp_(min=0)
    margin = _COLD_SLACK * (problem.scale + problem.reg).unsqueeze(1)
    row_margin, column_margin = (margin * side for side in _side_weights(problem))
    margins = row_margin.unsqueeze(2) + column_margin.unsqueeze(1)
    slack += margins
    density = _lightness(problem)
    if convex.is_constraint or problem.linear.avoided is not None:
        # Few plans may be feasible, and steps reach one far more surely from above all of them.
        a, b = problem.a.unsqueeze(2), problem.b.unsqueeze(1)
        density = torch.maximum(a, b).reciprocal().where(a * b > 0, 1.0)
    if problem.linear.avoided is not None:
        density = torch.where(problem.linear.avoided, margins / slack, density)
    state = _state(problem, density, slack, row - row_margin, column - column_margin, gradient)
    return state if cones is None else replace(state, term=cones)


def warm_start(problem: Problem, warm: WarmStart, density: PerPair) -> InteriorState:
    """The point of the path nearest to an approximate solution, at a μ to suit its gap."""
    gradient = warm.dual.tangent.gradient
    row, column = _feasible_potentials(problem, gradient, warm.dual.potential)
    slack = problem.reduced_costs(gradient, row, column).rows()
    # With a varying Hessian, μ waits for the potentials anyway, and may start lower.
    mu = (warm.gap * (1.0 if problem.convex.is_quadratic else 0.1)).clamp(
        1e-14 * problem.scale, problem.scale
    )
    product = per_problem(mu, slack) * _pair_weights(problem)
    if problem.reg:
        # The barrier holds up the pairs that the entropy alone would leave all but empty.
        density = density.maximum(product / (slack.clamp(min=0) + problem.reg))
        slack = (slack + problem.reg * density.log()).clamp(min=0)
    # Keep π − S / unit as it is, so that whichever of the two is large stays put.
    share = _SLACK_UNIT if problem.rows.is_exact else _WOTUK_SLACK_UNIT
    unit = per_problem(share * problem.scale + problem.reg, slack)
    half_difference = (density - slack / unit) / 2
    larger = half_difference.abs() + torch.hypot(half_difference, (product / unit).sqrt())
    density = torch.where(half_difference > 0, larger, product / unit / larger)
    return _state(problem, density, product / density, row, column, gradient)


def reweighted(problem: Problem, state: InteriorState) -> InteriorState:
    """A light column that is soft may come to hold any multiple of its weight, and counts as that.

    Or else its barrier would be too weak to centre its pairs, and the proximal term hold them back.
    """
    if not problem.columns.is_soft or problem.weight_orders < _ORDERS_OF_LIGHT_COLUMNS:
        return state
    growth = Dense(state.point[:, 0]).column_sums(problem.a).clamp_(min=1).unsqueeze(1)
    weights, proximal = _pair_weights(problem, growth), _proximal_weights(problem, growth)
    return replace(state, barrier_weights=weights, proximal=proximal)


def _state(
    problem: Problem,
    density: PerPair,
    slack: PerPair,
    row: PerSource,
    column: PerTarget,
    gradient: Moments,
) -> InteriorState:
    z = problem.moments(Dense(density))
    return InteriorState(
        point=torch.stack([density, slack], 1),
        mu=sum_over_pairs(problem.a, density * slack, problem.b),
        multipliers=torch.cat([row.unsqueeze(2), gradient], 2),
        column=column,
        moments=z,
        ridge=torch.full_like(problem.scale, RIDGE),
        barrier_weights=_pair_weights(problem),
        proximal=_proximal_weights(problem),
        least_mu=_LEAST_MU * problem.scale,
        ones=torch.ones_like(column)[:, None, None],
        term=_constant_curvature(problem, z)
        if problem.convex.is_quadratic
        else torch.zeros_like(row),
    )


def _constant_curvature(problem: Problem, z: Moments) -> ConstantCurvature:
    slope, hessian = problem.convex.gradient(torch.zeros_like(z)), problem.convex.hessian(z)
    rows = RowBlocks.of(problem.marginals, curvature_at(problem, z))
    return ConstantCurvature(slope, hessian.squeeze(1), rows)


def _feasible_potentials(
    problem: Problem, gradient: Moments, column: PerTarget
) -> tuple[PerSource, PerTarget]:
    """The given one stays, if the rows' potential can make up for it."""
    if not problem.rows.is_exact:
        return torch.zeros_like(problem.a), problem.column_potential(gradient, None)
    column = problem.levelled(column) if problem.columns.is_soft else column
    return problem.row_potential(gradient, column), column


def _proximal_weights(problem: Problem, growth: Tensor | float = 1.0) -> PerPair:
    """Without a proximal term D grows until rounding errors drown the step."""
    weight = problem.fine_share(_PROXIMAL_WEIGHT).unsqueeze(1)
    if problem.convex.has_kinks or problem.convex.is_constraint:  # far clusters make them stiffer
        share = (
            _KINKED_PROXIMAL_WEIGHT if problem.convex.has_kinks else _CONSTRAINED_PROXIMAL_WEIGHT
        )
        weight = share * problem.scale.unsqueeze(1)
    # It charges dπ by its effect on the sums of its column and of its row, where those bind.
    in_column = weight * problem.a.clamp(min=LIMITS[torch.float64].least_weight)
    in_row = problem.rows.binding(weight * problem.b)
    return in_column.unsqueeze(2) / growth + in_row.unsqueeze(1)


def _pair_weights(problem: Problem, growth: Tensor | float = 1.0) -> PerPair:
    row, column = _side_weights(problem)
    weights = (row.unsqueeze(2) + column.unsqueeze(1)).mul_(growth)
    if not problem.convex.is_constraint:  # that starts above every plan, and may have no interior
        weights *= _lightness(problem)
    return weights.div_(per_problem(sum_over_pairs(problem.a, weights, problem.b), weights))


def _lightness(problem: Problem) -> PerPair:
    """1, or for two light points a density that is in proportion to the most they could have.

    That is ``1 / max(a_i, b_j)``. A step can cut a density by any factor, but hardly triples one,
    so from the product plan each order of magnitude among the weights would cost several steps.
    """
    a, b = (
        (_LIGHT * weights.amax(1, keepdim=True) / weights).where(weights > 0, 1.0).clamp_(min=1)
        for weights in (problem.a, problem.b)
    )
    return torch.minimum(a.unsqueeze(2), b.unsqueeze(1))


def _side_weights(problem: Problem) -> tuple[PerSource, PerTarget]:
    """The sides that bind share the barrier."""
    if problem.rows.is_exact:
        return _barrier_weights(problem.a) / 2, _barrier_weights(problem.b) / 2
    return torch.zeros_like(problem.a), _barrier_weights(problem.b)


def _barrier_weights(weights: Tensor, further_power: float = 0.0) -> Tensor:
    """Light points get a stronger barrier. They are tossed about, and would cut steps short."""
    heaviest = weights.amax(1, keepdim=True)
    ratio = torch.where(weights > 0, heaviest / weights, 1.0)
    strength = ratio.sqrt().clamp(max=_MOST_STRENGTH) * ratio**further_power
    return strength / dot(weights, strength).unsqueeze(1)
