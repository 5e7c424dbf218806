import pytest
import torch

from tests.helpers import line, random_problem
from torchwot import costs, solve
from torchwot._api import sampling
from torchwot.solvers import MirrorAscent

DRAWS = 200_000


@pytest.mark.parametrize("unnormalized", [False, True])
@pytest.mark.parametrize("method", ["interior", MirrorAscent(streaming=True), "multiscale"])
def test_pairs_follow_the_plan(method, unnormalized, monkeypatch):
    monkeypatch.setattr(sampling, "_PAIRS_AT_ONCE", 16)
    x, y, a, b = random_problem(0, batch=(2, 1))
    a[0, 0, -1] = b[1, 0, -1] = b[1, 0, 0] = 0
    solution = solve(x, y, a, b, method=method, unnormalized=unnormalized, tol=1e-2)
    i, j = solution.sample(DRAWS, generator=torch.Generator().manual_seed(0))
    assert i.shape == j.shape == (2, 1, DRAWS)
    for places, plan in zip((7 * i + j)[:, 0], solution.plan.flatten(1), strict=True):
        error = places.bincount(minlength=35) / DRAWS - plan
        assert (error.abs() <= 5 * (plan / DRAWS).sqrt()).all()


def test_a_generator_repeats_its_draws():
    solution = solve(*random_problem(1))
    first, second = (solution.sample(9, generator=torch.Generator().manual_seed(3)) for _ in "ab")
    assert torch.equal(torch.stack(first), torch.stack(second))
    assert solution.sample(0)[0].shape == (0,)


def test_a_large_plan_is_never_formed():
    x = torch.randperm(200_000).double().unsqueeze(1)
    i, j = solve(x, x + 0.25).sample(1000)
    assert torch.equal(i, j)


def test_there_must_be_a_plan():
    with pytest.warns(match="infeasible"):
        solution = solve(line(5, 6), line(0, 1), cost=costs.Martingale("euclidean"))
    with pytest.raises(ValueError, match="a plan to draw from"):
        solution.sample(3)
    with pytest.raises(TypeError, match="count"):
        solution.sample(2.5)
