"""Move a nearly feasible plan onto the marginals.

Scale down the rows that exceed their sums, then the columns likewise, and spread what is then
missing as a product plan. The method is that of Altschuler, Weed and Rigollet (2017), Algorithm 2.
"""

import torch
from torch import Tensor

from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTSystem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerPair

_UNUSED_BELOW = 1e-15  # a density that changes no marginal, and is not worth a costly pair
_NEWTON_ROUNDS = 4  # each costs a factorisation, and squares the marginals' error


def roundings(problem: Problem, plan: Plan, is_rough: bool) -> list[Plan]:
    """Ways to round a plan. A costly pair is best avoided, but every plan may need one."""
    linear = problem.linear
    if linear.avoided is None:
        return [_rounded(problem, plan)]
    if not is_rough:
        return [_rounded_around(problem, plan.rows(), linear.avoided)]
    masks = linear.avoided, linear.avoided & False if linear.forbidden is None else linear.forbidden
    return [_rounded_around(problem, _repaired(problem, plan, mask), mask) for mask in masks]


def _rounded(problem: Problem, plan: Plan) -> Plan:
    a, b = problem.a, problem.b
    if problem.unnormalized:
        return plan.scaled(torch.ones_like(a), _reciprocal(plan.column_sums(a)))
    row = plan.row_sums(b).clamp(min=1).reciprocal_()
    column_sums = plan.column_sums(a * row)
    column = column_sums.clamp(min=1).reciprocal_()
    row_deficit = (1 - row * plan.row_sums(b * column)).clamp(min=0)
    column_deficit = (1 - column_sums).clamp_(min=0)
    missing = torch.maximum(dot(a, row_deficit), dot(b, column_deficit)).unsqueeze(1)
    return plan.scaled(row, column).filled_(row_deficit, column_deficit * _reciprocal(missing))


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
    if problem.unnormalized:
        return plan.rows()
    # A little mass on every open pair connects the support, so that the steps can reach.
    error = dot(b, (plan.column_sums(a) - 1).abs()).view(-1, 1, 1)
    density = torch.where(avoided, 0.0, plan.rows().double() + error)
    for _ in range(_NEWTON_ROUNDS):
        residuals = 1 - Dense(density).row_sums(b), 1 - Dense(density).column_sums(a)
        step = KKTSystem(problem, density).solve(torch.zeros_like(density), *residuals)
        growth = (step.row.unsqueeze(2) + step.column.unsqueeze(1)).nan_to_num()
        density = density * (1 + growth.clamp(-0.999, 1e3))
    return density.to(problem.storage.dtype)


def _reciprocal(mass: Tensor) -> Tensor:
    return mass.clamp(min=1e-30).reciprocal()
