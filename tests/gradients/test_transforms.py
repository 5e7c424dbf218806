"""`torch.func` and forward mode, against ordinary autograd and finite differences."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian

from tests.helpers import assert_close, double, line, random_market, random_problem
from torchwot import GradientWarning, WageLayer, WOTLayer, WOTLoss, costs, solve
from torchwot.solvers import MirrorAscent

# Forward mode loads rules that torch has scripted.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


class Metric(nn.Module):
    def __init__(self):
        super().__init__()
        self.map = nn.Linear(2, 3, bias=False).double()

    def forward(self, x, z):
        return self.map(x - z).square().sum(-1)


def assert_all_close(found, expected, atol=1e-8):
    found, expected = (torch.utils._pytree.tree_leaves(tree) for tree in (found, expected))
    assert len(found) == len(expected)
    assert max(part.abs().max() for part in expected) > 1e-3
    for one, other in zip(found, expected):
        assert one.shape == other.shape
        assert_close(one, other, atol=atol)


def test_forward_mode_through_a_value_that_is_known():
    with forward_ad.dual_level():
        t = forward_ad.make_dual(double(3.0), double(1.0))
        total = solve(t.reshape(1, 1), [[0]]).value + t
        assert_close(forward_ad.unpack_dual(total).tangent, 7, atol=1e-9)
    assert_close(func.jacfwd(lambda t: solve(t.reshape(1, 1), [[0]]).value + t)(double(3)), 7, 1e-9)


def market_outputs(x, y, a, b, sigma, reg):
    found = solve(x, y, a, b, cost=costs.CES(0.6, sigma), unnormalized=True, reg=reg)
    return found.value, found.barycenters, found.plan, found.potential_a, found.potential_b


MARKET = (*random_market(0, 2, 3), double(-0.5), double(0.1))


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_jacobians_of_every_output_in_every_input(transform):
    found = transform(market_outputs, tuple(range(6)))(*MARKET)
    assert_all_close(found, jacobian(market_outputs, MARKET))


def test_gradcheck_in_forward_mode_and_with_batched_directions():
    inputs = [tensor.clone().requires_grad_() for tensor in MARKET]
    options = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(market_outputs, inputs, **options)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorized_jacobians(strategy):
    x, y, a, b = random_problem(0, 3, 4)
    outputs = lambda x, a: (solve(x, y, a, b).barycenters, WOTLoss(tol=1e-9)(x, y, a, b))  # noqa: E731
    found = jacobian(outputs, (x, a), vectorize=True, strategy=strategy)
    assert_all_close(found, jacobian(outputs, (x, a)))


@pytest.mark.parametrize("through", ["loss", "solve"])
@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_hessians_in_every_mix_of_modes(through, outer, inner):
    x, y, a, b = random_market(0, 3, 4)

    def value(t):
        options = {"cost": costs.CES(t[0], t[1]), "tol": 1e-12}
        if through == "loss":
            return WOTLoss(**options)(x, y, a, b)
        return solve(x, y, a, b, **options).value

    t = double([0.6, -0.5])
    steps = 1e-5 * torch.eye(2).double()
    expected = torch.stack(
        [(func.grad(value)(t + h) - func.grad(value)(t - h)) / 2e-5 for h in steps]
    )
    assert_all_close(outer(inner(value))(t), expected, atol=1e-4)


def test_vmap_is_a_batch_whichever_dimension_is_mapped():
    x, y, a, b = random_problem(0, batch=(3, 2))
    expected = solve(x, y[0], a[:, :1], b[0, 0])
    mapped = func.vmap(lambda x, a: solve(x, y[0], a, b[0, 0].tolist()), in_dims=(2, 0))
    found = mapped(x.movedim(0, 2), a[:, 0])
    assert_all_close([found.value, found.plan], [expected.value, expected.plan], atol=1e-12)
    assert found.converged.all()
    assert_close(found[1, 0].barycenters, expected.barycenters[1, 0], atol=1e-12)
    twice = func.vmap(func.vmap(WOTLoss()))(x, y, a, b)
    assert_all_close(twice, WOTLoss(reduction="none")(x, y, a, b), atol=1e-12)


def test_vmap_over_parameters_and_reg_with_gradients_inside_and_outside():
    x, y, a, b = random_market(0, batch=(2,))
    sigma, reg = double([-1, 0.2, 0.5]), double([0.3, 0.01, 0.1])

    def loss(sigma, reg):
        return solve(x, y, a, b, cost=costs.CES(0.6, sigma), reg=reg).barycenters.square().sum()

    each = [jacobian(loss, pair) for pair in zip(sigma, reg)]
    expected = [torch.stack(parts) for parts in zip(*each)]
    assert_all_close(func.vmap(func.grad(loss, (0, 1)))(sigma, reg), expected)
    total = lambda sigma, reg: func.vmap(loss)(sigma, reg).sum()  # noqa: E731
    assert_all_close(func.grad(total, (0, 1))(sigma, reg), expected)
    assert_all_close(jacobian(total, (sigma, reg)), expected)


def test_bad_input_under_vmap_is_still_named():
    x, y, a, b = random_market(0)
    with pytest.raises(ValueError, match=r"sigma must be <= 1.* got 2 at \[1\]"):
        func.vmap(lambda sigma: solve(x, y, a, b, cost=costs.CES(0.5, sigma)).value)(double([0, 2]))


def test_a_warm_start_inside_vmap():
    x, y, a, b = random_problem(0, batch=(3,))
    shared = solve(x[0], y[0], a[0], b[0])

    def steps(x, y, a, b):
        cold = solve(x, y, a, b, init=shared, method="interior", tol=1e-8)
        return cold.n_iter, solve(x, y, a, b, init=cold, method="interior", tol=1e-8).n_iter

    cold, warm = func.vmap(steps)(x, y, a, b)
    assert (warm < cold).all()


@pytest.mark.parametrize("kind", [WOTLoss, WOTLayer])
def test_functional_call_with_gradients_for_each_sample_and_an_ensemble(kind):
    x, y, a, b = random_problem(0, batch=(2,))
    modules = [
        kind(costs.Barycentric(Metric()), reg=nn.Parameter(double(0.2)), tol=1e-11) for _ in x
    ]
    scalar = lambda out: out if kind is WOTLoss else out.barycenters.square().sum()  # noqa: E731

    def loss(parameters, x):
        return scalar(func.functional_call(modules[1], parameters, (x, y[0], a[0], b[0])))

    def expected(module, x):
        return torch.autograd.grad(scalar(module(x, y[0], a[0], b[0])), [*module.parameters()])

    first, stacked = dict(modules[0].named_parameters()), func.stack_module_state(modules)[0]
    per_sample = func.vmap(func.grad(loss), (None, 0))(first, x)
    ensemble = func.vmap(func.grad(loss), (0, None))(stacked, x[0])
    for k in range(2):
        assert_all_close([g[k] for g in per_sample.values()], expected(modules[0], x[k]), 1e-5)
        assert_all_close([g[k] for g in ensemble.values()], expected(modules[k], x[0]), 1e-5)
    plain = torch.autograd.grad(loss(first, x[0]), [*first.values()])
    assert_all_close(plain, expected(modules[0], x[0]))


def test_a_second_derivative_after_functional_call_has_put_the_parameters_back():
    x, y, a, b = random_problem(0)
    loss, weight = WOTLoss(costs.Barycentric(Metric()), tol=1e-12), torch.randn(3, 2).double()
    called = lambda w: func.functional_call(loss, {"cost.fn.map.weight": w}, (x, y, a, b))  # noqa: E731

    def closed(w):
        cost = costs.Barycentric(lambda x, z: ((x - z) @ w.T).square().sum(-1))
        return solve(x, y, a, b, cost=cost).value

    expected = hessian(closed, weight)
    for found in (
        hessian(called, weight),
        func.hessian(called)(weight),
        func.hessian(closed)(weight),
    ):
        assert_all_close(found, expected, atol=1e-4)


CLOSURES = {
    "barycentric": lambda t: costs.Barycentric(lambda x, z: (t * (x - z)).square().sum(-1)),
    "linear": lambda t: costs.Linear(lambda x, y: -(x * t) @ y.T),
    "matrix": lambda t: costs.Linear(t[0] * double(range(35)).reshape(5, 7).sin() + t[1]),
    "general": lambda t: costs.General(lambda x, y, k: (t * x - k @ y).square().sum(-1)),
    "kernel": lambda t: costs.WeakKernel(lambda x, y: (x * t) @ y.T, 0.5),
}


@pytest.mark.parametrize("name", CLOSURES)
def test_tensors_that_a_cost_closes_over(name):
    x, y, a, b = random_problem(0)
    outputs = lambda t: solve(x, y, a, b, cost=CLOSURES[name](t), reg=0.1).barycenters  # noqa: E731
    t = double([[0.5, 1.5], [1.0, 0.7]])
    expected = torch.stack([jacobian(outputs, one) for one in t])
    assert_all_close(func.vmap(func.jacfwd(outputs))(t), expected)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(outputs(forward_ad.make_dual(t[0], t[1]))).tangent
    assert_all_close(tangent, expected[0] @ t[1])


def test_a_closure_that_goes_straight_into_a_custom_function_is_refused():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda ctx, t: 2 * t)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    t = double(1.0, requires_grad=True)
    cost = costs.Barycentric(lambda x, z: (Twice.apply(t) * x - z).square().sum(-1))
    x, y, _, _ = random_problem(0)
    with pytest.raises(NotImplementedError, match=r"straight to a torch\.autograd\.Function"):
        func.grad(lambda x: WOTLoss(cost)(x, y))(x)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd, jacobian])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_orders_that_are_not_offered_raise(outer, inner):
    t, y, z = double([1.0]), line(-1, 0.5, 2), line(0.2)
    functions = [
        inner(lambda t: solve(t * line(0, 4), y, reg=0.5).barycenters),
        inner(func.grad(lambda t: WOTLoss(reg=0.5)(t * line(0, 4), y))),
        inner(lambda t: WageLayer(backend="hull")(t * z, y, y[:, 0].square())),
    ]
    for function in functions:
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            outer(function, t) if outer is jacobian else outer(function)(t)


def test_a_streamed_solve_has_forward_mode_for_its_value_alone():
    x, y, a, b = random_problem(0)
    streamed = lambda x: solve(x, y, a, b, method=MirrorAscent(streaming=True))  # noqa: E731
    value = lambda x: streamed(x).value  # noqa: E731
    assert_all_close(func.jacfwd(value)(x), jacobian(value, x))
    with pytest.raises(NotImplementedError, match="streamed"):
        func.jacfwd(lambda x: streamed(x).barycenters)(x)


def test_forward_mode_warns_of_a_kink_in_the_weights():
    ones = torch.ones(3).double()
    barycenters = lambda a: solve(line(-10, 0, 10), line(-1, 0, 1), a).barycenters  # noqa: E731
    with pytest.warns(GradientWarning, match="separate groups|not unique"):
        func.jvp(barycenters, (ones,), (double([1, 0, 0]),))


@pytest.mark.parametrize("backend", ["cvxpylayers", "hull"])
def test_the_wage_layer(backend):
    _, y, _, phi = random_problem(0, 5, 9)
    z, layer = (y[:4] / 2 + y.mean(0) / 2).reshape(2, 2, 2), WageLayer(backend=backend)
    expected = jacobian(layer, (z, y, phi))
    for transform in (func.jacrev, func.jacfwd):
        assert_all_close(transform(layer, (0, 1, 2))(z, y, phi), expected)
    total = func.grad(lambda z: layer(z, y, phi).sum())
    assert_all_close(func.vmap(total)(z), func.vmap(layer.prices, (0, None, None))(z, y, phi))
