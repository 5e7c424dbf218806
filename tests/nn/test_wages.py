"""`WageLayer` against HiGHS."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from tests.helpers import arrays, assert_close, double
from torchwot import WageLayer, costs, solve
from torchwot.economics import market
from torchwot.nn._wages import linear

pytestmark = [
    pytest.mark.parametrize("backend", ["cvxpylayers", "hull"]),
    pytest.mark.parametrize("conical", [False, True]),
]


def highs(z, y, phi, conical):
    """ψ, λ and p at each z."""
    rows = y.T if conical else np.vstack([y.T, np.ones(len(y))])
    results = [linprog(phi, A_eq=rows, b_eq=point if conical else [*point, 1]) for point in z]
    psi = [r.fun if r.success else np.inf for r in results]
    prices = [r.eqlin.marginals[: y.shape[1]] if r.success else 0 * y[0] for r in results]
    return (
        np.array(psi),
        np.array(prices),
        np.array([r.x if r.success else 0 * phi for r in results]),
    )


def workers(seed, q, m=30, k=25):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0.2, 1, (m, q))
    return rng.uniform(0.1, 0.9, (k, q)), y, (y**2).sum(1) + 0.1 * rng.normal(size=m)


@pytest.mark.parametrize(
    ("q", "skill_unit", "wage_unit"), [(1, 1, 1), (2, 1, 1), (2, 1e6, 1e-7), (3, 1e-5, 1e8)]
)
def test_values_and_gradients_in_any_units(conical, backend, q, skill_unit, wage_unit):
    z, y, phi = workers(q, q)
    psi, prices, hires = highs(z, y, phi, conical)
    units = skill_unit * 100.0 ** np.arange(q)
    inputs = [double(v, requires_grad=True) for v in (z * units, y * units, phi * wage_unit)]
    layer = WageLayer(conical, backend)
    found = layer(*inputs)
    weight = np.linspace(-1, 2, len(z))
    grad_z, grad_y, grad_phi = torch.autograd.grad(found, inputs, double(weight))
    per_unit = double(units / wage_unit)
    assert_close(found / wage_unit, psi, atol=1e-7)
    assert_close(grad_z * per_unit, weight[:, None] * prices, atol=1e-5)
    assert_close(grad_y * per_unit, -(weight * hires.T) @ prices, atol=1e-5)
    assert_close(grad_phi, weight @ hires, atol=1e-5)
    inside = np.isfinite(psi)
    assert_close(layer.prices(*inputs)[inside] * per_unit, prices[inside], atol=1e-5)
    assert layer.prices(*inputs)[~inside].isnan().all()


def awkward_cases():
    z, y, phi = workers(0, 2)
    t = np.linspace(0.1, 1, 12)[:, None]
    segment, ray = t * [1, -0.5] + [0, 1], t * [1, 2]
    grid = np.stack(np.meshgrid(*[np.arange(4.0)] * 3), -1).reshape(-1, 3)
    around = y - 0.6
    return {
        "flat": (z, y, y @ [1, 2]),
        "constant": (z, y, 0 * phi),
        "partly flat": (z, y, np.maximum(y @ [1, 2], y @ [3, 0.5])),
        "at the workers": (y, y, phi),
        "collinear": (np.vstack([segment[2:] - [0.02, -0.01], z]), segment, (t[:, 0] - 0.5) ** 2),
        "one ray": (np.vstack([0.7 * ray, -ray, z]), ray, np.cos(3 * t[:, 0])),
        "one worker": (np.vstack([y[:1], 2 * y[:1], z]), y[:1], phi[:1]),
        "duplicates": (z, np.vstack([y, y]), np.concatenate([phi + 0.1 * np.sin(9 * phi), phi])),
        "lattice with the origin": (grid[::3] * 0.9, grid, grid.max(1)),
        "one vast wage": (
            np.array([[-1.0, 0]]),
            np.array([[0.0, 0], [-1, 0], [-1, 0]]),
            np.array([1e9, 1, 0]),
        ),
        "negative wages": (z, y, phi - 1),
        "around the origin": (z - 0.5, around, np.abs(around).sum(1) + around[:, 0] * 3),
        "flat around the origin": (z - 0.5, around, around @ [1, 2]),
    }


@pytest.mark.parametrize("name", awkward_cases())
def test_awkward_workers(conical, backend, name):
    z, y, phi = awkward_cases()[name]
    psi, _, _ = highs(z, y, phi, conical)
    layer, wages = WageLayer(conical, backend), double(phi, requires_grad=True)
    found = layer(z, y, wages)
    assert_close(found, psi, atol=1e-6)
    # The gradient need not be unique here, but it must be an optimal way to hire.
    for k in np.flatnonzero(np.isfinite(psi))[:4]:
        (hires,) = torch.autograd.grad(found[k], wages, retain_graph=True)
        assert_close(hires @ double(y), z[k], atol=1e-6)
        assert_close(hires @ wages, psi[k], atol=1e-6)


def test_equilibrium_wages_are_their_own_envelope(conical, backend):
    x, y, a, b = market("A", 40, dtype=torch.float32)
    solution = solve(x, y, a, b, cost=costs.CES(), unnormalized=conical, tol=1e-6)
    layer = WageLayer(conical, backend)
    assert_close(layer(y, y, solution.potential_b), solution.potential_b, atol=1e-5)
    bills = solution.plan @ solution.potential_b / a
    assert_close(layer(solution.barycenters, y, solution.potential_b), bills, atol=1e-4)


def test_batches_broadcast_and_keep_dtype_and_device(conical, backend, device):
    z, y, phi = (double(v).to(device, torch.float32) for v in workers(0, 2, k=6))
    wages = torch.stack([phi, 2 * phi, phi + 1]).requires_grad_()
    found = WageLayer(conical, backend)(z.view(2, 1, 3, 2), y, wages)
    assert (found.shape, found.dtype, found.device) == ((2, 3, 3), torch.float32, z.device)
    assert_close(found[1, 2], highs(*arrays([z[3:], y, phi + 1]), conical)[0], atol=1e-5)
    found.sum().backward()
    assert wages.grad.isfinite().all()


def test_copies_agree_and_compile_nothing_again(conical, backend):
    layer, inputs = WageLayer(conical, backend), workers(0, 2, k=3)
    with torch.inference_mode():
        expected = layer(*inputs)
    compiled = linear._layer.cache_info().misses
    for clone in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(clone(*inputs), expected)
    layer(*workers(1, 2, k=5))
    assert linear._layer.cache_info().misses == compiled


def test_a_bill_that_can_be_undercut_for_ever(conical, backend):
    found = WageLayer(conical, backend)([[0.5]], [[-1.0], [1.0]], [-1.0, -1.0])
    assert_close(found, -torch.inf if conical else -1, atol=1e-8)


def test_bad_input(conical, backend):
    z, y, phi = workers(0, 2, k=3)
    layer = WageLayer(conical, backend)
    with pytest.raises(ValueError, match="same number of skills"):
        layer(z[:, :1], y, phi)
    with pytest.raises(ValueError, match="one wage for each worker"):
        layer(z, y, phi[1:])
    with pytest.raises(ValueError, match="phi must be finite"):
        layer(z, y, phi * np.nan)
    with pytest.raises(NotImplementedError, match="skill prices"):
        layer.prices(z, y, double(phi, requires_grad=True)).sum().backward()
