"""What the release pickled still loads, and works."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

import torchwot
from tests.helpers import assert_close

STORED = Path(__file__).parent / "data" / "pickles-65047a6"
MODULES = torch.load(STORED / "modules.pt", weights_only=False)
SOLUTIONS = pickle.loads((STORED / "solutions.pickle").read_bytes())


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


def test_stored_parameters_and_options_are_kept():
    assert set(MODULES["ces"]["module"].state_dict()) == {"cost.zeta", "cost.sigma"}
    assert MODULES["ces"]["module"].cost.sigma.requires_grad
    assert MODULES["mirror"]["module"].method == torchwot.solvers.MirrorAscent(None, True, 3, True)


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


def test_a_stored_solution_keeps_its_history():
    ax = Figure().subplots()
    torchwot.economics.plot_convergence(SOLUTIONS["dual"]["result"], ax=ax)
    assert ax.lines[0].get_xdata()[-1] == SOLUTIONS["dual"]["result"].n_iter


def test_statuses_warnings_errors_and_markets_load():
    status, *raised, market = pickle.loads((STORED / "others.pickle").read_bytes())
    assert status is torchwot.Status.STALLED
    kinds = torchwot.ConvergenceWarning, torchwot.GradientWarning, torchwot.MemoryLimitError
    assert tuple(map(type, raised)) == kinds
    assert_close(market.y, torchwot.economics.market("A", 3).y)


def test_loading_needs_no_earlier_import():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['streamed']['result'])"
    with (STORED / "solutions.pickle").open("rb") as file:
        loaded = subprocess.run(
            [sys.executable, "-c", script], stdin=file, capture_output=True, cwd=STORED.parents[2]
        )
    assert b"status=CONVERGED" in loaded.stdout, loaded.stderr
