"""CUDA's kernel for distances fails from 2³¹ pairs on, so they are found in blocks."""

import pytest
import torch

from tests.helpers import assert_close, random_problem, squared_distances
from torchwot import costs, solve
from torchwot._pairs import distances, pair_distances


@pytest.fixture
def pairs_in_each_call(monkeypatch):
    sizes, cdist = [], torch.cdist

    def counted(*args, **options):
        found = cdist(*args, **options)
        sizes.append(found.numel())
        return found

    monkeypatch.setattr(torch, "cdist", counted)
    return sizes


@pytest.mark.parametrize("most", [7, 20, 35, 150, 210])
def test_blocks_cover_all_pairs_once(monkeypatch, pairs_in_each_call, device, most):
    monkeypatch.setattr(distances, "_MOST_PAIRS", most)
    x, y, _, _ = (t.to(device) for t in random_problem(0, 5, 7, batch=(2, 3)))
    found = pair_distances(x, y, torch.float32)
    assert found.dtype == torch.float32
    assert_close(found, squared_distances(x, y).sqrt(), rtol=1e-7)
    assert max(pairs_in_each_call) <= most
    assert sum(pairs_in_each_call) == found.numel()


@pytest.mark.parametrize(
    "cost", [costs.Linear("euclidean"), costs.WeakKernel("distance", 0.5), costs.Quadratic()]
)
def test_no_solve_exceeds_a_block(monkeypatch, pairs_in_each_call, cost):
    x, y, a, b = random_problem(0, 5, 7, batch=(2,))

    def value_and_gradient():
        value = solve(x.requires_grad_(), y, a, b, cost=cost, method="interior").value
        return value, *torch.autograd.grad(value.sum(), x)

    expected = value_and_gradient()
    monkeypatch.setattr(distances, "_MOST_PAIRS", 20)
    pairs_in_each_call.clear()
    for found, whole in zip(value_and_gradient(), expected):
        assert_close(found, whole)
    assert max(pairs_in_each_call) <= 20
