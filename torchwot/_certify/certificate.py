"""The proof of accuracy: a feasible plan from above, and a dual bound from below."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._certify.rounding import round_plan
from torchwot._pairs.plans import DensePlan, Plan
from torchwot._pairs.products import left_product
from torchwot._problem.convex import Tangent
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import choose, dot
from torchwot.solvers._solver import Prices, WarmStart

_MARGINAL_SLACK = {torch.float32: 2e-6, torch.float64: 1e-10}


@dataclass(frozen=True, eq=False)
class Primal:
    """A plan and its objective, which is infinite if it breaks a hard constraint."""

    plan: Plan
    moments: Tensor
    divergence: Tensor  # KL(P | a ⊗ b), or 0 without reg
    value: Tensor


@dataclass(frozen=True, eq=False)
class Dual:
    """Potentials with ``G_ij >= row_i + column_j``, for G the gradient of ``tangent``."""

    tangent: Tangent
    row: Tensor
    column: Tensor
    noise: Tensor  # an allowance for rounding error, which `bound` has already paid
    bound: Tensor


@dataclass(frozen=True, eq=False)
class Certificate:
    primal: Primal
    dual: Dual

    @property
    def gap(self) -> Tensor:
        return (self.primal.value - self.dual.bound).abs()

    def potentials(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The derivatives of the minimum in a and in b, with ``a·u + b·v = bound``."""
        dual = self.dual
        u = dual.tangent.intercept + dual.row - dual.noise.unsqueeze(1)
        if not problem.unnormalized:
            level = dot(problem.b, dual.column).unsqueeze(1)
            return u + level, dual.column - level
        if problem.reg:
            u = u + problem.reg * (1 - self.primal.plan.row_sums(problem.b))
        return u, dual.column


def certify(
    problem: Problem, plans: list[Plan], prices: list[Prices], best: Certificate | None = None
) -> Certificate:
    """The best of the candidates and of an earlier certificate, on each side."""
    primal = evaluate(problem, plans[0])
    others = [evaluate(problem, plan) for plan in plans[1:]]
    for other in others + ([best.primal] if best else []):
        primal = choose(_beats(other.value, primal.value), other, primal)
    if best is None:
        prices = prices + _level_prices(problem)
    return Certificate(primal, best_dual(problem, prices, best.dual if best else None))


def best_dual(problem: Problem, prices: list[Prices], earlier: Dual | None = None) -> Dual:
    dual, *rivals = [dual_bound(problem, candidate) for candidate in prices]
    for rival in rivals + ([earlier] if earlier else []):
        dual = choose(_beats(-rival.bound, -dual.bound), rival, dual)
    return dual


def certify_start(problem: Problem, warm: WarmStart) -> Certificate | None:
    """The old solution's own certificate. If little has changed, it is hard to beat."""
    if warm.plan is None:
        return None
    slope = warm.dual.tangent.slope
    if problem.target is not None:
        tangent = problem.multiplier_tangent(slope)
    else:
        touching = None if problem.curve is None else problem.curve.tangent_of_slope(slope)
        tangent = touching or problem.tangent(warm.moments)
    plan = round_plan(problem, DensePlan(warm.plan.block().to(problem.work_dtype)))
    return certify(problem, [plan], [Prices(tangent, warm.dual.potential)])


def _level_prices(problem: Problem) -> list[Prices]:
    """The flat tangent at the least value of h. It proves an optimum of 0 at once."""
    if problem.curve is None:
        return []
    flat = problem.curve.tangent_of_slope(torch.zeros_like(problem.product_moments()))
    return [] if flat is None else [Prices(flat, torch.zeros_like(problem.b))]


def _beats(challenger: Tensor, holder: Tensor) -> Tensor:
    return (challenger < holder) | holder.isnan()


def evaluate(problem: Problem, plan: Plan) -> Primal:
    z = problem.moments(plan)
    value = problem.unregularized_value(plan, z)
    divergence = plan.divergence(problem.a, problem.b) if problem.reg else torch.zeros_like(value)
    value = value + problem.reg * divergence
    if problem.avoided is not None or problem.target is not None:
        value = torch.where(_is_feasible(problem, plan, z), value, torch.inf)
    return Primal(plan, z, divergence, value)


def _is_feasible(problem: Problem, plan: Plan, z: Tensor) -> Tensor:
    error = dot(problem.b, (plan.column_sums(problem.a) - 1).abs())
    if not problem.unnormalized:
        error = error + dot(problem.a, (plan.row_sums(problem.b) - 1).abs())
    feasible = error <= _MARGINAL_SLACK[problem.work_dtype]
    if problem.target is not None and problem.target_slack is not None:
        feasible &= ((z - problem.target).abs() <= problem.target_slack).flatten(1).all(1)
    return feasible


def dual_bound(problem: Problem, prices: Prices) -> Dual:
    """Minimise the linearised objective over the plans, with the marginals priced.

    Each potential is the (soft) c-transform of the other, so the pair is always feasible.
    """
    a, b, tangent = problem.a, problem.b, prices.tangent
    row = torch.zeros_like(a)
    if not problem.unnormalized:
        potential = prices.potential - dot(b, prices.potential).unsqueeze(1)
        row = problem.reduced_costs(tangent.slope, column=potential).row_minima(b, problem.reg)
    column = problem.reduced_costs(tangent.slope, row=row).column_minima(a, problem.reg)
    noise = _rounding_allowance(problem, tangent, row, column)
    bound = dot(a, tangent.intercept + row) + dot(b, column) - noise
    return Dual(tangent, row, column, noise, bound)


def _rounding_allowance(problem: Problem, tangent: Tangent, row: Tensor, column: Tensor) -> Tensor:
    """Machine epsilon times the size of the terms that the bound adds up."""
    a, b = problem.a, problem.b
    typical_moment = b if problem.features is None else left_product(b, problem.features.abs())
    mean_slope = left_product(a, tangent.slope.abs())
    moment_terms = dot(mean_slope, typical_moment)
    pair_terms = dot(a, row.abs()) + dot(b, column.abs()) + moment_terms + problem.reg
    noise = 2 * torch.finfo(problem.work_dtype).eps * pair_terms
    if problem.curve is None:
        return noise
    offset_terms = dot(mean_slope, problem.curve.origin.squeeze(1).abs())
    cost_terms = dot(a, tangent.intercept.abs()) + moment_terms + offset_terms
    return noise + problem.curve.outer.resolution * cost_terms


def proves_infeasible(problem: Problem, prices: Prices) -> Tensor:
    """Farkas's lemma: with no costs any plan is worth 0, so a positive bound rules all out."""
    barrier = None
    if problem.forbidden is not None:
        barrier = problem.forbidden.to(torch.float64) * 1e200
    costless = replace(problem, pair_cost=barrier, reg=0.0, work_dtype=torch.float64)
    dual = dual_bound(costless, prices)
    margin = 100 * dual.noise
    if problem.target_slack is not None:
        margin = margin + dot(problem.a, dot(prices.tangent.slope.abs(), problem.target_slack))
    return dual.bound > margin
