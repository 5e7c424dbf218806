"""The printed algorithms against plain transcriptions, warm starts, and the choice of method."""

import pytest
import torch

from experiments.benchmarks import harness
from tests.helpers import (
    assert_brackets,
    assert_close,
    random_market,
    random_problem,
    squared_distances,
)
from torchwot import ConvergenceWarning, WOTLayer, costs, set_backend, solve
from torchwot.economics import market
from torchwot.solvers import (
    DualDescent,
    InteriorPoint,
    MirrorAscent,
    SemismoothNewton,
    _loop,
)
from torchwot.solvers._timing import Forecast


def output_gradient(plan, x, y, a):
    """∇f for CES with ζ = σ = ½."""
    return (x[:, :1] * x[:, 1:] / (plan @ y / a[:, None]).sqrt()) @ y.T


def rounded(plan, a, b, unnormalized):
    if unnormalized:
        return plan * b / plan.sum(0)
    plan = plan * (a / plan.sum(1)).clamp(max=1)[:, None]
    plan = plan * (b / plan.sum(0)).clamp(max=1)
    return plan + torch.outer(a - plan.sum(1), b - plan.sum(0)) / (1 - plan.sum())


@pytest.mark.parametrize("unnormalized", [False, True])
def test_algorithm_1_as_printed(unnormalized):
    x, y, a, b = random_market(0)
    plan = torch.outer(a, b)
    for _ in range(7):
        plan = plan * (0.8 * output_gradient(plan, x, y, a)).exp()
        for _ in range(0 if unnormalized else 200):
            plan = plan * b / plan.sum(0)
            plan = plan * (a / plan.sum(1))[:, None]
        plan = plan * b / plan.sum(0)
    method = MirrorAscent(step=0.8, accelerate=False)
    with pytest.warns(ConvergenceWarning):
        found = solve(
            x, y, a, b, cost=costs.CES(), unnormalized=unnormalized, method=method, max_iter=7
        )
    assert_close(found.plan, plan, atol=1e-9)


@pytest.mark.parametrize("unnormalized", [False, True])
def test_algorithm_2_as_printed(unnormalized):
    x, y, a, b = random_market(0)
    plan, wages = torch.outer(a, b), torch.ones_like(b)
    for _ in range(6):
        for _ in range(3):
            plan = plan * (0.3 * (output_gradient(plan, x, y, a) - wages)).exp()
            if not unnormalized:
                plan = plan * (a / plan.sum(1))[:, None]
        wages = wages * (-0.5 * (b - plan.sum(0))).exp()
    method = DualDescent(plan_step=0.3, wage_step=0.5, outer_steps=6, inner_steps=3)
    with pytest.warns(ConvergenceWarning):
        found = solve(x, y, a, b, cost=costs.CES(), unnormalized=unnormalized, method=method)
    assert found.n_iter == 6
    assert_close(found.plan, rounded(plan, a, b, unnormalized), atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        MirrorAscent(step=2.0, accelerate=False),
        MirrorAscent(step=2.0),
        MirrorAscent(accelerate=False),
        MirrorAscent(sweeps=1),
        DualDescent(plan_step=1.0, wage_step=1.0),
    ],
)
@pytest.mark.parametrize(("unnormalized", "optimum"), [(False, 1.7406352), (True, 1.7528135)])
def test_every_variant_solves_the_small_market(method, unnormalized, optimum):
    solution = solve(
        *market("A", 10), cost=costs.CES(), unnormalized=unnormalized, method=method, tol=1e-3
    )
    assert solution.converged
    assert_brackets(solution, optimum, 1e-7)


@pytest.mark.parametrize(
    "method", [MirrorAscent(1e4, accelerate=False, sweeps=5), DualDescent(1e3, 1e3)]
)
def test_a_step_that_is_far_too_long_still_gives_an_honest_gap(method):
    problem = random_problem(0, 10, 12, 16)
    with pytest.warns(ConvergenceWarning):
        solution = solve(*problem, method=method, max_iter=30)
    assert_brackets(solution, solve(*problem, tol=1e-9).value, 1e-7)


@pytest.mark.parametrize(
    ("generate", "options"),
    [
        (random_problem, {}),
        (random_problem, {"reg": 0.05}),
        (random_market, {"cost": costs.CES(), "unnormalized": True}),
        (random_problem, {"cost": costs.Linear(squared_distances)}),
    ],
)
@pytest.mark.parametrize(
    ("method", "tol", "move"),
    [("auto", 1e-4, 1e-3), ("interior", 1e-6, 1e-3), ("mirror", 1e-3, 3e-4), ("dual", 1e-3, 1e-4)],
)
def test_warm_starts_halve_the_steps_of_a_drifting_problem(method, tol, move, generate, options):
    x, y, a, b = generate(0, 30, 40)
    layer = WOTLayer(method=method, tol=tol, **options)
    solution, cold, warm = layer(x, y, a, b), 0, 0
    for _ in range(4):
        x, y = (t * (1 + move * torch.randn_like(t)) for t in (x, y))
        fresh, solution = layer(x, y, a, b), layer(x, y, a, b, init=solution)
        assert abs(solution.value - fresh.value) <= solution.gap + fresh.gap
        cold, warm = cold + fresh.n_iter, warm + solution.n_iter
    assert warm <= cold / 2


@pytest.mark.parametrize("earlier", ["mirror", "interior"])
def test_any_solution_of_the_same_shape_is_a_safe_start(method, earlier):
    x, y, a, b = random_problem(0, 8, 40, batch=(2,))
    optimum = solve(x, y, a, b, tol=1e-9).value
    other_x, other_y, _, _ = random_problem(1, 8, 40)
    for options in ({}, {"cost": costs.Linear(squared_distances), "unnormalized": True}):
        init = solve(10 * other_x, other_y + 5, method=earlier, tol=1e-2, **options)
        assert_close(
            solve(x, y, a, b, method=method, tol=1e-3, init=init).value, optimum, rtol=1e-3
        )
    with pytest.raises(ValueError, match=r"init must come from.*\(2, 8, 39\)"):
        solve(x, y[:, 1:], init=init)


def test_auto_hands_over_when_its_guess_was_wrong(monkeypatch):
    monkeypatch.setattr(MirrorAscent, "_forecast", lambda *_: Forecast(1, 1000))
    x, y, a, b = random_problem(0, 20, 40, batch=(2,))
    y[0] = 1.0
    solution = solve(x, y, a, b, tol=1e-8)
    assert solution.converged.all()
    assert solution.n_iter[0] < solution.n_iter[1] < 200


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_a_rough_start_on_heavy_tails_cannot_prevent_convergence(method):
    problem = harness.tensors(harness.ces_clouds("heavy-tailed", 30, 1000, 0), "cpu")
    options = {"cost": costs.CES(), "tol": 1e-3}
    with pytest.warns(ConvergenceWarning):
        rough = solve(*problem, method="mirror", max_iter=35, **options)
    for init in (None, rough):
        assert solve(*problem, method=method, init=init, **options).converged


def test_the_progress_bar_shows_the_gap(capsys):
    solve(*random_problem(0, batch=(2,)), progress=True)
    shown = capsys.readouterr().err
    assert "gap=" in shown
    assert "2/2 solved" in shown


def test_auto_hands_over_early_when_mirror_ascent_has_far_to_go(monkeypatch):
    monkeypatch.setattr(MirrorAscent, "_forecast", lambda *_: Forecast(1, 1000))
    monkeypatch.setattr(InteriorPoint, "_forecast", lambda *_: Forecast(50, 1000))
    problem = random_problem(0, 40, 50)
    handed_over, direct = solve(*problem, tol=1e-9), solve(*problem, tol=1e-9, method="interior")
    assert handed_over.converged
    assert 0 < handed_over.n_iter - direct.n_iter <= 20
    assert_close(handed_over.value, direct.value, atol=1e-9)


def test_auto_goes_back_to_mirror_ascent_if_the_plan_is_too_wide_for_newton(monkeypatch):
    def forecast(self, problem, digits, warm):
        return Forecast(1, 1e12 if warm else 1)

    monkeypatch.setattr(MirrorAscent, "_forecast", lambda *_: Forecast(1, 1))
    monkeypatch.setattr(InteriorPoint, "_forecast", lambda *_: Forecast(1, 1e12))
    monkeypatch.setattr(SemismoothNewton, "_forecast", forecast)
    for finisher in (InteriorPoint, SemismoothNewton):
        monkeypatch.setattr(finisher, "_step", None)
    solution = solve(*random_problem(0, 40, 50))
    assert solution.converged
    assert solution.n_iter > 20


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_one_certificate_serves_a_whole_batch(backend, monkeypatch):
    calls, certify = [], _loop.certify
    monkeypatch.setattr(_loop, "certify", lambda *args: calls.append(0) or certify(*args))
    set_backend(backend)
    solution = solve(*random_problem(0, 40, 50, batch=(6,)), method="mirror", tol=1e-4)
    assert solution.converged.all() and len(solution.n_iter.unique()) > 1
    assert len(calls) == 1
    assert (solution.gap > 0.3e-4 * solution.value).all()  # and no problem went far past its goal
