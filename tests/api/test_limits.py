"""At the edges of what can be solved: the answer, or a message with the real cause."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.autograd import forward_ad

from tests.helpers import assert_close, random_problem, squared_error
from torchwot import ConvergenceWarning, Status, WOTLoss, costs, solve
from torchwot._runtime import transforms
from torchwot.solvers import InteriorPoint, MirrorAscent, SemismoothNewton
from torchwot.solvers._timing import Forecast

SQUARES = [
    costs.Quadratic(),
    costs.WeakQuadratic(0.5),
    costs.Linear("sqeuclidean"),
    costs.Barycentric(squared_error),
]


def test_data_frames_are_matched_by_name():
    x, y, a, b = (t.numpy() for t in random_problem(0, q=3))
    expected, names = solve(x, y, a, b), ["height", "weight", "age"]
    firms = pd.DataFrame(x, columns=names, index=list("vwxyz"))
    workers = pd.DataFrame(y, columns=names)[["age", "height", "weight"]]
    weights = pd.Series(a, index=firms.index).iloc[::-1]
    solution = solve(firms, workers, weights, pd.Series(b))
    assert_close(solution.barycenters, expected.barycenters)
    assert_close(WOTLoss(tol=1e-4)(firms, workers, weights, b), expected.value)
    assert_close(solution.transform(firms[names[::-1]]), expected.transform(x))


def test_a_firm_s_skills_are_matched_by_name_and_other_names_by_position():
    firms = pd.DataFrame({"productivity": [1, 2.0], "math": [0.9, 0.6], "verbal": [0.1, 0.4]})
    workers = pd.DataFrame({"verbal": [1, 2.0, 1], "math": [3.0, 5, 4]})
    expected = solve(firms.to_numpy(), workers.to_numpy()[:, ::-1], cost=costs.CES()).value
    assert_close(solve(firms, workers, cost=costs.CES()).value, expected)
    renamed = workers[["math", "verbal"]].set_axis(["b", "a"], axis=1)
    assert_close(solve(firms, renamed, cost=costs.CES()).value, expected)


@pytest.mark.parametrize("cost", SQUARES, ids=str)
def test_extreme_scales_give_the_answer_or_name_the_range(cost):
    x, y, _, _ = random_problem(0, 50, 50)
    expected = solve(x, y, cost=cost, tol=1e-8).value
    for factor in (1e-18, 1e18):
        solution = solve(factor * x.float(), factor * y.float(), cost=cost)
        assert_close(solution.value.double() / factor**2, expected, rtol=2e-4)
    for factor in (1e-25, 1e20):
        with pytest.raises(ValueError, match=r"range of float32.*pass float64"):
            solve(factor * x.float(), factor * y.float(), cost=cost)
        assert_close(solve(factor * x, factor * y, cost=cost).value / factor**2, expected, 0, 2e-4)
    for factor in (1e-170, 1e160):
        with pytest.raises(ValueError, match="range of float64"):
            solve(factor * x, factor * y, cost=cost)


@pytest.mark.parametrize("seed", range(3))
def test_with_reg_a_float32_value_is_that_of_its_plan(seed):
    torch.manual_seed(seed)
    x, y = torch.randn(2, 200, 2)
    solution = solve(x, y, reg=0.01)
    kernel = 200 * solution.plan.double()
    objective = squared_error(x.double(), kernel @ y.double()).mean()
    objective += 0.01 * torch.xlogy(kernel, 200 * kernel).sum() / 200
    assert_close(solution.value, objective, atol=4 * torch.finfo(torch.float32).eps)


@pytest.mark.parametrize(("p", "name"), [(1, "1"), (2, "2"), (math.inf, "math.inf")])
def test_a_distance_as_a_user_s_cost_is_told_of_norm_before_any_step(p, name, monkeypatch):
    monkeypatch.setattr("torchwot._api.run.solve_with", None)
    cost = costs.Barycentric(lambda x, z: 3 * torch.linalg.vector_norm(x - z, p, -1))
    with pytest.warns(UserWarning, match=rf"use costs.Norm\({name}\)"), pytest.raises(TypeError):
        solve(*random_problem(0, 30, 30), cost=cost)


@pytest.mark.filterwarnings("error")
def test_a_smoothed_distance_is_not():
    cost = costs.Barycentric(lambda x, z: (squared_error(x, z) + 1e-2).sqrt())
    assert solve(*random_problem(0, 30, 30), cost=cost).converged


@pytest.mark.parametrize("seed", range(10))
def test_auto_solves_anisotropic_clouds_to_ten_digits(seed):
    rng = np.random.default_rng(seed)
    (n, m), q = rng.integers(10, 80, 2), (2, 3, 8, 20, 64)[seed % 5]
    widths = 10 ** rng.uniform(-3, 1, q)
    x, y = rng.normal(size=(n, q)) * widths, rng.normal(size=(m, q)) * widths
    assert solve(x, y, tol=1e-10).converged


def test_a_sparse_method_names_itself_when_it_refuses_a_cost():
    with pytest.raises(ValueError, match=r"Multiscale needs a barycentric cost.*'auto'"):
        solve(*random_problem(0), cost=costs.Linear("euclidean"), method="multiscale")


def test_float64_is_advised_only_where_it_helps():
    x, y, _, _ = random_problem(0, 20, 30)
    with pytest.warns(ConvergenceWarning, match="pass float64"):
        solve(x.float(), y.float(), tol=1e-9)
    assert solve(x, y, tol=1e-9).converged
    with pytest.warns(ConvergenceWarning, match="stalled") as caught:
        solve(x.float(), y.float(), method=MirrorAscent(step=1e-9))
    assert "float64" not in str(caught[0].message)


def test_a_method_that_makes_no_progress_stops():
    with pytest.warns(ConvergenceWarning, match="Try another method"):
        solution = solve(*random_problem(0, 50, 50), method=MirrorAscent(step=1e-12))
    assert solution.status == Status.STALLED and solution.n_iter < 2000


def test_a_fallback_that_would_take_hours_is_skipped(monkeypatch, tensor_operations):
    monkeypatch.setattr(InteriorPoint, "_forecast", lambda *_: Forecast(1, 1))
    monkeypatch.setattr(InteriorPoint, "_step", lambda self, problem, state: state)
    monkeypatch.setattr(SemismoothNewton, "_forecast", lambda *_: Forecast(1, 1e10))
    monkeypatch.setattr(SemismoothNewton, "_init", None)
    with pytest.warns(ConvergenceWarning):
        solution = solve(*random_problem(0, 50, 50), tol=1e-10)
    assert solution.n_iter < 100  # and mirror ascent saw at once that it had too far to go


def test_a_solve_and_its_gradient_need_no_private_function_of_torch(monkeypatch):
    x, y, a, b = random_problem(0)

    def gradient():
        points = x.clone().requires_grad_()
        solution = solve(points, y, a, b, cost=costs.Barycentric(squared_error))
        return torch.autograd.grad(solution.value + solution.barycenters[0, 0], points)[0]

    expected = gradient()
    monkeypatch.setattr(transforms, "_functorch", None)
    monkeypatch.setattr(transforms, "forward_ad", forward_ad.dual_level)  # it has no level
    assert_close(gradient(), expected)
