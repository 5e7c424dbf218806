"""The Triton kernel: on a GPU if there is one, and else under Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import ot
import pytest
import torch

triton = pytest.importorskip("triton", reason="Triton has no build for this platform")

from experiments import references  # noqa: E402
from experiments.benchmarks import operations, training, training_data  # noqa: E402
from experiments.gpu import __main__ as report  # noqa: E402
from experiments.gpu import races  # noqa: E402
from experiments.survey import problems as survey  # noqa: E402
from tests.helpers import arrays, assert_brackets, assert_close, random_problem  # noqa: E402
from tests.kernels.forms import after, posed  # noqa: E402
from torchwot import WOTLoss, costs, set_backend, solve  # noqa: E402
from torchwot._kernels import backends  # noqa: E402
from torchwot._kernels.triton import kernel, mirror  # noqa: E402
from torchwot._kernels.triton.records import Layout  # noqa: E402
from torchwot.solvers import MirrorAscent  # noqa: E402
from torchwot.solvers._mirror import task  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
interpreted = pytest.mark.skipif(DEVICE == "cuda", reason="it watches the interpreter")
pytestmark = pytest.mark.filterwarnings("error:torchwot's Triton kernel")

# Each branch of the kernel is in one of these. `python -m experiments.gpu` has every combination.
FORMS = [
    ("few moments", True, 0.003),
    ("a flat moment", False, 0.0),
    ("more moments", True, 0.0),
    ("gram", True, 0.003),
    ("kernel", False, 0.0),
    ("linear", False, 0.003),
    ("ces", False, 0.0),
    ("cobb-douglas", True, 0.0),
    ("own", False, 0.003),
    ("own, separable", False, 0.0),
    ("few moments", False, 0.003, 0.1),
    ("ces", True, 0.0, 1.0),
]


def on_device(inputs, options):
    return [tensor.to(DEVICE) for tensor in inputs], options


@pytest.fixture(params=["resident", "tiled"])
def launches(request, monkeypatch):
    if request.param == "tiled":
        monkeypatch.setattr(task, "_MOST_RESIDENT_PAIRS", 0)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that a small problem has several blocks each way, and the last is not full."""
    monkeypatch.setattr(mirror, "layout_for", lambda form, dtype: Layout(int(form), *[16] * 4))


def assert_same_steps(steps, inputs, options, atol=1e-10):
    expected, found = (after(steps, backend, inputs, options) for backend in ("torch", "triton"))
    assert_close(found.plan, expected.plan, atol=atol)
    assert_close(found.bound, expected.bound, rtol=atol)
    np.testing.assert_allclose(found._trace.history, expected._trace.history, rtol=1e4 * atol)


def test_it_takes_the_same_hundred_steps_as_the_reference():
    assert_same_steps(100, *on_device(*posed("a flat moment", batch=())))


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_every_form_takes_the_same_steps_and_has_the_same_estimates(launches, form):
    inputs, options = on_device(*posed(*form, batch=()))
    assert_same_steps(9, inputs, options | {"method": MirrorAscent(sweeps=2)})


@interpreted
@pytest.mark.parametrize(
    "form", [("ces", True, 0.003), ("more moments",), ("gram", False, 0.003)], ids=str
)
def test_blocks_have_no_race(launches, small_tiles, form):
    (x, y, a, b), options = posed(*form, n=18)
    inputs = x.float(), y[:, -20:].float(), a, b[:, -20:]
    options |= {"method": MirrorAscent(sweeps=2), "max_iter": 2, "tol": 1e-4}
    found = {}
    with warnings.catch_warnings(action="ignore"), races.watched() as watcher:
        for backend in ("torch", "triton"):
            set_backend(backend)
            found[backend] = solve(*inputs, **options)
    assert watcher.launches and not watcher.faults
    assert_close(found["triton"].plan, found["torch"].plan, atol=1e-6)
    assert_close(found["triton"].bound, found["torch"].bound, rtol=1e-4)


@interpreted
def test_the_search_for_races_finds_one(monkeypatch):
    with races.watched() as watcher:
        monkeypatch.setattr(races.builder, "create_barrier", lambda: None)
        after(1, "triton", *posed("few moments", batch=()))
        monkeypatch.undo()
    assert watcher.faults == {"between threads"}


def test_a_batch_stops_problem_by_problem_at_the_answers_of_cvxpy(launches):
    x, y, a, b = random_problem(0, 7, 9, batch=(2,))
    x[1] += 3
    set_backend("triton")
    found = solve(*(t.to(DEVICE).float() for t in (x, y, a, b)), tol=3e-3)
    assert found.converged.all() and found.n_iter[0] != found.n_iter[1]
    for k in range(2):
        xk, yk, ak, bk = arrays(t[k] for t in (x, y, a, b))
        exact = references.cvxpy_optimum(references.quadratic_objective(xk, yk, ak), ak, bk)
        assert_brackets(found[k], exact, 1e-6)


AWKWARD = {"a padded free row": (7992, 26), "a wild soft potential": (11_407, 9)}


@pytest.mark.parametrize(("seed", "steps"), AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_problem_is_not_blamed_on_the_kernel(seed, steps):
    case = survey.draw(seed)
    inputs, options = on_device(
        [case.x, case.y, case.a, case.b], case.options | {"max_iter": steps}
    )
    expected, found = (report.solved(name, *inputs, **options) for name in ("torch", "triton"))
    assert found.gap <= 3 * expected.gap


def test_entropic_transport_is_that_of_pot_and_a_warm_start_helps():
    x, y, a, b = (t.to(DEVICE) for t in random_problem(0, 9, 11))
    options = {"cost": costs.Linear("sqeuclidean"), "reg": 0.5, "method": "mirror", "tol": 1e-8}
    set_backend("triton")
    found = solve(x, y, a, b, **options)
    assert_close(found.plan, ot.sinkhorn(*arrays((a, b)), ot.dist(*arrays((x, y))), 0.5), atol=1e-4)
    moved = solve(x * 1.00001, y, a, b, init=found, **options)
    assert moved.n_iter < found.n_iter


def test_a_cold_exponent_keeps_its_digits_in_float32(launches):
    x, y = training_data.pair(training_data.synthetic, 1, 100, 3, "late", 0, DEVICE)
    options = {"cost": costs.WeakQuadratic(0.5), "method": "mirror"}
    set_backend("torch")
    cold = solve(x, y, tol=4e-4, **options)
    plans = []
    for backend, dtype in (("torch", torch.float64), ("triton", torch.float32)):
        set_backend(backend)
        with warnings.catch_warnings(action="ignore"):
            found = solve(x.to(dtype), y.to(dtype), init=cold, tol=5e-5, max_iter=2, **options)
        plans.append(found._trace.warm_state.potential_step)
    assert_close(plans[1], plans[0], atol=0.02 * float(plans[0].abs().max()))


@pytest.mark.parametrize("cost", training_data.COSTS.values(), ids=training_data.COSTS)
def test_a_loss_takes_fewer_launches_than_geomloss(cost):
    x, y = training_data.pair(training_data.synthetic, 1, 32, 2, "early", 0, DEVICE)
    ours = operations.count(WOTLoss(cost, tol=1e-2), x, y, "triton")
    assert ours["kernels"] == 1 and ours["reads"] <= 3
    assert ours["operations"] <= operations.count(operations.PEER, x, y)["operations"]


@pytest.mark.parametrize(("name", "most", "reads"), [("layer", 2700, 36), ("layer, reg", 1600, 24)])
def test_a_layer_takes_a_bounded_number_of_launches(name, most, reads):
    x, y = training_data.pair(training_data.synthetic, 1, 64, 2, "early", 0, DEVICE)
    with mock.patch.dict(os.environ, TRITON_INTERPRET="0"):  # Numba then takes the kernel's steps
        ours = operations.count(training.OTHER_WORK[name], x, y, "triton")
    assert ours["operations"] <= most and ours["reads"] <= reads


def test_a_tiled_step_takes_under_twelve_launches_and_no_array_of_pairs(monkeypatch):
    monkeypatch.setattr(task, "_MOST_RESIDENT_PAIRS", 0)
    shapes, launch = [], mirror.launch
    monkeypatch.setattr(mirror, "launch", lambda *a: (shapes.append(a[2].gibbs.shape), launch(*a)))
    assert after(8, "triton", *on_device(*posed("few moments", batch=()))).n_iter == 8
    assert len(shapes) <= 12 * 8
    assert set(shapes) == {(1, 0, 0)}


def refuses(*arguments, **options):
    raise RuntimeError("out of resources")


def forgets_the_costs(grid, model, *arguments, launch=mirror.launch):
    launch(grid, model._replace(per_entry=model.per_entry.flip(1)), *arguments)


def gives_nan(grid, model, state, *arguments, launch=mirror.launch):
    launch(grid, model, state, *arguments)
    state.scaling.fill_(torch.nan)


@pytest.mark.parametrize(
    ("owner", "name", "broken", "message"),
    [
        (kernel.advance, "run", refuses, "did not compile or launch.*out of resources"),
        (mirror, "launch", forgets_the_costs, "far from certified"),
        (mirror, "launch", gives_nan, "far from certified"),
    ],
)
def test_a_broken_kernel_costs_one_warning(monkeypatch, owner, name, broken, message):
    inputs = [t.to(DEVICE).float() for t in random_problem(0)]
    set_backend("torch")
    expected = solve(*inputs, method="mirror", tol=3e-2)
    set_backend("triton")
    monkeypatch.setattr(owner, name, broken)
    with pytest.warns(RuntimeWarning, match=message) as caught:
        found = [solve(*inputs, method="mirror", tol=3e-2) for _ in range(2)]
    assert len(caught) == 1
    assert all(torch.equal(one.plan, expected.plan) for one in found)


def test_without_triton_the_tensor_version_runs(monkeypatch):
    monkeypatch.setattr(backends, "has_triton", lambda: False)
    monkeypatch.setattr(mirror, "launch", None)
    set_backend("triton")
    assert solve(*(t.to(DEVICE) for t in random_problem(0)), method="mirror").converged


def test_a_costs_own_fault_is_not_blamed_on_the_kernel():
    def fails_later(x, z):
        return (x - z).square().sum(-1) + (1e-3 - (z - z.mean(-2, keepdim=True)).abs()).sqrt().sum(
            -1
        ) * 0

    set_backend("triton")
    with pytest.raises(ValueError, match="NaN"):
        solve(
            *(t.to(DEVICE) for t in random_problem(0)),
            cost=costs.Barycentric(fails_later),
            method="mirror",
        )


@pytest.mark.parametrize("target", [75, 80, 90])
def test_every_version_compiles_for_real_gpus(target, record_property):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "experiments.gpu.build", "--targets", str(target)]
    ran = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    rows = [line.strip("| ").split(" | ") for line in ran.stdout.splitlines()[2:]]
    assert len(rows) == 6  # three forms in two dtypes, whatever the shape and the options
    spills = {version: int(spilled) for version, _, _, spilled, *_ in rows if int(spilled)}
    if spills:
        warnings.warn(f"on sm_{target} these spill so many bytes a thread: {spills}", stacklevel=1)


def test_the_command_for_a_gpu_prints_its_tables(capsys):
    assert not report.main(["--quick", "--device", DEVICE])
    assert "| CES | resident |" in capsys.readouterr().out
