"""A feasible plan from above, and a bound by weak duality from below.

Any tangent of the objective, with gradient G, and any column potential v prove

    bound = Σ_i a_i (intercept_i + u_i) + Σ_j b_j min_i (G_ij − u_i),

where ``u_i = min_j (G_ij − v_j)`` in WOT and 0 in WOTUK. Under ``reg`` the minima are soft. This is
the gap of Paty, Choné and Kramarz (2022), section 4.1, with the linear problem bounded by its dual.
Soft columns pay a concave function of their minimum, the `dual_term` of their marginal.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch

from torchwot._certify.rounding import roundings
from torchwot._pairs import Plan, left_product
from torchwot._problem import LinearTerm, Problem, Tangent
from torchwot._problem.barrier import BarrierPoint
from torchwot._runtime.batch import choose, dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget

# How far the marginals may be off where rounding cannot mend them: just above their own noise.
_MARGINAL_SLACK = {torch.float32: 2e-6, torch.float64: 1e-10}
_MOST_DEMAND = 1e4  # for the noise; a wild potential's would pass for the limit of precision


@dataclass(frozen=True, eq=False)
class DualPoint:
    """A tangent and a column potential. Any such pair proves a bound."""

    tangent: Tangent
    potential: PerTarget


class Candidates(NamedTuple):
    """What a solver offers. None of it need be feasible."""

    plans: list[Plan]
    dual_points: list[DualPoint]
    are_rough: bool = True  # whether the plans' marginals are worth costly repairs
    barrier: BarrierPoint | None = None  # where a sparse plan came from, for its derivatives
    has_given_up: PerProblem | None = None  # whether the solver sees no end to its own steps


@dataclass(frozen=True, eq=False)
class Primal:
    """A plan and its objective, which is infinite if it breaks a hard constraint."""

    plan: Plan
    moments: Moments
    divergence: PerProblem  # KL(P | a ⊗ b), or 0 without reg
    noise: PerProblem  # an allowance for rounding error, which `value` has already paid
    value: PerProblem


@dataclass(frozen=True, eq=False)
class Dual:
    """Potentials with ``G_ij >= row_i + column_j``, for G the gradient of ``tangent``."""

    tangent: Tangent
    row: PerSource
    column: PerTarget
    noise: PerProblem  # an allowance for rounding error, which `bound` has already paid
    bound: PerProblem


@dataclass(frozen=True, eq=False)
class Certificate:
    primal: Primal
    dual: Dual
    barrier: BarrierPoint | None = None  # the latest that was offered; it proves nothing

    @property
    def gap(self) -> PerProblem:
        return (self.primal.value - self.dual.bound).abs()

    @property
    def noise(self) -> PerProblem:
        return self.primal.noise + self.dual.noise

    def convex_gradient(self, problem: Problem) -> Moments:
        return problem.convex.tangent(self.primal.moments, self.dual.tangent.gradient).gradient

    def potentials(self, problem: Problem) -> tuple[PerSource, PerTarget]:
        """The minimum's derivatives in a and b are u and the `dual_term` of v."""
        dual = self.dual
        u = dual.tangent.intercept + problem.rows.dual_term(dual.row) - dual.noise.unsqueeze(1)
        v = dual.column
        if problem.is_balanced:
            level = dot(problem.b, v).unsqueeze(1)
            return u + level, v - level
        if problem.reg:
            u = u + problem.reg * (1 - problem.sizes(self.primal.plan))
        return u, v


def certify(
    problem: Problem, candidates: Candidates, best: Certificate | None = None
) -> Certificate:
    """The best of the candidates and of an earlier certificate, on each side."""
    latest = best_dual(problem, candidates.dual_points)
    options = latest.column, candidates.are_rough
    plans = (p for plan in candidates.plans for p in roundings(problem, plan, *options))
    primal, *rivals = [evaluate(problem, plan, latest) for plan in plans]
    for rival in rivals + ([best.primal] if best else []):
        primal = choose(_beats(rival.value, primal.value, primal.value), rival, primal)
    dual = _valid_for(problem, primal, latest)
    if earlier := _valid_for(problem, primal, best.dual) if best else _flat_dual(problem):
        dual = choose(_beats(dual.bound, earlier.bound, dual.bound), earlier, dual)
    return Certificate(primal, dual, candidates.barrier)


def _valid_for(problem: Problem, primal: Primal, dual: Dual) -> Dual:
    """Lower a martingale's bound until it holds for the plan's own barycenters too.

    Those may differ from the sources by rounding errors, which can make a great difference.
    """
    if not problem.convex.is_constraint:
        return dual
    excess = dot(problem.a, dual.tangent.at(primal.moments)).clamp_(min=0)
    excess.masked_fill_(primal.value.isinf(), 0)
    tangent = Tangent(dual.tangent.gradient, dual.tangent.intercept - excess.unsqueeze(1))
    return replace(dual, tangent=tangent, bound=dual.bound - excess)


def best_dual(problem: Problem, points: list[DualPoint]) -> Dual:
    dual, *rivals = [_unguarded_dual(problem, point) for point in points]
    for rival in rivals:
        dual = choose(_beats(dual.bound, rival.bound, dual.bound), rival, dual)
    noise = rounding_allowance(problem, dual)
    return replace(dual, noise=noise, bound=dual.bound - noise)


def _flat_dual(problem: Problem) -> Dual | None:
    """A cost that is never negative lies above a flat tangent, which proves an optimum of 0."""
    if not problem.convex.is_nonnegative:
        return None
    row, cost = torch.zeros_like(problem.a), problem.linear.matrix
    gradient = torch.zeros_like(problem.product_moments()) if cost is None else -cost
    return Dual(Tangent(gradient, row), row, torch.zeros_like(problem.b), row[:, 0], row[:, 0])


def _beats(lower: PerProblem, higher: PerProblem, holder: PerProblem) -> PerProblem:
    return (lower < higher) | holder.isnan()


def evaluate(problem: Problem, plan: Plan, dual: Dual | None = None) -> Primal:
    """The plan meets its marginals only to rounding error, so it may pay less than any can."""
    z, resolution = problem.moments(plan), problem.pair_resolution
    convex = dot(problem.a, problem.convex.value(z))
    linear = problem.linear.value(plan, problem.a, problem.b)
    divergence = problem.divergence(plan) if problem.reg else torch.zeros_like(convex)
    if problem.linear.matrix is None:
        # The bound adds up terms of the same size, unless its tangent is a wild one.
        noise = convex.abs().add_(problem.scale).mul_(8 * resolution)
        noise = noise if dual is None else noise.fmin(dual.noise)
        if problem.reg:
            noise = noise.add(divergence + 1, alpha=2 * resolution * problem.reg)
    elif problem.convex.is_linear:
        paid = LinearTerm(problem.linear.matrix.abs()).value(plan, problem.a, problem.b)
        noise = (6 * resolution * paid).add_(divergence + 1, alpha=2 * resolution * problem.reg)
    else:
        # In a Gram form the terms are far larger than their sum.
        size = convex.abs() + linear.abs() + problem.convex.hidden_size(problem.b)
        noise = problem.convex.resolution * (size + problem.reg)
    if problem.linear.avoided is not None and dual is not None:
        noise += _worth_of_marginal_errors(problem, plan, dual)
    if problem.columns.is_soft:
        penalty, error = _penalty_and_error(problem, plan)
        linear, noise = linear + penalty, noise + error
    value = (convex + linear + noise).add_(divergence, alpha=problem.reg)
    if problem.linear.avoided is not None or problem.convex.is_constraint:
        value = torch.where(_is_feasible(problem, plan, z), value, torch.inf)
    return Primal(plan, z, divergence, noise, value)


def _penalty_and_error(problem: Problem, plan: Plan) -> tuple[PerProblem, PerProblem]:
    """The columns' penalty, and how much a rounding error in their sums can change it."""
    sums, error = plan.column_sums(problem.a), 4 * problem.storage.resolution
    penalty, *others = (
        torch.as_tensor(problem.columns.penalty(problem.b, partial(sums.mul, 1 + change)))
        for change in (0, -error, error)
    )
    return penalty, (torch.maximum(*others) - penalty).abs() + error * penalty


def _worth_of_marginal_errors(problem: Problem, plan: Plan, dual: Dual) -> PerProblem:
    """At the potentials' prices. Rounding leaves such errors where it must avoid some pairs."""
    rows = (plan.row_sums(problem.b) - 1) * dual.row
    columns = problem.without_penalty.columns.residual(plan.column_sums(problem.a)) * dual.column
    return dot(problem.a, rows.abs_()) + dot(problem.b, columns.abs_())


def _is_feasible(problem: Problem, plan: Plan, z: Moments) -> PerProblem:
    meets_marginals = problem.marginal_error(plan) <= _MARGINAL_SLACK[problem.storage.dtype]
    return meets_marginals & (problem.convex.violation(z) <= 1)


def _unguarded_dual(problem: Problem, point: DualPoint) -> Dual:
    """Each potential is the (soft) c-transform of the other, so the pair is always feasible."""
    a, b, tangent = problem.a, problem.b, point.tangent
    # A large constant in the potential would cost the c-transform its digits.
    row = problem.row_potential(tangent.gradient, problem.levelled(point.potential))
    column = problem.column_potential(tangent.gradient, row)
    per_source = tangent.intercept + problem.rows.dual_term(row)
    bound = dot(a, per_source) + dot(b, problem.columns.dual_term(column))
    return Dual(tangent, row, column, bound, bound)


def rounding_allowance(problem: Problem, dual: Dual) -> PerProblem:
    """Machine epsilon times the size of the terms that the bound adds up."""
    a, features, tangent = problem.a, problem.features, dual.tangent
    pair_error, cost_error = 2 * problem.pair_resolution, problem.convex.resolution
    mean_gradient = left_product(a.to(tangent.gradient.dtype), tangent.gradient.abs())
    reach = (pair_error + cost_error) * features.magnitude
    reach.add_(features.origin[:, 0].abs(), alpha=cost_error)
    per_row = dual.row.abs().mul_(pair_error).add_(tangent.intercept.abs(), alpha=cost_error)
    per_column = dot(problem.b, problem.columns.dual_term(dual.column).abs()) + problem.reg
    noise = (dot(a, per_row) + dot(mean_gradient, reach)).add_(per_column, alpha=pair_error)
    noise.add_(problem.convex.hidden_size(problem.b), alpha=cost_error)
    if problem.columns.is_soft:  # an error in a column's potential counts by the column's sum
        mean_square = dot(problem.b, torch.as_tensor(problem.columns.demand(2 * dual.column)))
        noise *= mean_square.sqrt().clamp_(1, _MOST_DEMAND)
    return noise


def proves_infeasible(problem: Problem, point: DualPoint) -> PerProblem:
    """Farkas's lemma: with no costs any plan is worth 0, so a positive bound rules all out."""
    forbidden = problem.linear.forbidden
    walls = LinearTerm(None if forbidden is None else forbidden.to(torch.float64) * 1e200)
    bare = replace(problem.without_penalty, linear=walls, reg=0.0).to(torch.float64)
    point = replace(point, potential=bare.columns.binding(point.potential))
    dual = best_dual(bare, [point])
    margin = 100 * dual.noise + problem.convex.worth_of_slack(problem.a, point.tangent.gradient)
    return dual.bound > margin
