"""`estimate`, on markets that CVXPY solved or that have a closed form."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchwot
from experiments.real_workers import load_workers
from tests.helpers import arrays, assert_close
from torchwot import economics

# Each firm uses one skill, so it hires in proportion to A^(1 / (1 − ζ)), whatever σ is.
SPECIALISTS = np.column_stack([np.linspace(0.7, 1.6, 9), np.ones(9)])


def by_cvxpy(x, y, a, b, zeta):
    """Wages and sizes at σ = ζ, where output is a sum of powers."""
    plan = cp.Variable((len(x), len(y)), nonneg=True)
    weights, supply = a[:, None] * x[:, :1] * x[:, 1:] / zeta, cp.sum(plan, axis=0) == b
    output = cp.sum(cp.multiply(weights, cp.power(plan @ y / a[:, None], zeta)))
    cp.Problem(cp.Maximize(output), [supply]).solve(cp.CLARABEL, tol_gap_rel=1e-10)
    return supply.dual_value, plan.value.sum(1) / a


@pytest.mark.parametrize("intensity", [1, 1.5])
def test_it_recovers_the_parameters_in_any_units_despite_gaps(intensity):
    x, y, a, b = arrays(economics.market("B", 5, 6, productivity_spread=0.2))
    x[0, 1:] *= intensity
    wages, sizes = by_cvxpy(x, y, a, b, 0.625)
    observed = {"wages": 900 * wages, "sizes": 40 * sizes}
    observed["wages"][2] = observed["sizes"][1] = np.nan
    fit = economics.estimate(x, y, a, b, **observed)
    assert list(fit.parameters.values()) == pytest.approx([0.625, 0.625], abs=1e-3)
    assert fit.wage_level == pytest.approx(900, rel=1e-3) and fit.converged
    assert_close(fit.fitted_wages, 900 * wages, rtol=1e-3)


def test_with_one_skill_the_fit_is_a_regression_of_log_size_on_log_productivity():
    logs = np.log(SPECIALISTS[:, 0])
    sizes = np.exp(logs / (1 - 0.6) + 0.1 * np.random.default_rng(0).normal(size=9))
    (slope, _), covariance = np.polyfit(logs, np.log(sizes), 1, cov=True)
    with pytest.warns(UserWarning, match="sigma .* not identified") as caught:
        both = economics.estimate(SPECIALISTS, [[1.0]], wages=[np.nan], sizes=sizes)
    assert (len(caught), both.identified) == (1, {"zeta": True, "sigma": False})
    fit = economics.estimate(SPECIALISTS, [[1.0]], wages=[5], sizes=sizes, fixed={"sigma": 0.3})
    assert fit.parameters == pytest.approx({"zeta": 1 - 1 / slope, "sigma": 0.3}, abs=1e-4)
    error = covariance[0, 0] ** 0.5 / slope**2
    assert fit.standard_errors == pytest.approx({"zeta": error, "sigma": 0}, rel=1e-3)
    assert np.ptp(fit.intervals["zeta"]) == pytest.approx(2 * 2.364624 * error, rel=1e-3)


def test_head_counts_reveal_the_returns_to_scale_across_markets():
    people = np.array([[10.0], [40], [90], [200]])
    wages = 7 * people ** (0.3 - 1)
    fit = economics.estimate(
        [[1.0, 1]], [[1.0]], b=people, wages=wages, fixed={"sigma": 0.5}, normalize=False
    )
    assert fit.parameters["zeta"] == pytest.approx(0.3, abs=1e-6)


def test_an_estimate_on_a_bound_is_warned_of(capsys):
    sizes, options = SPECIALISTS[:, 0] ** 0.8, {"fixed": {"sigma": 0.5}, "progress": True}
    with pytest.warns(UserWarning, match="zeta .* is on the bound 0.02"):
        fit = economics.estimate(SPECIALISTS, [[1.0]], wages=[1], sizes=sizes, **options)
    assert fit.on_bound == {"zeta": True, "sigma": False}
    assert "estimating" in capsys.readouterr().err


def test_zeta_is_not_identified_by_the_wages_of_wage2():
    skills, wages = load_workers()
    with pytest.warns(UserWarning) as caught:
        economics.estimate(economics.market(n=10).x, skills, wages=wages, fixed={"sigma": 0.5})
    assert str(caught[0].message).startswith("zeta (ζ) is not identified")


def test_sizes_that_the_model_leaves_open_and_an_unfinished_search_are_warned_of():
    market = economics.market("A", 12, 12)
    true = torchwot.solve(*market, cost=torchwot.costs.CES(), unnormalized=True, tol=1e-11)
    observed = {"wages": true.potential_b, "sizes": true.sizes}
    with pytest.warns(UserWarning, match="sizes are not unique"):
        economics.estimate(*market, **observed)
    with pytest.warns(UserWarning) as caught:
        economics.estimate(*market, **observed, start={"sigma": -3}, max_iter=1, reg=0.01)
    assert caught.pop(torchwot.ConvergenceWarning)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wages": [1, 2]}, r"wages must have shape \(4,\)"),
        ({"wages": [1, 2, 0, 3]}, "positive, or NaN"),
        ({"wages": [1, 2, 3, np.nan]}, "too few"),
        ({"sizes": [1, -2, 3, 4]}, "sizes must be positive"),
        ({"fixed": {"rho": 1}}, "must map 'zeta' or 'sigma'"),
        ({"fixed": {"zeta": 0.5, "sigma": 0.5}}, "nothing to estimate"),
        ({"start": {"zeta": 2}}, "zeta must be in"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        economics.estimate(*economics.market("A", 4), **{"wages": torch.ones(4)} | options)
