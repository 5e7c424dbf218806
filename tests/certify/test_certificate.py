"""The optimum, as Clarabel finds it, lies between the value and the bound."""

import math
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

from experiments.references import ces_objective, cvxpy_optimum, quadratic_objective
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    line,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import ConvergenceWarning, Status, costs, solve


def quadratic(x, y, a, rng):
    return costs.Quadratic(), quadratic_objective(x, y, a)


def ces(x, y, a, rng):
    zeta, sigma = rng.choice([0.5, 0.75, 1.0]), rng.choice([-2.0, 0.0, 0.5, 1.0])
    return costs.CES(zeta, sigma), ces_objective(x, y, a, zeta, sigma)


def linear(x, y, a, rng):
    matrix = rng.normal(size=(len(x), len(y)))
    cost = costs.Linear(matrix, maximize=bool(rng.integers(2)))
    return cost, lambda kernel: (a @ cp.sum(cp.multiply(matrix, kernel), axis=1), [])


def log_sum_exp(x, y, a, rng):
    cost = costs.Barycentric(lambda x, z: torch.cat([z - x, x - z], -1).logsumexp(-1))
    return cost, lambda k: (a @ cp.log_sum_exp(cp.hstack([k @ y - x, x - k @ y]), axis=1), [])


def general(x, y, a, rng):
    def fn(x, y, kernel):
        return (kernel * squared_distances(x, y) + 3 * kernel.square()).sum(-1)

    matrix = squared_distances(torch.tensor(x), torch.tensor(y)).numpy()
    return costs.General(fn), lambda k: (a @ cp.sum(cp.multiply(matrix, k) + 3 * k**2, axis=1), [])


def weak(features_x, features_y, a, gamma):
    """``∫ ½‖x − y‖² − (γ/2) Var``, from explicit features."""
    half_distances = ((features_x[:, None] - features_y) ** 2).sum(-1) / 2
    linear_part = half_distances - gamma / 2 * (features_y**2).sum(-1)

    def objective(kernel):
        spent = cp.sum(cp.multiply(linear_part, kernel), axis=1)
        return a @ (spent + gamma / 2 * cp.sum((kernel @ features_y) ** 2, axis=1)), []

    return objective


def weak_quadratic(x, y, a, rng):
    gamma = rng.choice([0.0, 0.6, 1.0, 1.5])
    return costs.WeakQuadratic(gamma), weak(x, y, a, gamma)


def weak_kernel(x, y, a, rng):
    points = np.concatenate([x, y])
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    norm = np.linalg.norm(points, axis=-1)
    kernel, gram = [
        ("distance", (norm[:, None] + norm - distance) / 2),
        ("gaussian", np.exp(-(distance**2) / (2 * 1.5**2))),
        (lambda x, y: (1 + x @ y.mT) ** 2, (1 + points @ points.T) ** 2),
    ][rng.integers(3)]
    spectrum, basis = np.linalg.eigh(gram)
    features = basis * np.sqrt(spectrum.clip(0))
    return costs.WeakKernel(kernel, 0.8, bandwidth=1.5), weak(*np.split(features, [len(x)]), a, 0.8)


FAMILIES = [quadratic, ces, linear, log_sum_exp, general, weak_quadratic, weak_kernel]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family", FAMILIES)
def test_the_optimum_is_bracketed_at_any_stop(family, seed):
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    n, m, q = rng.integers(1, 9), rng.integers(1, 40), rng.integers(1 + (family is ces), 5)
    x, y, a, b = (random_market if family is ces else random_problem)(seed, n, m, q)
    a, b = a**3 / (a**3).sum(), b**3 / (b**3).sum()
    cost, objective = family(*arrays([x, y, a]), rng)
    unnormalized = seed % 2 == 1 and family not in (weak_quadratic, weak_kernel)
    shared = {"unnormalized": unnormalized, "reg": 0.05 * (seed % 3 == 2)}
    optimum = cvxpy_optimum(objective, *arrays([a, b]), maximize=cost.maximize, **shared)
    slack = 1e-6 * (1 + abs(optimum))

    for method, tol in [("mirror", 1e-3), ("dual", 1e-3), ("interior", 1e-8), ("auto", 1e-6)]:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            early = solve(x, y, a, b, cost=cost, method=method, tol=tol, max_iter=2, **shared)
        final = solve(x, y, a, b, cost=cost, method=method, tol=tol, **shared)
        assert final.converged
        for solution in (early, final):
            assert_brackets(solution, optimum, slack)
            assert_feasible(solution, a, b, unnormalized)
            assert_close(solution.gap, (solution.value - solution.bound).abs(), atol=1e-14)
            total = a @ solution.potential_a + b @ solution.potential_b
            assert_close(total, solution.bound, atol=1e-10)
            if not unnormalized:
                assert_close(b @ solution.potential_b, 0, atol=1e-10)
    single = solve(x.float(), y.float(), a, b, cost=cost, method="mirror", tol=1e-3, **shared)
    assert_brackets(single, optimum, slack)


def test_the_value_is_the_objective_at_the_plan(method):
    x, y, a, b = random_problem(0, 20, 40)
    solution = solve(x, y, a, b, reg=0.1, method=method, tol=1e-2)
    barycenters = solution.plan @ y / a[:, None]
    objective = a @ (x - barycenters).square().sum(1)
    divergence = torch.xlogy(solution.plan, solution.plan / torch.outer(a, b)).sum()
    assert_close(solution.barycenters, barycenters, atol=1e-12)
    assert_close(solution.unregularized_value, objective, atol=1e-12)
    assert_close(solution.value, objective + 0.1 * divergence, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1e7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_change_of_units_changes_nothing(method, unit, dtype):
    x, y, a, b = random_problem(1, 12, 40)
    optimum = cvxpy_optimum(quadratic_objective(*arrays([x, y, a])), *arrays([a, b]))
    plain = solve(x.to(dtype), y.to(dtype), a, b, method=method, tol=1e-3)
    scaled = solve(
        (x * unit).to(dtype), (y * unit).to(dtype), a * 1e6, b / 1e6, method=method, tol=1e-3
    )
    assert_brackets(scaled, optimum * unit**2, 1e-6 * optimum * unit**2)
    assert scaled.gap <= 1e-3 * scaled.value
    assert abs(scaled.n_iter - plain.n_iter) <= plain.n_iter / 4


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_production_in_other_units(method, unit):
    x, y, a, b = random_market(0, 8, 9, 3)
    options = {"cost": costs.CES(0.5, -1.0), "unnormalized": True, "method": method}
    assert_close(
        solve(x, y * unit, a, b, **options).value,
        solve(x, y, a, b, **options).value * unit**0.5,
        rtol=2e-4,
    )


def test_float32_far_from_the_origin(method):
    x, y = line(1e4 - 2, 1e4 + 2, dtype=torch.float32), line(1e4 - 1, 1e4 + 1, dtype=torch.float32)
    for cost in (costs.Quadratic(), costs.Barycentric(lambda x, z: (x - z).square().sum(-1))):
        solution = solve(x, y, cost=cost, method=method)
        assert solution.converged
        assert_brackets(solution, 1, 1e-6)


def test_stopping_early_warns(method):
    x, y, a, b = random_problem(0, 20, 40)
    with pytest.warns(ConvergenceWarning, match="max_iter=2 ran out.*Raise max_iter"):
        solution = solve(x, y, a, b, method=method, max_iter=2)
    assert not solution.converged
    assert solution.status == Status.MAX_ITER
    assert solution.n_iter == 2


def test_just_enough_iterations_converge(method):
    problem = random_problem(0, 20, 40)
    needed = int(solve(*problem, method=method, tol=1e-3).n_iter)
    assert solve(*problem, method=method, tol=1e-3, max_iter=needed).converged


@pytest.mark.parametrize("method", ["auto", "mirror", "interior"])
def test_an_unreachable_tolerance_ends_promptly(method):
    x, y, a, b = random_problem(0, 20, 40)
    with pytest.warns(ConvergenceWarning, match="float32 precision"):
        solution = solve(x.float(), y.float(), a, b, method=method, tol=1e-12)
    assert solution.status == Status.STALLED
    assert solution.n_iter < 4000
    assert solution.gap < 1e-4


def test_atol_alone_can_stop_a_solve(method):
    solution = solve(*random_problem(0, 20, 40), method=method, tol=0, atol=1e-2)
    assert solution.converged
    assert solution.gap <= 1e-2


@pytest.mark.parametrize("method", ["auto", "mirror"])
def test_a_cost_with_a_kink(method):
    x, y, a, b = random_problem(0, 8, 9)
    xs, ys, weights = arrays([x, y, a])
    optimum = cvxpy_optimum(
        lambda k: (weights @ cp.sum(cp.abs(xs - k @ ys), axis=1), []), weights, b.numpy()
    )
    cost = costs.Barycentric(lambda x, z: (x - z).abs().sum(-1))
    assert_brackets(solve(x, y, a, b, cost=cost, method=method, tol=1e-3), optimum, 1e-6)


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
def test_a_padded_point_is_no_witness_against_a_kinked_cost():
    cost = costs.Barycentric(lambda x, z: (x - z).abs().sum(-1))
    options = {"cost": cost, "unnormalized": True, "reg": 1, "max_iter": 400}
    padded = solve([[97.0], [103.0], [0.0]], [[100.0]], [1, 1, 0], **options)
    plain = solve([[97.0], [103.0]], [[100.0]], **options)
    assert_close(padded.value, plain.value, rtol=1e-9)
    assert padded.bound <= (0.97 * math.log(0.97) + 1.03 * math.log(1.03)) / 2 <= padded.value
