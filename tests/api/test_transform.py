"""Best replies of new sources, against CVXPY and finite differences."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import func, nn

from experiments.references import ces_objective, quadratic_objective
from tests.helpers import (
    arrays,
    assert_close,
    crowding,
    double,
    line,
    martingale_problem,
    random_market,
    random_problem,
    squared_distances,
    squared_error,
)
from torchwot import ConvergenceWarning, GradientWarning, costs, set_memory_limit, solve
from torchwot.economics import market
from torchwot.solvers import MirrorAscent


def squares(x, y):
    return ((x[:, None] - y) ** 2).sum(-1)


def weak_quadratic(x, y, kernel, gamma=0.5):
    variance = kernel @ (y**2).sum(1) - cp.sum(cp.square(kernel @ y), axis=1)
    return cp.sum(cp.multiply(kernel, squares(x, y))) / 2 - gamma / 2 * cp.sum(variance)


def weak_gaussian(x, y, kernel, gamma=0.5):
    root = np.linalg.cholesky(np.exp(-squares(y, y) / 2))
    spread = len(x) - cp.sum_squares(kernel @ root)
    return cp.sum(cp.multiply(kernel, 1 - np.exp(-squares(x, y) / 2))) - gamma / 2 * spread


def quadratic(x, y, kernel):
    return quadratic_objective(x, y, np.ones(len(x)))(kernel)[0]


def ces(zeta, sigma):
    return lambda x, y, kernel: -ces_objective(x, y, np.ones(len(x)), zeta, sigma)(kernel)[0]


def linear(x, y, kernel):
    return cp.sum(cp.multiply(kernel, squares(x, y)))


def wide_problem(seed, n=5, **options):
    return random_problem(seed, n, q=12, **options)


# The data, the cost, and the same cost for CVXPY to minimise.
CASES = {
    "quadratic": (random_problem, costs.Quadratic(), quadratic),
    "gram": (wide_problem, costs.Quadratic(), quadratic),
    "ces": (random_market, costs.CES(), ces(0.5, 0.5)),
    "complements": (random_market, costs.CES(0.7, -1.0), ces(0.7, -1.0)),
    "own": (random_problem, costs.Barycentric(squared_error), quadratic),
    "general": (
        random_problem,
        costs.General(crowding),
        lambda x, y, kernel: linear(x, y, kernel) + cp.sum_squares(kernel),
    ),
    "linear": (random_problem, costs.Linear("sqeuclidean"), linear),
    "weak": (random_problem, costs.WeakQuadratic(0.5), weak_quadratic),
    "kernel": (random_problem, costs.WeakKernel("gaussian", 0.5), weak_gaussian),
}
FORMS = [
    (name, unnormalized, reg)
    for name in CASES
    for unnormalized in (False, True)[: 1 if name in ("weak", "kernel") else 2]
    for reg in (0.0, 0.1)
    if reg or (name, unnormalized) != ("linear", True)
]


@pytest.mark.filterwarnings("ignore:.*approximated with rational")
@pytest.mark.parametrize(("name", "unnormalized", "reg"), FORMS)
def test_against_cvxpy_and_on_the_solved_sources(name, unnormalized, reg):
    generate, cost, objective = CASES[name]
    x, y, a, b = generate(0)
    new = x.lerp(generate(1)[0], 0.2 if name == "linear" else 1)
    solution = solve(x.requires_grad_(), y, a, b, cost=cost, unnormalized=unnormalized, reg=reg)
    if reg or name != "linear":
        assert_close(solution.transform(x), solution.barycenters, atol=1e-7)

    found, new, y, b, wages = arrays([solution.transform(new), new, y, b, solution.potential_b])
    kernel = cp.Variable((len(new), len(y)), nonneg=True)
    total = objective(new, y, kernel) + (1 if cost.maximize else -1) * cp.sum(kernel @ wages)
    if reg:
        total += reg * cp.sum(cp.kl_div(kernel, np.tile(b, (len(new), 1))))
    rows = [] if unnormalized else [cp.sum(kernel, axis=1) == 1]
    cp.Problem(cp.Minimize(total), rows).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    np.testing.assert_allclose(found, kernel.value @ y, atol=2e-4, rtol=2e-4)


TRAINED = {
    "quadratic": (random_problem, lambda t: costs.Quadratic(), True),
    "ces": (random_market, lambda t: costs.CES(t, -t), True),
    "own": (
        random_problem,
        lambda t: costs.Barycentric(lambda x, z: (t * x - z).cosh().sum(-1)),
        False,
    ),
    "linear": (
        random_problem,
        lambda t: costs.Linear(lambda x, y: squared_distances(t * x, y)),
        False,
    ),
    "weak": (random_problem, costs.WeakQuadratic, False),
    "kernel": (random_problem, lambda t: costs.WeakKernel("gaussian", t), False),
}


@pytest.mark.parametrize("reg", [0.0, 0.1])
@pytest.mark.parametrize("name", TRAINED)
def test_gradcheck_in_the_new_sources_and_in_the_problem(name, reg):
    generate, cost, unnormalized = TRAINED[name]
    inputs = [generate(1, 6)[0], *generate(0), double(0.6), *[double(reg)] * (reg > 0)]

    def mapped(flat):
        parts = flat.split([tensor.numel() for tensor in inputs])
        new, x, y, a, b, t, *given = (part.view_as(like) for part, like in zip(parts, inputs))
        options = {"cost": cost(t), "unnormalized": unnormalized, "reg": sum(given)}
        return solve(x, y, a, b, **options).transform(new)

    flat = torch.cat([tensor.flatten() for tensor in inputs]).requires_grad_()
    assert torch.autograd.gradcheck(mapped, flat, atol=1e-7, rtol=1e-4, fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
def test_under_torch_func():
    x, y, a, b = random_market(0)
    new, sigma = random_market(1, 3)[0], double([-1, 0.5])

    def mapped(new, sigma):
        return solve(x, y, a, b, cost=costs.CES(0.6, sigma), unnormalized=True).transform(new)

    expected = [torch.autograd.functional.jacobian(mapped, (new, one)) for one in sigma]
    for transform in (func.jacrev, func.jacfwd):
        found = func.vmap(transform(mapped, (0, 1)), (None, 0))(new, sigma)
        for part, each in zip(found, zip(*expected)):
            assert_close(part, torch.stack(each), atol=1e-7)
    solution = solve(x, y, a, b, cost=costs.CES(0.6, sigma[0]), unnormalized=True, tol=1e-12)
    each = func.vmap(func.jacrev(lambda one: solution.transform(one[None])[0]))(new)
    assert_close(each, expected[0][0].sum(2), atol=1e-4)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        func.hessian(solution.transform)(new)


def test_a_batch_with_padding_parameters_and_reg_equals_separate_solves(device):
    x, y, a, b = (tensor.to(device) for tensor in random_market(0, batch=(3,)))
    b[0, 2], y[0, 2], new = 0, torch.nan, random_market(1, batch=(2, 1))[0].to(device)
    sigma, reg = double([-1, 0, 0.5], device=device), [0.0, 0.3, 0.01]
    together = solve(x.requires_grad_(), y, a, b, cost=costs.CES(0.6, sigma), reg=reg)
    found = together.transform(new)
    assert found.shape == (2, 3, 5, 2)
    for k, kept in enumerate(b > 0):
        alone = solve(x[k], y[k, kept], a[k], b[k, kept], cost=costs.CES(0.6, sigma[k]), reg=reg[k])
        expected = alone.transform(new[:, 0])
        assert_close(found[:, k], expected, atol=1e-7)
        assert_close(together[k].transform(new[:, 0]), expected, atol=1e-7)
        gradients = (
            torch.autograd.grad(z.sum(), x, retain_graph=True) for z in (found[:, k], expected)
        )
        assert_close(*(gradient for (gradient,) in gradients), atol=1e-6)


def test_a_streamed_float32_solution_maps_many_sources_in_little_memory():
    x, y, _, _ = (tensor.float() for tensor in random_problem(0, 30, 40))
    solution = solve(x, y, method=MirrorAscent(streaming=True), tol=1e-3)
    new = torch.randn(500, 2, requires_grad=True)
    whole = solution.transform(new)
    previous = set_memory_limit(1e6)
    try:
        in_blocks = solution.transform(new)
        gradients = [torch.autograd.grad(z.sin().sum(), new)[0] for z in (whole, in_blocks)]
    finally:
        set_memory_limit(previous)
    assert whole.dtype == torch.float32
    assert_close(in_blocks, whole, atol=1e-6)
    assert_close(*gradients, atol=1e-6)


def test_on_the_line_the_map_and_its_kink_are_known():
    # The sources lie within the targets, so wages are 0 and the map clamps.
    solution = solve(line(-0.1, 0.1).requires_grad_(), line(-1, 1)).detach()
    new = line(-3, 0.5, 1e9, 1).requires_grad_()
    assert_close(solution.transform(new), line(-1, 0.5, 1, 1), atol=1e-6)
    assert_close(
        torch.autograd.grad(solution.transform(new[:2]).sum(), new)[0], line(0, 1, 0, 0), 1e-9
    )
    with pytest.warns(GradientWarning, match="kink"):
        solution.transform(new[3:]).sum().backward()


def test_firms_of_any_size_follow_the_returns_to_scale():
    x, y, a, b = random_market(0)
    solution = solve(x, y, a, b, cost=costs.CES(0.75, -2.0), unnormalized=True)
    productivity = double([1, 0, 1e-3, 1e3])
    found = solution.transform(torch.cat([productivity[:, None], x[:1, 1:].expand(4, 2)], 1))
    assert_close(found, productivity[:, None] ** 4 * found[0], atol=1e-20, rtol=1e-6)


@pytest.mark.parametrize("sigma", [0.5, -1.0])
@pytest.mark.parametrize("unnormalized", [False, True])
def test_the_papers_market_where_some_workers_lack_a_skill(sigma, unnormalized):
    x, y, a, b = market("A", 20)
    options = {"cost": costs.CES(0.5, sigma), "unnormalized": unnormalized}
    solution = solve(x.requires_grad_(), y, a, b, **options)
    assert_close(solution.transform(x), solution.barycenters, atol=1e-6)


def test_a_solution_keeps_its_parameters_through_training_and_saving():
    x, y, a, b = random_market(0)
    cost = costs.CES(0.6, nn.Parameter(double(-1.0)))
    solution = solve(x, y, a, b, cost=cost).detach()
    cost.sigma.data.fill_(0.5)
    for kept in (solution, pickle.loads(pickle.dumps(solution)), solution.to(torch.float32)):
        assert_close(kept.transform(x), solution.barycenters, atol=1e-5)
        assert not kept.transform(x).requires_grad


def test_a_function_is_copied_but_neither_saved_nor_indexed():
    x, y, a, b = random_problem(0, batch=(2,))
    solution = solve(x, y, a, b, cost=costs.Barycentric(lambda x, z: squared_error(x, z)))
    assert_close(copy.deepcopy(solution)[1].transform(x[1]), solution.transform(x)[1], atol=1e-8)
    with pytest.raises(ValueError, match="saved solution leaves out"):
        pickle.loads(pickle.dumps(solution)).transform(x)
    with pytest.raises(ValueError, match="transform first"):
        solution[[1, 0]].transform(x)


def test_an_invalid_problem_gives_nan_and_spares_the_rest():
    x, y, a, b = random_problem(0, batch=(3,))
    new = x.clone()
    y[0, 0], new[1, 0] = torch.nan, torch.inf
    solution = solve(x, y, a, b, check_finite=False)
    found = solution.transform(new)
    assert found[:2].isnan().all()
    assert_close(found[2], solution[2].transform(x[2]), atol=1e-8)


def test_a_firm_that_would_grow_without_bound_is_named():
    x, y, a, b = random_market(0)
    cost = costs.Barycentric(lambda x, z: (x[..., 1:] * z).sum(-1), maximize=True)
    solution = solve(x, y, a, b, cost=cost, unnormalized=True)
    with pytest.warns(ConvergenceWarning, match=r"1 of the new sources, the first at \[1\]"):
        solution.transform(double([[1, 0.01, 0.01], [1, 2, 2]]))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (random_problem(0), {"cost": costs.Linear(torch.rand(5, 7))}, "no rows for new sources"),
        (random_problem(0), {"cost": costs.Linear("euclidean"), "unnormalized": True}, "best size"),
        (random_market(0), {"cost": costs.CES(1.0), "unnormalized": True}, "zeta must be below 1"),
        (random_problem(0), {"cost": costs.Norm()}, "smoothed distance"),
        (martingale_problem(0, 3, 8, 1), {"cost": costs.Martingale("euclidean")}, "own barycenter"),
    ],
)
def test_a_cost_without_a_reply_says_why(problem, options, message):
    with pytest.raises(ValueError, match=message):
        solve(*problem, **options).transform(problem[0])


def test_bad_sources_are_named():
    solution = solve(*random_market(0, batch=(2,)), cost=costs.CES())
    for new, message in [
        (torch.ones(4, 2), "must have 3 coordinates"),
        (torch.ones(3), "points, coordinates"),
        (torch.ones(3, 4, 3), "do not broadcast"),
        ([[1, np.nan, 1]], "x must be finite"),
        ([[1, -1, 2]], "non-negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.transform(new)
