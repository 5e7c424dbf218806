"""Move a nearly feasible plan onto the marginals."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwot._pairs.plans import DensePlan, Plan
from torchwot._problem.kkt import NewtonSystem
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot

_UNUSED_BELOW = 1e-15
_NEWTON_ROUNDS = 4


def round_plan(problem: Problem, plan: Plan) -> Plan:
    """Scale down what exceeds a marginal, and spread what is then missing as a product plan.

    The method is that of Altschuler, Weed and Rigollet (2017). It puts nothing on an avoided
    pair, so with those the result is feasible only if ``plan`` very nearly was.
    """
    a, b = problem.a, problem.b
    if problem.avoided is not None:
        density = plan.block()
        unused = problem.avoided & (density < _UNUSED_BELOW)
        if problem.forbidden is not None:
            unused |= problem.forbidden
        plan = DensePlan(density.masked_fill(unused, 0))
    if problem.unnormalized:
        return plan.scaled(torch.ones_like(a), _reciprocal(plan.column_sums(a)))

    row = _reciprocal(plan.row_sums(b)).clamp(max=1)
    column_sums = plan.column_sums(a * row)
    column = _reciprocal(column_sums).clamp(max=1)
    row_deficit = (1 - row * plan.row_sums(b * column)).clamp(min=0)
    column_deficit = (1 - column * column_sums).clamp(min=0)
    missing = torch.maximum(dot(a, row_deficit), dot(b, column_deficit)).unsqueeze(1)
    rounded = plan.scaled(row, column).filled_(row_deficit, column_deficit * _reciprocal(missing))
    if problem.avoided is not None:
        return DensePlan(rounded.block().masked_fill(unused, 0))
    return rounded


def roundings(problem: Problem, plan: Plan) -> list[Plan]:
    """Ways to round a rough plan. A costly pair is best avoided, but every plan may need one."""
    if problem.avoided is None:
        return [round_plan(problem, plan)]
    lenient = replace(problem, avoided=problem.forbidden)
    return [_round_on_support(problem, plan), _round_on_support(lenient, plan)]


def _round_on_support(problem: Problem, plan: Plan) -> Plan:
    """`round_plan`, after Newton steps towards the marginals that keep zeros at zero."""
    if problem.avoided is None or problem.unnormalized:
        return round_plan(problem, plan)
    a, b = problem.a, problem.b
    density = plan.block().double()
    # A little mass on every open pair connects the support, so that the steps can reach.
    error = dot(b, (plan.column_sums(a) - 1).abs()).view(-1, 1, 1)
    density = torch.where(problem.avoided, 0.0, density + error)
    for _ in range(_NEWTON_ROUNDS):
        current = DensePlan(density)
        step = NewtonSystem(problem, density).solve(
            torch.zeros_like(density), 1 - current.row_sums(b), 1 - current.column_sums(a)
        )
        growth = (step.row.unsqueeze(2) + step.column.unsqueeze(1)).nan_to_num()
        density = density * (1 + growth.clamp(-0.999, 1e3))
    return round_plan(problem, DensePlan(density.to(problem.work_dtype)))


def _reciprocal(mass: Tensor) -> Tensor:
    return mass.clamp(min=1e-30).reciprocal()
