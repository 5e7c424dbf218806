"""Costs with a kink: `Norm`, and a user's own."""

import math

import numpy as np
import pytest
import torch

import torchwot
from experiments.references import cvxpy_optimum, norm_objective
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    double,
    random_problem,
)
from torchwot import costs, solve

POWERS = (1, 2, math.inf)


@pytest.mark.parametrize(("p", "expected"), [(1, 5.6), (2, 4.0), (math.inf, 3.2)])
@pytest.mark.parametrize("method", ["auto", "interior", "newton", "mirror"])
def test_two_points_on_a_ray(p, expected, method):
    x, y = double([[3, 4], [-3, -4]]), double([[0.6, 0.8], [-0.6, -0.8]])
    solution = solve(x, y, cost=costs.Norm(p), method=method, tol=1e-6)
    assert solution.converged
    assert_brackets(solution, expected, 1e-12)


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize(("unnormalized", "reg"), [(False, 0), (True, 0), (False, 0.1)])
def test_it_agrees_with_clarabel(device, p, unnormalized, reg):
    x, y, a, b = (t.to(device) for t in random_problem(0, 14, 17, 3))
    y = y.abs() if unnormalized else y
    options = {"unnormalized": unnormalized, "reg": reg}
    solution = solve(x, y, a, b, cost=costs.Norm(p), tol=1e-7, **options)
    assert solution.converged
    assert_feasible(solution, a, b, unnormalized)
    x, y, a, b = arrays((x, y, a, b))
    assert_brackets(solution, cvxpy_optimum(norm_objective(x, y, a, p), a, b, **options), 1e-7)


@pytest.mark.parametrize("p", POWERS)
def test_sources_below_the_targets_cost_nothing(p):
    _, y, _, b = random_problem(1, 9, 12)
    solution = solve((y + b @ y) / 2, y, b, b, cost=costs.Norm(p))
    assert solution.converged
    assert_close(solution.value, 0, atol=1e-7)


@pytest.mark.parametrize("p", POWERS)
def test_the_value_has_the_gradient_of_finite_differences(p):
    inputs = [t.requires_grad_() for t in random_problem(2, 7, 9)]
    moves = [0.1 * torch.randn_like(t) for t in inputs]

    def value(step):
        moved = (t + step * move for t, move in zip(inputs, moves, strict=True))
        return solve(*moved, cost=costs.Norm(p), tol=1e-9).value

    gradients = torch.autograd.grad(value(0), inputs)
    slope = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    assert_close(slope, (value(1e-4) - value(-1e-4)) / 2e-4, atol=1e-4)


def test_other_outputs_refuse_a_gradient():
    x, y, a, b = random_problem(0)
    solution = solve(x.requires_grad_(), y, a, b, cost=costs.Norm())
    with pytest.raises(NotImplementedError, match="Norm has first derivatives of its value alone"):
        solution.barycenters.sum().backward()


def test_a_padded_batch_with_a_reg_for_each_problem():
    x, y, a, b = random_problem(3, 6, 8, batch=(2,))
    a[0, -2:], b[0, -1:] = 0, 0
    reg, options = double([0.05, 0.3]), {"cost": costs.Norm(1), "tol": 1e-8}
    batch = solve(x, y, a, b, reg=reg, **options)
    first = solve(x[0, :-2], y[0, :-1], a[0, :-2], b[0, :-1], reg=0.05, **options)
    assert_close(batch.value[0], first.value, rtol=1e-7)
    assert_close(batch.barycenters[0, :-2], first.barycenters, atol=1e-3)


@pytest.mark.parametrize(("p", "error"), [(3, ValueError), ("inf", TypeError), (True, TypeError)])
def test_other_powers_are_refused(p, error):
    with pytest.raises(error, match=r"1, 2 or math\.inf"):
        costs.Norm(p)


def test_a_distance_of_the_users_own_stops_soon_and_points_to_norm():
    x, y = map(double, np.random.default_rng(0).normal(size=(2, 60, 2)))
    with pytest.warns(torchwot.ConvergenceWarning, match=r"costs\.Norm"):
        solution = solve(x, y, cost=costs.Barycentric(lambda x, z: (x - z).norm(dim=-1)))
    assert solution.n_iter <= 1000
    assert_brackets(solution, solve(x, y, cost=costs.Norm(), tol=1e-8).value, 1e-8)
