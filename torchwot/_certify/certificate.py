"""A feasible plan from above, and a bound by weak duality from below.

Any tangent of the objective, with gradient G, and any column potential v prove

    bound = Σ_i a_i (intercept_i + u_i) + Σ_j b_j min_i (G_ij − u_i),

where ``u_i = min_j (G_ij − v_j)`` in WOT and 0 in WOTUK. Under ``reg`` the minima are soft. This is
the gap of Paty, Choné and Kramarz (2022), section 4.1, with the linear problem bounded by its dual.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchwot._certify.rounding import roundings
from torchwot._pairs import Plan, left_product
from torchwot._problem import LinearTerm, MomentConstraint, Problem, Tangent
from torchwot._runtime.batch import choose, dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget

# How far the marginals may be off where rounding cannot mend them: just above their own noise.
_MARGINAL_SLACK = {torch.float32: 2e-6, torch.float64: 1e-10}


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


@dataclass(frozen=True, eq=False)
class Primal:
    """A plan and its objective, which is infinite if it breaks a hard constraint."""

    plan: Plan
    moments: Moments
    divergence: PerProblem  # KL(P | a ⊗ b), or 0 without reg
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

    @property
    def gap(self) -> PerProblem:
        return (self.primal.value - self.dual.bound).abs()

    def convex_gradient(self, problem: Problem) -> Moments:
        return problem.convex.tangent(self.primal.moments, self.dual.tangent.gradient).gradient

    def potentials(self, problem: Problem) -> tuple[PerSource, PerTarget]:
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
    problem: Problem, candidates: Candidates, best: Certificate | None = None
) -> Certificate:
    """The best of the candidates and of an earlier certificate, on each side."""
    plans = (p for plan in candidates.plans for p in roundings(problem, plan, candidates.are_rough))
    primal, *rivals = [evaluate(problem, plan) for plan in plans] + ([best.primal] if best else [])
    for rival in rivals:
        primal = choose(_beats(rival.value, primal.value), rival, primal)
    earlier = best.dual if best else _flat_dual(problem)
    return Certificate(primal, best_dual(problem, candidates.dual_points, earlier))


def best_dual(problem: Problem, points: list[DualPoint], earlier: Dual | None = None) -> Dual:
    dual, *rivals = [dual_bound(problem, point) for point in points]
    for rival in rivals + ([earlier] if earlier else []):
        dual = choose(_beats(-rival.bound, -dual.bound), rival, dual)
    return dual


def _flat_dual(problem: Problem) -> Dual | None:
    """The flat tangent at the least value of h. It proves an optimum of 0 at once."""
    if not (problem.linear.is_zero and problem.convex.has_conjugate):
        return None
    flat = problem.convex.tangent_with_gradient(torch.zeros_like(problem.product_moments()))
    return _dual(problem, flat, torch.zeros_like(problem.a), torch.zeros_like(problem.b))


def _beats(challenger: PerProblem, holder: PerProblem) -> PerProblem:
    return (challenger < holder) | holder.isnan()


def evaluate(problem: Problem, plan: Plan) -> Primal:
    z = problem.moments(plan)
    value = problem.unregularized_value(plan, z)
    divergence = plan.divergence(problem.a, problem.b) if problem.reg else torch.zeros_like(value)
    value = value + problem.reg * divergence
    if problem.linear.avoided is not None or problem.convex.is_constraint:
        value = torch.where(_is_feasible(problem, plan, z), value, torch.inf)
    return Primal(plan, z, divergence, value)


def marginal_error(problem: Problem, plan: Plan) -> PerProblem:
    error = dot(problem.b, (plan.column_sums(problem.a) - 1).abs())
    if problem.unnormalized:
        return error
    return error + dot(problem.a, (plan.row_sums(problem.b) - 1).abs())


def _is_feasible(problem: Problem, plan: Plan, z: Moments) -> PerProblem:
    feasible = marginal_error(problem, plan) <= _MARGINAL_SLACK[problem.storage.dtype]
    if isinstance(problem.convex, MomentConstraint):
        feasible &= ((z - problem.convex.required).abs() <= problem.convex.slack).all((1, 2))
    return feasible


def dual_bound(problem: Problem, point: DualPoint) -> Dual:
    """Each potential is the (soft) c-transform of the other, so the pair is always feasible."""
    a, b, gradient = problem.a, problem.b, point.tangent.gradient
    row = torch.zeros_like(a)
    if not problem.unnormalized:
        potential = point.potential - dot(b, point.potential).unsqueeze(1)
        row = problem.reduced_costs(gradient, column=potential).row_minima(b, problem.reg)
    column = problem.reduced_costs(gradient, row=row).column_minima(a, problem.reg)
    return _dual(problem, point.tangent, row, column)


def _dual(problem: Problem, tangent: Tangent, row: PerSource, column: PerTarget) -> Dual:
    """The bound, less machine epsilon times the size of the terms that it adds up."""
    a, b, features = problem.a, problem.b, problem.features
    mean_gradient = left_product(a, tangent.gradient.abs())
    moment_terms = dot(mean_gradient, features.mean(b, absolute=True))
    pair_terms = dot(a, row.abs()) + dot(b, column.abs()) + moment_terms + problem.reg
    offset_terms = dot(mean_gradient, features.origin.squeeze(1).abs())
    cost_terms = dot(a, tangent.intercept.abs()) + moment_terms + offset_terms
    noise = 2 * torch.finfo(problem.storage.dtype).eps * pair_terms
    noise = noise + problem.convex.resolution * cost_terms
    bound = dot(a, tangent.intercept + row) + dot(b, column) - noise
    return Dual(tangent, row, column, noise, bound)


def proves_infeasible(problem: Problem, point: DualPoint) -> PerProblem:
    """Farkas's lemma: with no costs any plan is worth 0, so a positive bound rules all out."""
    forbidden = problem.linear.forbidden
    walls = LinearTerm(None if forbidden is None else forbidden.to(torch.float64) * 1e200)
    dual = dual_bound(replace(problem, linear=walls, reg=0.0).to(torch.float64), point)
    margin = 100 * dual.noise
    if isinstance(problem.convex, MomentConstraint):
        margin = margin + dot(problem.a, dot(point.tangent.gradient.abs(), problem.convex.slack))
    return dual.bound > margin
