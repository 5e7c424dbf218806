"""Parts and copies of a solution, and a plan as a start."""

import pytest
import torch

from tests.helpers import assert_close, random_problem
from torchwot import ConvergenceWarning, solve
from torchwot.solvers import MirrorAscent


@pytest.mark.parametrize("method", ["interior", "mirror", MirrorAscent(streaming=True)])
@pytest.mark.parametrize("index", [1, (0, 2), (..., -1), (slice(None), [2, 0])])
def test_indexing_picks_problems(method, index):
    x, y, a, b = random_problem(0, batch=(2, 3))
    whole = solve(x.requires_grad_(), y, a, b, method=method, tol=1e-3)
    part, chosen = whole[index], torch.arange(6).view(2, 3)[index]
    for field in ("value", "status", "plan", "barycenters", "potential_b"):
        assert_close(getattr(part, field), getattr(whole, field).flatten(0, 1)[chosen], atol=1e-15)
    (gradient,) = torch.autograd.grad(part.value.sum(), x)
    assert gradient.flatten(0, 1).flatten(1).any(1).sum() == chosen.numel()
    inputs = (t.flatten(0, 1)[chosen] for t in (x, y, a, b))
    assert (solve(*inputs, method=method, tol=1e-3, init=part).n_iter <= part.n_iter).all()


def test_a_narrower_dtype_keeps_the_bracket_and_the_gradient(device):
    x, y, a, b = random_problem(0, batch=(20,))
    exact = solve(x.requires_grad_(), y, a, b, tol=1e-11)
    single = exact.to(device, torch.float32)
    assert single.plan.dtype == torch.float32 and single.status.dtype == torch.int64
    assert ((single.bound.cpu() <= exact.bound) & (exact.value <= single.value.cpu())).all()
    assert_close(single.gap, single.value - single.bound)
    gradients = (
        torch.autograd.grad(s.value.sum(), x, retain_graph=True)[0] for s in (single, exact)
    )
    assert_close(*gradients, atol=1e-12)
    with pytest.raises(TypeError, match="floating-point"):
        exact.to(torch.int32)


def test_a_plan_is_a_start_that_the_answer_never_falls_behind(method):
    x, y, a, b = random_problem(0, 12, 14)
    a[3], b[5] = 0, 0
    exact = solve(x, y, a, b, tol=1e-10)
    with pytest.warns(ConvergenceWarning):
        early = solve(x, y, a, b, method=method, init=exact.plan.numpy(), max_iter=1)
    assert_close(early.value, exact.value, rtol=1e-9)
    for plan in (exact.plan, torch.rand(12, 14), torch.zeros(12, 14)):
        assert_close(
            solve(x, y, a, b, method=method, tol=1e-3, init=plan).value, exact.value, rtol=1e-3
        )
    with pytest.raises(ValueError, match="plan init must be finite and >= 0"):
        solve(x, y, a, b, init=-exact.plan)
