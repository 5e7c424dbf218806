"""Head counts, columns of weights and inequality, in a market with a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from torchwot import sweeps

# One firm makes 2 √z from z units of skill, so a unit earns 1 / √z.
WORKERS = (
    "job,level,skill,now,later\nAll,total,*,4,9\nlow,job,1,2,7\nhigh,job,3,2,2\nnew,job,*,0,0\n"
)


@pytest.fixture
def grid(tmp_path):
    (tmp_path / "x.csv").write_text("productivity,skill\n1,1\n")
    (tmp_path / "y.csv").write_text(WORKERS)
    tables = {"x": tmp_path / "x.csv", "y": tmp_path / "y.csv", "cost": "ces", "tol": 1e-10}
    reading = {"where": "level=job", "missing": ["*", -99], "drop_missing": True}
    return tables | reading | {"unnormalized": True, "y_weight": ["now", "later"]}


def test_a_sweep_over_columns_of_head_counts(grid, tmp_path):
    sweep = sweeps.run(grid | {"normalize": False}, tmp_path / "out", progress=False, tables=True)
    table = sweep.table
    assert list(table["y_weight"]) == ["now", "later"]
    np.testing.assert_allclose(table["value"], 2 * np.sqrt([8, 13]))
    np.testing.assert_allclose(table["wage_mean"], np.sqrt([8, 13]) / [4, 9], rtol=1e-5)
    np.testing.assert_allclose(table["gini"], [1 / 4, 28 / 117], rtol=1e-5)
    np.testing.assert_allclose(table["p90_p10"], 3, rtol=1e-5)
    assert sweep.solution(1).b.tolist() == [7, 2]
    firms = pd.read_csv(tmp_path / "out/tables/x_solved.csv")
    np.testing.assert_allclose(firms["size"], [4, 9])


def test_defaults_and_names_of_columns_leave_the_keys_alone(grid, tmp_path, capsys):
    def keys(**changes):
        return list(sweeps.run(grid | changes, tmp_path / "out").table["key"])

    shares, counts = keys(y_weight="now", y_labels="later"), keys(normalize=False)
    assert capsys.readouterr().out.count("for head counts set normalize = false") == 1
    assert keys(normalize=True)[0] == shares[0] != counts[0]


def test_wages_without_a_level_have_no_inequality(tmp_path):
    table = sweeps.run({"n": 4, "unnormalized": [False, True]}, tmp_path, progress=False).table
    assert list(table["gini"].isna()) == [True, False]


def test_an_elastic_supply_meets_demand_and_infinity_is_the_fixed_one(grid, tmp_path):
    grid |= {"normalize": False, "y_weight": ["now"]}
    fixed = sweeps.run(grid, tmp_path / "out", progress=False).table["key"][0]
    sweep = sweeps.run(grid | {"reg_b": [np.inf, 2]}, tmp_path / "out", progress=False, tables=True)
    assert (sweep.table["key"][0], list(sweep.table["reg_b"])) == (fixed, [np.inf, 2])
    skills = np.array([1, 3])
    price = brentq(lambda p: p**-2 - skills @ (2 * np.exp(p * skills / 2)), 0.01, 1)
    employed = 2 * np.exp(price * skills / 2)
    workers = pd.read_csv(tmp_path / "out/tables/y_solved.csv")
    np.testing.assert_allclose(workers["employed"], [2, 2, *employed], rtol=1e-4)
    np.testing.assert_allclose(sweep.solution(1).marginal_b, employed, rtol=1e-4)
    mean = np.average(price * skills, weights=employed)
    assert sweep.table["wage_mean"][1] == pytest.approx(mean, rel=1e-4)
