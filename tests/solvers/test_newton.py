"""The sparse Newton method, as compiled loops and as tensor operations."""

import pytest
import torch

from tests.helpers import (
    assert_close,
    assert_feasible,
    crowding,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import costs, set_backend, solve
from torchwot._certify import StoppingCriteria
from torchwot._kernels.numba import active_sets as active_set_loops
from torchwot._pairs import Storage
from torchwot._problem import build_problem, read_clouds
from torchwot.costs._base import Request
from torchwot.solvers import SemismoothNewton
from torchwot.solvers._active_set import solver as newton


def soft_maximum(x, z):
    return torch.cat([z - x, x - z], -1).logsumexp(-1)


CASES = {
    "quadratic": (random_problem, 2, costs.Quadratic()),
    "many moments": (random_problem, 10, costs.Quadratic()),
    "gram": (random_problem, 20, costs.Quadratic()),
    "weak": (random_problem, 2, costs.WeakQuadratic(0.5)),
    "kernel": (random_problem, 2, costs.WeakKernel("gaussian", 0.5)),
    "linear": (random_problem, 2, costs.Linear(squared_distances)),
    "ces": (random_market, 2, costs.CES(0.7, -2.0)),
    "own": (random_problem, 2, costs.Barycentric(soft_maximum)),
    "general": (random_problem, 2, costs.General(crowding)),
}
FORMS = [(name, False) for name in CASES] + [
    (n, True) for n in CASES if n not in ("weak", "kernel")
]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("name", "unnormalized"), FORMS)
def test_it_agrees_with_the_interior_point_method(device, backend, name, unnormalized):
    generate, q, cost = CASES[name]
    x, y, a, b = (t.to(device) for t in generate(0, 14, 30, q, batch=(2,)))
    a[0, :3], b[1, -2:] = 0, 0
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    options = {"cost": cost, "unnormalized": unnormalized}
    exact = solve(x, y, a, b, method="interior", tol=1e-10, **options)
    set_backend(backend)
    found = solve(x, y, a, b, method="newton", tol=1e-7, **options)
    assert found.converged.all()
    for side in (found.value, found.bound):
        assert ((side - exact.value).abs() <= found.gap + exact.gap).all()
    assert_feasible(found, a, b, unnormalized)


@pytest.mark.parametrize(("name", "unnormalized"), FORMS)
@torch.no_grad()
def test_the_loops_find_the_same_minima_and_direction(monkeypatch, name, unnormalized):
    generate, q, cost = CASES[name]
    clouds = read_clouds(*generate(1, 14, 30, q, batch=(2,)), {})
    terms = cost._terms(clouds, Request(torch.float64, True, unnormalized))
    problem = build_problem(clouds, terms, Storage(torch.float64, clouds.a.device, 2), unnormalized)
    state = SemismoothNewton()._init(problem, None, StoppingCriteria(0.0, None, None))
    monkeypatch.setattr(active_set_loops, "CONJUGATE_GRADIENT_TOL", 1e-13)
    rows, results = state.point.minima.rows, []
    for backend in ("numba", "torch"):
        set_backend(backend)
        potential = state.point.potential + 0.01 * problem.b
        point = newton._point(problem, state.model, potential, state.proximal, rows, rows)
        step = newton._direction(problem, state, point.residual)
        results.append(
            [point.minima.rows.dense(30), point.dual_value, point.minima.mean_slack, step]
        )
    for found, expected in zip(*results):
        assert_close(found, expected, atol=1e-8, rtol=1e-6)


def test_a_few_steps_reach_a_tight_tolerance_with_many_coordinates():
    x, y, a, b = random_problem(0, 80, 90, 64)
    solution = solve(x, y, a, b, method="newton", tol=1e-9)
    assert solution.n_iter < 25
    assert (solution.plan > 1e-9).sum(1).float().mean() < 20


def test_lists_grow_to_hold_a_wide_support():
    y = torch.randn(90, 1, dtype=torch.float64)
    solution = solve(0.01 * y + 1, y, method="newton", tol=1e-8)
    assert_close(solution.value, (1 - 0.99 * y.mean()).square(), rtol=1e-8)


def test_auto_finishes_with_it_where_mirror_ascent_slows_down(monkeypatch):
    steps, step = [], SemismoothNewton._step
    monkeypatch.setattr(SemismoothNewton, "_step", lambda *args: steps.append(1) or step(*args))
    solution = solve(*random_problem(0, 120, 120, 64), tol=1e-9)
    assert 0 < len(steps) <= solution.n_iter < 100


@pytest.mark.parametrize(
    "options", [{"reg": 0.1}, {"cost": costs.Linear(1 / (1 - torch.eye(5, 7)))}]
)
def test_it_takes_dense_steps_where_it_must(options):
    problem = random_problem(0)
    exact = solve(*problem, method="interior", tol=1e-9, **options)
    assert_close(
        solve(*problem, method="newton", tol=1e-9, **options).value, exact.value, rtol=1e-9
    )


def test_a_warm_start_saves_steps():
    x, y, a, b = random_problem(0, 30, 40)
    first = solve(x, y, a, b, method="newton", tol=1e-6)
    second = solve(x * 1.0001, y, a, b, method="newton", tol=1e-6, init=first)
    assert second.n_iter < first.n_iter


def test_weights_in_any_memory_layout():
    x, y, a, b = random_problem(0, 14, 30, batch=(3,))
    a, b = a.T.contiguous().T, b.T.contiguous().T
    assert solve(x, y, a, b, method="newton", tol=1e-7).converged.all()
