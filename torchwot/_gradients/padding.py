"""Potentials of padded points, which solvers have only seen as their twins.

Such a potential is the rate at which the optimum changes as the point's weight rises from 0.
"""

import torch
from torch import Tensor

from torchwot._api.run import Run
from torchwot._problem.convex import Tangent
from torchwot._problem.problem import Problem
from torchwot._problem.setup import build_problem
from torchwot._runtime.batch import dot

_RESPONSE_STEPS = 300


def price_padding(run: Run, u: Tensor, v: Tensor, *, tight: bool) -> tuple[Tensor, Tensor]:
    """Replace the twins' potentials, where the padding's own coordinates give finite ones.

    A padded source gets a feasible potential from one tangent, or if ``tight`` its best response.
    """
    problem, certificate = run.problem, run.outcome.certificate
    given = _problem_as_given(run)
    has_row, has_column = problem.a > 0, problem.b > 0
    dual = certificate.dual
    own = given.tangent(certificate.primal.moments)
    slope = dual.tangent.slope
    if given.features is None:
        slope = torch.where(has_column.unsqueeze(1), slope, own.slope).nan_to_num()

    row = torch.zeros_like(u) if problem.unnormalized else u - dual.tangent.intercept
    row = torch.where(has_row, row, -1e100 * problem.scale.unsqueeze(1))
    column = given.reduced_costs(slope, row=row).column_minima(problem.a, problem.reg)
    v = torch.where(has_column | ~_is_representable(column, problem), v, column)

    if problem.unnormalized and given.curve is None:
        return torch.where(has_row, u, 0.0), v
    if given.target is not None:
        own = given.multiplier_tangent(dual.tangent.slope)
    if given.curve is not None and not problem.streaming and (tight or problem.unnormalized):
        profit = _best_response(given, v)
    else:
        profit = _tangent_profit(given, own, v)
    return torch.where(has_row | ~_is_representable(profit, problem), u, profit), v


def _problem_as_given(run: Run) -> Problem:
    clouds = run.clouds.as_given()
    return build_problem(
        clouds,
        run.options.cost._terms(clouds),
        maximize=run.options.cost.maximize,
        unnormalized=run.problem.unnormalized,
        reg=run.problem.reg,
        work_dtype=torch.float64,
        streaming=run.problem.streaming,
        measured=False,
    )


def _is_representable(potential: Tensor, problem: Problem) -> Tensor:
    return potential.abs() < min(torch.finfo(problem.result_dtype).max, 1e90)


def _tangent_profit(problem: Problem, tangent: Tangent, v: Tensor) -> Tensor:
    reduced = problem.reduced_costs(tangent.slope, column=v)
    return tangent.intercept + reduced.row_minima(problem.b, problem.reg)


def _best_response(problem: Problem, v: Tensor) -> Tensor:
    """``min_K c(x_i, K) − v·K`` for each source alone, by mirror descent with backtracking."""
    assert problem.curve is not None
    curve, b, features = problem.curve, problem.b.unsqueeze(1), problem.features

    def evaluate(log_density: Tensor) -> tuple[Tensor, Tensor]:
        kernel = log_density.exp() * b
        value, slope = curve.value_and_slope(kernel if features is None else kernel @ features)
        gradient = problem.reduced_costs(slope, column=v).block() + problem.reg * log_density
        paid = dot(kernel, problem.reg * (log_density - 1) - v.unsqueeze(1)) + problem.reg
        return value + paid, gradient.nan_to_num()

    log_density = torch.zeros_like(problem.a).unsqueeze(2) * b
    value, gradient = evaluate(log_density)
    step = 1 / dot(b, gradient.abs()).clamp(min=1e-100)
    for _ in range(_RESPONSE_STEPS):
        trial = log_density - step.unsqueeze(2) * gradient
        if not problem.unnormalized:
            trial = trial - (trial + b.log()).logsumexp(2, keepdim=True)
        trial = trial.clamp(-200, 200)
        trial_value, trial_gradient = evaluate(trial)
        better = trial_value < value
        log_density = torch.where(better.unsqueeze(2), trial, log_density)
        gradient = torch.where(better.unsqueeze(2), trial_gradient, gradient)
        value, step = torch.where(better, trial_value, value), step * torch.where(better, 1.5, 0.3)
    return value
