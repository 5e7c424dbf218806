"""The modules behave as torch's own do."""

import copy
import io
import pickle
import socket
import subprocess
import sys

import pytest
import torch
from torch import nn

from tests.helpers import assert_close, random_market, random_problem, squared_error
from torchwot import WageLayer, WOTLayer, WOTLoss, costs, solve


class Critic(nn.Module):
    def __init__(self):
        super().__init__()
        self.metric = nn.Linear(2, 3, bias=False)

    def forward(self, x, z):
        return self.metric(x - z).square().sum(-1)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(2, 2)
        self.layer = WOTLayer(costs.WeakQuadratic(nn.Parameter(torch.tensor(0.7))), reg=0.1)
        self.loss = WOTLoss()

    def forward(self, x, y):
        encoded = self.encoder(x)
        return self.layer(encoded, y).barycenters.square().mean() + self.loss(encoded, y)


def single(problem):
    return [tensor.float() for tensor in problem]


def gradients(model):
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def test_importing_loads_no_heavy_library():
    script = "import sys, torchwot; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"cvxpy", "matplotlib", "pandas", "dask", "torch._dynamo"} & set(
        loaded.stdout.split()
    )


def test_reductions():
    problem = random_problem(0, batch=(2, 3))
    values = WOTLoss(reduction="none")(*problem)
    assert_close(values, solve(*problem, tol=1e-3).value)
    assert_close(WOTLoss()(*problem), values.mean())
    assert_close(WOTLoss(reduction="sum")(*problem), values.sum())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_grad_modes_work_and_are_left_as_found(method, mode):
    x, y, a, b = single(random_problem(0))
    critic = Critic()
    expected = solve(2 * x, y, a, b, cost=costs.Barycentric(critic), method=method).value
    with mode():
        before = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        factor = torch.ones(2) * 2
        cost = costs.Barycentric(lambda x, z: critic(x * factor, z * factor / 2))
        solution = WOTLayer(cost, method=method)(x + 0, y + 0, a, b)
        assert (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) == before
    assert_close(solution.value, expected, rtol=1e-4)
    assert solution.value.requires_grad == (mode is torch.enable_grad)
    assert critic.metric.weight.grad is None


def test_results_are_ordinary_tensors():
    solution = solve(*random_problem(0), reg=0.1)
    fields = [value for value in vars(solution).values() if isinstance(value, torch.Tensor)]
    assert len(fields) == 15
    assert not any(field.is_inference() for field in fields)


def test_an_exception_in_the_cost_passes_through():
    calls = []

    def failing(x, z):
        calls.append(1)
        if len(calls) > 20:
            raise KeyError("mine")
        return squared_error(x, z)

    with pytest.raises(KeyError, match="mine"):
        solve(*random_problem(0), cost=costs.Barycentric(failing), method="mirror")
    assert torch.is_grad_enabled()
    assert not torch.is_inference_mode_enabled()


def test_autocast_changes_nothing(method, device):
    x, y, a, b = (t.to(device) for t in single(random_problem(0, 20, 40)))
    layer = WOTLayer(costs.Barycentric(Critic()), method=method, reg=0.1).to(device)
    plain = layer(x.requires_grad_(), y, a, b)
    (expected,) = torch.autograd.grad(plain.barycenters.square().sum() + plain.value, x)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        cast = layer(x, y, a, b)
        assert torch.is_autocast_enabled(device.type)
    (found,) = torch.autograd.grad(cast.barycenters.square().sum() + cast.value, x)
    assert cast.value.dtype == found.dtype == torch.float32
    assert_close(cast.value, plain.value)
    assert_close(found, expected)


@pytest.mark.parametrize("called", [False, True])
def test_copies_give_the_same_outputs(called):
    def build(zeta, sigma):
        cost = costs.CES(torch.tensor(zeta), nn.Parameter(torch.tensor(sigma)))
        return WOTLayer(cost, unnormalized=True)

    problem, layer = random_market(0), build(0.75, -0.5)
    if called:
        layer(*problem).value.backward()
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    restored = build(0.5, 0.5)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert set(layer.state_dict()) == {"cost.zeta", "cost.sigma"}
    moved = copy.deepcopy(layer).to(torch.float64)
    assert moved.cost.zeta.dtype == moved.cost.sigma.dtype == torch.float64
    for clone in (restored, moved, pickle.loads(pickle.dumps(layer))):
        assert_close(clone(*problem).barycenters, layer(*problem).barycenters)


def test_a_solution_can_be_copied():
    x, y, a, b = random_problem(0)
    solution = solve(
        x.requires_grad_(), y, a, b, cost=costs.Barycentric(lambda x, z: squared_error(x, z))
    )
    for clone in (copy.deepcopy(solution.detach()), pickle.loads(pickle.dumps(solution.detach()))):
        assert_close(clone.plan, solution.plan)
        assert solve(x, y, a, b, init=clone).n_iter < solution.n_iter


def test_reprs_show_what_was_chosen():
    loss = repr(WOTLoss(costs.CES(sigma=nn.Parameter(torch.tensor(-1.0))), unnormalized=True))
    assert "reduction='mean', unnormalized=True, tol=0.001" in loss
    assert "CES(zeta=0.5, sigma=-1 (learnable))" in loss
    assert "Barycentric(squared_error, maximize=False)" in repr(
        WOTLayer(costs.Barycentric(squared_error))
    )
    assert repr(WageLayer(True, "hull")) == "WageLayer(conical=True, backend='hull')"
    assert "status=CONVERGED" in repr(solve(*random_problem(0)))
    assert "converged=2/2" in repr(solve(*random_problem(0, batch=(2,))))


def test_inside_a_compiled_model():
    x, y, _, _ = single(random_problem(0))
    model = Model()
    twin = copy.deepcopy(model)
    model(x, y).backward()
    torch.compile(twin, backend="aot_eager")(x, y).backward()
    assert_close(gradients(twin), gradients(model), atol=1e-5)


def test_under_activation_checkpointing():
    x, y, a, b = single(random_problem(0))
    layer = WOTLayer(costs.Barycentric(Critic()), reg=0.1)

    def run(x):
        return layer(x, y, a, b).barycenters.square().sum()

    (expected,) = torch.autograd.grad(run(x.requires_grad_()), x)
    (found,) = torch.autograd.grad(
        torch.utils.checkpoint.checkpoint(run, x, use_reentrant=False), x
    )
    assert_close(found, expected)


def train_one_rank(rank, folder):
    store = torch.distributed.FileStore(str(folder / "store"), 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(Model())
    for _ in range(2):
        model.zero_grad()
        model(*single(random_problem(rank))[:2]).backward()
    torch.save(gradients(model), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_distributed_data_parallel_averages_gradients(as_installed, tmp_path, monkeypatch):
    monkeypatch.undo()  # the ranks solve with the default settings, so this process must too
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    torch.multiprocessing.spawn(train_one_rank, (tmp_path,), nprocs=2)
    torch.manual_seed(0)
    model = Model()
    for rank in range(2):
        (model(*single(random_problem(rank))[:2]) / 2).backward()
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), gradients(model), atol=1e-5)
