"""Hundreds of points in few dimensions have many pairs that are all but in use."""

import pytest
import torch

from experiments.benchmarks import geometries, harness
from tests.helpers import assert_close, squared_error
from torchwot import costs, solve
from torchwot._refine import exact

pytestmark = pytest.mark.filterwarnings("error")


def gradient(x, y, cost):
    barycenters = solve(x.requires_grad_(), y, cost=cost, tol=1e-3).barycenters
    return torch.autograd.grad(barycenters.square().sum(), x)[0]


def test_a_user_s_cost_on_the_line_has_the_gradient_that_sorting_gives(monkeypatch):
    monkeypatch.setattr(exact, "sparse_face", None)
    x, y, _, _ = harness.tensors(geometries.line(290, seed=2), "cpu", torch.float32)
    expected = gradient(x, y, costs.Quadratic())
    assert_close(gradient(x, y, costs.Barycentric(squared_error)), expected, atol=1e-6)


def test_the_sparse_path_mends_a_dense_finish_that_fails(monkeypatch):
    monkeypatch.setattr(exact, "_FIRST_GAP", 1e-4)
    monkeypatch.setattr(exact, "_LAST_GAP", 1e-4)
    x, y, _, _ = harness.tensors(geometries.line(130), "cpu")
    expected = gradient(x, y, costs.Quadratic())
    assert_close(gradient(x, y, costs.Barycentric(squared_error)), expected, atol=1e-8)
