"""``normalize=False``, against CVXPY on the problem in people, and against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchwot
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    crowding,
    double,
    payoff,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import costs

COUNTS = {"unnormalized": True, "normalize": False, "tol": 1e-10}


def market(seed=0, **shape):
    x, y, a, b = random_market(seed, **shape)
    return x, y, 7 * a, 45 * b


def output(x, y, kernel):  # CES with ζ = σ = ½
    return 2 * cp.multiply(x[:, 0], cp.sum(cp.multiply(x[:, 1:], cp.sqrt(kernel @ y)), axis=1))


def distances(x, y):
    return squared_distances(double(x), double(y)).numpy()


# Each cost, and the same for CVXPY as something to minimise.
COSTS = {
    "ces": (costs.CES(), lambda x, y, k: -output(x, y, k)),
    "quadratic": (costs.Quadratic(), lambda x, y, k: cp.sum(cp.square(x - k @ y), axis=1)),
    "linear": (
        costs.Linear("sqeuclidean"),
        lambda x, y, k: cp.sum(cp.multiply(distances(x, y), k), axis=1),
    ),
    "general": (
        costs.General(crowding),
        lambda x, y, k: cp.sum(cp.multiply(distances(x, y), k) + cp.square(k), axis=1),
    ),
}


def inputs_for(name):
    x, y, a, b = market()
    return (x if name == "ces" else x[:, 1:], y, a, b)


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("name", COSTS)
def test_totals_wages_and_plans_are_those_of_the_problem_in_people(name, reg):
    (cost, formula), inputs = COSTS[name], inputs_for(name)
    x, y, a, b = arrays(inputs)
    plan = cp.Variable((5, 7), nonneg=True)
    objective, supply = a @ formula(x, y, plan / a[:, None]), cp.sum(plan, axis=0) == b
    if reg:
        objective += reg * cp.sum(cp.kl_div(plan, np.outer(a, b) / a.sum()))
    optimum = cp.Problem(cp.Minimize(objective), [supply]).solve(cp.CLARABEL)
    sign = -1 if cost.maximize else 1

    found = torchwot.solve(*inputs, cost=cost, reg=reg, **COUNTS)
    assert_brackets(found, sign * optimum, 1e-6 * abs(optimum))
    assert_close(found.potential_b, -sign * supply.dual_value, atol=2e-4, rtol=2e-4)
    assert_close(found.plan.sum(0), b, rtol=1e-9)
    assert_close(found.plan.sum(1), found.marginal_a, atol=1e-9)
    assert_close(found.sizes * inputs[2], found.marginal_a, atol=1e-9)
    assert_close(found.barycenters, found.plan @ inputs[1] / inputs[2][:, None], atol=1e-8)
    assert_close(inputs[2] @ found.potential_a + inputs[3] @ found.potential_b, found.bound, 1e-7)
    assert_close(found.log_plan.exp(), found.plan, atol=1e-6)
    if reg or name == "ces":
        assert_close(found.transform(inputs[0]), found.barycenters, atol=1e-3)
    loss = torchwot.WOTLoss(cost, reg=reg, **COUNTS)
    assert_close(loss(*inputs), found.value, rtol=1e-9)


def test_one_firm_with_four_people():
    found = torchwot.solve([[1.0, 1.0]], [[1.0]], b=[4], cost=costs.CES(), **COUNTS)
    for field, expected in {"value": 4, "potential_b": 0.5, "sizes": 4, "potential_a": 2}.items():
        assert_close(getattr(found, field), expected, atol=1e-7)


def test_twice_the_people_earn_less_by_the_returns_to_scale():
    x, y, a, b = market()
    both = torchwot.solve(x, y, a, torch.stack([b, 2 * b]), cost=costs.CES(), **COUNTS)
    assert_close(both.potential_b[1] / both.potential_b[0], 2**-0.5, atol=1e-6)
    assert_close(both[1].plan_rows([0, 1, 2, 3, 4]).sum(0), 2 * b, rtol=1e-9)


def test_a_point_without_a_weight_counts_once():
    x, y, _, _ = market()
    found = torchwot.solve(x, y, cost=costs.CES(), **COUNTS)
    given = torchwot.solve(x, y, torch.ones(5), torch.ones(7), cost=costs.CES(), **COUNTS)
    assert_close(found.value, given.value, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "reg"), [("ces", 0), ("ces", 0.05), ("linear", 0.3), ("general", 0)]
)
def test_gradients_in_the_counts_match_finite_differences(name, reg):
    x, y, a, b = inputs_for(name)

    def results(a, b):
        found = torchwot.solve(x, y, a, b, cost=COSTS[name][0], reg=reg, **COUNTS)
        return found.value + found.potential_b.square().sum() + found.barycenters.square().sum()

    directions = torch.linspace(-1, 2, 5).double(), torch.linspace(3, -1, 7).double()
    slopes = torch.func.grad(results, argnums=(0, 1))(a, b)
    for k, (slope, direction) in enumerate(zip(slopes, directions, strict=True)):
        up, down = ([a, b] for _ in range(2))
        up[k], down[k] = up[k] + 1e-3 * direction, down[k] - 1e-3 * direction
        assert_close(slope @ direction, (results(*up) - results(*down)) / 2e-3, rtol=1e-3)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_the_gradient_of_output_is_profits_and_wages(unnormalized):
    x, y, a, b = market()
    a, b = (a * (1 if unnormalized else 45 / 7)).requires_grad_(), b.requires_grad_()
    found = torchwot.solve(x, y, a, b, cost=costs.CES(), **COUNTS | {"unnormalized": unnormalized})
    found.value.backward()
    assert_close(a.grad, found.potential_a, atol=1e-7)
    assert_close(b.grad, found.potential_b, atol=1e-7)


def test_forbidden_pairs_and_padding_leave_the_gradient_finite():
    matrix, y = double([[1, torch.inf, 0], [2, 3, 0]]), double([[0], [0], [torch.nan]])
    b = double([4, 5, 0], requires_grad=True)
    found = torchwot.solve(y[:2], y, None, b, cost=costs.Linear(matrix), **COUNTS)
    found.value.backward()
    assert_close(found.value, 19, atol=1e-7)
    assert_close(b.grad[:2], [1, 3], atol=1e-6)


@pytest.mark.parametrize("method", ["multiscale", torchwot.solvers.MirrorAscent(streaming=True)])
def test_a_plan_that_is_not_stored_is_in_people_too(method):
    x, y, a, b = random_problem(0, 20, 30)
    found = torchwot.solve(x, y, 50 * a, 50 * b, normalize=False, method=method)
    assert_close(found.value, 50 * torchwot.solve(x, y, a, b, tol=1e-8).value, rtol=2e-4)
    found = pickle.loads(pickle.dumps(found))
    for plan in (found.plan, found.sparse_plan.to_dense()):
        assert_close(plan.sum(0), 50 * b, rtol=1e-8)
    shares = torchwot.solve(x, y, 50 * a, 50 * b, method=method)
    assert_close(found.log_plan.exp(), 50 * shares.log_plan.exp(), atol=1e-12)


def test_float32_totals_still_bracket_the_optimum():
    x, y, a, b = (tensor.float() for tensor in market())
    exact = torchwot.solve(x.double(), y.double(), a, b, cost=costs.CES(), **COUNTS)
    found = torchwot.solve(x, y, a, b, cost=costs.CES(), **COUNTS | {"tol": 0, "atol": 1e-4})
    assert found.value.dtype == found.plan.dtype == torch.float32
    assert_brackets(found, exact.value.item(), 0)
    assert found.gap <= 1e-4


def test_an_invalid_problem_spoils_no_other():
    x, y, a, b = market()
    counts = torch.stack([b, b * torch.nan])
    found = torchwot.solve(x, y, a, counts, cost=costs.CES(), check_finite=False, **COUNTS)
    assert_close(found.value[0], torchwot.solve(x, y, a, b, cost=costs.CES(), **COUNTS).value, 1e-7)
    assert found.value[1].isnan()


def test_what_has_no_meaning_is_refused():
    x, y, a, b = random_problem(0)
    with pytest.raises(ValueError, match="totals of a and b must agree, got 5 and 7"):
        torchwot.solve(x, y, normalize=False)
    with pytest.raises(ValueError, match="Martingale's kernel is a law"):
        torchwot.solve(x, y, a, b, cost=costs.Martingale(payoff), **COUNTS)
    with pytest.raises(ValueError, match="needs unnormalized=False"):
        torchwot.solve(x, y, a, b, cost=costs.WeakQuadratic(0.5), **COUNTS)
    with pytest.raises(TypeError, match="normalize"):
        torchwot.WOTLayer(normalize="no")


@pytest.mark.parametrize("unnormalized", [False, True])
def test_an_elastic_supply_is_in_people_and_so_is_its_gradient(unnormalized):
    x, y, a, b = market()
    a, b = a * (1 if unnormalized else 45 / 7), b.requires_grad_()
    options = COUNTS | {"unnormalized": unnormalized, "reg_b": 0.7}
    found = torchwot.solve(x, y, a, b, cost=costs.CES(), **options)
    x, y, a, counts = arrays([x, y, a, b])
    plan = cp.Variable((5, 7), nonneg=True)
    effort = 0.7 * cp.sum(cp.kl_div(cp.sum(plan, axis=0), counts))
    sizes = [] if unnormalized else [cp.sum(plan, axis=1) == a]
    problem = cp.Problem(cp.Maximize(a @ output(x, y, plan / a[:, None]) - effort), sizes)
    assert_close(found.value, problem.solve(cp.CLARABEL), rtol=1e-6)
    assert_close(found.marginal_b, plan.value.sum(0), rtol=1e-3)
    assert_close(found.marginal_b, b * (found.potential_b / 0.7).exp(), rtol=1e-5)
    assert_close(torch.autograd.grad(found.value, b)[0], 0.7 * (found.marginal_b / b - 1), 1e-5)
