"""Forbidden pairs and martingales, against HiGHS."""

import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from experiments.references import cvxpy_optimum
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    double,
    line,
    martingale_problem,
    payoff,
    random_problem,
    squared_distances,
)
from torchwot import ConvergenceWarning, Status, costs, solve


def highs(matrix, a, b, martingale=None):
    n, m = matrix.shape
    rows = [np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))]
    sides = [a, b]
    if martingale is not None:
        x, y = martingale
        rows.append(np.kron(np.eye(n), y.T))
        sides.append((a[:, None] * x).ravel())
    allowed = matrix.ravel() < 1e20
    result = linprog(
        matrix.ravel()[allowed], A_eq=np.vstack(rows)[:, allowed], b_eq=np.concatenate(sides)
    )
    return result.fun if result.status == 0 else np.inf


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("price", [1e9, 1e32, torch.inf])
@pytest.mark.parametrize("share", [0.0, 0.6])
def test_a_prohibitive_pair_is_left_unused(method, dtype, price, share):
    x, y, a, b = random_problem(0, 12, 36)
    matrix = squared_distances(x, y)
    banned = (torch.rand(12, 36) < share) | (matrix == matrix.min())
    optimum = highs(*arrays([matrix.masked_fill(banned, torch.inf), a, b]))
    cost = costs.Linear(matrix.masked_fill(banned, price))
    solution = solve(x.to(dtype), y.to(dtype), a, b, cost=cost, method=method, tol=1e-3)
    assert solution.plan[banned].max() <= 1e-3 / price
    assert_brackets(solution, optimum, 1e-5)
    assert_feasible(solution, a, b)


def test_a_costly_pair_that_every_plan_needs(method):
    a, b, cost = double([0.6, 0.4]), double([0.4, 0.6]), costs.Linear([[1, 1e8], [2, 1]])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(line(0, 1), line(0, 1), a, b, cost=cost, method=method, max_iter=100)
    assert solution.value.isfinite()
    assert_brackets(solution, 2e7 + 0.8, 1e-3)
    assert_feasible(solution, a, b)


def test_forbidden_pairs_may_leave_a_single_plan(method):
    cost = costs.Linear([[1.0, -torch.inf], [5.0, 3.0]], maximize=True)
    solution = solve(line(0, 1), line(0, 1), cost=cost, method=method)
    assert_close(solution.plan, torch.eye(2) / 2, atol=1e-9)
    assert_brackets(solution, 2, 1e-8)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_too_many_forbidden_pairs_are_infeasible(method, unnormalized):
    matrix = torch.rand(2, 3, 3, dtype=torch.float64)
    if unnormalized:
        matrix[1, :, 0] = torch.inf
    else:
        matrix[1, :2, :2] = torch.inf
    points = line(0, 1, 2)
    with pytest.warns(ConvergenceWarning, match="index 1: it is infeasible"):
        solution = solve(
            points, points, cost=costs.Linear(matrix), unnormalized=unnormalized, method=method
        )
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_martingale_between_uniform_laws(dtype):
    x = (torch.arange(10, dtype=dtype)[:, None] + 0.5) / 5 - 1
    y = (torch.arange(20, dtype=dtype)[:, None] + 0.5) / 5 - 2
    solution = solve(x, y, cost=costs.Martingale(payoff), tol=1e-5)
    assert_brackets(solution, 1, 1e-6)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("seed", "q", "unit"), [(0, 1, 1), (1, 2, 1e-4), (2, 3, 1e5), (3, 1, 100)])
def test_both_martingale_bounds(seed, q, unit, maximize):
    x, y, a, b = martingale_problem(seed, 9, 25, q)
    sign = -1 if maximize else 1
    optimum = sign * highs(*arrays([sign * payoff(x, y), a, b]), martingale=arrays([x, y]))
    cost = costs.Martingale(payoff, maximize=maximize)
    final = solve(x * unit, y * unit, a, b, cost=cost, tol=1e-8)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        early = solve(x * unit, y * unit, a, b, cost=cost, tol=1e-12, max_iter=2)
    for solution in (final, early):
        assert_brackets(solution, optimum * unit**2.3, 1e-7 * unit**2.3)
        assert_close(solution.plan @ y / a[:, None], x, atol=1e-8)
        assert_feasible(solution, a, b)


def test_entropic_martingale():
    x, y, a, b = martingale_problem(0, 5, 12, 1)
    weighted = (a[:, None] * payoff(x, y)).numpy()
    optimum = cvxpy_optimum(
        lambda k: (weighted.ravel() @ k.flatten("C"), [k @ y.numpy() == x.numpy()]),
        *arrays([a, b]),
        reg=0.1,
    )
    assert_brackets(
        solve(x, y, a, b, cost=costs.Martingale(payoff), reg=0.1, tol=1e-8), optimum, 1e-6
    )


def test_an_infeasible_martingale_spoils_no_other():
    narrow, wide = line(-1, 1), line(-2, 2)
    x, y = torch.stack([narrow, wide, narrow]).requires_grad_(), torch.stack([wide, narrow, wide])
    with pytest.warns(ConvergenceWarning, match="index 1: it is infeasible"):
        solution = solve(x, y, cost=costs.Martingale(squared_distances))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert_close(solution.value, [3, torch.inf, 3], atol=1e-8)
    assert solution.plan[1].isnan().all()
    (solution.value[[0, 2]].sum() + solution.plan[0, 0, 0]).backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_sampled_martingales_are_feasible_once_projected(seed, centred, dtype):
    rng = np.random.default_rng(seed)
    x, y = double(rng.normal(size=(50, 1))), double(rng.normal(scale=2, size=(50, 1)))
    if centred:
        x[0] = y.max() + 1
        x, y = x - x.mean(), y - y.mean()
    x, y, cost = x.to(dtype), y.to(dtype), costs.Martingale(payoff)
    with pytest.warns(ConvergenceWarning, match="not in convex order.*torchwot.solve"):
        assert solve(x, y, cost=cost).status == Status.INFEASIBLE
    projected = solve(x, y, tol=1e-6).barycenters
    solution = solve(projected, y, cost=cost)
    assert solution.converged
    assert_close(solution.barycenters, projected, atol=1e-5 if dtype == torch.float32 else 1e-8)


def test_a_law_is_its_own_martingale():
    x = random_problem(0, 12, 3)[0]
    solution = solve(x, x, cost=costs.Martingale(lambda x, y: 1 + payoff(x, y), maximize=True))
    assert_close(solution.plan, torch.eye(12) / 12, atol=1e-6)
