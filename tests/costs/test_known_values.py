"""Problems whose answers are known in closed form, or from other libraries."""

import math

import numpy as np
import ot
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.isotonic import IsotonicRegression

from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    double,
    line,
    random_problem,
    squared_distances,
)
from torchwot import costs, solve
from torchwot.economics import market, skill_profile


def tight(method):
    return {"method": method, "tol": {"interior": 1e-9, "mirror": 1e-5, "dual": 1e-4}[method]}


def test_one_target(method):
    assert_close(solve(line(0, 3), line(1), [0.9, 0.1], method=method).value, 1.3, atol=1e-12)


def test_wide_sources_give_a_diagonal_plan(method):
    solution = solve(line(-10, 10), line(-1, 1), **tight(method))
    assert_brackets(solution, 81, 1e-12)
    assert_close(solution.plan, torch.eye(2) / 2, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_optimum_of_zero_converges(method, dtype):
    solution = solve(line(-1, 1, dtype=dtype), line(-2, 2, dtype=dtype), method=method)
    assert solution.converged
    assert_close(solution.value, 0, atol=1e-7)
    assert_close(2 * solution.plan, [[0.75, 0.25], [0.25, 0.75]], atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_one_dimension_is_isotonic_regression(method, seed):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.standard_t(3, 30)), np.sort(rng.normal(size=30))
    expected = np.mean(IsotonicRegression().fit_transform(np.arange(30), x - y) ** 2)
    solution = solve(x[:, None], y[:, None], method=method, tol=1e-3)
    assert solution.converged
    assert_brackets(solution, expected, 1e-12)


@pytest.mark.parametrize(("method", "tol"), [("mirror", 1e-3), ("dual", 1e-3), ("interior", 1e-8)])
def test_digits(method, tol):
    digits = load_digits()
    x, y = (digits.data[digits.target == digit] / 16 for digit in (3, 8))
    solution = solve(x, y, method=method, tol=tol)
    assert solution.gap <= tol * solution.value
    assert_brackets(solution, 3.6907926, 1e-7)


def test_ces_with_one_skill(method):
    x, y, a = double([[1, 1], [2, 1], [3, 1]]), line(1, 3), double([0.5, 0.3, 0.2])
    solution = solve(x, y, a, cost=costs.CES(), unnormalized=True, method=method, tol=1e-7)
    assert_brackets(solution, 2 * math.sqrt(7), 1e-12)
    assert_close(solution.potential_b, y[:, 0] * math.sqrt(7) / 2, rtol=2e-3)
    assert_close(solution.barycenters[:, 0], 2 * x[:, 0] ** 2 / 3.5, rtol=2e-3)
    assert_close(solution.sizes, x[:, 0] ** 2 / 3.5, rtol=2e-3)


@pytest.mark.parametrize(("unnormalized", "expected"), [(False, 1.804738), (True, 1.825742)])
def test_ces_firms_with_no_use_for_a_skill(method, unnormalized, expected):
    x = double([[1, 1, 0], [1, 0.5, 0.5], [1, 0, 1]], requires_grad=True)
    y = torch.eye(2, dtype=torch.float64)
    solution = solve(x, y, cost=costs.CES(), unnormalized=unnormalized, **tight(method))
    assert_brackets(solution, expected, 5e-7)
    assert torch.autograd.grad(solution.value, x)[0].isfinite().all()


@pytest.mark.parametrize("alpha", [1e-13, 1e-20, 0.3])
@pytest.mark.parametrize("sigma", [-10, -1e-7, 1e-3, 0.9])
def test_ces_of_one_firm_and_one_worker(alpha, sigma):
    solution = solve([[1, alpha, 1 - alpha]], [[1e-3, 1]], cost=costs.CES(0.5, sigma))
    expected = 2 * math.exp(0.5 / sigma * math.log1p(alpha * math.expm1(sigma * math.log(1e-3))))
    assert_close(solution.value, expected, rtol=1e-12)


def test_entropic_two_by_two(method):
    matrix = double([[0, 0.02], [0.02, 0]], requires_grad=True)
    solution = solve(line(0, 1), line(0, 1), cost=costs.Linear(matrix), reg=0.01, method=method)
    assert_close(solution.plan[0, 0], 0.4404, atol=1e-4)
    assert_close(torch.autograd.grad(solution.plan[0, 0], matrix)[0][0, 1], 2.625, atol=1e-3)


def pairwise_output(x, y):
    return 2 * x[..., :1] * (x[..., 1:] @ y.sqrt().mT)


MARKETS = [
    ("A", 10, "OT", 1.7379272),
    ("A", 10, "WOT", 1.7406352),
    ("A", 10, "WOTUK", 1.7528135),
    ("B", 10, "OT", 1.7683407),
    ("B", 10, "WOT", 1.7688734),
    ("B", 10, "WOTUK", 1.7691399),
    ("A", 200, "WOT", 1.7431214),
    ("A", 200, "WOTUK", 1.7558632),
    ("B", 200, "WOT", 1.7721017),
    ("B", 200, "WOTUK", 1.7723385),
]


@pytest.mark.parametrize(("scenario", "n", "model", "expected"), MARKETS)
def test_markets(method, device, scenario, n, model, expected):
    cost = costs.Linear(pairwise_output, maximize=True) if model == "OT" else costs.CES()
    tol = 1e-8 if method == "interior" else 1e-4
    problem = market(scenario, n, device=device)
    solution = solve(*problem, cost=cost, unnormalized=model == "WOTUK", method=method, tol=tol)
    assert solution.gap <= tol * solution.value
    assert_brackets(solution, expected, 6e-8)
    assert_feasible(solution, problem.a, problem.b, model == "WOTUK")


def test_sizes_and_hiring_in_the_large_markets():
    specialists, generalists = (
        solve(*market(scenario), cost=costs.CES(), unnormalized=True, tol=1e-9) for scenario in "AB"
    )
    assert_close(specialists.sizes[[0, 50, 100]], [1.479, 0.957, 0.699], atol=1e-3)
    assert_close(skill_profile(specialists.barycenters[180]), 1.488, atol=1e-3)
    assert_close(skill_profile(generalists.barycenters[180]), 1.175, atol=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_linear_is_classic_transport(method, seed):
    x, y, a, b = random_problem(seed, 40, 50)
    solution = solve(x, y, a, b, cost=costs.Linear(squared_distances), **tight(method))
    assert_brackets(solution, ot.emd2(*arrays([a, b, squared_distances(x, y)])), 1e-12)


@pytest.mark.parametrize("reg", [0.05, 1.0])
def test_linear_with_reg_is_entropic_transport(method, reg):
    x, y, a, b = random_problem(0, 40, 50)
    matrix = squared_distances(x, y)
    plan = ot.sinkhorn(a, b, matrix, reg, method="sinkhorn_log", stopThr=1e-12, numItermax=50_000)
    solution = solve(x, y, a, b, cost=costs.Linear(matrix), reg=reg, method=method, tol=1e-8)
    divergence = torch.xlogy(plan, plan / torch.outer(a, b)).sum()
    assert_close(solution.plan, plan, atol=1e-5)
    assert_close(solution.unregularized_value, (plan * matrix).sum(), rtol=1e-4)
    assert_brackets(solution, (plan * matrix).sum() + reg * divergence, 1e-9)
