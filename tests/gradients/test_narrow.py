"""Under reg the layer factors in float32, and its gradients must not show that."""

import pytest
import torch

from experiments.benchmarks import training_data
from tests.helpers import assert_close
from torchwot import costs, solve
from torchwot._gradients import optimum
from torchwot._linalg import iterative
from torchwot._refine import newton


def clouds(n, q, stage="late"):
    return training_data.pair(training_data.synthetic, 1, n, q, stage, 1)


def gradient(field, x, y, in_weights=False, **options):
    a = torch.ones(x.shape[:2], dtype=x.dtype)
    leaf = a.requires_grad_() if in_weights else (x := x.clone().requires_grad_())
    output = getattr(solve(x, y, a, **options), field)
    direction = torch.arange(output.numel()).cos().view_as(output)
    (found,) = torch.autograd.grad((output * direction).sum(), leaf)
    return found.double() / found.abs().max()


@pytest.fixture
def in_float64(monkeypatch):
    """The gradient from float64 inputs and factorisations."""

    def wide_gradient(field, x, y, **options):
        with monkeypatch.context() as patch:
            for module in (newton, optimum):
                patch.setattr(module, "factoring_dtype", lambda *_: torch.float64)
            return gradient(field, x.double(), y.double(), **options)

    return wide_gradient


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-6), (torch.float64, 1e-9)])
@pytest.mark.parametrize("q", [2, 48])
@pytest.mark.parametrize("options", [{}, {"unnormalized": True}, {"reg_b": 0.3}], ids=str)
def test_no_factorisation_is_in_float64(monkeypatch, in_float64, options, q, dtype, atol):
    x, y = clouds(96, q, "early")
    expected, factor = (
        in_float64("barycenters", x, y, reg=0.01, **options),
        torch.linalg.cholesky_ex,
    )

    def narrow_only(matrix):
        assert matrix.dtype == torch.float32 or matrix.shape[-1] <= q
        return factor(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", narrow_only)
    found = gradient("barycenters", x.to(dtype), y.to(dtype), reg=0.01, **options)
    assert_close(found, expected, atol)


@pytest.mark.parametrize(
    ("field", "in_weights"), [("potential_b", False), ("log_plan", False), ("barycenters", True)]
)
def test_groups_that_only_light_pairs_join_keep_their_gradients(in_float64, field, in_weights):
    x = torch.tensor([[[0.0], [0.1], [0.45], [0.5]]])
    y = torch.tensor([[[0.02], [0.07], [0.44], [0.56]]])
    options = {"cost": costs.Linear("sqeuclidean"), "reg": 0.007, "in_weights": in_weights}
    exact = solve(x.double().requires_grad_(), y.double(), cost=options["cost"], reg=0.007)
    assert 1e-10 < exact.plan[0, :2, 2:].sum() < 1e-7
    assert_close(gradient(field, x, y, **options), in_float64(field, x, y, **options), 1e-3)


def test_rows_that_use_many_pairs_need_few_conjugate_gradients(monkeypatch):
    x, y = training_data.pair(training_data.patches, 1, 128, 75, "early", 0)
    steps, times = [], iterative.IterativeSystem._times
    monkeypatch.setattr(
        iterative.IterativeSystem, "_times", lambda *args: steps.append(1) or times(*args)
    )
    gradient("barycenters", x, y, reg=0.01)
    assert 0 < len(steps) < 150


@pytest.mark.parametrize("reg", [0.0, 0.01])
def test_the_backward_pass_needs_no_factorisation_of_its_own(monkeypatch, reg):
    x, y = (points.double() for points in clouds(64, 2))
    direction, weights = torch.randn_like(x), torch.randn_like(x)

    def loss(x):
        return (solve(x.requires_grad_(), y, reg=reg).barycenters * weights).sum()

    expected, found = (loss(x + 1e-7 * direction) - loss(x - 1e-7 * direction)) / 2e-7, loss(x)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", None)
    found.backward()
    assert_close((x.grad * direction).sum(), expected.detach(), rtol=1e-5)
