"""What a solve reads from the process around it, and what it leaves alone."""

import warnings

import diffcp.cone_program
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchwot
from experiments.benchmarks import operations
from tests.helpers import assert_close, random_problem
from torchwot import costs, sweeps
from torchwot._runtime import float32_products, memory
from torchwot.sweeps import _solving


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/jobs/one", {"jobs/one/memory.max": "max", "jobs/memory.max": "6000000"}),
        ("5:cpu:/\n4:memory:/docker/x", {"memory/memory.limit_in_bytes": "6000000"}),
    ],
)
def test_a_containers_memory_limit_counts(tmp_path, monkeypatch, own, limits):
    for name, text in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)
    with pytest.raises(torchwot.MemoryLimitError, match=r"limit of 3\.0 MB"):
        torchwot.solve(*random_problem(0, 300, 300), method="interior")


def test_a_model_on_the_gpu_lowers_the_limit(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 16e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 14e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 12e9)
    assert memory.memory_limit(torch.device("cuda")) == 3e9


def test_the_estimate_counts_a_gram_matrix(monkeypatch):
    monkeypatch.setattr(memory, "_limit", 20e6)
    with pytest.raises(torchwot.MemoryLimitError, match="4 × 4000"):
        torchwot.solve(
            torch.randn(4, 2), torch.randn(4000, 2), cost=costs.WeakKernel("distance", 0.5)
        )


def test_a_sweep_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    seen, solve = [], _solving.solve
    monkeypatch.setattr(
        _solving, "solve", lambda *a, **k: seen.append(warnings.filters) or solve(*a, **k)
    )
    with pytest.warns(torchwot.ConvergenceWarning) as caught:
        before = warnings.filters
        sweeps.run({"n": 5, "max_iter": 1}, tmp_path / "out", progress=False)
    assert len(caught) == 1
    assert seen and all(filters is before for filters in seen)


def test_damage_in_the_middle_of_a_stored_batch_is_solved_again(tmp_path):
    grid = {"n": 60, "sigma": [0.2, 0.5], "plan": True}
    expected = sweeps.run(grid, tmp_path / "out", progress=False).solution(1).plan
    (path,) = (tmp_path / "out" / "batches").glob("*.npz")
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 4096] = bytes(4096)
    path.write_bytes(content)
    with pytest.warns(UserWarning, match="damaged"):
        again = sweeps.run(grid, tmp_path / "out", progress=False)
    torch.testing.assert_close(again.solution(1).plan, expected)


def test_the_wage_layer_starts_no_more_threads_than_torch_has(monkeypatch):
    monkeypatch.setattr(diffcp.cone_program, "ThreadPool", None)
    _, y, _, b = random_problem(0)
    assert torchwot.WageLayer()(y[:4] / 2 + y.mean(0) / 2, y, b).isfinite().all()


class RoundedProducts(TorchDispatchMode):
    """Counts the matrix products that TF32 would change, and keeps the precision set meanwhile."""

    def __init__(self):
        super().__init__()
        self.count, self.settings = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.split(".")[0].rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm", "mv", "matmul", "linear"):
            self.settings.add(torch.backends.mkldnn.matmul.fp32_precision)
            for factor in args[-2:] if args[0].dtype == torch.float32 else ():
                self.count += bool((factor.view(torch.int32) & (2**13 - 1)).any())
        return func(*args, **(kwargs or {}))


@pytest.fixture
def reduced_precision():
    torch.backends.fp32_precision = "tf32"
    yield
    torch.backends.fp32_precision = "none"


FLOAT32_COSTS = [
    (costs.Quadratic(), 2),
    (costs.Quadratic(), 16),
    (costs.WeakKernel("distance", 0.5), 16),
]


@pytest.mark.parametrize(("cost", "q"), FLOAT32_COSTS)
def test_reduced_precision_reaches_no_product_and_is_never_switched(
    cost, q, reduced_precision, tensor_operations
):
    x, y = torch.randn(40, q), torch.randn(40, q)
    with RoundedProducts() as products:
        solution = torchwot.solve(x, y, cost=cost, method="mirror", tol=1e-3)
    assert solution.converged and solution.value.dtype == torch.float32
    assert products.count == 0 and products.settings == {"tf32"}
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.mkldnn.matmul.fp32_precision == "ieee"


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
@pytest.mark.parametrize(("cost", "q"), FLOAT32_COSTS)
def test_reduced_precision_costs_a_step_no_float64_copy(cost, q, reduced_precision):
    x, y = torch.randn(60, q), torch.randn(60, q)
    few, many = (
        operations.count(torchwot.WOTLoss(cost, method="mirror", tol=3e-5, max_iter=steps), x, y)
        for steps in (2, 20)
    )
    assert many["operations"] > few["operations"] + 1000
    assert many["float64 passes"] == few["float64 passes"]


@pytest.mark.parametrize("precision", ["tf32", "bf16"])
@pytest.mark.parametrize("shape", [(5, 7, 9), (3, 50, 20), (20, 50, 3), (20, 50, 30)])
def test_products_in_pieces_have_the_digits_of_float32(precision, shape):
    left, right = torch.randn(2, *shape[:2]), torch.randn(2, *shape[1:])
    exact = left.double() @ right.double()
    assert_close(float32_products.product(left, right, precision), exact, atol=2e-5)


@pytest.mark.parametrize("method", ["mirror", "newton", "interior"])
def test_deterministic_algorithms_are_obeyed(method, device, tensor_operations):
    """In this mode torch refuses an operation that may vary, and fills new memory with NaN."""
    x, y, a, b = (t.to(device) for t in random_problem(0, 12, 14))

    def run():
        solution = torchwot.solve(x.requires_grad_(), y, a, b, method=method)
        return solution.plan, *torch.autograd.grad(solution.barycenters.square().sum(), x)

    torch.use_deterministic_algorithms(True)
    try:
        torch.testing.assert_close(run(), run(), atol=0, rtol=0)
    finally:
        torch.use_deterministic_algorithms(False)
