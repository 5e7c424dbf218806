import ot
import pytest
import torch

from tests.helpers import arrays, assert_close, double, random_problem, squared_error
from torchwot import WOTDivergence, WOTLoss, costs, set_backend


def by_definition(value, x, y, a, b):
    x1, x2, y1, y2 = ((p[k::2], w[k::2]) for p, w in ((x, a), (y, b)) for k in (0, 1))
    values = [value(s[0], t[0], s[1], t[1]) for s, t in ((x1, y1), (y2, x2), (x1, x2), (y1, y2))]
    return (values[0] + values[1] - values[2] - values[3]) / 2


@pytest.mark.parametrize("shape", [(8, 8), (7, 7), (2, 11)])
def test_the_classic_case_matches_pot(shape):
    def classic(x, y, a, b):
        return ot.emd2(a / a.sum(), b / b.sum(), ot.dist(x, y))

    inputs = random_problem(0, *shape)
    found = WOTDivergence(costs.Linear("sqeuclidean"), tol=1e-10)(*inputs)
    assert_close(found, by_definition(classic, *arrays(inputs)), atol=1e-8)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    "cost", [costs.WeakKernel("distance", 0.5), costs.Norm(), costs.Barycentric(squared_error)]
)
def test_batches_and_padding(cost, backend):
    set_backend(backend)
    x, y, a, _ = random_problem(1, 10, 10, batch=(2,))
    a[1, [0, 3, 4]], x[1, 0] = 0, torch.nan
    found = WOTDivergence(cost, tol=1e-7, reduction="none")(x, y[0], a)
    for k, kept in enumerate(a > 0):
        inputs = x[k, kept], y[0], a[k, kept], torch.ones(10)
        assert_close(found[k], by_definition(WOTLoss(cost, tol=1e-8), *inputs), atol=2e-6)


def test_parameters_have_a_batch_of_their_own():
    x, y, _, _ = random_problem(2, 8, 8)
    gammas = double([0.1, 0.4, 0.6, 0.9])
    found = WOTDivergence(costs.WeakQuadratic(gammas), tol=1e-9, reduction="none")(x, y)
    alone = [WOTDivergence(costs.WeakQuadratic(g), tol=1e-9)(x, y) for g in gammas]
    assert_close(found, torch.stack(alone), atol=1e-8)


def test_gradients_and_transforms():
    inputs = [t.requires_grad_() for t in random_problem(3, 6, 7, batch=(2,))]
    loss = WOTDivergence(reg=0.1, tol=1e-12, reduction="sum")
    assert torch.autograd.gradcheck(loss, inputs, atol=1e-5, fast_mode=True)
    (expected,) = torch.autograd.grad(loss(*inputs), inputs[0])
    assert_close(torch.vmap(torch.func.grad(loss))(*inputs), expected, atol=1e-6)


def test_autocast_changes_nothing():
    x, y = (t.float() for t in random_problem(4, 30, 30)[:2])
    with torch.autocast("cpu", torch.bfloat16):
        found = WOTDivergence()(x.bfloat16(), y)
    assert found.dtype == torch.float32 and found == WOTDivergence()(x.bfloat16().float(), y)


def test_samples_of_one_law_give_no_reason_to_shrink():
    x, y = torch.randn(2, 200, 32, 6, generator=torch.Generator().manual_seed(0))
    found = {}
    for loss in (
        WOTDivergence(reduction="none"),
        WOTLoss(costs.WeakQuadratic(0.5), reduction="none"),
    ):
        size = torch.ones(200, 1, 1, requires_grad=True)
        (values := loss(size * x, y)).sum().backward()
        found[type(loss)] = [v.mean() / v.std() * 200**0.5 for v in (values, size.grad)]
    assert all(abs(score) < 3 for score in found[WOTDivergence])
    assert all(score > 20 for score in found[WOTLoss])


@pytest.mark.parametrize(
    "cost", [costs.CES(), costs.Martingale("euclidean"), costs.Linear(torch.ones(4, 4))]
)
def test_a_cost_must_turn_round(cost):
    with pytest.raises(ValueError, match="turned round"):
        WOTDivergence(cost)


def test_clouds_must_split_in_one_space():
    x, loss = torch.randn(4, 2), WOTDivergence()
    with pytest.raises(ValueError, match="splits y in two"):
        loss(x, x[:1])
    with pytest.raises(ValueError, match="splits x in two"):
        loss(x, x, [0, 0, 1, 0])
    with pytest.raises(ValueError, match="one space"):
        loss(x, x[:, :1])
    with pytest.raises(ValueError, match="one weight for each point"):
        loss(x, x, [1, 1])
