"""A plan that would fit may be kept sparse, for speed. It must offer all that a stored one does."""

import math

import pytest
import torch

from tests.helpers import assert_close, random_problem, squared_error
from torchwot import WOTLoss, costs, solve
from torchwot._api import storage
from torchwot.solvers import Multiscale, _auto
from torchwot.solvers._multiscale import solver as multiscale
from torchwot.solvers._timing import Forecast

COST = costs.WeakQuadratic(0.5)


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(storage, "_SPARSE_FROM_PAIRS", 0)
    monkeypatch.setattr(storage, "_FINISH_SPARSE_FROM_PAIRS", 0)
    monkeypatch.setattr(storage, "_SORT_FROM_PAIRS", 0)
    monkeypatch.setattr(multiscale, "FEWEST_PAIRS", 0)


def stored(x, y, a=None, b=None, cost=COST, **options):
    return solve(x, y, a, b, cost=cost, method="interior", tol=1e-10, **options)


def test_a_loss_forms_no_plan_and_has_its_second_derivative(monkeypatch):
    inputs = [tensor.requires_grad_() for tensor in random_problem(0, 12, 15)]

    def curvature(gradients):
        return torch.autograd.grad(sum(g.cumsum(0).sum() for g in gradients), inputs)

    with monkeypatch.context() as patch:
        patch.setattr("torchwot._pairs.Sparse.rows", None)
        patch.setattr("torchwot._pairs.Dense.__init__", None)
        loss = WOTLoss(COST, tol=1e-7)(*inputs)
        gradients = torch.autograd.grad(loss, inputs, create_graph=True)
    expected = curvature(torch.autograd.grad(stored(*inputs).value, inputs, create_graph=True))
    for found, wanted in zip(curvature(gradients), expected, strict=True):
        assert_close(found, wanted, atol=1e-4 * float(wanted.abs().max()))


@pytest.mark.parametrize("is_found", [True, False])
def test_a_layer_needs_the_whole_plan_only_if_the_sparse_finish_fails(monkeypatch, is_found):
    x, y, a, b = inputs = [tensor.requires_grad_() for tensor in random_problem(3, 12, 15)]
    weights = torch.arange(12 * 15).double().cos().view(12, 15)

    def gradients(solution):
        loss = (solution.plan * weights).sum() + solution.barycenters.sin().sum()
        return torch.autograd.grad(loss, inputs)

    expected = gradients(stored(*inputs))
    if is_found:
        monkeypatch.setattr("torchwot._pairs.Dense.__init__", None)
    else:
        monkeypatch.setattr("torchwot.solvers._multiscale.path.finish", lambda _: None)
    for found, wanted in zip(gradients(solve(x, y, a, b, cost=COST)), expected, strict=True):
        assert_close(found, wanted, atol=1e-7)


@pytest.mark.parametrize("is_smooth", [True, False])
def test_a_user_s_cost_is_sparse_too_if_it_has_a_hessian(monkeypatch, is_smooth):
    def by_cdist(x, z):  # it has first derivatives alone
        return torch.cdist(x.unsqueeze(-2), z.unsqueeze(-2), p=3)[..., 0, 0] ** 3

    x, y, a, b = random_problem(4, 12, 15)
    monkeypatch.setattr("torchwot._pairs.Exponential.__init__", None)  # no streamed solve is wasted
    solution = solve(x, y, a, b, cost=costs.Barycentric(squared_error if is_smooth else by_cdist))
    assert solution.converged and (solution._plan is None) == is_smooth
    if is_smooth:
        assert_close(solution.value, stored(x, y, a, b, costs.Quadratic()).value, rtol=1e-4)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_a_weight_of_zero_has_its_one_sided_derivative(unnormalized):
    x, y, a, b = random_problem(1, 12, 15)
    a[3], options = 0, {"cost": costs.Quadratic(), "unnormalized": unnormalized}
    loss = WOTLoss(tol=1e-7, **options)(x, y, a.requires_grad_(), b)
    values = [stored(x, y, a.detach() + e * (a == 0), b, **options).value for e in (0, 1e-6)]
    assert_close(torch.autograd.grad(loss, a)[0][3], (values[1] - values[0]) / 1e-6, rtol=2e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("q", [1, 2])
def test_the_plan_can_be_read_under_vmap(q):
    x, y = torch.randn(2, 3, 12, q, dtype=torch.float64)
    plans = torch.vmap(lambda x, y: solve(x, y, cost=COST, tol=1e-7).plan)(x, y)
    assert_close(12 * plans @ y, stored(x, y).barycenters, atol=2e-3)


@pytest.mark.parametrize("q", [1, 2])
def test_an_invalid_problem_has_a_plan_of_nan(q):
    x, y = torch.randn(2, 2, 12, q)
    x[0, 0] = torch.nan
    solution = solve(x, y, cost=COST, check_finite=False)
    for plan in (solution.plan, solution.log_plan.exp()):
        assert plan[0].isnan().all() and plan.dtype == torch.float32
        assert_close(plan[1].sum(), 1, atol=1e-6)


def test_the_plan_and_its_logarithm_have_derivatives_in_forward_mode():
    x, y, a, b = random_problem(2, 12, 15, q=1)

    def skills(solver, field):
        def read(x):
            solution = solver(x, y, a, b, cost=COST)
            return (solution.plan if field == "plan" else solution.log_plan.exp()) @ y

        return torch.func.jvp(read, (x,), (x.cos(),))[1]

    expected = skills(stored, "plan")
    assert expected.any()
    assert_close(skills(solve, "plan"), expected, atol=1e-7)
    assert_close(skills(solve, "log_plan"), expected, atol=1e-7)


@pytest.mark.parametrize("is_equal", [True, False])
def test_a_plan_that_is_found_as_a_list_stays_one(monkeypatch, is_equal):
    monkeypatch.setattr(storage, "_SPARSE_FROM_PAIRS", math.inf)
    monkeypatch.setattr(_auto, "FEWEST_PAIRS", 0)
    monkeypatch.setattr(Multiscale, "_forecast", lambda *_: Forecast(1, 1))
    x, y = torch.randn(2, 20, 2)
    y = x.flip(0) if is_equal else y
    expected = stored(x.double(), y.double())
    found = solve(x, y, cost=COST, tol=1e-6)
    assert found.converged and found._plan is None and found.plan.dtype == torch.float32
    assert_close(20 * found.plan @ y, expected.barycenters, atol=2e-3)
    assert solve(x, y, cost=COST, init=found).converged

    loss = WOTLoss(COST, tol=1e-6)(x.requires_grad_(), y)
    assert_close(torch.autograd.grad(loss, x)[0], (x - expected.barycenters) / 20, atol=1e-4)
