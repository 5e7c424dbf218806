"""Second derivatives of the value, against finite differences of its gradient."""

import pytest
import torch

from tests.gradients.test_gradients import COSTS, inputs_for
from tests.helpers import assert_close, double, line, martingale_problem, payoff, random_problem
from torchwot import WOTLoss, costs, solve
from torchwot.solvers import MirrorAscent


@pytest.mark.parametrize("reg", [0.0, 0.1])
@pytest.mark.parametrize(
    ("name", "unnormalized"),
    [(name, False) for name in COSTS]
    + [(name, True) for name in COSTS if name not in ("weak", "kernel")],
)
def test_gradgradcheck_of_every_cost_at_default_settings(name, unnormalized, reg):
    def value(x, y, a, b, t, reg=0.0):
        return solve(x, y, a, b, cost=COSTS[name](t), unnormalized=unnormalized, reg=reg).value

    inputs = inputs_for(name) + [double(reg, requires_grad=True)] * (reg > 0)
    together = torch.cat([tensor.detach().flatten() for tensor in inputs]).requires_grad_()

    def flat_value(flat):
        parts = flat.split([tensor.numel() for tensor in inputs])
        return value(*(part.view_as(tensor) for part, tensor in zip(parts, inputs)))

    assert torch.autograd.gradgradcheck(flat_value, together, atol=1e-8, rtol=1e-5, fast_mode=True)


def test_gradgradcheck_of_the_loss():
    inputs = [tensor.requires_grad_() for tensor in random_problem(0, 2, 3)]
    assert torch.autograd.gradgradcheck(WOTLoss(tol=1e-12), inputs, eps=1e-4, atol=1e-4)


def test_a_martingale_along_feasible_directions():
    def value(mixing, y):
        a, b = mixing.sum(1), mixing.sum(0)
        return solve(
            mixing @ y / a[:, None], y, a, b, cost=costs.Martingale(payoff), reg=0.05
        ).value

    inputs = torch.rand(3, 8).double() ** 3 + 0.01, martingale_problem(0, 3, 8, 1)[1]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert torch.autograd.gradgradcheck(value, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_penalty_at_the_default_tolerance_of_the_loss(dtype):
    x, y, a, b = random_problem(0, 12, 15)

    def penalised(value, x):
        (gradient,) = torch.autograd.grad(value, x, create_graph=True)
        return torch.autograd.grad(gradient.square().sum(), x)[0]

    rough = x.to(dtype, copy=True).requires_grad_()
    exact = penalised(solve(x.requires_grad_(), y, a, b).value, x)
    found = penalised(WOTLoss()(rough, y.to(dtype), a, b), rough)
    assert found.dtype == dtype
    assert (found - exact).norm() < 0.03 * exact.norm()


def test_squared_distances_have_curvature_where_points_coincide():
    y = line(0, 1)
    value = lambda x: solve(x, y, cost=costs.Linear("sqeuclidean")).value  # noqa: E731
    assert_close(torch.autograd.functional.hessian(value, y).reshape(2, 2), torch.eye(2), 1e-9)


def test_second_derivatives_that_are_not_offered_raise():
    x, y, a, b = random_problem(0)
    x.requires_grad_()
    for output, message in [
        (solve(x, y, a, b).barycenters.square().sum(), "first derivatives only"),
        (WOTLoss(method=MirrorAscent(streaming=True))(x, y, a, b), "streamed"),
    ]:
        (gradient,) = torch.autograd.grad(output, x, create_graph=True)
        with pytest.raises(NotImplementedError, match=message):
            gradient.square().sum().backward()
