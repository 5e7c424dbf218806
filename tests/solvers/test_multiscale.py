"""The sparse solver of large problems, on problems small enough to check in other ways."""

import math
import pickle
from types import SimpleNamespace

import pytest
import torch

import torchwot
from experiments.references import cvxpy_optimum, quadratic_objective
from tests.helpers import (
    arrays,
    assert_brackets,
    assert_close,
    assert_feasible,
    random_market,
    random_problem,
    squared_error,
)
from torchwot import costs, solve
from torchwot._api import report, storage
from torchwot._kernels.numba import support
from torchwot._pairs import Factored, Sparse
from torchwot.solvers import Multiscale
from torchwot.solvers._multiscale import path
from torchwot.solvers._multiscale.path import Path
from torchwot.solvers._timing import Forecast

SMOOTH = [
    (random_problem, {}),
    (random_problem, {"cost": costs.WeakQuadratic(0.5)}),
    (random_problem, {"cost": costs.Barycentric(squared_error), "unnormalized": True}),
    (random_market, {"cost": costs.CES()}),
    (random_market, {"cost": costs.CES(sigma=-1.0), "unnormalized": True}),
]
KINKED = [(random_problem, {"cost": costs.Norm(p)}) for p in (1, 2, math.inf)]


def assert_agrees(found, exact):
    assert found.converged.all()
    for side in (found.value, found.bound):
        assert ((side - exact.value).abs() <= found.gap + exact.gap).all()


def test_it_agrees_with_clarabel():
    x, y, a, b = problem = random_problem(0, 30, 40)
    optimum = cvxpy_optimum(quadratic_objective(*arrays((x, y, a))), *arrays((a, b)))
    solution = solve(*problem, method="multiscale", tol=1e-7)
    assert solution.converged
    assert_brackets(solution, optimum, 1e-8)


@pytest.mark.parametrize(("generate", "options"), SMOOTH + KINKED)
def test_a_padded_batch_agrees_with_the_interior_point_method(generate, options):
    x, y, a, b = generate(0, 41, 150, batch=(2,))
    a[0, :3], b[1, -30:] = 0, 0
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    found = solve(x, y, a, b, method="multiscale", tol=1e-5, **options)
    assert_agrees(found, solve(x, y, a, b, method="interior", tol=1e-8, **options))
    assert_feasible(found, a, b, options.get("unnormalized", False))
    assert_close(found.plan @ y, a[..., None] * found.barycenters, atol=1e-11)
    assert_close(found.sparse_plan.to_dense(), found.plan, atol=1e-17)
    assert_close(found[1].sparse_plan.to_dense(), found.plan[1], atol=1e-17)
    assert_close(found.plan_rows([5, 2, 5]), found.plan[:, [5, 2, 5]])
    total = (a * found.potential_a).sum(-1) + (b * found.potential_b).sum(-1)
    assert_close(total, found.bound, atol=1e-10)


AWKWARD_TARGETS = {
    "all the same": torch.zeros_like,
    "on a line": lambda y: y[:, :1] * torch.tensor([1.0, 2.0]),
    "one coordinate fixed": lambda y: y * torch.tensor([1.0, 0.0]),
    "repeated": torch.round,
    "heavy-tailed": lambda y: y**3 / 3,
    "around the sources": lambda y: 6 * y,
}


@pytest.mark.parametrize("name", AWKWARD_TARGETS)
@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0.0), (1.0, 1e5)])
def test_awkward_targets(name, unit, offset):
    x, y, a, b = random_problem(3, 40, 250)
    x, y = unit * x + offset, unit * AWKWARD_TARGETS[name](y) + offset
    found = solve(x, y, a, b, method="multiscale")
    assert_agrees(found, solve(x, y, a, b, method="interior", tol=1e-6))


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(support, "_PAIRS_A_BAND", 300)
    problem, found = random_problem(0, 150, 160), []
    for threads in (1, 3):
        monkeypatch.setattr(support, "torch", SimpleNamespace(get_num_threads=lambda k=threads: k))
        found.append(solve(*problem, method="multiscale"))
    assert torch.equal(found[0].barycenters, found[1].barycenters)
    assert_agrees(found[0], solve(*problem, method="interior", tol=1e-6))


def test_sources_that_agree_on_a_gradient_keep_their_moments():
    """The optimum moves them all alike, with every target in one cluster."""
    y = random_problem(0, 5, 9)[1]
    solution = solve(torch.ones(4, 2).double(), y, method="multiscale")
    assert_close(solution.value, (y.mean(0) - 1).square().sum(), rtol=1e-4)


@pytest.mark.parametrize("cost", [costs.Quadratic(), costs.WeakQuadratic(0.5), costs.Norm()])
def test_pixels_of_next_to_no_weight_do_not_hold_it_up(cost):
    grid = torch.cartesian_prod(*[torch.arange(24.0).double()] * 2)
    a, b = ((-(grid - centre).square().sum(1) / 18).exp() for centre in (9, 14))
    found = solve(grid, grid, a, b, cost=cost, method="multiscale")
    assert found.converged and found.n_iter <= 40


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_a_norm_of_nearly_equal_clouds_does_not_stall(noise):
    x, y, _, _ = random_problem(0, 200, 200)
    found = solve(x, x + noise * y, cost=costs.Norm(), method="multiscale", tol=1e-3)
    shift = noise * y.mean(0).norm()  # which Jensen's inequality puts below the optimum
    assert found.converged and shift <= found.value <= noise * y.norm(dim=1).mean()


def test_large_clouds_never_visit_all_pairs(monkeypatch):
    monkeypatch.setattr(storage, "_STREAM_FROM_PAIRS", 2**20)
    for name in ("rows", "blocks"):
        monkeypatch.setattr(Factored, name, None)
        monkeypatch.setattr(Sparse, name, None)
    x, y, a, b = (t.float() for t in random_problem(0, 600, 2400))
    solution = solve(x.requires_grad_(), y, a, b, tol=1e-2)
    plan = solution.sparse_plan.detach()
    assert solution.converged and plan.is_coalesced() and plan.dtype == torch.float32
    assert len(plan.values()) <= 8 * (600 + 2400)
    assert_close(plan.sum(0).to_dense(), b, rtol=1e-5)
    assert_close(plan @ y, a[:, None] * solution.barycenters, atol=1e-8)
    # Moving all the sources together moves no barycenter.
    (gradient,) = torch.autograd.grad((a * solution.barycenters[:, 0].sin()).sum(), x)
    assert gradient.sum(0).norm() <= 1e-4 * gradient.abs().sum()


def test_a_dense_method_takes_over_where_the_sparse_one_runs_out_of_digits(monkeypatch):
    advance = Path.advance

    def until_near(self):
        return advance(self) if self.gap > 1e-8 else setattr(self, "_idle", 100)

    monkeypatch.setattr(Path, "advance", until_near)
    monkeypatch.setattr(Multiscale, "_forecast", lambda *_: Forecast(1, 0))
    problem = random_problem(0, 20, 30)
    with pytest.warns(torchwot.ConvergenceWarning, match="Try another method"):
        alone = solve(*problem, tol=1e-10, method="multiscale")
    solution = solve(*problem, tol=1e-10)
    assert solution.converged and solution.n_iter > alone.n_iter


@pytest.mark.parametrize(("generate", "options"), SMOOTH)
def test_gradients_match_finite_differences(generate, options):
    inputs = [t.requires_grad_() for t in generate(4, 6, 25, batch=(2,))]
    moves = [t.detach() * torch.randn_like(t) for t in inputs]
    names = ["value", "barycenters", "potential_a", "potential_b"]
    if generate is random_market:
        # Sizes are unique if each worker's skills sum to 1.
        inputs[1].data /= inputs[1].data.sum(-1, keepdim=True)
        moves[1] -= moves[1].mean(-1, keepdim=True)
        names.append("sizes")

    def losses(step, method, tol):
        moved = (t + step * move for t, move in zip(inputs, moves, strict=True))
        solution = solve(*moved, method=method, tol=tol, **options)
        outputs = (getattr(solution, name).flatten() for name in names)
        return torch.stack([t @ torch.arange(len(t)).to(t).cos() for t in outputs])

    expected = (losses(1e-6, "interior", 1e-9) - losses(-1e-6, "interior", 1e-9)) / 2e-6
    for loss, slope in zip(losses(0, "multiscale", 1e-4), expected, strict=True):
        gradients = torch.autograd.grad(loss, inputs, retain_graph=True)
        found = sum((g * move).sum() for g, move in zip(gradients, moves, strict=True))
        assert_close(found, slope, rtol=1e-5, atol=1e-5)


def steep_weights(seed, n, m):
    x, y, _, _ = random_problem(seed, n, m)
    return x, y, *((-3 * (t - t.mean(0)).square().sum(1)).softmax(0) for t in (x, y))


def far_apart(seed, n, m):
    x, y, a, b = random_problem(seed, n, m)
    return x, y + 1000, a, b


@pytest.mark.parametrize(
    ("generate", "options"),
    [*SMOOTH[:2], SMOOTH[3], (steep_weights, SMOOTH[1][1]), (far_apart, {})],
)
def test_each_point_has_the_gradient_of_the_dense_exact_solution(generate, options):
    problem = generate(1, 70, 200)

    def gradients(method):
        x, y, a, b = inputs = [t.clone().requires_grad_() for t in problem]
        solution = solve(*inputs, method=method, tol=1e-3, **options)
        slopes = torch.autograd.grad(solution.value, (x, y), create_graph=True)
        skills = solution.plan @ y / a[:, None]
        for output in (
            solution.barycenters,
            solution.potential_b,
            skills,
            torch.cat([t.flatten() for t in slopes]),
        ):
            loss = output.flatten() @ torch.arange(output.numel()).double().cos()
            found = torch.autograd.grad(loss, inputs, retain_graph=True)
            yield from (*found[:2], a * found[2], b * found[3])

    for found, exact in zip(gradients("multiscale"), gradients("interior"), strict=True):
        assert_close(found, exact, atol=1e-5 * float(exact.detach().abs().max()) + 1e-9)


def test_a_gradient_is_refused_without_the_exact_solution_and_the_advice_works(monkeypatch):
    monkeypatch.setattr(path, "finish", lambda _: None)
    x, y, a, b = random_problem(0, 20, 30)
    solution = solve(x.requires_grad_(), y, a, b, method="multiscale")
    for output in (solution.barycenters, solution.plan @ y):
        with pytest.raises(RuntimeError, match="exact solution was not found"):
            output.sin().sum().backward(retain_graph=True)
    solution.value.backward()
    with pytest.warns(torchwot.GradientWarning, match="smoothed problem"):
        solve(x, y, a, b, method="multiscale", tol=1e-3).barycenters.sin().sum().backward()


def test_a_loss_that_depends_on_the_choice_of_plan_is_warned_of():
    x, y, a, b = random_problem(0, 20, 30)
    solution = solve(x.requires_grad_(), y, a, b, method="multiscale")
    with pytest.warns(torchwot.GradientWarning, match="not unique"):
        (100 * solution.plan).sin().sum().backward()


def test_a_kink_is_announced():
    x = random_problem(0, 30, 30)[0]
    solution = solve(x.clone().requires_grad_(), x, method="multiscale", atol=1e-9)
    with pytest.warns(torchwot.GradientWarning, match="at a kink"):
        solution.barycenters.sin().sum().backward()


def test_a_dense_solution_has_a_sparse_plan_too():
    solution = solve(*random_problem(0, batch=(2, 3)))
    assert_close(solution.sparse_plan.to_dense(), solution.plan)


def test_a_sparse_solution_is_pickled_and_starts_another_solve():
    problem = random_problem(0, 20, 30)
    first = pickle.loads(pickle.dumps(solve(*problem, method="multiscale")))
    for method in ("auto", "multiscale"):
        assert_agrees(solve(*problem, init=first, method=method), first)


def test_a_rough_start_does_not_pass_for_a_stall(monkeypatch):
    monkeypatch.setattr(Multiscale, "_forecast", lambda *_: Forecast(1, 0))
    problem = random_problem(0, 20, 30)
    rough = solve(*problem, method="mirror", tol=1e-2)
    assert solve(*problem, init=rough).n_iter == solve(*problem).n_iter


@pytest.mark.filterwarnings("ignore::torchwot.ConvergenceWarning")
def test_an_early_stop_is_feasible_and_ignores_the_default_device():
    x, y, a, b = random_problem(0, 60, 400)
    with torch.device("meta"):
        solution = solve(x, y, a, b, method="multiscale", max_iter=5)
    assert solution.n_iter == 5 and solution.status == torchwot.Status.MAX_ITER
    assert_feasible(solution, a, b)
    assert_brackets(solution, solve(x, y, a, b, tol=1e-8).value, 0)


def test_it_shows_progress_and_lets_an_interrupt_through(monkeypatch, capsys):
    rounds, advance = [], Path.advance

    def interrupted(self):
        rounds.append(advance(self))
        if len(rounds) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "advance", interrupted)
    monkeypatch.setattr(report, "_SECONDS_BEFORE_A_BAR", 0)
    with pytest.raises(KeyboardInterrupt):
        solve(*random_problem(0, 60, 400), method="multiscale", progress=True)
    assert "2 steps" in capsys.readouterr().err and len(rounds) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reg": 0.1}, "reg=0"), ({"cost": costs.Linear("euclidean")}, "needs a barycentric cost")],
)
def test_what_it_cannot_solve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(*random_problem(0), method="multiscale", **options)
