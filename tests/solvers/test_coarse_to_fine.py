"""Mirror ascent on clusters of targets and on a sparse support, as large problems run it."""

import pytest
import torch

from tests.helpers import (
    assert_close,
    assert_feasible,
    random_market,
    random_problem,
    squared_error,
)
from torchwot import costs, solve
from torchwot._pairs import sparse
from torchwot.solvers import MirrorAscent
from torchwot.solvers._multiscale import coarse_to_fine
from torchwot.solvers._multiscale.clusters import Clusters

STREAMING = MirrorAscent(streaming=True)


@pytest.fixture(autouse=True)
def cluster_counts(monkeypatch):
    """Treat small problems as large ones, and note how many clusters each step ran on."""
    monkeypatch.setattr(coarse_to_fine, "_is_crowded", lambda problem: True)
    monkeypatch.setattr(sparse, "_BLOCK_ROWS", 16)
    counts, merged = [], Clusters.merged
    monkeypatch.setattr(
        Clusters, "merged", lambda clusters, p: counts.append(clusters.count) or merged(clusters, p)
    )
    yield counts
    assert counts


def assert_brackets(solution, exact):
    assert solution.converged.all()
    for side in (solution.value, solution.bound):
        assert ((side - exact.value).abs() <= solution.gap + exact.gap).all()


@pytest.mark.parametrize("streaming", [True, False])
@pytest.mark.parametrize(
    ("generate", "options"),
    [
        (random_problem, {}),
        (random_problem, {"reg": 0.1}),
        (random_problem, {"cost": costs.WeakQuadratic(0.5)}),
        (random_problem, {"cost": costs.Barycentric(squared_error), "unnormalized": True}),
        (random_market, {"cost": costs.CES()}),
        (random_market, {"cost": costs.CES(), "unnormalized": True, "reg": 0.01}),
    ],
)
def test_it_agrees_with_the_interior_point_method(device, generate, options, streaming):
    x, y, a, b = (t.to(device) for t in generate(0, 61, 400, batch=(2,)))
    a[0, :3], b[1, -30:] = 0, 0
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    inputs = x.requires_grad_(), y.requires_grad_()
    found = solve(x, y, a, b, method=MirrorAscent(streaming=streaming), tol=1e-3, **options)
    exact = solve(x, y, a, b, method="interior", tol=1e-9, **options)
    assert_brackets(found, exact)
    assert_feasible(found, a, b, options.get("unnormalized", False))
    assert_close(found.plan @ y, a[..., None] * found.barycenters, atol=1e-11)
    total = (a * found.potential_a).sum(-1) + (b * found.potential_b).sum(-1)
    assert_close(total, found.bound, atol=1e-10)
    for ours, expected in zip(
        *(torch.autograd.grad(s.value.sum(), inputs) for s in (found, exact))
    ):
        assert (ours - expected).norm() <= 0.1 * expected.norm()


@pytest.mark.parametrize("reg", [0.0, 0.1])
def test_a_dense_solve_keeps_the_gradients_of_its_barycenters(reg):
    x, y, a, b = random_problem(1, 40, 400)
    inputs = x.requires_grad_(), y.requires_grad_()

    def gradients(method, tol):
        solution = solve(x, y, a, b, method=method, tol=tol, reg=reg)
        return torch.autograd.grad(solution.barycenters.square().sum(), inputs)

    for ours, expected in zip(gradients("mirror", 1e-5), gradients("interior", 1e-10)):
        assert (ours - expected).norm() <= 0.1 * expected.norm()


def test_a_loose_tolerance_needs_few_clusters(cluster_counts):
    x, y, a, b = (t.float() for t in random_problem(0, 100, 3000))
    solution = solve(x + 1, y, a, b, method=STREAMING, tol=1e-2)
    assert_brackets(solution, solve(x + 1, y, a, b, method="interior"))
    assert solution.plan.dtype == torch.float32
    assert cluster_counts[0] <= cluster_counts[-1] < 600


def test_a_sparse_support_changes_no_digit_that_matters(monkeypatch):
    x, y, a, b = random_problem(2, 200, 300)
    areas, construct = [], sparse.BlockSparse.of
    monkeypatch.setattr(
        sparse.BlockSparse, "of", lambda p, t: areas.append(t.area) or construct(p, t)
    )
    stored = solve(x, y, a, b, method=STREAMING, tol=1e-2)
    assert 0 < areas[-1] <= 200 * 300 / 2
    monkeypatch.setattr(coarse_to_fine, "_STORED_PAIRS_A_POINT", 0)
    recomputed = solve(x, y, a, b, method=STREAMING, tol=1e-2)
    assert stored.n_iter == recomputed.n_iter
    assert_close(stored.barycenters, recomputed.barycenters, atol=1e-6)


AWKWARD_TARGETS = {
    "all the same": torch.zeros_like,
    "on a line": lambda y: y[:, :1] * torch.tensor([1.0, 2.0]),
    "one coordinate fixed": lambda y: y * torch.tensor([1.0, 0.0]),
    "repeated": torch.round,
    "heavy-tailed": lambda y: y**3 / 3,
    "around the sources": lambda y: 4 * y,
}


@pytest.mark.parametrize("name", AWKWARD_TARGETS)
@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1e-6, 0.0), (1.0, 1e5)])
def test_awkward_targets(name, unit, offset):
    x, y, a, b = random_problem(3, 40, 250)
    x, y = unit * x + offset, unit * AWKWARD_TARGETS[name](y) + offset
    found = solve(x, y, a, b, method=STREAMING, tol=1e-2)
    assert_brackets(found, solve(x, y, a, b, method="interior", tol=1e-6))


@pytest.mark.parametrize("streaming", [True, False])
def test_a_warm_start_saves_steps_and_a_far_one_does_no_harm(streaming):
    x, y, a, b = random_problem(0, 60, 400)
    options = {"method": MirrorAscent(streaming=streaming), "tol": 1e-2}
    first = solve(x, y, a, b, **options)
    assert solve(x + 1e-5, y, a, b, init=first, **options).n_iter <= first.n_iter / 2
    near_and_far = torch.stack([x, 3 - 2 * x])
    assert_brackets(
        solve(near_and_far, y, a, b, init=first, **options),
        solve(near_and_far, y, a, b, method="interior", tol=1e-8),
    )


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
def test_an_early_stop_is_feasible_and_ignores_the_default_device():
    x, y, a, b = random_problem(0, 60, 400)
    with torch.device("meta"):
        solution = solve(x, y, a, b, method=STREAMING, tol=1e-9, max_iter=25)
    assert solution.n_iter == 25
    assert_feasible(solution, a, b, False)
    assert solution.bound <= solve(x, y, a, b, method="interior").value


@pytest.mark.parametrize("reg", [0.0, 0.5])
def test_the_clusters_of_other_targets_are_not_inherited(cluster_counts, reg):
    x, y, a, b = random_problem(0, 60, 2000)
    first = solve(x, y, a, b, method=STREAMING, tol=1e-2, reg=reg)
    opening = cluster_counts[0]
    cluster_counts.clear()
    assert solve(
        x, y.flip(0), a, b.flip(0), method=STREAMING, tol=1e-2, reg=reg, init=first
    ).converged
    assert cluster_counts[0] == opening


def test_a_constant_skill_splits_no_cluster(cluster_counts):
    x, y, a, b = random_market(0, 30, 3000)
    y[:, 1] = 0.3
    options = {"cost": costs.CES(), "unnormalized": True}
    found = solve(x, y, a, b, method=STREAMING, tol=1e-3, **options)
    assert_brackets(found, solve(x, y, a, b, method="interior", **options))
    assert cluster_counts[-1] < 100
