"""What one interior-point step asks of a GPU, and where it must stay robust."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import (
    assert_close,
    double,
    payoff,
    random_problem,
    squared_distances,
    squared_error,
)
from torchwot import ConvergenceWarning, costs, solve
from torchwot._certify import certify
from torchwot._kernels import backends
from torchwot.solvers import InteriorPoint
from torchwot.solvers._interior import loops


class Operations(TorchDispatchMode):
    """Counts the operators that are not views. Each is about one launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # In inference mode a composite arrives whole, and may be many operators or a view.
        with self:
            result = func.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        self.count += not (func.is_view or func is torch.ops.aten._unsafe_view.default)
        return func(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
@pytest.mark.parametrize(
    "cost", [costs.Quadratic(), costs.WeakQuadratic(0.5), costs.Linear(squared_distances)]
)
@pytest.mark.parametrize(
    ("n", "m", "batch"), [(64, 64, ()), (400, 400, ()), (30, 20, (3,)), (90, 400, (2,))]
)
def test_a_step_takes_few_operations(monkeypatch, cost, n, m, batch):
    counts, step = [], InteriorPoint._step

    def counted(*args):
        with Operations() as operations:
            state = step(*args)
        counts.append(operations.count)
        return state

    monkeypatch.setattr(InteriorPoint, "_step", counted)
    monkeypatch.setattr(backends, "_setting", "torch")
    solve(*random_problem(0, n, m, batch=batch), cost=cost, method="interior", max_iter=2)
    assert 0 < max(counts) <= 130


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
def test_most_martingales_without_an_interior_converge():
    """A projection lies on the edge of the convex order, where a centring step can jam."""
    rng = np.random.default_rng(0)
    x, y = (double(rng.normal(scale=scale, size=(20, 50, 1))) for scale in (1, 2))
    x[:, 0] = y.amax(1) + 1
    x, y = x - x.mean(1, keepdim=True), y - y.mean(1, keepdim=True)
    projected = solve(x, y, tol=1e-6).barycenters
    solution = solve(projected, y, cost=costs.Martingale(payoff), method="interior", max_iter=60)
    assert solution.converged.sum() >= 16


@pytest.mark.parametrize(
    ("cost", "unnormalized"),
    [
        (costs.Quadratic(), False),
        (costs.WeakQuadratic(0), False),
        (costs.WeakQuadratic(2), False),
        (costs.Quadratic(), True),
        (costs.CES(), False),
        (costs.CES(), True),
        (costs.Barycentric(lambda x, z: (1e-2 + (x - z).square().sum(-1)).sqrt()), False),
    ],
)
@pytest.mark.parametrize(("is_warm", "threads"), [(True, 1), (False, 2), (False, 3)])
def test_the_loops_take_the_steps_of_the_tensor_version(
    monkeypatch, cost, unnormalized, is_warm, threads
):
    """Two threads take a problem each, and three share each problem."""
    monkeypatch.setattr(loops, "thread_count", lambda work: threads)
    monkeypatch.setattr(loops, "_WORK_BEFORE_SHARING", 0)
    monkeypatch.setattr(loops, "_FEWEST_PAIRS_A_THREAD", 1)
    monkeypatch.setattr(loops, "_WORK_A_CALL", 5e6)
    x, y, a, b = random_problem(0, 70, 75, 3, batch=(2,))
    if cost.maximize:  # a firm has a productivity too
        x = torch.cat([x[..., :1], x], 2)
    solved = partial(
        solve, x.abs(), y.abs(), a, b, cost=cost, unnormalized=unnormalized, method="interior"
    )
    start = solved(tol=1e-2) if is_warm else None
    found = []
    for backend in ("torch", "numba"):
        monkeypatch.setattr(backends, "_setting", backend)
        found.append(solved(tol=1e-7, init=start))
    assert torch.equal(found[0].n_iter, found[1].n_iter)
    assert_close(found[0].barycenters, found[1].barycenters, atol=1e-7)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_bound_keeps_up_with_the_steps(monkeypatch, backend):
    """Near equal clouds, plan and slacks take steps of unequal lengths to the very end."""
    monkeypatch.setattr(backends, "_setting", backend)
    x, noise = torch.randn(2, 100, 2, dtype=torch.float64)
    gaps, candidates = [], InteriorPoint._candidates

    def watched(solver, problem, state):
        found = candidates(solver, problem, state)
        gaps.append(float(certify(problem, found).gap / state.mu))
        return found

    monkeypatch.setattr(InteriorPoint, "_candidates", watched)
    assert solve(x, x + 3e-3 * noise, method="interior", tol=1e-2).converged
    assert max(gaps) < 1.2


@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.Barycentric(squared_error)])
def test_the_loops_stay_put_where_a_row_cannot_be_factored(monkeypatch, cost):
    """Its root is then NaN, which LAPACK lets through."""
    monkeypatch.setattr(loops, "ROW_RIDGE", -1e20)
    monkeypatch.setattr(backends, "_setting", "numba")
    x, y, a, b = random_problem(0, 20, 25)
    with pytest.warns(ConvergenceWarning):
        solution = solve(x, y, a, b, cost=cost, method="interior", max_iter=3)
    assert_close(solution.barycenters, (b @ y).expand_as(x), atol=1e-2)
    assert solution.bound <= solve(x, y, a, b, method="mirror").value <= solution.value
