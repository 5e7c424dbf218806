"""A ``reg`` for each problem, which may be trained."""

import pytest
import torch
from torch import nn

from tests.helpers import assert_close, double, random_market, random_problem, squared_error
from torchwot import ConvergenceWarning, GradientWarning, WOTLayer, WOTLoss, costs, solve

COSTS = {
    "quadratic": (random_problem, costs.Quadratic(), False),
    "gram": (lambda seed: random_problem(seed, q=12), costs.WeakQuadratic(0.5), False),
    "linear": (random_problem, costs.Linear("sqeuclidean"), False),
    "ces": (random_market, costs.CES(0.6, -1.0), True),
    "own": (random_problem, costs.Barycentric(squared_error), True),
}


@pytest.mark.parametrize("reg", [[0.5, 1e-3, 0.02], [0.5, 0.0, 0.02]])
@pytest.mark.parametrize("name", COSTS)
def test_a_batch_equals_separate_solves(name, reg):
    generate, cost, unnormalized = COSTS[name]
    x, y, a, b = generate(0)
    options = {"cost": cost, "unnormalized": unnormalized}
    rough = solve(x, y, a, b, reg=reg, **options)
    together = solve(x.requires_grad_(), y, a, b, reg=double(reg), **options)
    assert rough.converged.all() and (rough.gap <= 1e-4 * rough.value.abs()).all()
    assert_close(WOTLoss(reg=reg, reduction="none", **options)(x, y, a, b), rough.value, rtol=2e-3)
    for k, one in enumerate(reg):
        alone = solve(x, y, a, b, reg=one, **options)
        assert (rough.value[k] - alone.value) * (rough.bound[k] - alone.value) <= 1e-20
        for field in ("value", "unregularized_value", "barycenters", "potential_a", "potential_b"):
            found, expected = getattr(together, field)[k], getattr(alone, field)
            assert_close(found, expected, atol=1e-8)
            gradients = (
                torch.autograd.grad(t.sin().sum(), x, retain_graph=True) for t in (found, expected)
            )
            assert_close(*(gradient for (gradient,) in gradients), atol=1e-7)


@pytest.mark.parametrize("name", COSTS)
def test_gradcheck_in_reg(name):
    generate, cost, unnormalized = COSTS[name]

    def outputs(reg):
        found = solve(*generate(0), cost=cost, unnormalized=unnormalized, reg=reg)
        fields = [
            "value",
            "unregularized_value",
            "plan",
            "barycenters",
            "potential_a",
            "potential_b",
        ]
        return torch.cat([getattr(found, field).flatten() for field in fields])

    reg = double([0.5, 0.05], requires_grad=True)
    assert torch.autograd.gradcheck(outputs, reg, atol=1e-8, rtol=1e-5, fast_mode=True)


def test_training_recovers_reg():
    problem = random_problem(0)
    observed = solve(*problem, reg=0.3, tol=1e-12).plan
    layer = WOTLayer(reg=nn.Parameter(double(0.6)))
    assert list(layer.state_dict()) == ["reg"] and "reg=0.6 (learnable)" in repr(layer)
    optimizer = torch.optim.LBFGS(layer.parameters(), lr=0.5, max_iter=30, tolerance_change=0)

    def misfit():
        optimizer.zero_grad()
        loss = (layer(*problem).plan - observed).square().sum() * 100
        loss.backward()
        return loss

    optimizer.step(misfit)
    assert_close(layer.reg, 0.3, atol=1e-4)


def test_at_zero_the_derivative_is_the_divergence_and_says_that_it_is_one_sided():
    x, y, a, b = random_problem(0)
    reg, cost = double([0, 0.1], requires_grad=True), costs.Linear("sqeuclidean")
    solution = solve(x, y, a, b, cost=cost, reg=reg)
    solution.value[1].backward(retain_graph=True)
    with pytest.warns(GradientWarning, match="one-sided"):
        solution.value[0].backward()
    plan = solution.plan.detach()
    assert_close(reg.grad, torch.xlogy(plan, plan / torch.outer(a, b)).sum((1, 2)), atol=1e-9)


def test_a_warning_names_the_problem_and_its_value_as_given():
    x, y, a, b = random_problem(0, 20, 30)
    with pytest.warns(ConvergenceWarning, match="index 0:") as caught:
        solution = solve(x, y, a, b, reg=[1e-4, 1e3], method="mirror", max_iter=3)
    assert f"size {solution.value[0]:.6g}" in str(caught[0].message)


def test_a_reg_that_does_not_fit_the_batch_is_named():
    with pytest.raises(ValueError, match=r"do not broadcast.*reg has \(3,\)"):
        solve(*random_problem(0, batch=(2,)), reg=torch.ones(3))
