"""Points near the central path ``π_ij S_ij = barrier · (leverage_i + leverage_j)``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._pairs.plans import DensePlan
from torchwot._pairs.products import sum_over_pairs
from torchwot._problem.convex import Tangent
from torchwot._problem.kkt import RIDGE, curvature_root, stiffness_floor
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot, per_problem
from torchwot.solvers._solver import WarmStart

_SLACK_UNIT = 0.03  # the slack, over the scale, that counts as much as a density of 1
_WOTUK_SLACK_UNIT = 1.0


@dataclass(frozen=True, eq=False)
class InteriorState:
    density: Tensor  # π > 0
    slack: Tensor  # S > 0, equal to G − row − column at the solution
    products: Tensor  # π S
    barrier: Tensor  # their mean
    row: Tensor
    column: Tensor
    moments: Tensor
    tangent: Tangent  # at the moments; for a constraint on them, its multipliers
    ridge: Tensor
    # These stay as they start.
    leverage: Tensor
    stiffness_floor: Tensor
    root: Tensor | None  # of the Hessians, if those are constant


def moments_and_tangent(problem: Problem, density: Tensor, slope: Tensor) -> tuple[Tensor, Tangent]:
    z = problem.moments(DensePlan(density))
    return z, problem.tangent(z) if problem.target is None else problem.multiplier_tangent(slope)


def cold_start(problem: Problem) -> InteriorState:
    """The product plan, with potentials low enough to leave every pair some slack."""
    slope = problem.tangent(problem.product_moments()).slope
    row, column = _feasible_potentials(problem, slope, problem.opening_potential)
    slack = problem.reduced_costs(slope, row, column).block().clamp_(min=0)
    margin = (problem.scale + problem.reg).unsqueeze(1)
    row_margin, column_margin = (margin * side for side in _leverages(problem))
    margins = row_margin.unsqueeze(2) + column_margin.unsqueeze(1)
    slack += margins
    density = torch.ones_like(slack)
    if problem.avoided is not None:
        density = torch.where(problem.avoided, margins / slack, density)
    return _state(problem, density, slack, row - row_margin, column - column_margin, slope)


def warm_start(problem: Problem, warm: WarmStart, density: Tensor) -> InteriorState:
    """The point of the path nearest to an approximate solution, at a barrier to suit its gap."""
    slope = warm.dual.tangent.slope
    row, column = _feasible_potentials(problem, slope, warm.dual.potential)
    slack = problem.reduced_costs(slope, row, column).block()
    if problem.reg:
        slack = (slack + problem.reg * density.clamp(min=1e-300).log()).clamp(min=0)
    row_leverage, column_leverage = _leverages(problem)
    # With a bent cost, the barrier waits for the potentials anyway, and may start lower.
    barrier = (warm.gap * (0.1 if problem.is_bent else 1.0)).clamp(
        1e-14 * problem.scale, problem.scale
    )
    product = per_problem(barrier, slack) * (row_leverage[:, :, None] + column_leverage[:, None])
    # Keep π − S / unit as it is, so that whichever of the two is large stays put.
    share = _WOTUK_SLACK_UNIT if problem.unnormalized else _SLACK_UNIT
    unit = per_problem(share * problem.scale + problem.reg, slack)
    half_difference = (density - slack / unit) / 2
    larger = half_difference.abs() + torch.hypot(half_difference, (product / unit).sqrt())
    density = torch.where(half_difference > 0, larger, product / unit / larger)
    return _state(problem, density, product / density, row, column, slope)


def _state(
    problem: Problem, density: Tensor, slack: Tensor, row: Tensor, column: Tensor, slope: Tensor
) -> InteriorState:
    z, tangent = moments_and_tangent(problem, density, slope)
    products = density * slack
    row_leverage, column_leverage = _leverages(problem)
    return InteriorState(
        density=density,
        slack=slack,
        products=products,
        barrier=sum_over_pairs(problem.a, products, problem.b),
        row=row,
        column=column,
        moments=z,
        tangent=tangent,
        ridge=torch.full_like(problem.scale, RIDGE),
        leverage=row_leverage.unsqueeze(2) + column_leverage.unsqueeze(1),
        stiffness_floor=stiffness_floor(problem),
        root=None if problem.is_bent else curvature_root(problem, z),
    )


def _feasible_potentials(problem: Problem, slope: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    if problem.unnormalized:
        column = problem.reduced_costs(slope).column_minima(problem.a, problem.reg)
        return torch.zeros_like(problem.a), column
    return problem.reduced_costs(slope, column=column).row_minima(problem.b, problem.reg), column


def _leverages(problem: Problem) -> tuple[Tensor, Tensor]:
    """Light points get a stronger barrier. They are tossed about, and would cut steps short."""

    def leverage(weights: Tensor) -> Tensor:
        heaviest = weights.amax(1, keepdim=True)
        strength = torch.where(weights > 0, heaviest / weights, 1.0).sqrt().clamp(max=1e8)
        return strength / dot(weights, strength).unsqueeze(1)

    if problem.unnormalized:
        return torch.zeros_like(problem.a), leverage(problem.b)
    return leverage(problem.a) / 2, leverage(problem.b) / 2
