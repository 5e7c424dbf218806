"""Equal and nearly equal clouds, and weights over many orders of magnitude."""

import numpy as np
import ot
import pytest
import torch

from experiments.benchmarks import geometries, harness
from tests.helpers import assert_brackets, assert_close, assert_feasible, squared_error
from torchwot import costs, set_memory_limit, solve
from torchwot.solvers import _auto

STREAMABLE = [
    costs.Quadratic(),
    costs.WeakQuadratic(0),
    costs.WeakQuadratic(0.5),
    costs.WeakQuadratic(1),
    costs.Norm(),
    costs.Norm(1),
    costs.Barycentric(squared_error),
]
OTHERS = [
    costs.WeakKernel("distance", 0.5),
    costs.Linear("euclidean"),
    costs.Martingale("sqeuclidean"),
]


def blob(side, shift=0.0, spread=4.5):
    pixels = torch.cartesian_prod(torch.arange(side), torch.arange(side)).float()
    return pixels, torch.exp(-(pixels - 0.3 * side - shift).square().sum(1) / spread)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("q", [2, 40])
@pytest.mark.parametrize("cost", STREAMABLE + OTHERS, ids=str)
def test_a_cloud_against_itself_takes_one_step(cost, q, dtype):
    x, a = torch.randn(2, 30, q, dtype=dtype), torch.rand(2, 30, dtype=torch.float64) + 0.1
    x[:, :5], a[0, 7] = x[:, 5:6], 0  # copies, and padding
    a, order = a / a.sum(1, keepdim=True), torch.randperm(30)
    solution = solve(x, x[:, order], a, a[:, order], cost=cost, tol=1e-3)
    assert solution.converged.all() and (solution.n_iter == 1).all()
    assert_close(solution.value, 0, atol=1e-7)
    assert_feasible(solution, a, a[:, order])


@pytest.mark.parametrize("cost", STREAMABLE, ids=str)
def test_that_holds_for_a_plan_too_large_to_store(cost):
    x, previous = torch.rand(1024, 3), set_memory_limit(1e6)
    try:
        solution = solve(x, x.flip(0), cost=cost, tol=1e-3)
    finally:
        set_memory_limit(previous)
    assert solution.converged and solution.n_iter == 1
    assert_close(solution.value, 0, atol=1e-9)
    assert_close(solution.barycenters, x, atol=1e-6)


@pytest.mark.parametrize(("side", "spread"), [(24, 4.5), (32, 4.5), (80, 50)])
def test_a_heat_map_against_itself(side, spread):
    pixels, heat = blob(side, spread=spread)
    solution = solve(pixels, pixels, heat, heat, cost=costs.WeakQuadratic(0.5))
    assert solution.converged and solution.n_iter == 1
    assert_close(solution.value, 0, atol=1e-9)


@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3, 1e-2])
def test_nearly_equal_clouds_have_the_value_and_gradient_of_their_matching(noise):
    x, y, a, b = geometries.equal(60, noise=noise)
    plan, points = ot.emd(a, b, ot.dist(x, y)), torch.tensor(x, requires_grad=True)
    squares = np.square(x[:, None] - y).sum(2)
    solution = solve(points, y, cost=costs.WeakQuadratic(0))
    assert_brackets(solution, (plan * squares).sum() / 2, 1e-15)
    solution.value.backward()
    assert_close(points.grad, x / 60 - plan @ y, atol=1e-3 * noise)


@pytest.mark.parametrize("noise", [1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.Norm()], ids=str)
def test_where_the_matching_is_not_optimal_a_solver_goes_on(cost, noise):
    x, y, _, _ = harness.tensors(geometries.equal(40, noise=noise), "cpu")
    solution = solve(x, y, cost=cost)
    assert solution.converged and solution.n_iter < 200
    assert solution.gap < max(1e-4 * solution.value, 2e-8)


@pytest.mark.parametrize("cost", [costs.WeakQuadratic(0), costs.Linear("sqeuclidean")], ids=str)
def test_newton_s_method_mends_a_matching_in_a_few_steps(monkeypatch, cost):
    x, y, a, b = geometries.equal(200, noise=1e-2)
    monkeypatch.setattr(_auto, "_after_a_trial", None)
    solution = solve(x, y, cost=cost, tol=1e-3)
    assert solution.converged and 1 < solution.n_iter < 20
    share = 1 if isinstance(cost, costs.Linear) else 0.5
    assert_brackets(solution, share * ot.emd2(a, b, ot.dist(x, y)), 1e-14)


def test_a_batch_may_mix_equal_clouds_with_others():
    x = torch.randn(3, 60, 2, dtype=torch.float64)
    y = torch.stack([x[0] / 2 + 1, x[1], x[2].flip(0)])
    solution = solve(x, y)
    assert solution.converged.all() and solution.n_iter.tolist()[1:] == [1, 1]
    assert_close(solution.value[0], solve(x[0], y[0], method="interior").value, rtol=2e-4)
    assert solve(x.flip(0), y.flip(0)).converged.all()


def test_an_ordinary_solve_tries_no_matching(monkeypatch):
    monkeypatch.setattr(_auto, "matching", None)
    assert solve(*torch.randn(2, 100, 3)).converged
    assert solve(*geometries.grid(100), tol=1e-3).converged


@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.WeakQuadratic(0.5)], ids=str)
def test_tiny_weights_cost_no_steps(cost):
    (pixels, a), (_, b) = blob(24), blob(24, 0.1)
    assert 0 < a[a > 0].min() < 1e-40
    tiny, lifted = (solve(pixels, pixels, a + e, b + e, cost=cost, tol=1e-3) for e in (0, 1e-8))
    assert tiny.converged and tiny.n_iter <= 1.5 * lifted.n_iter < 300
    assert_close(tiny.value, lifted.value, rtol=3e-3)
    assert_feasible(tiny, a / a.sum(), b / b.sum())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("cost", "method", "most"),
    [
        (costs.Quadratic(), "interior", 20),
        (costs.WeakQuadratic(0), "interior", 20),
        (costs.Norm(), "interior", 50),
        (costs.WeakKernel("distance", 0.5), "newton", 15),
    ],
    ids=str,
)
def test_nor_do_they_cost_newton_steps(cost, method, most, seed):
    x, y, a, b = geometries.grid(100, seed)
    solution = solve(x, y, a, b, cost=cost, method=method, tol=1e-6)
    assert min(a.min(), b.min()) < 1e-20
    assert solution.converged and solution.n_iter <= most
    assert_feasible(solution, *map(torch.from_numpy, (a, b)))
    if isinstance(cost, costs.WeakQuadratic):
        assert_brackets(solution, ot.emd2(a, b, ot.dist(x, y)) / 2, 1e-12)
