"""Points near the central path ``π_ij S_ij = μ (leverage_i + leverage_j)``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._pairs import Dense, sum_over_pairs
from torchwot._problem import Problem, Tangent
from torchwot._problem.kkt import RIDGE, curvature_root, stiffness_floor
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import Blocks, Moments, PerPair, PerProblem, PerSource, PerTarget
from torchwot.solvers._solver import WarmStart

# The slack, over the scale, that counts as much as a density of 1. A warm start with a larger one
# trusts the old plan more, and the old potentials less.
_SLACK_UNIT = 0.03
_WOTUK_SLACK_UNIT = 1.0


@dataclass(frozen=True, eq=False)
class InteriorState:
    density: PerPair  # π > 0
    slack: PerPair  # S > 0, equal to G − row − column at the solution
    complementarity: PerPair  # π S
    mu: PerProblem  # their mean
    row: PerSource
    column: PerTarget
    moments: Moments
    tangent: Tangent  # at the moments; for a constraint on them, its multipliers
    ridge: PerProblem
    # These stay as they start.
    leverage: PerPair
    stiffness_floor: PerPair
    root: Blocks | None  # of the Hessians, if those are constant


def cold_start(problem: Problem) -> InteriorState:
    """The product plan, with potentials low enough to leave every pair some slack."""
    gradient = problem.convex.tangent(problem.product_moments()).gradient
    row, column = _feasible_potentials(problem, gradient, problem.opening_potential)
    slack = problem.reduced_costs(gradient, row, column).rows().clamp_(min=0)
    margin = (problem.scale + problem.reg).unsqueeze(1)
    row_margin, column_margin = (margin * side for side in _leverages(problem))
    margins = row_margin.unsqueeze(2) + column_margin.unsqueeze(1)
    slack += margins
    density = torch.ones_like(slack)
    if problem.linear.avoided is not None:
        density = torch.where(problem.linear.avoided, margins / slack, density)
    return _state(problem, density, slack, row - row_margin, column - column_margin, gradient)


def warm_start(problem: Problem, warm: WarmStart, density: PerPair) -> InteriorState:
    """The point of the path nearest to an approximate solution, at a μ to suit its gap."""
    gradient = warm.dual.tangent.gradient
    row, column = _feasible_potentials(problem, gradient, warm.dual.potential)
    slack = problem.reduced_costs(gradient, row, column).rows()
    if problem.reg:
        slack = (slack + problem.reg * density.clamp(min=1e-300).log()).clamp(min=0)
    row_leverage, column_leverage = _leverages(problem)
    # With a varying Hessian, μ waits for the potentials anyway, and may start lower.
    mu = (warm.gap * (1.0 if problem.convex.is_quadratic else 0.1)).clamp(
        1e-14 * problem.scale, problem.scale
    )
    product = per_problem(mu, slack) * (row_leverage[:, :, None] + column_leverage[:, None])
    # Keep π − S / unit as it is, so that whichever of the two is large stays put.
    share = _WOTUK_SLACK_UNIT if problem.unnormalized else _SLACK_UNIT
    unit = per_problem(share * problem.scale + problem.reg, slack)
    half_difference = (density - slack / unit) / 2
    larger = half_difference.abs() + torch.hypot(half_difference, (product / unit).sqrt())
    density = torch.where(half_difference > 0, larger, product / unit / larger)
    return _state(problem, density, product / density, row, column, gradient)


def _state(
    problem: Problem,
    density: PerPair,
    slack: PerPair,
    row: PerSource,
    column: PerTarget,
    gradient: Moments,
) -> InteriorState:
    z, complementarity = problem.moments(Dense(density)), density * slack
    row_leverage, column_leverage = _leverages(problem)
    return InteriorState(
        density=density,
        slack=slack,
        complementarity=complementarity,
        mu=sum_over_pairs(problem.a, complementarity, problem.b),
        row=row,
        column=column,
        moments=z,
        tangent=problem.convex.tangent(z, gradient),
        ridge=torch.full_like(problem.scale, RIDGE),
        leverage=row_leverage.unsqueeze(2) + column_leverage.unsqueeze(1),
        stiffness_floor=stiffness_floor(problem),
        root=curvature_root(problem, z) if problem.convex.is_quadratic else None,
    )


def _feasible_potentials(
    problem: Problem, gradient: Moments, column: PerTarget
) -> tuple[PerSource, PerTarget]:
    if problem.unnormalized:
        column = problem.reduced_costs(gradient).column_minima(problem.a, problem.reg)
        return torch.zeros_like(problem.a), column
    return problem.reduced_costs(gradient, column=column).row_minima(problem.b, problem.reg), column


def _leverages(problem: Problem) -> tuple[PerSource, PerTarget]:
    """Light points get a stronger barrier. They are tossed about, and would cut steps short."""

    def leverage(weights: Tensor) -> Tensor:
        heaviest = weights.amax(1, keepdim=True)
        strength = torch.where(weights > 0, heaviest / weights, 1.0).sqrt().clamp(max=1e8)
        return strength / dot(weights, strength).unsqueeze(1)

    if problem.unnormalized:
        return torch.zeros_like(problem.a), leverage(problem.b)
    return leverage(problem.a) / 2, leverage(problem.b) / 2
