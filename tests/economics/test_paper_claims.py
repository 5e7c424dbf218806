"""What the paper says of its figures, on the very solutions that experiments.figures draws."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from experiments.figures import output_alone, solve_four_models, solve_wotuk
from torchwot import WageLayer, costs, solve
from torchwot.economics import market, skill_profile

GENERALIST_FIRM = 4
SKILL_1_SPECIALISTS, GENERALISTS, SKILL_2_SPECIALISTS = slice(0, 3), slice(4, 6), slice(7, 10)


@pytest.fixture(scope="module")
def models():
    return solve_four_models(market("A", 10))


@pytest.fixture(scope="module")
def large():
    return {scenario: solve_wotuk(market(scenario, 200)) for scenario in "AB"}


def hires(solution):
    return solution.plan > 1e-4 * solution.marginal_a.unsqueeze(1)


def extreme_plans(solution, workers, unnormalized):
    """The optimal kernels in which the generalist firm hires the fewest and most of ``workers``.

    Output depends on a plan only through its barycenters, so any plan that keeps them is optimal.
    """
    y, identity, ones = market("A", 10).y.numpy(), np.eye(10), np.ones(10)
    kept = [np.kron(ones, identity), np.kron(identity, y.T)]
    kept = np.vstack(kept if unnormalized else [*kept, np.kron(identity, ones)])
    counted = np.zeros((10, 10))
    counted[GENERALIST_FIRM, workers] = 1
    totals = kept @ (10 * solution.plan.numpy().ravel())
    return [
        linprog(sign * counted.ravel(), A_eq=kept, b_eq=totals).x.reshape(10, 10)
        for sign in (1, -1)
    ]


def kinks(y, wages):
    """At each worker but the outer two, the rise in the price of skill 2 over that of skill 1."""
    pairs, pair_wages = torch.stack([y[:-1], y[1:]], 1), torch.stack([wages[:-1], wages[1:]], 1)
    prices = torch.linalg.solve(pairs, pair_wages)
    return (prices[:, 1] - prices[:, 0]).diff()


def longest_linear_range(y, wages):
    """The first and last worker of the longest run that is paid at the same skill prices."""
    is_flat = (kinks(y, wages).abs() < 1e-5).tolist()
    runs = itertools.groupby(range(len(is_flat)), key=is_flat.__getitem__)
    longest = max((list(run) for flat, run in runs if flat), key=len)
    return longest[0], longest[-1] + 2


def test_the_pairwise_production_is_ces_with_one_worker():
    x, y, _, _ = market("A", 4, 5, productivity_spread=0.3)
    pairs = solve(x[:, None, None], y[:, None], cost=costs.CES())
    torch.testing.assert_close(output_alone(x, y), pairs.value)


@pytest.mark.parametrize("model", ["OT", "EOT", "WOT", "WOTUK"])
def test_firms_that_need_more_of_skill_2_hire_more_of_it(models, model):
    profiles = skill_profile(models[model].barycenters)
    assert profiles.diff().min() > -1e-6
    assert profiles[-1] - profiles[0] > 1


def test_the_ot_plan_is_sparse_and_no_firm_mixes_the_two_kinds(models):
    hired = hires(models["OT"])
    assert hired.sum() == 18
    assert not (hired[:, :5].any(1) & hired[:, 5:].any(1)).any()


def test_the_entropic_plan_is_a_blurred_ot_plan(models):
    sharp, blurred = models["OT"], models["EOT"]
    assert hires(blurred).sum() > 4 * hires(sharp).sum()
    assert (blurred.plan.argmax(1) - sharp.plan.argmax(1)).abs().max() <= 1


def test_generalist_firms_in_wot_mix_generalists_and_specialists_of_both_kinds(models):
    for kernel in models["WOT"].plan[4:6] * 10:
        for workers in (SKILL_1_SPECIALISTS, GENERALISTS, SKILL_2_SPECIALISTS):
            assert kernel[workers].sum() > 0.05


def test_how_far_generalist_firms_mix_in_wot_is_not_unique(models):
    fewest, most = extreme_plans(models["WOT"], SKILL_2_SPECIALISTS, unnormalized=False)
    shares = [kernel[GENERALIST_FIRM, SKILL_2_SPECIALISTS].sum() for kernel in (fewest, most)]
    assert shares == pytest.approx([0, 0.17], abs=0.005)


@pytest.mark.parametrize("model", ["WOT", "WOTUK"])
def test_in_every_optimal_weak_plan_generalist_firms_hire_across_the_middle(models, model):
    fewest, _ = extreme_plans(models[model], slice(5, 10), unnormalized=model == "WOTUK")
    assert fewest[GENERALIST_FIRM, 5:].sum() > 0.04


def test_the_wotuk_plan_is_sparse_only_for_specialist_firms(models, large):
    assert hires(models["WOTUK"]).sum(1).tolist() == [1, 2, 1, 2, 6, 6, 2, 1, 2, 1]
    kinds = hires(large["A"]).sum(1)
    assert kinds[100] == 90
    assert kinds[:70].max() <= 3


def test_only_wotuk_has_a_cell_above_a_firms_weight(models):
    largest = {model: solution.plan.max() for model, solution in models.items()}
    assert largest.pop("WOTUK") > 0.13
    assert max(largest.values()) <= 0.1 + 1e-12


def test_specialist_firms_grow_and_generalist_firms_shrink_in_wotuk(models):
    sizes = models["WOTUK"].sizes
    assert (sizes[:5].diff() < 0).all() and (sizes[5:].diff() > 0).all()
    assert sizes[[0, 9]].min() > 1.3
    assert sizes[[4, 5]].max() < 0.75


def test_a_generalist_firms_size_is_not_unique(models):
    extremes = extreme_plans(models["WOTUK"], slice(None), unnormalized=True)
    sizes = [kernel[GENERALIST_FIRM].sum() for kernel in extremes]
    assert sizes == pytest.approx([0.713, 0.725], abs=1e-3)


def test_every_firm_specialises_more_in_scenario_a(large):
    a, b = ((skill_profile(large[s].barycenters) - math.pi / 4).abs() for s in "AB")
    assert (a > b).all()


def test_the_wage_in_scenario_a_is_linear_over_the_middle_45_percent(large):
    first, last = longest_linear_range(market("A").y, large["A"].potential_b)
    assert (last - first + 1) / 200 == pytest.approx(0.45, abs=0.01)
    assert first + last == 199


def test_the_wage_in_scenario_b_is_linear_only_within_one_firms_hires(large):
    y, wages = market("B").y, large["B"].potential_b
    first, last = longest_linear_range(y, wages)
    assert last - first + 1 == 10
    assert hires(large["B"])[:, first : last + 1].all(1).any()
    assert kinks(y, wages)[50:-50].min() > 1e-3


def test_with_many_firms_the_wage_is_strictly_convex_in_b_but_not_in_a():
    least = {}
    for scenario in "AB":
        problem = market(scenario, 1000, 40)
        least[scenario] = kinks(problem.y, solve_wotuk(problem).potential_b).min()
    assert least["A"].abs() < 1e-5
    assert least["B"] > 1e-3


@pytest.mark.parametrize("scenario", "AB")
def test_no_team_undercuts_a_workers_wage(large, scenario):
    y, wages = market(scenario).y, large[scenario].potential_b
    psi = WageLayer(conical=True, backend="hull")(y, y, wages)
    torch.testing.assert_close(psi, wages, rtol=0, atol=1e-7)
