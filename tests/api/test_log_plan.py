"""Under reg, a plan's small entries are right, and so are their derivatives."""

import numpy as np
import ot
import pytest
import torch

from tests.helpers import assert_close, random_problem
from torchwot import costs, solve
from torchwot.solvers import MirrorAscent

SQUARED = costs.Linear("sqeuclidean")


def sinkhorn_log_plan(x, y, a, b, reg):
    a, b, cost = a / a.sum(), b / b.sum(), torch.cdist(x, y).square()
    arrays = (t.numpy() for t in (a, b, cost))
    _, log = ot.sinkhorn(*arrays, reg, "sinkhorn_log", 20_000, 1e-12, log=True)
    return torch.from_numpy(np.add.outer(log["log_u"], log["log_v"])) - cost / reg


@pytest.mark.parametrize("method", ["auto", "mirror", "interior"])
def test_a_tiny_entry_and_its_gradient(method):
    x = torch.tensor([[0.0], [1.0], [2.0]], dtype=torch.float64)
    y = torch.tensor([[0.5], [1.5]], dtype=torch.float64)
    expected = -100 - np.log(3)
    found = solve(x, y, cost=SQUARED, reg=0.02, method=method)
    assert_close(found.plan.log()[0, 1], expected, atol=1e-6)
    assert_close(found.log_plan[0, 1], expected, atol=1e-6)
    for reg in (0.02, 0.004):  # the second is far below any density that a Newton step holds
        found = solve(x.requires_grad_(), y, cost=SQUARED, reg=reg, method=method)
        for entry in (found.plan[0, 1].log(), found.log_plan[0, 1]):
            (gradient,) = torch.autograd.grad(entry, x, retain_graph=True)
            # The middle point is split evenly, which ties the two targets' potentials to it.
            assert_close(gradient[:, 0], [2 / reg, -2 / reg, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "size", "tol", "error"),
    [
        (torch.float64, 8, 1e-10, 1e-6),
        (torch.float32, 8, 1e-4, 1e-2),
        (torch.float32, 370, 1e-4, 0.1),
    ],
)
def test_against_sinkhorn(dtype, size, tol, error):
    x, y, a, b = random_problem(0, n=size, m=size + 1)
    reg = 0.1 if size == 8 else 0.3
    expected = sinkhorn_log_plan(x, y, a, b, reg)
    found = solve(x.to(dtype), y.to(dtype), a, b, cost=SQUARED, reg=reg, tol=tol)
    assert expected.min() < -80 and found.log_plan.dtype == dtype
    assert_close(found.log_plan, expected, atol=error)
    assert_close(found.plan, found.log_plan.exp(), rtol=1e-4, atol=1e-36)
    assert_close(found.plan.sum(0), b / b.sum(), rtol=100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("cost", [costs.Quadratic(), SQUARED])
def test_derivatives_against_finite_differences(cost, unnormalized):
    x, y, a, b = random_problem(1, n=3, m=4)
    reg = torch.tensor(0.05, dtype=torch.float64)

    def log_plan(x, y, a, b, reg):
        return solve(x, y, a, b, cost=cost, reg=reg, unnormalized=unnormalized, tol=1e-12).log_plan

    inputs = [t.requires_grad_() for t in (x, y, a, b, reg)]
    assert torch.autograd.gradcheck(log_plan, inputs, atol=1e-4, rtol=1e-4, fast_mode=True)


def test_a_streamed_solve_has_no_floor():
    x, y, a, b = random_problem(2)
    dense = solve(x, y, a, b, reg=0.05, tol=1e-11)
    streamed = solve(x, y, a, b, reg=0.05, tol=1e-9, method=MirrorAscent(streaming=True))
    assert dense.log_plan.min() < -40
    assert_close(streamed.log_plan, dense.log_plan, atol=0.05)


def test_a_martingale_keeps_its_constraint():
    _, y, _, _ = random_problem(3, m=9)
    x = y.view(3, 3, 2).mean(1) / 2 + y.mean(0) / 2
    found = solve(x, y, cost=costs.Martingale("euclidean"), reg=0.01)
    assert_close(found.plan, found.log_plan.exp(), rtol=1e-10, atol=1e-300)
    assert_close(3 * found.plan @ y, x, atol=1e-8)


def test_empty_pairs_are_minus_infinity_and_pass_no_nan():
    x, y, a, b = random_problem(4, n=3, m=3)
    matrix, a[1] = torch.cdist(x, y), 0
    matrix[0, 2] = torch.inf
    is_empty = matrix.isinf() | (a == 0).unsqueeze(1)
    matrix.requires_grad_()
    reg = torch.tensor([0.0, 0.1, 0.5], dtype=torch.float64)
    found = solve(x, y, a, b / 10 + torch.tensor([1, 1, 0]), cost=costs.Linear(matrix), reg=reg)
    assert (found.log_plan[:, is_empty] == -torch.inf).all()
    assert_close(found.log_plan.exp(), found.plan, atol=1e-12)
    assert_close(found[2].log_plan.exp(), found.plan[2], atol=1e-12)
    (gradient,) = torch.autograd.grad(found.log_plan[1:, 0, 0].sum(), matrix)
    assert gradient.isfinite().all() and gradient.abs().sum() > 0
