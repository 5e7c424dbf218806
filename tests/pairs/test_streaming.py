"""Solving without an n × m array, and refusing dense requests that cannot fit."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchwot
from tests.helpers import (
    assert_close,
    assert_feasible,
    random_market,
    random_problem,
    squared_error,
)
from torchwot import MemoryLimitError, WOTLoss, costs, solve
from torchwot._pairs import storage
from torchwot.solvers import MirrorAscent

STREAMING = MirrorAscent(streaming=True)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_floating_point():
            self.entries = max(self.entries, result.numel())
        return result


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(storage, "_BLOCK_ENTRIES", {"cpu": 1500})


@pytest.fixture
def small_limit():
    previous = torchwot.set_memory_limit(1e5)
    yield
    torchwot.set_memory_limit(previous)


@pytest.mark.parametrize(
    ("generate", "options"),
    [
        (random_problem, {}),
        (random_problem, {"reg": 0.1}),
        (random_problem, {"cost": costs.WeakQuadratic(0.5)}),
        (
            random_problem,
            {"cost": costs.Barycentric(squared_error), "unnormalized": True, "reg": 0.1},
        ),
        (random_market, {"cost": costs.CES(), "unnormalized": True}),
    ],
)
def test_streaming_agrees_with_the_dense_solution(small_blocks, device, generate, options):
    x, y, a, b = (t.to(device) for t in generate(0, 50, 40, batch=(2,)))
    a[0, :3], b[1, -2:] = 0, 0
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    inputs = x.requires_grad_(), y.requires_grad_()
    streamed = solve(x, y, a, b, method=STREAMING, tol=1e-3, **options)
    exact = solve(x, y, a, b, tol=1e-9, **options)
    assert ((streamed.value - exact.value).abs() <= streamed.gap).all()
    assert ((streamed.bound - exact.value).abs() <= streamed.gap).all()
    assert_feasible(streamed, a, b, options.get("unnormalized", False))
    assert_close(streamed.plan @ y, a[..., None] * streamed.barycenters, atol=1e-12)
    total = (a * streamed.potential_a).sum(-1) + (b * streamed.potential_b).sum(-1)
    assert_close(total, streamed.bound, atol=1e-10)
    for found, expected in zip(
        *(torch.autograd.grad(s.value.sum(), inputs) for s in (streamed, exact))
    ):
        assert (found - expected).norm() <= 0.1 * expected.norm()


def test_auto_streams_a_large_plan_forward_and_backward(small_blocks, small_limit):
    inputs = [t.requires_grad_() for t in random_problem(0, 150, 150)]
    with LargestTensor() as largest:
        first = solve(*inputs, tol=1e-2)
        WOTLoss(tol=1e-2)(*inputs, init=first).backward()
    assert largest.entries <= 1500
    assert all(t.grad.abs().sum() > 0 for t in inputs)


@pytest.mark.parametrize("method", [STREAMING, "interior"])
def test_rows_of_the_plan_on_request(method):
    solution = solve(*random_problem(0, batch=(2,)), method=method, tol=1e-2)
    for rows in (3, -1, slice(1, 4), [4, 0], torch.tensor([True, False, True, False, False])):
        assert_close(solution.plan_rows(rows), solution.plan[:, rows], atol=1e-15)


def test_streamed_outputs_refuse_a_derivative():
    x, y, a, b = random_problem(0)
    solution = solve(x.requires_grad_(), y, a, b, method=STREAMING, tol=1e-2)
    for output in (solution.barycenters, solution.potential_b, solution.plan_rows(0)):
        with pytest.raises(NotImplementedError, match="streaming=False"):
            output.sum().backward()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "interior"},
        {"method": MirrorAscent(streaming=False)},
        {"cost": costs.Linear(torch.cdist)},
        {"cost": costs.General(lambda x, y, kernel: kernel.sum(-1))},
    ],
)
def test_a_dense_request_that_cannot_fit_is_refused_at_once(options):
    points = torch.zeros(1_000_000, 1)
    with pytest.raises(MemoryLimitError, match=r"needs about [\d.]+ TB.*stream.*set_memory_limit"):
        solve(points, points, **options)


def test_the_limit_can_be_set(small_limit):
    problem = random_problem(0, 150, 150)
    with pytest.raises(MemoryLimitError, match=r"limit of 100\.0 kB"):
        solve(*problem, method="interior")
    with pytest.raises(MemoryLimitError, match="plan_rows"):
        _ = solve(*problem, tol=1e-1).plan


def test_only_barycentric_costs_stream():
    with pytest.raises(ValueError, match="Linear is not one"):
        solve(*random_problem(0), cost=costs.Linear(torch.cdist), method=STREAMING)
