"""Batches, broadcasting, padding, dtypes and degenerate shapes."""

import numpy as np
import pytest
import torch

from tests.helpers import (
    assert_brackets,
    assert_close,
    assert_feasible,
    double,
    line,
    random_market,
    random_problem,
    squared_distances,
    squared_error,
)
from torchwot import ConvergenceWarning, Status, costs, solve

FIELDS = ["value", "bound", "plan", "barycenters", "sizes", "potential_a", "potential_b"]


def test_problems_step_and_stop_independently(method, device):
    x, y, a, b = (t.to(device) for t in random_problem(0, 10, 36, batch=(6,)))
    x = x + double([0, 0.3, 1, 3, 10, 100], device=device)[:, None, None]
    together = solve(x, y, a, b, method=method, tol=1e-3)
    assert len(set(together.n_iter.tolist())) > 1
    for k in range(6):
        alone = solve(x[k], y[k], a[k], b[k], method=method, tol=1e-3)
        assert together.n_iter[k] == alone.n_iter
        assert_close(together.value[k], alone.value, rtol=1e-7)


def test_leading_dimensions_broadcast_with_the_cost():
    x, y, _, b = random_market(0, batch=(3,))
    sigma = double([[-1.0], [0.5]])
    solution = solve(x, y[0], b=b[None], cost=costs.CES(0.7, sigma), tol=1e-9)
    assert solution.plan.shape == (2, 3, 5, 7)
    assert solution.n_iter.shape == solution.converged.shape == (2, 3)
    alone = solve(x[2], y[0], b=b[2], cost=costs.CES(0.7, -1.0), tol=1e-9)
    assert_close(solution.value[0, 2], alone.value, rtol=2e-9)


def test_a_cost_may_close_over_the_whole_batch(method):
    x, y, a, b = random_problem(0, batch=(4,))
    shift = double([0, 1, 10, 100])[:, None, None]
    cost = costs.Barycentric(lambda x, z: squared_error(x + shift, z))
    found = solve(x, y, a, b, cost=cost, method=method)
    assert_close(found.value, solve(x + shift, y, a, b, tol=1e-9).value, rtol=1e-4)


def test_one_warning_names_the_problem_that_failed():
    x, y, a, b = random_problem(0, 10, 40, batch=(3,))
    y[0], y[2] = 1.0, 2.0
    with pytest.warns(ConvergenceWarning, match="index 1:") as caught:
        solution = solve(x, y, a, b, method="mirror", max_iter=10)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert solution.status.tolist() == [Status.CONVERGED, Status.MAX_ITER, Status.CONVERGED]


PADDED_COSTS = {
    "quadratic": (random_problem, costs.Quadratic(), False, 0.0),
    "ces": (random_market, costs.CES(0.6, -1.0), True, 0.0),
    "entropic": (random_problem, costs.Linear(squared_distances), False, 0.3),
    "kernel": (random_problem, costs.WeakKernel("distance", 0.5), False, 0.0),
    "entropy": (
        random_problem,
        costs.General(lambda x, y, k: squared_error(x, k @ y) + torch.xlogy(k, k).sum(-1)),
        False,
        0.0,
    ),
}


@pytest.mark.parametrize("filler", [0.0, float("nan"), -1e30])
@pytest.mark.parametrize("name", PADDED_COSTS)
@pytest.mark.parametrize("method", ["mirror", "interior"])
def test_a_ragged_batch_equals_separate_solves(name, method, filler):
    generate, cost, unnormalized, reg = PADDED_COSTS[name]
    options = {
        "cost": cost,
        "unnormalized": unnormalized,
        "reg": reg,
        "method": method,
        "tol": 1e-3,
    }
    problems = [generate(n, n, 30 - n) for n in (10, 15, 20)]
    x, y, a, b = (
        torch.nn.utils.rnn.pad_sequence(parts, batch_first=True, padding_value=value)
        for parts, value in zip(zip(*problems), (filler, filler, 0, 0))
    )
    plain = solve(x, y, a, b, **options)
    together = solve(x.requires_grad_(), y.requires_grad_(), a, b, **options)
    for k, (points, *others) in enumerate(problems):
        assert_close(plain.value[k], solve(points, *others, **options).value, rtol=1e-5)
        finished = solve(points.requires_grad_(), *others, **options)
        assert_close(together.value[k], finished.value, rtol=1e-9)
    assert all(getattr(together, field).isfinite().all() for field in FIELDS)
    assert_feasible(together, a, b, unnormalized)
    assert (together.barycenters[a == 0] == 0).all()
    assert (together.sizes[a == 0] == 0).all()
    grad_x, grad_y = torch.autograd.grad(
        together.value.sum() + together.barycenters.square().sum(), (x, y)
    )
    assert grad_x.isfinite().all() and grad_y.isfinite().all()
    assert (grad_x[a == 0] == 0).all() and (grad_y[b == 0] == 0).all()


def test_one_hot_weights_keep_potentials_feasible(method):
    x, y, _, _ = random_problem(0)
    a, b = torch.eye(5)[1], torch.eye(7)[4]
    matrix = squared_distances(x, y)
    solution = solve(x, y, a, b, cost=costs.Linear(matrix), method=method)
    assert_close(solution.value, matrix[1, 4], rtol=1e-12)
    slack = matrix - solution.potential_a[:, None] - solution.potential_b
    assert slack.min() > -1e-12
    assert_close(slack.amin(1), 0, atol=1e-12)


X, Y = random_problem(3, 6, 8)[:2]
WIDE_X, WIDE_Y = random_problem(3, 1, 2, 9)[:2]
DEGENERATE = {
    "a point against itself": (X[:1], X[:1], 0.0),
    "x = y": (X, X, 0.0),
    "all y equal": (X, Y[:1].expand(4, 2), squared_error(X, Y[0]).mean()),
    "all x at the mean of y": (Y.mean(0).expand(6, 2), Y, 0.0),
    "n = 1": (X[:1], Y, squared_error(X[0], Y.mean(0))),
    "m = 1": (X, Y[:1], squared_error(X, Y[0]).mean()),
    "q > m": (WIDE_X, WIDE_Y, squared_error(WIDE_X[0], WIDE_Y.mean(0))),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems(method, name):
    x, y, expected = DEGENERATE[name]
    x, y = x.clone().requires_grad_(), y.clone().requires_grad_()
    solution = solve(x, y, method=method)
    assert solution.converged
    assert_close(solution.value, expected, atol=1e-7)
    gradients = torch.autograd.grad(solution.value + solution.barycenters.sum(), (x, y))
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_far_more_targets_than_sources():
    x, y, a, b = random_problem(0, 3, 20_000)
    exact = solve(x, y, a, b, method="interior", tol=1e-7)
    assert_brackets(solve(x, y, a, b, method="mirror", tol=1e-3), exact.value, exact.gap)


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda t: t.long(), torch.float64),
        (lambda t: t.tolist(), torch.float64),
        (lambda t: t.numpy().astype(">f8")[::-1], torch.float64),
        (lambda t: t.numpy().astype(np.float32), torch.float32),
        (lambda t: t.half(), torch.float32),
        (lambda t: t.bfloat16(), torch.float32),
    ],
)
def test_any_real_input_is_solved_in_at_least_float32(convert, dtype):
    solution = solve(convert(line(-10, 10)), convert(line(-1, 1)))
    assert all(getattr(solution, field).dtype == dtype for field in FIELDS)
    assert_brackets(solution, 81, 1e-5)


@pytest.mark.parametrize(
    ("points", "weights"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_results_and_gradients_follow_the_points(method, points, weights):
    x, y, a, b = random_problem(0)
    x, a = x.to(points).requires_grad_(), a.to(weights).requires_grad_()
    solution = solve(x, y.to(points), a, b.to(weights), method=method)
    assert all(getattr(solution, field).dtype == points for field in FIELDS)
    (solution.value + solution.barycenters.square().sum()).backward()
    assert (x.grad.dtype, a.grad.dtype) == (points, weights)


def test_weights_of_very_different_sizes(method):
    x, y, _, _ = random_problem(0, 12, 40)
    a, b = torch.logspace(0, -30, 12), torch.logspace(-20, 0, 40)
    found = solve(x.float(), y.float(), a, b, method=method, tol=1e-3)
    trimmed = solve(x, y, a * (a > 1e-10), b * (b > 1e-10), tol=1e-8)
    assert_brackets(found, trimmed.value, 1e-5)
