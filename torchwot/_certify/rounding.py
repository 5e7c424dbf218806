"""Move a nearly feasible plan onto the marginals."""

from dataclasses import replace
from functools import partial

import torch

from torchwot._linalg.dense import DenseSystem
from torchwot._linalg.narrow import NarrowSystem
from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem
from torchwot._problem.curvature import curvature_at
from torchwot._problem.marginals import LEAST_MASS, Exact
from torchwot._runtime.batch import cast, dot
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget

_UNUSED_BELOW = 1e-15  # a density that changes no marginal, and is not worth a costly pair
_LEAST_DEMAND = 1e-14  # that is divided by; a smaller one could overflow float32
_NEWTON_ROUNDS = 4  # each costs a factorisation, and squares the marginals' error


def roundings(problem: Problem, plan: Plan, potential: PerTarget, is_rough: bool) -> list[Plan]:
    """Ways to round a plan. A costly pair is best avoided, but every plan may need one."""
    linear = problem.linear
    if linear.avoided is None and problem.columns.is_soft:
        return [_rounded(problem, plan), _onto_demand(problem, plan, potential)]
    if linear.avoided is None:
        return [_rounded(problem, plan)]
    if not is_rough:
        return [_rounded_around(problem, plan.rows(), linear.avoided)]
    masks = linear.avoided, linear.avoided & False if linear.forbidden is None else linear.forbidden
    return [_rounded_around(problem, _repaired(problem, plan, mask), mask) for mask in masks]


def _rounded(problem: Problem, plan: Plan) -> Plan:
    a, b = problem.a, problem.b
    if problem.is_balanced:
        return _onto_both_marginals(plan, a, b)
    if not (problem.rows.is_exact or problem.columns.is_exact):
        # Nothing needs mending, but rounded plans must all have one form.
        return plan.scaled(torch.ones_like(a), torch.ones_like(b)).filled_(0 * a, 0 * b)
    row, row_fill = problem.rows.rounding(a, lambda: plan.row_sums(b))
    column, column_fill = problem.columns.rounding(b, lambda: plan.column_sums(a))
    return plan.scaled(row, column).filled_(row_fill, column_fill)


def _onto_demand(problem: Problem, plan: Plan, potential: PerTarget) -> Plan:
    """Soft columns need no rounding, but under a steep penalty it costs less than their errors."""
    demand = torch.as_tensor(problem.columns.demand(problem.levelled(potential)))
    demand, ones = demand.clamp_(_LEAST_DEMAND, 1 / _LEAST_DEMAND), torch.ones_like(problem.a)
    demand = demand / dot(problem.b, demand).unsqueeze(1) ** problem.rows.sinkhorn_power
    exact = replace(problem, b=problem.b * demand, columns=Exact())
    return _rounded(exact, plan.scaled(ones, 1 / demand)).scaled_(ones, demand)


def _onto_both_marginals(plan: Plan, a: PerSource, b: PerTarget) -> Plan:
    """By the method of Altschuler, Weed and Rigollet (2017), Algorithm 2.

    Scale down the rows that exceed their sums, then the columns likewise, and spread what is then
    missing as a product plan.
    """
    row = plan.row_sums(b).clamp(min=1).reciprocal_()
    column_sums = plan.column_sums(a * row)
    column = column_sums.clamp(min=1).reciprocal_()
    row_deficit = (1 - row * plan.row_sums(b * column)).clamp(min=0)
    column_deficit = (1 - column_sums).clamp_(min=0)
    missing = torch.maximum(dot(a, row_deficit), dot(b, column_deficit)).unsqueeze(1)
    return plan.scaled(row, column).filled_(
        row_deficit, column_deficit / missing.clamp_(min=LEAST_MASS)
    )


def _rounded_around(problem: Problem, density: PerPair, avoided: PerPair) -> Plan:
    """With nothing put on an avoided pair. That is feasible only if the plan very nearly was."""
    unused = avoided & (density < _UNUSED_BELOW)
    if problem.linear.forbidden is not None:
        unused |= problem.linear.forbidden
    rounded = _rounded(problem, Dense(density.masked_fill(unused, 0)))
    return Dense(rounded.rows().masked_fill(unused, 0))


def _repaired(problem: Problem, plan: Plan, avoided: PerPair) -> PerPair:
    """After Newton steps towards the marginals that keep the avoided pairs at zero."""
    a, b = problem.a, problem.b
    if not problem.is_balanced:
        return plan.rows()
    # A little mass on every open pair connects the support, so that the steps can reach.
    error = dot(b, (plan.column_sums(a) - 1).abs()).view(-1, 1, 1)
    density = torch.where(avoided, 0.0, plan.rows().double() + error)
    for _ in range(_NEWTON_ROUNDS):
        density = density * newton_growth(problem, density)
    return density.to(problem.storage.dtype)


def newton_growth(
    problem: Problem, density: PerPair, dtype: torch.dtype = torch.float64
) -> PerPair:
    """Factors ``1 + du_i + dv_j − dλ_i·Φ_j`` that bring a float64 density onto its constraints."""
    problem = problem.without_penalty
    plan, a, b, convex = Dense(density), problem.a, problem.b, problem.convex
    if not (problem.is_balanced or convex.is_constraint):  # one scaling then does it
        row, _ = problem.rows.rounding(a, lambda: plan.row_sums(b))
        column, _ = problem.columns.rounding(b, lambda: plan.column_sums(a))
        return row.unsqueeze(2) * column.unsqueeze(1)
    curvature = missing = None
    if convex.is_constraint:
        z = problem.moments(plan)
        curvature = curvature_at(replace(problem, scale=torch.ones_like(problem.scale)), z)
        missing = convex.projected(z) - z
    row = problem.rows.residual(plan.row_sums(b))
    column = problem.columns.residual(plan.column_sums(a))
    form = partial(DenseSystem, curvature=cast(curvature, dtype), most_attempts=1)
    prepare = form if dtype == torch.float64 else partial(NarrowSystem, form, unit=1.0)
    system = prepare(problem.marginals, density)
    step = system.solve(torch.zeros_like(density), row, column, missing)
    growth = (1 + step.row).unsqueeze(2) + step.column.unsqueeze(1)
    if missing is not None:
        growth -= problem.features.on_pairs(step.gradient)
    return bounded_growth_(growth)


def bounded_growth_(growth: PerPair) -> PerPair:
    """Far from the marginals a linear step would overshoot, and could make a mass negative."""
    return growth.nan_to_num_(1.0).clamp_(1e-3, 1e3)
