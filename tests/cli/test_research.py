"""Head counts, answers that are not unique, ``compare`` and ``estimate``."""

import json
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from tests.cli.test_answers import MARKET, said
from tests.cli.test_cli import solve, summary
from torchwot._cli import accuracy, main
from torchwot.economics import _optimal_plans

X = np.array(
    [
        [1.2, 0.8, 0.2],
        [1, 0.65, 0.35],
        [1.3, 0.55, 0.45],
        [1, 0.45, 0.55],
        [0.8, 0.3, 0.7],
        [0.9, 0.15, 0.85],
    ]
)
FIRMS = "firm,productivity,math,verbal\n" + "".join(
    f"f{k},{p},{m},{v}\n" for k, (p, m, v) in enumerate(X)
)
TOWN = np.array([[1.6, 0.4, 60], [1, 0.3, 120], [0.6, 0.7, 300], [0.7, 1.1, 140], [0.4, 1.7, 50]])
ALIKE = np.array([[0.5, 0.5, 100], [2, 2, 100], [1.5, 0.2, 20], [0.2, 1.5, 20]])
COUNTS = (*MARKET, "--head-counts")


def workers(rows):
    frame = pd.DataFrame(rows, columns=["math", "verbal", "count"])
    return frame.assign(job=[f"w{k}" for k in range(len(rows))])


def by_cvxpy(rows):
    """Output, wages and the plan, with one firm of each kind."""
    plan = cp.Variable((6, len(rows)), nonneg=True)
    output = 2 * cp.sum(cp.multiply(X[:, :1] * X[:, 1:], cp.sqrt(plan @ rows[:, :2])))
    supply = cp.sum(plan, axis=0) == rows[:, 2]
    problem = cp.Problem(cp.Maximize(output), [supply])
    return (
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11),
        supply.dual_value,
        plan.value,
    )


def solved(folder, frame, *options):
    assert solve(FIRMS, frame.to_csv(index=False), *options) == 0
    Path("out").rename(folder)


def test_head_counts_give_people_and_total_output(capsys):
    assert solve(FIRMS, workers(TOWN).to_csv(index=False), *COUNTS) == 0
    output, wages, _ = by_cvxpy(TOWN)
    assert summary()["value"] == pytest.approx(output, rel=1e-8)
    np.testing.assert_allclose(pd.read_csv("out/y_solved.csv")["wage"], wages, rtol=1e-4)
    assert pd.read_csv("out/matches.csv")["mass"].sum() == pytest.approx(670)
    people = wages.repeat(TOWN[:, 2].astype(int))
    gini = np.abs(people[:, None] - people).mean() / 2 / people.mean()
    assert summary()["inequality"]["gini"] == pytest.approx(gini, rel=1e-3)
    text = said(capsys)[0]
    assert "total output" in text and "out of 670" in text and "Only the shares" not in text


def test_an_elastic_supply_of_people_is_that_of_cvxpy(capsys):
    solved("fixed", workers(TOWN), *COUNTS, "--reg-b", "inf")
    solved("elastic", workers(TOWN), *COUNTS, "--reg-b", "0.3")
    plan = cp.Variable((6, 5), nonneg=True)
    output = 2 * cp.sum(cp.multiply(X[:, :1] * X[:, 1:], cp.sqrt(plan @ TOWN[:, :2])))
    effort = 0.3 * cp.sum(cp.kl_div(cp.sum(plan, axis=0), TOWN[:, 2]))
    best = cp.Problem(cp.Maximize(output - effort)).solve(cp.CLARABEL)
    table, employed = pd.read_csv("elastic/y_solved.csv"), plan.value.sum(0)
    np.testing.assert_allclose(table["employed"], employed, rtol=1e-3)
    np.testing.assert_allclose(table["wage"], 0.3 * np.log(employed / TOWN[:, 2]), rtol=1e-3)
    assert "employed" not in pd.read_csv("fixed/y_solved.csv")
    assert "exp(wage / 0.3)" in said(capsys)[0]
    assert main(["compare", "fixed", "elastic", "--out", "changes"]) == 0
    market = pd.read_csv("changes/market.csv", index_col="measure")["after"]
    assert market["output less the cost of supply"] == pytest.approx(best, rel=1e-6)
    assert market["people"] == pytest.approx(employed.sum(), rel=1e-4)


def test_without_head_counts_a_note_says_that_only_shares_matter(capsys):
    town = workers(TOWN).to_csv(index=False)
    solve(FIRMS, town, *MARKET, "--sigma", "-1e-1")
    assert "Only the shares of the weights matter" in said(capsys)[0]
    assert solve(FIRMS, town, *COUNTS[:-2], "--head-counts") == 2
    assert "6 firms and 670 people; add --unnormalized" in said(capsys)[1]


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_the_range_of_each_size_is_that_of_cvxpy(seed, capsys):
    rng = np.random.default_rng(seed)
    rows = (
        ALIKE
        if seed is None
        else np.column_stack([rng.lognormal(0, 0.6, (12, 2)), rng.integers(1, 9, 12)])
    )
    assert solve(FIRMS, workers(rows).to_csv(index=False), *COUNTS) == 0
    firms, plan = pd.read_csv("out/x_solved.csv"), cp.Variable((6, len(rows)), nonneg=True)
    totals = firms[["aggregate_math", "aggregate_verbal"]].to_numpy()
    np.testing.assert_allclose(totals, by_cvxpy(rows)[2] @ rows[:, :2], rtol=1e-3)
    errors = plan @ rows[:, :2] - totals
    rules = [cp.sum(plan, axis=0) == rows[:, 2], errors <= 1e-7, errors >= -1e-7]
    for end, goal in (("size_min", cp.Minimize), ("size_max", cp.Maximize)):
        ends = [cp.Problem(goal(cp.sum(plan[k])), rules).solve(cp.SCIPY) for k in range(6)]
        np.testing.assert_allclose(firms.get(end, firms["size"]), ends, rtol=2e-3)
    if seed is None:
        assert summary()["unique"] == {"matches": False, "sizes": False}
        assert re.search(r"For f2, any size from 38\.\d+ to 113\.\d+ is optimal", said(capsys)[0])


@pytest.mark.parametrize(
    ("options", "unique", "words"),
    [
        (MARKET, {"matches": False, "sizes": True}, "matches are not unique"),
        (MARKET[:-1], {"matches": False, "sizes": True}, "matches are not unique"),
        ((*MARKET, "--reg", "0.01"), {"matches": True, "sizes": True}, "converged"),
        ((*MARKET, "--method", "mirror"), {"matches": None, "sizes": None}, "may not be unique"),
    ],
)
def test_twins_can_swap_firms_and_leave_the_sizes_alone(options, unique, words, capsys):
    assert solve(FIRMS, workers(np.tile(TOWN, (2, 1))).to_csv(index=False), *options) == 0
    assert summary()["unique"] == unique and words in said(capsys)[0]


@pytest.mark.parametrize("option", ["--zeta", "--sigma"])
def test_firms_that_are_alike_can_swap_workers_if_output_is_linear(option):
    firms, people = "math,verbal\n0.5,0.5\n0.5,0.5\n", "math,verbal,count\n1,0,2\n0,4,2\n"
    assert solve(firms, people, *COUNTS, option, "1") == 0
    ends = pd.read_csv("out/x_solved.csv")[["size_min", "size_max"]].to_numpy().tolist()
    # Either can take all; or each needs 5 units of skill, from 1.25 people to 2 + 0.75.
    assert ends == [[0, 4] if option == "--zeta" else [1.25, 2.75]] * 2


def test_ranges_that_would_take_too_long_are_left_blank(monkeypatch, capsys):
    monkeypatch.setattr(_optimal_plans, "_MOST_PAIRS", 30)
    assert solve(FIRMS, workers(ALIKE.repeat(5, 0)).to_csv(index=False), *MARKET) == 0
    assert "Their ranges would take too long" in said(capsys)[0]
    assert pd.read_csv("out/x_solved.csv")["size_min"].isna().any()


def test_no_digit_is_kept_that_the_error_contradicts():
    assert accuracy.rounded(np.array([1.3639, 12.71]), 0.13).tolist() == [1, 13]
    found = [accuracy.significant(1234.5678, error, 8) for error in (0, 0.004, 30, 1e9)]
    assert found == ["1234.5678", "1234.57", "1200", "1000"]


def test_compare_matches_rows_by_label_and_gives_the_changes_of_cvxpy(capsys):
    later = np.vstack([TOWN, [1, 1, 30]])
    later[0, 2] += 300
    solved("before", workers(TOWN), *COUNTS)
    solved("after", workers(later)[::-1].assign(wage="a column of the user's"), *COUNTS)
    assert main(["compare", "before", "after", "--out", "changes"]) == 0
    assert "1 kind of worker is in one market alone" in said(capsys)[0]
    (old, old_wages, _), (new, new_wages, _) = by_cvxpy(TOWN), by_cvxpy(later)
    wages = pd.read_csv("changes/wages.csv", index_col="job")
    np.testing.assert_allclose(wages["after"], new_wages, rtol=1e-4)
    np.testing.assert_allclose(
        wages["percent"][:5], 100 * (new_wages[:5] / old_wages - 1), atol=0.01
    )
    market = pd.read_csv("changes/market.csv", index_col="measure")["change"]
    assert (market["output"], market["people"]) == pytest.approx((new - old, 330))
    assert pd.read_csv("changes/sizes.csv")["change"].sum() == pytest.approx(330, abs=0.2)
    assert Path("changes/changes.png").read_bytes().startswith(b"\x89PNG")


def test_twice_the_people_lower_wages_only_as_head_counts(capsys):
    for options, words in ((COUNTS, "-29.3%"), (MARKET, "not the effect of a change of supply")):
        folders = [f"{len(options)}-{factor}" for factor in (1, 2)]
        for folder, factor in zip(folders, (1, 2), strict=True):
            solved(folder, workers(TOWN * [1, 1, factor]).drop(columns="job"), *options)
        assert main(["compare", *folders]) == 0
        assert words in said(capsys)[0]


def test_compare_in_wot_gives_no_percentages_and_refuses_what_it_cannot_match(capsys):
    solved("a", workers(TOWN), *MARKET[:-1])
    solved("b", workers(TOWN), *MARKET[:-1], "--sigma", "-1")
    solved("c", workers(ALIKE).drop(columns="job"), *MARKET[:-1])
    assert main(["compare", "a", "b", "--out", "changes"]) == 0
    assert "sigma is 0.5 before, and -1.0 after" in said(capsys)[0]
    assert pd.read_csv("changes/wages.csv")["percent"].isna().all()
    for rest, message in (
        (["c"], "cannot match the rows"),
        (["changes"], "not a folder of results"),
        (["b", "--out", "b"], "holds the results to compare"),
    ):
        assert main(["compare", "a", *rest]) == 2
        assert message in said(capsys)[1]


def test_estimate_finds_the_parameters_behind_the_wages_and_sizes_of_cvxpy(capsys):
    _, wages, plan = by_cvxpy(TOWN)
    Path("x.csv").write_text(FIRMS)
    pd.read_csv("x.csv").assign(staff=plan.sum(1)).to_csv("x.csv", index=False)
    workers(TOWN).assign(wage=["*", *(3e4 * wages[1:])]).to_csv("y.csv", index=False)
    command = ["estimate", "x.csv", "y.csv", "--y-weight", "count", "--out", "out"]
    for options, message in ((["--wage", "pay"], "name it with --wage"), ([], '--missing "*"')):
        assert main([*command, *options]) == 2
        assert message in said(capsys)[1]
    assert main([*command, "--missing", "*", "--size", "staff"]) == 0
    facts = json.loads(Path("out/summary.json").read_text())
    assert facts["parameters"] == pytest.approx({"zeta": 0.5, "sigma": 0.5}, abs=1e-3)
    assert facts["observations"] == {"wages": 4, "sizes": 6}
    np.testing.assert_allclose(pd.read_csv("out/y_fitted.csv")["fitted_wage"], 3e4 * wages, 1e-3)
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
