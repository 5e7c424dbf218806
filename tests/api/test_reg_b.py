"""Soft target marginals."""

import math
import pickle

import cvxpy as cp
import numpy as np
import ot
import pytest
import torch

from experiments.benchmarks import geometries
from experiments.references import ces_objective, norm_objective, quadratic_objective
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    double,
    line,
    martingale_problem,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import Status, costs, solve
from torchwot.nn import WOTLayer, WOTLoss
from torchwot.solvers import MirrorAscent

LINEAR = costs.Linear("sqeuclidean")


def linear_objective(x, y, a):
    matrix = a[:, None] * squared_distances(double(x), double(y)).numpy()
    return lambda kernel: (cp.sum(cp.multiply(matrix, kernel)), [])


def martingale_objective(x, y, a):
    return lambda kernel: (linear_objective(x, y, a)(kernel)[0], [kernel @ y == x])


FAMILIES = {
    "quadratic": (costs.Quadratic(), random_problem, quadratic_objective),
    "linear": (LINEAR, random_problem, linear_objective),
    "ces": (costs.CES(0.5, 0.5), random_market, lambda *v: ces_objective(*v, 0.5, 0.5)),
}


def cvxpy_optimum(inputs, objective, sign, unnormalized, reg, reg_b):
    x, y, a, b = arrays(inputs)
    kernel = cp.Variable((len(a), len(b)), nonneg=True)
    value, constraints = objective(x, y, a)(kernel)
    total = sign * value + reg_b * cp.sum(cp.kl_div(a @ kernel, b))
    if reg:
        total += reg * cp.sum(cp.kl_div(cp.multiply(a[:, None], kernel), np.outer(a, b)))
    rows = [] if unnormalized else [cp.sum(kernel, axis=1) == 1]
    problem = cp.Problem(cp.Minimize(total), [*constraints, *rows])
    return sign * problem.solve(cp.CLARABEL), a @ kernel.value


@pytest.mark.parametrize("method", ["auto", "mirror", "interior"])
def test_a_far_target_is_given_up(method):
    solution = solve(line(0), line(0, 10), cost=LINEAR, reg_b=1, method=method, tol=1e-9)
    assert_brackets(solution, math.log(2), 1e-14)
    assert solution.converged
    assert_close(solution.marginal_b, [1, 0], atol=1e-8)


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_values_and_sums_match_cvxpy(name, unnormalized, reg):
    cost, draw, objective = FAMILIES[name]
    inputs, sign = draw(1, 6, 8), -1 if cost.maximize else 1
    for reg_b in (0.3, 20):
        options = {"unnormalized": unnormalized, "reg": reg, "reg_b": reg_b}
        optimum, sums = cvxpy_optimum(inputs, objective, sign, **options)
        methods = {"mirror": 1e-5, MirrorAscent(streaming=name != "linear"): 1e-4, "interior": 1e-9}
        for method, tol in methods.items():
            solution = solve(*inputs, cost=cost, method=method, tol=tol, **options)
            assert solution.converged
            assert_brackets(solution, optimum, 1e-6)
            assert_close(solution.plan.sum(0), solution.marginal_b, atol=1e-12)
        assert_close(solution.marginal_b, sums, atol=2e-4)
        supply = inputs[3] * (-sign * solution.potential_b / reg_b).exp()
        assert_close(solution.marginal_b, supply, atol=1e-4)


def test_norm_and_martingale_match_cvxpy():
    inputs, options = random_problem(2), {"unnormalized": False, "reg": 0, "reg_b": 0.5}
    optimum, _ = cvxpy_optimum(inputs, lambda *v: norm_objective(*v, 2), 1, **options)
    assert_brackets(solve(*inputs, cost=costs.Norm(2), tol=1e-7, **options), optimum, 1e-6)

    x, y, a, b = martingale_problem(0, 4, 9, 1)
    inputs, cost = (x, y, a, b.flip(0)), costs.Martingale("sqeuclidean")
    optimum, _ = cvxpy_optimum(inputs, martingale_objective, 1, **options)
    assert_close(solve(*inputs, cost=cost, tol=1e-7, **options).value, optimum, atol=1e-6)
    with pytest.warns(match="infeasible"):
        assert solve(x + 100, y, cost=cost, **options).status == Status.INFEASIBLE


def test_the_plan_is_pots_semi_relaxed_one():
    x, y, a, b = random_problem(3, 9, 12)
    expected = ot.sinkhorn_unbalanced(
        *arrays([a, b, squared_distances(x, y)]), 0.3, (np.inf, 2.0), stopThr=1e-14, numItermax=9999
    )
    solution = solve(x, y, a, b, cost=LINEAR, reg=0.3, reg_b=2.0, tol=1e-12)
    assert_close(solution.plan, expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["mirror", "interior"])
@pytest.mark.parametrize("unnormalized", [False, True])
def test_a_steep_penalty_is_the_rule(dtype, method, unnormalized):
    inputs = [t.to(dtype) for t in random_problem(4, 20, 30)]
    exact = solve(*(t.double() for t in inputs), unnormalized=unnormalized, tol=1e-9)
    solution = solve(*inputs, unnormalized=unnormalized, reg_b=1e8, method=method, tol=1e-3)
    assert solution.converged
    assert_brackets(solution, exact.value.item(), 1e-6)


def test_interior_steps_follow_the_light_targets_of_a_heat_map():
    inputs = geometries.grid(144)
    found = solve(*inputs, reg_b=1.0, method="interior", tol=1e-5, max_iter=80)
    expected = solve(*inputs, reg_b=1.0, method="mirror", tol=1e-7)
    assert found.converged and expected.converged
    assert_brackets(found, expected.value.item(), expected.gap.item())


def test_a_loss_ignores_outliers():
    x, y, _, _ = random_problem(5, 40, 40)
    spoilt, loss = (
        torch.cat([y, y[:2] + 300]).float(),
        WOTLoss(costs.WeakQuadratic(0.5), reg_b=1.0, tol=1e-4),
    )
    expected = loss(x, y) + math.log(42 / 40)
    assert_close(loss(x.float(), spoilt), expected, rtol=3e-4)


@pytest.mark.parametrize("reg", [0, 0.2])
@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("name", ["quadratic", "ces"])
def test_derivatives_match_finite_differences(name, unnormalized, reg):
    cost, draw, _ = FAMILIES[name]
    x, *rest = draw(6, 3, 4)
    inputs = [t.requires_grad_() for t in (*rest, double(1.5), *([double(reg)] if reg else []))]

    def solved(y, a, b, reg_b, reg=0.0):
        options = {"unnormalized": unnormalized, "reg": reg, "reg_b": reg_b, "tol": 1e-10}
        return solve(x, y.requires_grad_(), a, b, cost=cost, **options)

    def outputs(*inputs):
        names = "value unregularized_value barycenters marginal_b potential_a potential_b"
        with torch.enable_grad():
            solution = solved(*inputs)
        return tuple(getattr(solution, name) for name in names.split())

    options = {"eps": 1e-5, "atol": 1e-5, "fast_mode": True}
    assert torch.autograd.gradcheck(outputs, inputs, **options)
    assert torch.autograd.gradgradcheck(lambda *v: solved(*v).value, inputs, **options)


def test_derivatives_through_conjugate_gradients():
    x, y, a, b = random_problem(7, 100, 100)
    cost, move = costs.WeakKernel("gaussian", 0.8), torch.randn_like(y)

    def read(y):
        solution = solve(x, y.requires_grad_(), a, b, cost=cost, reg=0.05, reg_b=0.5, tol=1e-9)
        return solution.marginal_b.square().sum()

    (gradient,) = torch.autograd.grad(read(y), y)
    slope = (read(y.detach() + 1e-5 * move) - read(y.detach() - 1e-5 * move)) / 2e-5
    assert_close((gradient * move).sum(), slope, rtol=1e-5)


def test_each_problem_has_its_own():
    x, y, a, b = random_problem(8)
    b[0] = 0
    reg_b, reg = double([0.5, math.inf, 3, math.inf], requires_grad=True), double([0, 0, 0.1, 0.3])
    batch = WOTLayer(reg=reg, reg_b=reg_b, tol=1e-9)(x, y, a, b)
    (slopes,) = torch.autograd.grad(batch.value.sum(), reg_b)
    for k in range(4):
        alone = solve(x, y[1:], a, b[1:], reg=reg[k].item(), reg_b=reg_b[k].item(), tol=1e-10)
        assert_close(batch.value[k], alone.value, atol=1e-8)
        assert_close(batch.marginal_b[k, 1:], alone.marginal_b, atol=1e-4)
        divergence = torch.xlogy(alone.marginal_b, alone.marginal_b / b[1:] * b.sum()).sum()
        assert_close(slopes[k], divergence, atol=1e-4)
    mapped = torch.vmap(lambda rho: solve(x, y, a, b, reg_b=rho, tol=1e-9).value)(reg_b[:2])
    assert_close(mapped, batch.value[:2], atol=1e-8)


def test_a_warm_start_and_a_learnt_value():
    x, y, a, b = random_problem(9, 20, 25)
    layer = WOTLayer(reg_b=torch.nn.Parameter(double(2.0)), method="mirror")
    layer = pickle.loads(pickle.dumps(layer))
    with torch.no_grad():
        cold = layer(x, y, a, b)
        assert layer(x, y, a, b, init=cold).n_iter < cold.n_iter
    layer(x, y, a, b).value.backward()
    assert layer.reg_b.grad > 0


def test_labour_supply_in_people():
    x, y, a, b = random_market(10)
    options = {"cost": costs.CES(0.5, 0.5), "unnormalized": True, "normalize": False}
    market = solve(x, y, 7 * a, 30 * b, reg_b=0.8, tol=1e-11, **options)
    assert_close(market.marginal_b, 30 * b * (market.potential_b / 0.8).exp(), rtol=1e-4)
    fixed = solve(x, y, 7 * a, market.marginal_b, tol=1e-11, **options)
    assert_close(market.potential_b, fixed.potential_b, rtol=1e-4)


@pytest.mark.parametrize("method", ["newton", "dual", "multiscale", "isotonic"])
def test_other_methods_refuse_it(method):
    with pytest.raises(ValueError, match="does not support reg_b"):
        solve(line(0, 1), line(2, 3), reg_b=1.0, method=method)


@pytest.mark.parametrize("reg_b", [0, -1.0, math.nan, [1.0, 0.0], -math.inf])
def test_it_must_be_positive(reg_b):
    with pytest.raises(ValueError, match="reg_b must be > 0"):
        solve(line(0, 1), line(2, 3), reg_b=reg_b)
