"""What can be shown of CUDA behaviour without a GPU."""

from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.benchmarks import operations
from tests.helpers import (
    martingale_problem,
    random_market,
    random_problem,
    squared_distances,
    squared_error,
)
from torchwot import WageLayer, costs, solve
from torchwot._certify import StoppingCriteria
from torchwot._certify.certificate import certify
from torchwot._pairs.storage import Storage
from torchwot._problem.clouds import read_clouds
from torchwot._problem.setup import build_problem
from torchwot._runtime.batch import map_tensors
from torchwot.costs._base import Request
from torchwot.solvers import DualDescent, InteriorPoint, MirrorAscent

aten = torch.ops.aten


class DispatchedReads(TorchDispatchMode):
    """Counts operators that make the host wait for the device."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        self.count += bool(waits) or func in (
            aten._linalg_check_errors.default,
            aten._linalg_eigh.default,
            aten.is_nonzero.default,
        )
        return func(*args, **(kwargs or {}))


class Copies(TorchFunctionMode):
    """Counts copies to the host, which never reach the dispatcher on a CPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("tolist", "numpy", "cpu", "__array__")
        return func(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.Barycentric(squared_error)])
@pytest.mark.parametrize(
    ("method", "few", "many", "apart"),
    [("mirror", 32, 128, 16), ("dual", 20, 120, 10), ("interior", 4, 8, 1)],
)
def test_the_loop_reads_the_device_once_a_check(tensor_operations, cost, method, few, many, apart):
    problem = random_problem(0, 40, 50, batch=(3,))

    def reads(steps):
        with DispatchedReads() as dispatched, Copies() as copies:
            solution = solve(*problem, cost=cost, method=method, tol=1e-12, max_iter=steps)
        assert (solution.n_iter == steps).all()
        return dispatched.count + copies.count

    assert 0 < reads(many) - reads(few) <= (many - few) / apart


def padded(problem):
    x, y, a, b = problem
    return x, y, a * (a < a.max()), b * (b < b.max())


CASES = {
    "quadratic": (random_problem(0, 5, 40, batch=(2,)), {}),
    "padded ces": (padded(random_market(0)), {"cost": costs.CES(), "unnormalized": True}),
    "entropic": (random_problem(0), {"cost": costs.Linear(squared_distances), "reg": 0.5}),
    "forbidden": (
        random_problem(0),
        {"cost": costs.Linear(torch.rand(5, 7) / (1 - torch.eye(5, 7)))},
    ),
    "kernel": (random_problem(0), {"cost": costs.WeakKernel("gaussian", 0.5)}),
    "weak": (random_problem(0), {"cost": costs.WeakQuadratic(0.5)}),
    "own": (random_problem(0), {"cost": costs.Barycentric(squared_error)}),
}


@pytest.mark.parametrize("name", CASES)
def test_no_tensor_is_made_on_the_default_device(method, name):
    (x, y, a, b), options = CASES[name]
    x = x.clone().requires_grad_()
    with torch.device("meta"):
        first = solve(x, y, a.tolist(), b.numpy(), method=method, tol=1e-3, **options)
        solution = solve(x, y, a, b, method=method, tol=1e-3, init=first, **options)
        if solution.value.requires_grad:
            (solution.value.sum() + solution.barycenters.square().sum()).backward()
            assert x.grad.isfinite().all()
    assert solution.converged.all()


def test_the_other_paths_ignore_the_default_device_too():
    x, y, a, b = martingale_problem(0, 4, 9, 2)
    with torch.device("meta"):
        assert solve(x, y, a, b, cost=costs.Martingale(squared_distances)).converged
        assert solve(x + 1, y, method=MirrorAscent(streaming=True)).plan.isfinite().all()
        assert WageLayer()(x, y, b).isfinite().all()


class WithoutDeviceGuards(TorchFunctionMode):
    """A CPU build's Python bindings refuse to index a CUDA tensor; the operators do not."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.__getitem__:
            return self.index(*args)
        if func is torch.Tensor.__setitem__:
            view = self.index(*args[:2])
            return (aten.copy_ if torch.is_tensor(args[2]) else aten.fill_)(view, args[2])
        if func in (torch.Tensor.contiguous, torch.Tensor.__invert__):
            return {"contiguous": aten.contiguous, "__invert__": aten.bitwise_not}[func.__name__](
                *args
            )
        return func(*args, **(kwargs or {}))

    @staticmethod
    def index(tensor, key):
        key, dim = key if isinstance(key, tuple) else (key,), 0
        for item in key:
            if item is Ellipsis:
                dim += tensor.ndim - sum(other not in (None, Ellipsis) for other in key)
            elif isinstance(item, int):
                tensor = tensor.select(dim, item)
            else:
                is_new = item is None
                tensor = (
                    tensor.unsqueeze(dim)
                    if is_new
                    else aten.slice(tensor, dim, item.start, item.stop)
                )
                dim += 1
        return tensor


METHODS = [
    MirrorAscent(),
    DualDescent(),
    DualDescent(plan_step=0.1, wage_step=0.1),
    InteriorPoint(),
]


@pytest.mark.parametrize(
    "name", ["quadratic", "padded ces", "entropic", "forbidden", "weak", "kernel"]
)
@pytest.mark.parametrize("method", METHODS)
def test_steps_and_certificates_run_on_fake_cuda_tensors(tensor_operations, method, name):
    """Fake tensors have no data, so any read fails, and so does any tensor left on the CPU."""
    points, options = CASES[name]
    cost = options.get("cost", costs.Quadratic())
    clouds = read_clouds(*points, {})
    storage = Storage(torch.float64 if method._needs_float64 else torch.float32, clouds.a.device, 1)
    shape = options.get("unnormalized", False), options.get("reg", 0.0)
    problem = build_problem(
        clouds, cost._terms(clouds, Request(storage.dtype, True, shape[0])), storage, *shape
    )
    with FakeTensorMode(), torch.inference_mode(), WithoutDeviceGuards():

        def fake(tensor):
            return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")

        problem = map_tensors(fake, problem)
        if not problem.convex.is_quadratic:
            fields, resting = vars(problem.convex.function), problem.product_moments()
            fields.update({key: fake(t) for key, t in fields.items() if torch.is_tensor(t)})
            problem = replace(problem, convex=replace(problem.convex, resting=lambda: resting))
        method = method._for(problem)
        state = method._advance(
            problem, method._init(problem, None, StoppingCriteria(0.0, None, None)), 8
        )
        certificate = certify(problem, method._candidates(problem, state))
    assert certificate.gap.device.type == "cuda"


@pytest.mark.parametrize("m", [20, 60])
@pytest.mark.parametrize(("method", "most"), [(MirrorAscent(), 220), (InteriorPoint(), 130)])
@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.WeakQuadratic(0.5)])
def test_a_step_is_few_operations_and_no_wait(tensor_operations, method, most, cost, m):
    clouds = read_clouds(torch.randn(60, 3), torch.randn(m, 3), None, None, {})
    storage = Storage(torch.float64 if method._needs_float64 else torch.float32, clouds.a.device, 1)
    problem = build_problem(
        clouds, cost._terms(clouds, Request(storage.dtype, True, False)), storage
    )
    tallies = []
    for steps in (2, 6):
        with torch.inference_mode():
            state = method._init(problem, None, StoppingCriteria(0.0, None, None))
            with operations.counted(60 * m) as tally:
                method._advance(problem, state, steps)
        tallies.append(tally)
    added = tallies[1] - tallies[0]
    assert 0 < added["operations"] <= 4 * most
    assert added["reads"] == 0
    assert (added["float64 passes"] == 0) == isinstance(method, MirrorAscent)
