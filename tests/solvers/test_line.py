"""The line, where sorting gives the solution and its derivatives."""

import warnings

import numpy as np
import ot
import pytest
import torch
from sklearn.isotonic import IsotonicRegression

import torchwot
from experiments.references import cvxpy_optimum, quadratic_objective
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    line,
    random_problem,
    squared_error,
)
from torchwot import costs, solve
from torchwot._gradients.line import LineOptimum
from torchwot._pairs import Factored, LineDistances, Sparse

COSTS = [costs.WeakQuadratic(gamma) for gamma in (0, 1e-9, 0.5, 3)] + [costs.Norm(1)]
COSTS += [costs.Linear(n, maximize=m) for n in ("euclidean", "sqeuclidean") for m in (False, True)]


@pytest.mark.parametrize("n", [5000, 50_000])
def test_heavy_tails_are_exact_at_once(n):
    x, y = np.random.default_rng(0).standard_t(2, (2, n))
    fit = IsotonicRegression().fit_transform(np.arange(n), np.sort(x) - np.sort(y))
    solution = solve(x[:, None], y[:, None])
    assert solution.n_iter == 1 and solution.gap <= 1e-10 * solution.value
    assert_close(solution.value, np.mean(fit**2), rtol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_any_weights_and_ties_agree_with_clarabel(seed):
    x, y, a, b = random_problem(seed, 12, 17, 1)
    x, y = (x.round(), y.round()) if seed % 2 else (x / (1 + seed), y)
    a[:2], b[-3:] = 0, b[-3:] * 1e-12
    a, b = a / a.sum(), b / b.sum()
    solution = solve(x, y, a, b, method="isotonic")
    assert solution.gap <= 1e-12
    assert_feasible(solution, a, b)
    x, y, a, b = arrays((x, y, a, b))
    assert_brackets(solution, cvxpy_optimum(quadratic_objective(x, y, a), a, b), 1e-7)


@pytest.mark.parametrize("cost", COSTS, ids=repr)
@pytest.mark.parametrize("is_tied", [False, True])
def test_each_cost_agrees_with_the_interior_point_method(cost, is_tied):
    x, y, a, b = random_problem(2, 12, 17, 1, batch=(3,))
    x, y = (x.round(), y.round()) if is_tied else (x / 2, y)
    a[0, :2], b[1, -3:] = 0, 0
    a, b = a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True)
    expected = solve(x, y, a, b, cost=cost, method="interior", tol=1e-8, atol=1e-8).value
    for limit in (2**30, 1):
        previous = torchwot.set_memory_limit(limit)
        try:
            found = solve(x, y, a, b, cost=cost, method="isotonic")
        finally:
            torchwot.set_memory_limit(previous)
        assert (found.gap <= 1e-12).all()
        assert_close(found.value, expected, atol=1e-7)
        assert_feasible(found, a, b)


@pytest.fixture
def no_visit_to_all_pairs(monkeypatch):
    for kind in (Factored, LineDistances, Sparse):
        monkeypatch.setattr(kind, "rows", None)
    monkeypatch.setattr(LineOptimum, "on_support", None)


@pytest.mark.parametrize("cost", COSTS, ids=repr)
@pytest.mark.parametrize("n", [500, 20_000])
def test_large_clouds_take_one_step(no_visit_to_all_pairs, cost, n):
    x, y, a, b = random_problem(0, n, n + 1, 1)
    solution = solve(x.float().requires_grad_(), y.float(), a, b, cost=cost)
    solution.value.backward()
    assert solution.n_iter == 1 and solution.gap <= 1e-6 * solution.value.abs()


@pytest.mark.parametrize(("name", "power"), [("euclidean", 1), ("sqeuclidean", 2)])
def test_a_distance_has_the_value_and_gradients_of_pot(name, power):
    x, y, a, b = inputs = [t.requires_grad_() for t in random_problem(0, 700, 900, 1)]
    found = solve(*inputs, cost=costs.Linear(name)).value
    expected = ot.wasserstein_1d(x[:, 0], y[:, 0], a / a.sum(), b / b.sum(), p=power)
    assert_close(found, expected, rtol=1e-12)
    for ours, theirs in zip(
        *(torch.autograd.grad(v, inputs) for v in (found, expected)), strict=True
    ):
        assert_close(ours, theirs, atol=1e-10)


OUTPUTS = {
    "barycenters": lambda solution, inputs: [solution.barycenters],
    "potentials": lambda solution, inputs: [solution.potential_a, solution.potential_b],
    "plan": lambda solution, inputs: [30 * solution.plan @ inputs[1]],
    "gradient": lambda solution, inputs: torch.autograd.grad(
        solution.value.sum(), inputs, create_graph=True
    ),
}


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("gamma", [None, 0.0, 0.7])
@pytest.mark.parametrize(("n", "m"), [(9, 12), (300, 440)])
def test_derivatives_are_those_of_finite_differences(output, gamma, n, m):
    inputs = random_problem(1, n, m, 1, batch=(2,))
    inputs[0] /= 1.8
    inputs[2][0, 0] = inputs[3][1, 0] = 0 if output == "barycenters" else 0.01
    inputs += [torch.tensor([gamma, 2 * gamma]).double()] if gamma else []
    generator = torch.Generator().manual_seed(0)
    moves = [t * torch.randn(t.shape, generator=generator) for t in inputs]

    def loss(step):
        moved = [t + step * move for t, move in zip(inputs, moves, strict=True)]
        cost = None if gamma is None else costs.WeakQuadratic(moved[4] if gamma else 0.0)
        return sum(t.sin().sum() for t in OUTPUTS[output](solve(*moved[:4], cost=cost), moved))

    zero, step = (torch.tensor(t, dtype=torch.float64, requires_grad=True) for t in (0, 1e-8))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "padded points")
        (found,) = torch.autograd.grad(loss(zero), zero)
    assert_close(found, (loss(step) - loss(-step)) / 2e-8, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("cost", COSTS[-4:], ids=repr)
def test_a_large_distance_has_every_derivative_too(output, cost):
    """Where many plans are optimal, they are those of the sorted one."""
    inputs = random_problem(1, 300, 440, 1, batch=(2,))
    generator = torch.Generator().manual_seed(0)
    moves = [t * torch.randn(t.shape, generator=generator) for t in inputs]

    def loss(step):
        moved = [t + step * move for t, move in zip(inputs, moves, strict=True)]
        return sum(t.sin().sum() for t in OUTPUTS[output](solve(*moved, cost=cost), moved))

    zero, step = (torch.tensor(t, dtype=torch.float64, requires_grad=True) for t in (0, 1e-8))
    (found,) = torch.autograd.grad(loss(zero), zero)
    assert_close(found, (loss(step) - loss(-step)) / 2e-8, rtol=1e-5, atol=1e-4)


def bumps(n):
    grid = torch.arange(n).double()
    a, b = (
        (-((grid / n - mean) / width).square() / 2).exp()
        for mean, width in ((0.6, 0.1), (0.2, 0.05))
    )
    return grid[:, None], grid[:, None], a, b


@pytest.mark.parametrize("n", [1000, 6000])
def test_histograms_have_exact_derivatives_far_into_their_tails(no_visit_to_all_pairs, request, n):
    previous = torchwot.set_memory_limit(200e6)
    request.addfinalizer(lambda: torchwot.set_memory_limit(previous))
    x, y, a, b = bumps(n)
    move = a * torch.arange(n).cos()

    def loss(a):
        return solve(x, y, a, b).barycenters.square().mean()

    (gradient,) = torch.autograd.grad(loss(a.requires_grad_()), a)
    expected = (loss(a + 1e-5 * move) - loss(a - 1e-5 * move)) / 2e-5
    assert_close(gradient @ move, expected, rtol=1e-4)


def test_a_layer_on_thousands_of_points_needs_no_linear_system(no_visit_to_all_pairs):
    x, y, _, _ = random_problem(0, 3000, 3000, 1)
    move = torch.arange(3000).double().cos()[:, None]

    def loss(y):
        return solve(x, y / 2).barycenters.sin().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    expected = (loss(y + 1e-8 * move) - loss(y - 1e-8 * move)) / 2e-8
    assert_close((gradient * move).sum(), expected, rtol=1e-4, atol=1e-4)


def test_one_block_moves_with_its_sources(no_visit_to_all_pairs):
    """The targets are so widely spread that the sources need only be shifted."""
    y = torch.linspace(-9, 9, 3000).double()[:, None]
    x = random_problem(0, 3000, 1, 1)[0].requires_grad_()
    weights = torch.arange(3000).double().cos()
    (gradient,) = torch.autograd.grad(solve(x, y).barycenters[:, 0] @ weights, x)
    assert_close(gradient[:, 0], weights - weights.mean(), atol=1e-12)


def test_equal_sources_on_one_target_do_not_move():
    x, y = line(0, 0, 0, 5).requires_grad_(), line(1, 2)
    (gradient,) = torch.autograd.grad(solve(x, y, b=[0.8, 0.2]).barycenters[0, 0], x)
    assert_close(gradient, 0)


@pytest.mark.parametrize(
    ("x", "y", "wanted", "message"),
    [
        ((0, 1, 2), (0, 1, 2), 0, "at a kink"),
        ((0, 3, 9), (1, 1, 2), 1, "at a kink"),
        ((0, 3, 9), (0, 1, 2), 2, "separate groups"),
    ],
)
def test_a_kink_is_announced(x, y, wanted, message):
    inputs = [line(*x), line(*y), torch.ones(3).double()]
    inputs[wanted].requires_grad_()
    with pytest.warns(torchwot.GradientWarning, match=message):
        solve(*inputs).barycenters.square().sum().backward()


def test_an_empty_bin_has_its_one_sided_derivative():
    x, y, a, b = random_problem(0, 400, 400, 1)
    a[:3] = 0
    (gradient,) = torch.autograd.grad(solve(x / 2, y, a.requires_grad_(), b).value, a)
    steps = 1e-8 * torch.eye(400).double()[:4].roll(-1, 1)
    steps[0] = 0
    values = solve(x / 2, y, a.detach() + steps, b).value
    assert_close(gradient[:3], (values[1:] - values[0]) / 1e-8, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"reg": 0.1}, {"unnormalized": True}, {"cost": costs.Barycentric(squared_error)}]
)
def test_other_problems_are_refused(options):
    with pytest.raises(ValueError, match="points on a line"):
        solve(*random_problem(0, q=1), method="isotonic", **options)
