"""The default ``atol``: it must let an optimum of 0 converge, and excuse nothing else."""

import pytest
import torch

from tests.helpers import assert_brackets, line, squared_error
from torchwot import costs, solve


def far_clusters(count, size, q, distance):
    centres = distance * torch.randn(count, q, dtype=torch.float64)
    return centres.repeat(size, 1) + torch.randn(count * size, q, dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "draw",
    [
        lambda: line(0, 1, 86400, 86401),
        lambda: line(0, 1e6),
        lambda: far_clusters(2, 20, 3, 3e4),
        lambda: far_clusters(6, 8, 2, 1e4),
        lambda: far_clusters(2, 10, 32, 1e3),
    ],
)
def test_distances_that_no_plan_uses_do_not_excuse_a_gap(draw, dtype):
    # On a grid of sixteenths, so that the shift is exact in float32. It is then the whole cost.
    x = (16 * draw()).round().div(16).to(dtype)
    solution, optimum = solve(x, x + 0.5), 0.25 * x.shape[1]
    assert solution.converged
    assert solution.gap <= 1e-4 * solution.value
    assert_brackets(solution, optimum, 0)


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        (costs.Linear("sqeuclidean"), 0.25),
        (costs.WeakQuadratic(0.5), 0.125),
        (costs.Barycentric(squared_error), 0.25),
    ],
)
def test_that_holds_for_other_costs(cost, optimum):
    x = line(0, 1, 8640, 8641)
    assert solve(x, x + 0.5, cost=cost).value.item() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.Linear("euclidean")])
def test_an_optimum_of_zero_converges_among_far_clusters_too(cost, dtype):
    for x in (torch.randn(30, 2), far_clusters(2, 10, 2, 1e3)):
        solution = solve(x.to(dtype), x.to(dtype), cost=cost)
        assert solution.converged
        assert solution.value < 1e-6
