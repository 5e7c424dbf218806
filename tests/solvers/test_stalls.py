"""Kinds of problem on which an interior-point method easily jams."""

import numpy as np
import pytest
import torch

from experiments.benchmarks import training_data
from tests.helpers import (
    assert_close,
    martingale_problem,
    payoff,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import costs, solve
from torchwot.solvers._mirror.ascent import Ascent


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("reg", [0.0, 0.01])
def test_martingales_with_few_feasible_plans(reg, dtype):
    for seed in range(12):
        problem = martingale_problem(seed, 3 + seed, 3 + seed % 5, 1 + seed % 4)
        x, y, a, b = (tensor.to(dtype) for tensor in problem)
        solution = solve(x, y, a, b, cost=costs.Martingale(payoff), reg=reg)
        assert solution.converged, seed
        assert_close(solution.barycenters, x, atol=1e-7 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_strong_complements_in_wotuk(seed):
    market = random_market(seed, 5 + 7 * seed, 30 - 4 * seed, 2 + seed % 3)
    assert solve(*market, cost=costs.CES(sigma=-10), unnormalized=True).converged


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("reg", [0.0, 1e-3, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_linear_wotuk_with_tiny_weights_has_its_closed_form(seed, reg, method):
    x, y, _, _ = random_problem(seed, 12, 9)
    a, b = (torch.tensor(10 ** np.random.default_rng(seed).uniform(-12, 0, k)) for k in (12, 9))
    a, b, matrix = a / a.sum(), b / b.sum(), squared_distances(x, y)
    least = -reg * (a.log()[:, None] - matrix / reg).logsumexp(0) if reg else matrix.amin(0)
    solution = solve(
        x, y, a, b, cost=costs.Linear(matrix), unnormalized=True, reg=reg, method=method
    )
    assert solution.converged
    assert_close(solution.value, b @ least, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"unnormalized": True},
        {"cost": costs.Barycentric(lambda x, z: (x - z).square().sum(-1).add(1).sqrt() - 1)},
    ],
)
def test_a_trial_ends_where_its_own_estimate_gave_up(monkeypatch, options):
    """A bound of 0 must not promise an early end, nor slow progress pass for a kink."""
    x, y = training_data.pair(training_data.synthetic, 8, 128, 3, "late", 0)
    monkeypatch.setattr(Ascent, "_advance", None)
    assert solve(x, y, tol=1e-3, **options).converged.all()
