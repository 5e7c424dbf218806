"""`Quadratic` on the line, in closed form."""

import numpy as np
import pytest
import torch
from sklearn.isotonic import IsotonicRegression

import torchwot
from experiments.references import cvxpy_optimum, quadratic_objective
from tests.helpers import arrays, assert_brackets, assert_close, assert_feasible, random_problem
from torchwot import costs, solve


@pytest.fixture
def no_dense_plan():
    previous = torchwot.set_memory_limit(1)
    yield
    torchwot.set_memory_limit(previous)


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


@pytest.mark.parametrize("output", ["barycenters", "potential_a", "potential_b"])
def test_a_sparse_solution_has_the_gradient_of_finite_differences(no_dense_plan, output):
    inputs = [t.requires_grad_() for t in random_problem(1, 30, 40, 1, batch=(2,))]
    inputs[0].data /= 1.5
    moves = [t.detach() * torch.randn_like(t) for t in inputs]

    def loss(step):
        moved = (t + step * move for t, move in zip(inputs, moves, strict=True))
        return getattr(solve(*moved, method="isotonic"), output).sin().sum()

    gradients = torch.autograd.grad(loss(0), inputs)
    found = sum((g * move).sum() for g, move in zip(gradients, moves, strict=True))
    assert_close(found, (loss(1e-7) - loss(-1e-7)) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{"reg": 0.1}, {"unnormalized": True}, {"cost": costs.WeakQuadratic(0.5)}]
)
def test_other_problems_are_refused(options):
    with pytest.raises(ValueError, match="points on a line"):
        solve(*random_problem(0, q=1), method="isotonic", **options)
