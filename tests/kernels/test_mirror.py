"""The tensor reference of mirror ascent, and the CPU's compiled loops against it."""

import numpy as np
import pytest
import torch

from experiments.benchmarks import training_data
from tests.helpers import assert_close, assert_feasible, random_problem
from tests.kernels.forms import COSTS, FORMS, after, posed
from torchwot import costs, set_backend, solve
from torchwot._kernels.mirror import rules
from torchwot._kernels.numba import jit, mirror, rows, threads
from torchwot.solvers import MirrorAscent

BACKENDS = ["torch", "numba"]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_backends_take_the_same_hundred_steps(form):
    # With soft columns and no reg, a linear cost magnifies an error 1,000 times in 20 steps.
    steps = 50 if form == ("linear", False, 0.0, 2.0) else 100
    # Free rows that copy one point trade mass, and can magnify a rounding error in that trade as
    # fast. Whether there is one depends on the BLAS, so the next test has their padding.
    problem = posed(*form, padded_rows=0 if form[1] else 2)
    expected, found = (after(steps, backend, *problem) for backend in BACKENDS)
    # Rounding errors grow on the way, and steer the steps once they are all that is left.
    is_open = expected.gap > 1e-10
    assert (found.n_iter == expected.n_iter)[is_open].all()
    assert_close(found.plan[is_open], expected.plan[is_open], atol=1e-6)
    assert_close(found.value, expected.value, rtol=1e-5)
    assert_close(found.bound, expected.bound, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_backends_agree_to_rounding_error_after_a_few_steps(form):
    expected, found = (after(7, backend, *posed(*form)) for backend in BACKENDS)
    assert_close(found.plan, expected.plan, atol=1e-10)


@pytest.mark.parametrize("name", ["few moments", "many moments", "ces", "own"])
@pytest.mark.parametrize("unnormalized", [False, True])
def test_streaming_changes_no_step(name, unnormalized):
    inputs, options = posed(name, unnormalized)
    expected = after(12, "torch", inputs, options | {"method": MirrorAscent(sweeps=4)})
    for backend in BACKENDS:
        streamed = options | {"method": MirrorAscent(sweeps=4, streaming=True)}
        assert_close(after(12, backend, inputs, streamed).bound, expected.bound, rtol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_each_backend_brackets_the_optimum_and_stops_with_the_other(form, dtype):
    (x, y, a, b), options = posed(*form, seed=1)
    x, y, steps = x.to(dtype), y.to(dtype), []
    exact = solve(x.double(), y.double(), a, b, method="interior", tol=1e-10, **options)
    for backend in BACKENDS:
        set_backend(backend)
        found = solve(x, y, a, b, method="mirror", tol=1e-3, **options)
        low, high = torch.stack([found.bound, found.value]).aminmax(dim=0)
        assert ((low <= exact.value + exact.gap) & (exact.value - exact.gap <= high)).all()
        if not options["reg"]:  # with it, the plan is formed anew from the potentials
            assert_feasible(
                found, a, b if len(form) == 3 else found.marginal_b, options["unnormalized"]
            )
        steps.append(found.n_iter.tolist())
    assert dtype == torch.float32 or steps[0] == steps[1]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_cold_plan_does_not_stall_in_float32(backend, streaming, seed):
    x, y = training_data.pair(training_data.synthetic, 4, 128, 3, "late", seed)
    set_backend(backend)
    method = MirrorAscent(streaming=streaming, sweeps=5)
    found = solve(x, y, cost=costs.WeakQuadratic(0.5), method=method, tol=2e-4, max_iter=600)
    assert found.converged.all()
    assert found._trace.density.rows().dtype == torch.float32


@pytest.mark.parametrize("batch", [(), (5,)])
@pytest.mark.parametrize("form", [("few moments", True, 0.003), ("gram",), ("own",)], ids=str)
def test_threads_change_no_answer(monkeypatch, form, batch):
    alone = after(30, "numba", *posed(*form, batch=batch))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "_LEAST_WORK_A_THREAD", 1)
    monkeypatch.setattr(mirror, "_FEWEST_PAIRS_A_THREAD", 1)
    monkeypatch.setattr(mirror, "_WORK_BEFORE_SHARING", 1)
    assert_close(after(30, "numba", *posed(*form, batch=batch)).plan, alone.plan, atol=1e-10)


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 60), (np.float64, 200)])
def test_the_exponential_is_as_accurate_as_its_dtype(dtype, reach):
    row = np.linspace(0, -300, 5001).astype(dtype)
    found = np.empty_like(row)
    jit.compiled(rows.exp2_from.py_func)(found, row, dtype(0))
    expected = np.exp2(row.astype(float).clip(min=-reach))
    np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(dtype).eps)


def test_rounding_in_the_column_ratios_does_not_shorten_the_step():
    settings = rules.Settings(*[0.0] * len(rules.Settings._fields))._replace(eps=1.2e-7)
    # A constant added to the column factor changes no plan, but it weighs the ratios' error.
    assert rules.column_divergence(settings, torch.tensor(20.0), torch.tensor(-1e-7)) >= 0


def test_the_compile_option_is_accepted_and_changes_nothing():
    plain, compiled = (
        solve(*random_problem(0), method=MirrorAscent(compile=flag)) for flag in (False, True)
    )
    assert torch.equal(plain.plan, compiled.plan)


@pytest.mark.parametrize("name", ["gram", "kernel", "classic"])
def test_a_stale_exponent_does_not_hold_the_bound_back(name):
    cost, q, _ = COSTS.get(name, (costs.WeakQuadratic(0.0), 2, 0))
    x, y, a, b = random_problem(0, 40, 50, q)
    options = {"cost": cost, "method": "mirror", "tol": 1e-3, "max_iter": 2000}
    first = solve(x, y, a, b, **options)
    for factor in (0.99, 0.999, 1.01):
        assert solve(x / factor, y * factor, a, b, init=first, **options).converged
