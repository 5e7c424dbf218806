"""The quadratic that stands in for a user's cost, where that is a sum over coordinates."""

import cvxpy as cp
import pytest
import torch

from tests.helpers import random_problem
from torchwot import costs, solve
from torchwot.solvers._mirror import ascent

# Each in torch and in CVXPY, as a function of x − z.
SEPARABLE = {
    "square": (lambda t: t.square(), cp.square),
    "quartic": (lambda t: t**2 + t**4, lambda t: cp.square(t) + cp.power(t, 4)),
    "softplus": (
        lambda t: t**2 / 10 + (2 * t).exp().log1p(),
        lambda t: cp.square(t) / 10 + cp.logistic(2 * t),
    ),
    "huber": (
        lambda t: t.square().where(t.abs() < 0.3, 0.6 * t.abs() - 0.09),
        lambda t: cp.huber(t, 0.3),
    ),
}


class Counted:
    def __init__(self, per_coordinate):
        self.per_coordinate, self.calls = per_coordinate, 0

    def __call__(self, x, z):
        self.calls += 1
        return self.per_coordinate(x - z).sum(-1)


@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("name", SEPARABLE)
def test_the_bracket_holds_cvxpys_value(name, unnormalized):
    x, y, a, b = random_problem(1, 20, 25, 3)
    ours, theirs = SEPARABLE[name]
    cost = costs.Barycentric(Counted(ours))
    solution = solve(x, y, a, b, cost=cost, unnormalized=unnormalized, method="mirror", tol=1e-4)

    x, y, a, b = (tensor.numpy() for tensor in (x, y, a, b))
    kernel = cp.Variable((20, 25), nonneg=True)
    rules = [a @ kernel == b] + ([] if unnormalized else [cp.sum(kernel, 1) == 1])
    optimum = cp.Problem(cp.Minimize(a @ cp.sum(theirs(x - kernel @ y), 1)), rules).solve(
        "CLARABEL"
    )
    assert solution.converged
    assert solution.bound - 1e-7 <= optimum <= solution.value + 1e-7


@pytest.mark.parametrize("name", ["square", "quartic", "softplus"])
def test_a_smooth_cost_is_called_far_less_often_for_about_as_many_steps(monkeypatch, name):
    def steps_and_calls():
        function = Counted(SEPARABLE[name][0])
        problem = random_problem(2, 40, 50, 3, batch=(4,))
        solution = solve(*problem, cost=costs.Barycentric(function), method="mirror", tol=1e-6)
        assert solution.converged.all()
        return solution.n_iter.sum(), function.calls

    steps, calls = steps_and_calls()
    monkeypatch.setattr(ascent, "first_misfit", lambda problem: torch.inf)
    plain_steps, plain_calls = steps_and_calls()
    assert steps < 1.5 * plain_steps
    assert calls < plain_calls / 2


def test_a_cost_that_couples_its_coordinates_gets_no_stand_in(monkeypatch):
    monkeypatch.setattr(ascent, "Secants", None)
    cost = costs.Barycentric(lambda x, z: (x - z).square().sum(-1) + (x - z).sum(-1).square())
    assert solve(*random_problem(0, 20, 25, 3), cost=cost, method="mirror").converged
