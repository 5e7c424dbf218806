"""With check_finite=False, one bad problem spoils no other."""

import pytest
import torch

from tests.helpers import assert_close, random_market, random_problem
from torchwot import Status, WOTLoss, costs, solve
from torchwot._problem import clouds

FIELDS = ["value", "bound", "gap", "plan", "barycenters", "sizes", "potential_a", "potential_b"]


@pytest.mark.parametrize(
    ("generate", "cost"),
    [
        (random_problem, costs.Quadratic()),
        (random_problem, costs.WeakKernel("distance", 0.5)),
        (random_problem, costs.Linear("euclidean")),
        (random_market, costs.CES(0.5, 0.0)),
    ],
)
def test_the_others_are_solved(generate, cost):
    x, y, a, b = generate(0, batch=(2, 3))
    expected = solve(x[0, 0], y[0, 0], a[0, 0], b[0, 0], cost=cost, tol=1e-8)
    x[0, 1, 2, 0], y[0, 2, 1, 1], a[1, 0], b[1, 1, 3] = torch.nan, torch.inf, 0, torch.inf
    x[1, 2, 0], a[1, 2, 0] = torch.nan, 0  # padding may hold anything
    found = solve(x.requires_grad_(), y, a, b, cost=cost, tol=1e-8, check_finite=False)
    invalid = torch.tensor([[False, True, True], [True, True, False]])
    assert (found.status == Status.INVALID * invalid).all() and (found.converged == ~invalid).all()
    for field in FIELDS:
        values = getattr(found, field)
        assert values[invalid].isnan().all() and values[~invalid].isfinite().all()
    assert_close(found.value[0, 0], expected.value, rtol=2e-8)
    (gradient,) = torch.autograd.grad(found.value.sum(), x)
    assert gradient[~invalid].isfinite().all() and gradient[invalid].isnan().any((1, 2)).all()


def test_a_negative_weight_is_still_an_error():
    x, y, a, b = random_problem(0)
    with pytest.raises(ValueError, match="weights a must be"):
        solve(x, y, -a, b, check_finite=False)


def test_a_step_that_overflows_is_skipped_under_loss_scaling():
    model, loss = torch.nn.Linear(2, 2), WOTLoss(check_finite=False)
    optimizer, scaler = (
        torch.optim.SGD(model.parameters(), lr=0.1),
        torch.amp.GradScaler("cpu", 4.0),
    )

    def has_stepped(size):
        before = model.weight.clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype=torch.float16):
            value = loss(model(size * torch.randn(6, 2)), torch.randn(7, 2) + 3)
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
        return not torch.equal(before, model.weight)

    assert not has_stepped(1e8) and scaler.get_scale() == 2
    assert has_stepped(1.0) and model.weight.isfinite().all()


def test_a_device_without_float64_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(clouds, "common_device", lambda **_: torch.device("mps"))
    with pytest.raises(ValueError, match="MPS lacks; move the inputs to the CPU"):
        solve(*random_problem(0))


@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_a_bad_matrix_of_costs_spoils_only_its_own_problem(bad):
    x, y, a, b = random_problem(0)
    matrix = torch.cdist(x, y).repeat(2, 1, 1)
    expected = solve(x, y, a, b, cost=costs.Linear(matrix[0]))
    matrix[1, 0, 1] = bad
    found = solve(x, y, a, b, cost=costs.Linear(matrix.requires_grad_()), check_finite=False)
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID]
    assert_close(found.value[0], expected.value, rtol=2e-4)
    (gradient,) = torch.autograd.grad(found.value.sum(), matrix)
    assert found.value[1].isnan() and gradient[0].isfinite().all() and gradient[1].isnan().any()
