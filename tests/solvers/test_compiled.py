"""The CPU's compiled loops against the tensor operations that other devices run."""

import numpy as np
import pytest
import torch

from experiments.benchmarks import operations
from tests.helpers import assert_close, assert_feasible, random_problem
from torchwot import ConvergenceWarning, WOTLoss, costs, solve
from torchwot._kernels.numba import jit
from torchwot._kernels.numba import rows as row_loops
from torchwot._pairs import storage
from torchwot.solvers import InteriorPoint, MirrorAscent
from torchwot.solvers._mirror import compiled, step_length

FORMS = {
    "few moments": (costs.Quadratic(), 2),
    "a flat moment": (costs.WeakQuadratic(0.5), 3),
    "many moments": (costs.Quadratic(), 11),
    "gram": (costs.Quadratic(), 30),
    "kernel": (costs.WeakKernel("distance", 0.5), 2),
}


def stopped(problem, cost, steps, **options):
    with pytest.warns(ConvergenceWarning):
        method = MirrorAscent(sweeps=4, **options)
        return solve(*problem, cost=cost, method=method, tol=1e-12, max_iter=steps)


@pytest.mark.parametrize(
    ("cost", "q", "m"), [*((*form, 41) for form in FORMS.values()), (costs.Quadratic(), 49, 201)]
)
def test_mirror_ascent_takes_the_same_steps(monkeypatch, cost, q, m):
    problem = random_problem(0, 23, m, q, batch=(2,))
    monkeypatch.setattr(compiled, "_STEPS_A_REVIEW", step_length.STEPS_A_REVIEW)
    found = stopped(problem, cost, 7)
    monkeypatch.setattr(storage, "_COMPILED_DEVICES", ())
    assert_close(found.plan, stopped(problem, cost, 7).plan, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FORMS)
def test_both_versions_bracket_the_optimum(monkeypatch, name, dtype):
    cost, q = FORMS[name]
    x, y, a, b = random_problem(1, 23, 41, q, batch=(2,))
    x, y = x.to(dtype), y.to(dtype)
    exact = solve(x.double(), y.double(), a, b, cost=cost, method="interior", tol=1e-10).value
    for devices in (("cpu",), ()):
        monkeypatch.setattr(storage, "_COMPILED_DEVICES", devices)
        found = solve(x, y, a, b, cost=cost, method="mirror", tol=1e-3)
        assert ((found.bound <= exact) & (exact <= found.value)).all()
        assert_feasible(found, a, b)


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("name", ["few moments", "gram"])
def test_threads_change_no_answer(monkeypatch, name, batch):
    cost, q = FORMS[name]
    problem = random_problem(2, 23, 41, q, batch=batch)
    alone = stopped(problem, cost, 30)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(jit, "_LEAST_WORK_A_THREAD", 1)
    monkeypatch.setattr(compiled, "_FEWEST_PAIRS_A_THREAD", 1)
    monkeypatch.setattr(compiled, "_WORK_BEFORE_SHARING", 1)
    shared = stopped(problem, cost, 30)
    assert_close(shared.plan, alone.plan, atol=1e-10)


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jit.in_threads(lambda rank: 1 / rank, 2)


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 60), (np.float64, 200)])
def test_the_exponential_is_as_accurate_as_its_dtype(dtype, reach):
    row = np.linspace(0, 300, 5001).astype(dtype)
    found = np.empty_like(row)
    row_loops.boltzmann(found, row)
    expected = np.exp2(-row.astype(float).clip(max=reach))
    np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["few moments", "kernel"])
def test_a_block_of_steps_compiles_to_one_graph(tensor_operations, name):
    cost, q = FORMS[name]
    problem, graphs = random_problem(0, 23, 41, q), []
    torch.compiler.reset()

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    with torch.compiler.set_stance(force_backend=backend):
        found = stopped(problem, cost, 40, compile=True)
    assert len(graphs) == 1
    assert sum("exp2" in str(node.target) for node in graphs[0].graph.nodes) == 8
    assert_close(found.plan, stopped(problem, cost, 40).plan, atol=1e-12)


@pytest.mark.parametrize(("method", "most"), [(MirrorAscent(), 60), (InteriorPoint(), 130)])
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.WeakQuadratic(0.5)])
def test_a_step_is_few_operations_and_no_read(method, most, cost):
    x, y = torch.randn(60, 3, requires_grad=True), torch.randn(60, 3)
    steps, _, _ = operations.count(WOTLoss(cost, method=method), x, y)
    assert 0 < steps["operations"] <= most * steps["calls"]
    assert steps["reads"] == 0
    assert (steps["float64 passes"] == 0) == isinstance(method, MirrorAscent)


@pytest.mark.parametrize(
    ("cost", "q"), [FORMS["gram"], FORMS["kernel"], (costs.WeakQuadratic(0.0), 2)]
)
def test_a_stale_exponent_does_not_hold_the_bound_back(cost, q):
    x, y, a, b = random_problem(0, 40, 50, q)
    options = {"cost": cost, "method": "mirror", "tol": 1e-3, "max_iter": 2000}
    first = solve(x, y, a, b, **options)
    for factor in (0.99, 0.999, 1.01):
        assert solve(x / factor, y * factor, a, b, init=first, **options).converged
