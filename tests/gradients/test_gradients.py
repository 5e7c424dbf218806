"""Envelope and implicit gradients, against finite differences."""

import pytest
import torch

from tests.helpers import (
    assert_close,
    double,
    line,
    martingale_problem,
    payoff,
    random_market,
    random_problem,
    squared_distances,
    squared_error,
)
from torchwot import ConvergenceWarning, GradientWarning, WOTLayer, WOTLoss, costs, solve
from torchwot._linalg import iterative
from torchwot._linalg.dense import DenseSystem
from torchwot._problem import hessian
from torchwot._problem.kkt import KKTSystem

COSTS = {
    "quadratic": lambda t: costs.Quadratic(),
    "ces": lambda t: costs.CES(t[0], t[1]),
    "complements": lambda t: costs.CES(t[0], -3 * t[1]),
    "linear": lambda t: costs.Linear(
        lambda x, y: -(squared_distances(x, y) ** t[0]), maximize=True
    ),
    "closure": lambda t: costs.Barycentric(lambda x, z: (t * (z - x)).cosh().sum(-1)),
    "general": lambda t: costs.General(
        lambda x, y, k: squared_error(x, k @ y) + t[0] * k.square().sum(-1)
    ),
    "weak": lambda t: costs.WeakQuadratic(t[0]),
    "kernel": lambda t: costs.WeakKernel("gaussian", t[0], bandwidth=3 * t[1]),
}
OUTPUTS = [
    "value",
    "unregularized_value",
    "barycenters",
    "plan",
    "sizes",
    "marginal_a",
    "potential_a",
    "potential_b",
]


def inputs_for(name, seed=0, n=4, m=6, batch=()):
    generate = random_market if name in ("ces", "complements") else random_problem
    return [t.requires_grad_() for t in (*generate(seed, n, m, batch=batch), double([0.4, 0.6]))]


def assert_matches_differences(solver, exact, inputs, fields, rtol, directions=None):
    directions = directions or [torch.randn_like(t) for t in inputs]
    with torch.no_grad():
        ahead, behind = (
            exact(*(t + h * d for t, d in zip(inputs, directions))) for h in (1e-5, -1e-5)
        )
    solution = solver(*inputs)
    for field in fields:
        weight = torch.randn_like(getattr(solution, field))
        expected = ((getattr(ahead, field) - getattr(behind, field)) * weight).sum() / 2e-5
        gradients = torch.autograd.grad(
            getattr(solution, field), inputs, weight, retain_graph=True, materialize_grads=True
        )
        found = sum((gradient * d).sum() for gradient, d in zip(gradients, directions))
        assert abs(found - expected) <= rtol * (abs(expected) + 0.1), (field, found, expected)


def solver_of(name, **options):
    return lambda x, y, a, b, t: solve(x, y, a, b, cost=COSTS[name](t), **options)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_gradcheck_of_the_loss(method, unnormalized):
    x, y, a, b = random_market(0, 2, 3)

    def loss(x, y, a, b, zeta, sigma):
        options = {"method": method, "unnormalized": unnormalized, "tol": 1e-9}
        return WOTLoss(costs.CES(zeta, sigma), **options)(x, y, a, b)

    inputs = [t.requires_grad_() for t in (x, y, a, b, double(0.6), double(0.3))]
    assert torch.autograd.gradcheck(
        loss, inputs, eps=1e-4, atol=1e-4, fast_mode=method != "interior"
    )


@pytest.mark.parametrize("reg", [0.0, 0.1])
@pytest.mark.parametrize(
    ("name", "unnormalized"),
    [(name, False) for name in COSTS]
    + [(name, True) for name in COSTS if name not in ("weak", "kernel")],
)
def test_every_output_of_every_cost(name, unnormalized, reg):
    solver = solver_of(name, unnormalized=unnormalized, reg=reg, method="interior", tol=1e-12)
    may_be_loose = not reg and name in ("quadratic", "closure", "ces", "complements")
    fields = ["value", "barycenters", "potential_a", "potential_b"] if may_be_loose else OUTPUTS
    assert_matches_differences(solver, solver, inputs_for(name, batch=(2,)), fields, 1e-3)


@pytest.mark.parametrize("reg", [0.0, 0.1])
@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("name", ["quadratic", "ces"])
@pytest.mark.parametrize("method", ["mirror", "dual", "auto"])
def test_whichever_solver_ran(method, name, unnormalized, reg):
    shared = {"unnormalized": unnormalized, "reg": reg}
    solver = solver_of(name, method=method, **shared)
    exact = solver_of(name, method="interior", tol=1e-12, **shared)
    fields = ["barycenters", "potential_a", "potential_b"] + ["plan", "sizes"] * (reg > 0)
    assert_matches_differences(solver, exact, inputs_for(name, 1, 7, 9), fields, 1e-3)


@pytest.mark.parametrize("reg", [0.0, 0.1])
@pytest.mark.parametrize(
    ("name", "unnormalized"), [("quadratic", False), ("ces", True), ("general", False)]
)
def test_conjugate_gradients(monkeypatch, name, unnormalized, reg):
    monkeypatch.setattr(KKTSystem, "_prefers_conjugate_gradients", lambda *_: True)
    solver = solver_of(name, unnormalized=unnormalized, reg=reg, method="interior", tol=1e-12)
    fields = ["barycenters", "potential_a", "potential_b"]
    assert_matches_differences(solver, solver, inputs_for(name, batch=(2,)), fields, 1e-3)


def test_martingale_gradients_along_feasible_directions():
    _, y, _, _ = martingale_problem(0, 3, 8, 1)

    def solver(mixing, y, power, reg=0.05):
        a, b = mixing.sum(1), mixing.sum(0)
        cost = costs.Martingale(lambda x, y: payoff(x, y) ** power)
        return solve(mixing @ y / a[:, None], y, a, b, cost=cost, reg=reg, tol=1e-11)

    inputs = [t.requires_grad_() for t in (torch.rand(3, 8).double() ** 3 + 0.01, y, double(1.1))]
    assert_matches_differences(
        solver, solver, inputs, ["value", "plan", "barycenters", "potential_a", "potential_b"], 1e-3
    )


def test_ces_is_smooth_through_cobb_douglas():
    x, y, a, b = random_market(0)
    solver = lambda sigma: solve(x, y, a, b, cost=costs.CES(0.7, sigma), tol=1e-12)  # noqa: E731
    sigma = double(0.0, requires_grad=True)
    assert_matches_differences(solver, solver, [sigma], ["value", "barycenters"], 1e-3)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_a_zero_weight_gets_its_one_sided_derivative(unnormalized):
    x, y, a, b = random_market(0)
    a[1], b[2] = 0, 0
    loss = WOTLoss(costs.CES(), unnormalized=unnormalized, tol=1e-12)
    value = loss(x, y, a.requires_grad_(), b.requires_grad_())
    grad_a, grad_b = torch.autograd.grad(value, (a, b))
    assert_close(grad_a[1], (loss(x, y, a + 1e-5 * torch.eye(5)[1], b) - value) / 1e-5, atol=1e-3)
    assert_close(grad_b[2], (loss(x, y, a, b + 1e-5 * torch.eye(7)[2]) - value) / 1e-5, atol=1e-3)


@pytest.mark.parametrize("reg", [0.0, 0.05])
def test_a_large_value_does_not_blunt_the_gradient(reg):
    x, y, a, b = random_problem(0)

    def gradient(shift):
        barycenters = solve(x.requires_grad_() + shift, y, a, b, reg=reg).barycenters
        return torch.autograd.grad(barycenters[:, 0] @ torch.arange(5.0).double(), x)[0]

    assert_close(gradient(1e4), gradient(0), atol=5e-3)


def test_inputs_may_be_overwritten_before_backward():
    x, y, a, b = random_problem(0)

    def gradient(overwrite):
        buffer = x.clone()
        solution = solve(buffer, y.requires_grad_(), a, b, unnormalized=True)
        buffer.mul_(overwrite)
        return torch.autograd.grad(solution.value + solution.barycenters.square().sum(), y)[0]

    assert_close(gradient(-3), gradient(1))


def test_gradients_scale_with_the_weights_of_the_losses(method):
    x, y, a, b = random_problem(0, batch=(2,))
    values = WOTLoss(reduction="none", method=method)(x.requires_grad_(), y, a, b)
    (plain,) = torch.autograd.grad(values.sum(), x, retain_graph=True)
    (weighted,) = torch.autograd.grad(values @ double([-3, 0]), x)
    assert plain.abs().amax((1, 2)).min() > 0.01
    assert_close(weighted, plain * double([-3, 0])[:, None, None], atol=1e-14)


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.Barycentric(squared_error)])
def test_saved_memory_does_not_depend_on_the_iterations(cost):
    x, y, a, b = random_problem(0, 20, 40)

    def saved_bytes(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.nbytes) or t, lambda t: t
        ):
            solution = solve(
                x.requires_grad_(), y, a, b, cost=cost, method="mirror", tol=1e-10, max_iter=steps
            )
        assert solution.n_iter == steps
        return sum(sizes)

    assert 0 < saved_bytes(50) == saved_bytes(1000)


def test_the_loss_never_seeks_the_face_for_a_gradient(monkeypatch):
    built, construct = [], KKTSystem.__init__
    monkeypatch.setattr(KKTSystem, "__init__", lambda *args: built.append(1) or construct(*args))
    x, y, a, b = random_problem(0)
    WOTLayer(method="mirror")(x, y, a, b)
    WOTLoss(method="mirror")(x.requires_grad_(), y, a, b).backward()
    assert not built
    WOTLayer(method="mirror")(x, y, a, b)
    assert built


def test_a_direction_of_very_little_curvature_is_solved_for(monkeypatch):
    x, y, a, b = random_market(0, 30, 30)

    def gradient():
        firms = x.clone().requires_grad_()
        solution = solve(firms, y, a, b, cost=costs.CES())
        with monkeypatch.context() as patch:  # as if the problem were far flatter
            patch.setattr(KKTSystem, "_floor_share", floor)
            return torch.autograd.grad(solution.barycenters.sin().sum(), firms)[0]

    floor = 1e-8
    expected, floor = gradient(), 3e-3
    assert_close(gradient(), expected, atol=1e-7 * float(expected.abs().max()))


def test_a_plan_that_is_not_unique_says_so():
    x, y = line(-0.1, 0.1).requires_grad_(), line(-3, -1, 1, 3)
    solution = solve(x, y, tol=1e-8)
    (gradient,) = torch.autograd.grad(solution.barycenters[0, 0], x, retain_graph=True)
    assert_close(gradient, [[0.5], [-0.5]], atol=1e-5)
    with pytest.warns(GradientWarning, match="not unique.*reg"):
        solution.plan[0, 0].backward()


def test_an_unconverged_solve_says_so_again_in_backward():
    x, y, a, b = random_problem(0, 20, 40)
    with pytest.warns(ConvergenceWarning):
        solution = solve(x.requires_grad_(), y, a, b, method="mirror", max_iter=2)
    with pytest.warns(GradientWarning, match="did not converge"):
        solution.barycenters.square().sum().backward()


def test_a_poor_backward_solve_says_so(monkeypatch):
    x, y, a, b = random_problem(0, 20, 40, batch=(2,))
    monkeypatch.setattr(KKTSystem, "_prefers_conjugate_gradients", lambda *_: True)
    solution = solve(x.requires_grad_(), y, a, b, reg=0.01)
    monkeypatch.setattr(iterative, "_MOST_STEPS", 1)
    monkeypatch.setattr(hessian, "_preconditioner", lambda *args: DenseSystem(*args[2:4], None))
    with pytest.warns(GradientWarning, match="problems at indices 0, 1: .* solved poorly"):
        solution.barycenters.square().sum().backward()


@pytest.mark.parametrize("side", [2, 3])
def test_a_disconnected_support_is_a_kink_in_the_weights(side):
    inputs = [line(-10, 0, 10).requires_grad_(), line(-1, 0, 1), *torch.ones(2, 3).double()]
    inputs[side] = inputs[side].clone().requires_grad_()
    loss = solve(*inputs).barycenters[0, 0]
    assert_close(torch.autograd.grad(loss, inputs[0], retain_graph=True)[0], 0, atol=1e-10)
    inputs[1] = inputs[1].requires_grad_()
    loss = solve(*inputs).barycenters.square().sum()
    with pytest.warns(GradientWarning, match="separate groups|not unique"):
        torch.autograd.grad(loss, inputs[side])


def test_gradients_through_padded_potentials_say_that_they_are_held():
    x, y, a, b = random_problem(0)
    solution = solve(x.requires_grad_(), y, a, b * (b < b.max()))
    with pytest.warns(GradientWarning, match="padded points are held fixed"):
        solution.potential_b.sum().backward()
