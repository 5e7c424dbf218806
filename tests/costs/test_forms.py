"""The Gram form and the distances by products, against plain formulas."""

import pytest
import torch

from tests.helpers import assert_close, random_problem, squared_error
from tests.pairs.test_streaming import LargestTensor
from torchwot import WOTLoss, costs, solve
from torchwot.costs._distances import distances


def weak_quadratic(x, y, kernel):
    spread = kernel @ y.square().sum(-1) - (kernel @ y).square().sum(-1)
    return squared_error(x, kernel @ y) / 2 + spread / 4


@pytest.mark.parametrize(
    ("cost", "plain", "unnormalized"),
    [
        (costs.Quadratic(), costs.Barycentric(squared_error), False),
        (costs.Quadratic(), costs.Barycentric(squared_error), True),
        (costs.WeakQuadratic(0.5), costs.General(weak_quadratic), False),
    ],
)
def test_more_coordinates_than_targets(cost, plain, unnormalized):
    inputs = [t.requires_grad_() for t in random_problem(0, 6, 8, 20)]
    results = []
    for form in (cost, plain):
        solution = solve(*inputs, cost=form, unnormalized=unnormalized, tol=1e-11)
        outputs = solution.value, solution.barycenters.sin().sum()
        gradients = [torch.autograd.grad(out, inputs, retain_graph=True) for out in outputs]
        results.append([solution.value, solution.barycenters, *gradients[0], *gradients[1]])
    for found, expected in zip(*results):
        assert_close(found, expected, atol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 1e-2, 1.0])
def test_float32_products_that_cancel_give_no_false_bracket(noise):
    y = torch.randn(30, 200) + 100
    x = y + noise * torch.randn(30, 200)
    exact = solve(x.double(), y.double(), cost=costs.Barycentric(squared_error), tol=1e-9)
    found = solve(x, y, tol=1e-3)
    assert found.converged
    assert found.bound <= exact.value and exact.bound <= found.value


@pytest.mark.parametrize("q", [2, 50])
def test_distances_and_their_gradient(q):
    x, y = (t.float().double().add(1e3).requires_grad_() for t in random_problem(0, 30, 40, q)[:2])
    weight, expected = torch.randn(30, 40), (x[:, None] - y).norm(dim=-1)
    found = distances(x, y, torch.float32)
    assert_close(found, expected, rtol=2e-7)
    for pair in zip(*(torch.autograd.grad((d * weight).sum(), (x, y)) for d in (found, expected))):
        assert_close(*pair, atol=1e-5)


@pytest.mark.parametrize(
    "cost", [costs.Quadratic(), costs.WeakQuadratic(0.5), costs.WeakKernel("distance", 0.5)]
)
def test_backward_needs_nothing_larger_than_the_points(cost):
    x, y = (torch.randn(20, 500, requires_grad=True) for _ in range(2))
    with LargestTensor() as largest:
        WOTLoss(cost)(x, y).backward()
    assert largest.entries == x.numel()
    assert x.grad.any() and y.grad.any()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("spread", [1e-3, 1e-2])
def test_a_collapsed_cloud_gets_a_true_bracket_in_float32(seed, spread):
    torch.manual_seed(seed)
    y = torch.randn(16, 64)
    x = y.mean(0, keepdim=True) + spread * torch.randn(1, 64)
    found = solve(x, y, tol=1e-3)
    assert found.bound <= (x[0].double() - y.double().mean(0)).square().sum() <= found.value


@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.WeakKernel("distance", 0.5)])
def test_float32_gram_forms_have_sharp_gradients(cost):
    x, y = (t.float() for t in random_problem(0, 12, 14, 20)[:2])

    def gradient(x, y, tol):
        solution = solve(x.requires_grad_(), y, cost=cost, tol=tol)
        return torch.autograd.grad(solution.barycenters.sum(1) @ torch.arange(12).to(x), x)[0]

    found, exact = gradient(x.clone(), y, 1e-4), gradient(x.double(), y.double(), 1e-10)
    assert (found - exact).norm() <= 1e-2 * exact.norm()
