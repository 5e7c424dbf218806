"""Linear costs where rounding, or an empty bin, could give a wrong number."""

import warnings

import pytest
import torch

from tests.helpers import assert_brackets, assert_close, double, line, squared_distances
from torchwot import ConvergenceWarning, costs, solve


@pytest.mark.parametrize(
    ("fn", "expected"), [(torch.cdist, 0.004), ("euclidean", 0.004), ("sqeuclidean", 0.004**2)]
)
def test_distances_far_from_the_origin(fn, expected):
    x = torch.stack([48.85 + 0.001 * torch.arange(30), torch.full((30,), 2.35)], 1)
    solution = solve(x, x + torch.tensor([0, 0.004]), cost=costs.Linear(fn))
    assert_close(solution.value, expected, rtol=3e-4)


def test_a_named_distance_has_the_gradient_of_its_formula():
    x, y = torch.randn(6, 7, dtype=torch.float64, requires_grad=True), torch.randn(8, 7).double()
    values = (
        solve(x, y, cost=costs.Linear(fn), reg=1.0, tol=1e-12).value
        for fn in ("sqeuclidean", squared_distances)
    )
    assert_close(*(torch.autograd.grad(value, x)[0] for value in values), atol=1e-6)
    martingale = solve(line(-1, 1), line(-2, 2), cost=costs.Martingale("sqeuclidean"), tol=1e-8)
    assert_brackets(martingale, 3, 1e-7)
    with pytest.raises(ValueError, match="'euclidean' or 'sqeuclidean', got 'cosine'"):
        costs.Linear("cosine")


def test_a_function_that_refuses_float64_gets_the_points_dtype():
    metric, x, y = torch.nn.Linear(2, 2), torch.randn(5, 2), torch.randn(6, 2)
    found = solve(x, y, cost=costs.Linear(lambda x, y: torch.cdist(metric(x), metric(y))))
    assert_close(
        found.value, solve(metric(x), metric(y), cost=costs.Linear("euclidean")).value, rtol=2e-4
    )


def test_a_float64_matrix_keeps_its_digits_beside_float32_points():
    points, matrix = line(0, 1, dtype=torch.float32), 1e8 + double([[0, 1], [1, 0]])
    with pytest.warns(ConvergenceWarning, match="float32 precision"):
        solution = solve(points, points, cost=costs.Linear(matrix), tol=0, atol=1e-3)
    assert_close(solution.plan, torch.eye(2) / 2, atol=1e-3)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_a_float32_value_is_never_past_the_optimum(unnormalized):
    matrix, points = torch.randint(-9, 10, (300, 2, 2)).float(), line(0, 1, dtype=torch.float32)
    a, b = torch.randint(1, 10, (2, 300, 2)).double()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(
            points,
            points,
            a,
            b,
            cost=costs.Linear(matrix),
            unnormalized=unnormalized,
            method="mirror",
            max_iter=200,
        )
    a, b, matrix = a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True), matrix.double()
    optimum = (b * matrix.amin(1)).sum(1)
    if not unnormalized:
        ends = torch.stack([(a[:, 0] + b[:, 0] - 1).clamp(min=0), a[:, 0].minimum(b[:, 0])])
        plans = torch.stack([ends, a[:, 0] - ends, b[:, 0] - ends, 1 - a[:, 0] - b[:, 0] + ends], 2)
        optimum = (plans * matrix.flatten(1)).sum(2).amin(0)
    assert ((solution.bound <= optimum + 1e-14) & (optimum - 1e-14 <= solution.value)).all()


def test_empty_targets_do_not_count_in_the_derivative_of_an_empty_source():
    x, a = line(0, 1, 2, 3), double([1, 0, 0, 0], requires_grad=True)
    value = solve(x, x, a, [0, 1, 0, 0], cost=costs.Linear(squared_distances(x, x))).value
    assert_close(torch.autograd.grad(value, a)[0], [0, -1, 0, 3], atol=1e-6)
