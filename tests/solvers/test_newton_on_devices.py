"""What the sparse Newton method, `transform` and the layer's finish would ask of a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.benchmarks.operations import Copies, Operations, Tally
from tests.helpers import LiveBytes, random_market, random_problem, squared_distances
from torchwot import MemoryLimitError, WOTLayer, costs, set_memory_limit, solve
from torchwot._gradients import optimum
from torchwot._kernels import active_sets
from torchwot._refine import exact
from torchwot.solvers import SemismoothNewton
from torchwot.solvers._auto import solve_with

pytestmark = pytest.mark.usefixtures("tensor_operations")

# From the documentation of `torch.use_deterministic_algorithms`.
REFUSED_IF_DETERMINISTIC = {"median", "nanmedian", "kthvalue", "histc", "bincount", "put", "put_"}


class Names(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("generate", "options"),
    [
        (random_problem, {}),
        (random_problem, {"reg": 0.1}),
        (random_problem, {"cost": costs.Linear(squared_distances)}),
        (random_market, {"cost": costs.CES(), "unnormalized": True}),
    ],
)
def test_transform_uses_deterministic_operations(device, generate, options):
    x, y, a, b = (t.to(device) for t in generate(0, 6, 10))
    solution, new = solve(x, y, a, b, method="interior", **options), (1.1 * x).requires_grad_()
    with Names() as names:
        solution.transform(new).square().sum().backward()
    assert "sort" in names.seen
    assert not names.seen & REFUSED_IF_DETERMINISTIC


def reads_and_pivots(monkeypatch, run):
    counts, minimum = Tally(), active_sets._minimum_on_support

    def counted(*args):
        counts["pivots"] += 1
        return minimum(*args)

    monkeypatch.setattr(active_sets, "_minimum_on_support", counted)
    with Operations(counts, pairs=torch.inf), Copies(counts):
        run()
    return counts["reads"], counts["pivots"]


def test_newton_reads_the_device_once_in_several_pivots(monkeypatch):
    problem, found = random_problem(0, 12, 40, batch=(2,)), []
    reads, pivots = reads_and_pivots(
        monkeypatch, lambda: found.append(solve(*problem, method="newton", tol=1e-7))
    )
    steps = int(found[0].n_iter.amax())
    assert 0 < reads <= pivots / 4 + steps + 15
    assert pivots <= 7 * steps


def test_transform_reads_the_device_once_in_several_pivots(monkeypatch):
    x, y, a, b = random_problem(0, 12, 40, batch=(2,))
    solution = solve(x, y, a, b, method="interior")
    reads, pivots = reads_and_pivots(monkeypatch, lambda: solution.transform(1.1 * x))
    assert 0 < pivots <= 48
    assert reads <= pivots / 4 + 15


def test_the_exact_finish_reads_the_device_once_in_several_pivots(monkeypatch):
    x, y, a, b = random_problem(0, 12, 40, batch=(2,))
    finish, counts, found = optimum.exact_solution, [], []

    def counted(*args):
        counts.extend(reads_and_pivots(monkeypatch, lambda: found.append(finish(*args))))
        return found[0]

    monkeypatch.setattr(optimum, "exact_solution", counted)
    monkeypatch.setattr(exact, "solve_with", lambda _, *args: solve_with(SemismoothNewton(), *args))
    WOTLayer(method="interior")(x.requires_grad_(), y, a, b)
    reads, pivots = counts
    assert found[0][1].is_found.all()
    assert 0 < pivots < 1000  # which a single row in circles would use up
    assert reads <= 0.6 * pivots


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
def test_newton_keeps_to_the_memory_limit_on_a_wide_problem():
    problem, previous = random_problem(0, 10, 500), set_memory_limit(1e6)
    try:
        with pytest.raises(MemoryLimitError, match="more memory"):
            solve(*problem, method="newton")
        set_memory_limit(14e6)
        with LiveBytes() as live:
            solve(*problem, method="newton", max_iter=3)
    finally:
        set_memory_limit(previous)
    assert 8 * 500**2 < live.peak <= 14e6
