"""What each release pickled still loads, and what it offered can still be called."""

import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

import torchwot
from tests.data.public_api import public_api
from tests.helpers import assert_close

DATA = Path(__file__).parent / "data"
RELEASES = ("65047a6", "6723abf")


def of_each_release(file, load):
    return {
        f"{release} {name}": entry
        for release in RELEASES
        for name, entry in load(DATA / f"pickles-{release}" / file).items()
    }


MODULES = of_each_release("modules.pt", lambda path: torch.load(path, weights_only=False))
SOLUTIONS = of_each_release("solutions.pickle", lambda path: pickle.loads(path.read_bytes()))
every_release = pytest.mark.parametrize("release", RELEASES)


@pytest.mark.parametrize("name", MODULES)
def test_a_stored_module_gives_its_old_answer_and_a_gradient(name):
    module, inputs, expected = (MODULES[name][key] for key in ("module", "inputs", "result"))
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    for copy in (module, pickle.loads(pickle.dumps(module))):
        found = copy(*inputs)
        value = getattr(found, "value", found)
        assert_close(value, getattr(expected, "value", expected), rtol=getattr(copy, "tol", 1e-6))
        assert torch.autograd.grad(value.sum(), inputs[-1])[0].isfinite().all()
        assert repr(copy).startswith(type(module).__name__)


@every_release
def test_stored_parameters_and_options_are_kept(release):
    ces, mirror = (MODULES[f"{release} {name}"]["module"] for name in ("ces", "mirror"))
    assert set(ces.state_dict()) == {"cost.zeta", "cost.sigma"}
    assert ces.cost.sigma.requires_grad
    assert mirror.method == torchwot.solvers.MirrorAscent(None, True, 3, True)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_stored_solution_is_whole(name):
    solution, plan = SOLUTIONS[name]["result"], SOLUTIONS[name]["plan"]
    assert type(solution) is torchwot.Solution
    for copy in (solution, solution.detach(), pickle.loads(pickle.dumps(solution))):
        torch.testing.assert_close(copy.plan, plan, rtol=1e-12, atol=0, equal_nan=True)
        torch.testing.assert_close(copy.plan_rows([1]), plan[..., [1], :], equal_nan=True)
        assert repr(copy) == repr(solution)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_stored_solution_is_a_warm_start(name):
    inputs, options, old = (SOLUTIONS[name][key] for key in ("inputs", "options", "result"))
    with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
        new = torchwot.solve(*inputs, **options, init=old)
    solved = old.converged
    assert (new.status == old.status).all()
    assert ((new.value - old.value).abs() <= new.gap + old.gap)[solved].all()
    assert (new.n_iter <= old.n_iter)[solved].all()


@pytest.mark.parametrize("name", [name for name in SOLUTIONS if "transformed" in SOLUTIONS[name]])
def test_a_stored_solution_maps_new_sources(name):
    stored = SOLUTIONS[name]
    found = stored["result"].transform(stored["inputs"][0] * 1.1)
    assert_close(found, stored["transformed"], atol=1e-6)


@every_release
def test_a_stored_solution_keeps_its_history(release):
    ax, solution = Figure().subplots(), SOLUTIONS[f"{release} dual"]["result"]
    torchwot.economics.plot_convergence(solution, ax=ax)
    assert ax.lines[0].get_xdata()[-1] == solution.n_iter


@every_release
def test_statuses_warnings_errors_and_markets_load(release):
    stored = DATA / f"pickles-{release}" / "others.pickle"
    status, *raised, market = pickle.loads(stored.read_bytes())
    assert status is torchwot.Status.STALLED
    kinds = torchwot.ConvergenceWarning, torchwot.GradientWarning, torchwot.MemoryLimitError
    assert tuple(map(type, raised)) == kinds
    assert_close(market.y, torchwot.economics.market("A", 3).y)


@every_release
def test_loading_needs_no_earlier_import(release):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['streamed']['result'])"
    with (DATA / f"pickles-{release}" / "solutions.pickle").open("rb") as file:
        loaded = subprocess.run(
            [sys.executable, "-c", script], stdin=file, capture_output=True, cwd=DATA.parents[1]
        )
    assert b"status=CONVERGED" in loaded.stdout, loaded.stderr


def test_every_released_name_argument_and_flag_remains():
    """The second release holds all of the first. New arguments come last, or are keywords."""
    released, current = json.loads((DATA / "api-6723abf.json").read_text("utf-8")), public_api()
    for name, old in released.items():
        new = current[name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(old["named"]) <= set(new["named"]), name
