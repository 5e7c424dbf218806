"""What ``torchwot solve`` says and writes can be read, and is right."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from tests.cli.test_cli import solve, summary
from tests.io.test_formats import workbook
from torchwot._cli import accuracy, main, outputs

FIRMS = "firm,productivity,math,verbal\nAcme,1.0,0.9,0.1\nBolt,1.5,0.5,0.5\nCorp,1.0,0.2,0.8\n"
WORKERS = "worker,math,verbal,count\nquant,1.0,0.1,120\nclerk,0.6,0.6,300\npoet,0.1,1.0,80\n"
MARKET = ("--cost", "ces", "--y-weight", "count", "--unnormalized")


def said(capsys):
    printed = capsys.readouterr()
    return " ".join(printed.out.split()), printed.err


def crowd(size):
    skills = np.random.default_rng(0).lognormal(0, 0.4, (size, 2))
    return pd.DataFrame(skills, columns=["math", "verbal"]).assign(count=1).to_csv(index=False)


def test_two_sheets_of_one_workbook_give_the_answer_of_two_files(capsys):
    assert solve(FIRMS, WORKERS, *MARKET) == 0
    expected = Path("out/y_solved.csv").read_bytes()
    sheets = {name: pd.read_csv(f"{side}.csv") for name, side in (("firms", "x"), ("staff", "y"))}
    Path("m.xlsx").write_bytes(
        workbook(**{name: [list(f), *f.to_numpy().tolist()] for name, f in sheets.items()})
    )
    command = ["solve", "m.xlsx", "m.xlsx", "--out", "out", *MARKET]
    assert main(command) == 2
    assert "--x-sheet and --y-sheet" in said(capsys)[1]
    assert main([*command, "--x-sheet", "firms", "--y-sheet", "staff"]) == 0
    assert Path("out/y_solved.csv").read_bytes() == expected


@pytest.mark.parametrize("cell", [".", "NA", "#DIV/0!", "", ".a"])
def test_a_missing_skill_stops_the_run_unless_its_row_is_dropped(cell, capsys):
    workers = WORKERS.replace("clerk", f"new,{cell},0.3,9\nclerk")
    assert solve(FIRMS, workers, *MARKET) == 2
    assert "--drop-missing" in said(capsys)[1]
    assert solve(FIRMS, workers, *MARKET, "--drop-missing") == 0
    assert "dropped 1 of 4 rows for a missing number: row 3" in said(capsys)[0]
    assert summary()["y"]["rows_dropped"] == 1
    assert list(pd.read_csv("out/y_solved.csv")["worker"]) == ["quant", "clerk", "poet"]


def test_a_guessed_productivity_is_warned_of(capsys):
    firms = FIRMS.replace("productivity", "year")
    assert solve(firms, WORKERS, *MARKET) == 0
    (line,) = said(capsys)[1].splitlines()
    assert "warning" in line and "'year'" in line and "--productivity" in line
    for option, used in (("--productivity", "year"), ("--x-labels", None)):
        assert solve(firms, WORKERS, *MARKET, option, "Year") == 0
        assert (said(capsys)[1], summary()["x"]["productivity"]) == ("", used)


def test_intensities_that_are_not_shares_are_noted(capsys):
    assert solve("math,verbal\n90,10\n", WORKERS, *MARKET, "--sigma", "0.01") == 0
    assert "do not sum to 1 (row 2 sums to 100)" in said(capsys)[0]
    assert solve("math,verbal\n90%,10%\n", WORKERS, *MARKET, "--sigma", "0.01") == 0
    assert "sum to 1" not in said(capsys)[0]
    assert summary()["value"] == pytest.approx(2 * (0.9 * 0.616**0.01 + 0.1 * 0.544**0.01) ** 50)


def test_the_summary_explains_itself(capsys):
    solve(FIRMS, WORKERS, "--cost", "ces", "--sigma", "-1")
    text = said(capsys)[0]
    assert "σ = -1 is the CES exponent" in text and "1 / (1 − σ) is 0.5" in text
    assert "any constant could move between wages and profits" in text and "mean 0" in text
    assert summary()["settings"]["elasticity"] == 0.5
    solve(FIRMS, WORKERS, "--cost", "ces", "--sigma", "1")
    assert "is infinite" in said(capsys)[0]
    for options in ([], ["--y-weight", "count"]):
        solve(FIRMS, WORKERS, *options)
        assert "'productivity', so you probably want --cost ces" in "".join(said(capsys))


def test_wages_and_sizes_are_right_to_the_digits_written():
    # With one skill per firm and ζ = 1/2, a firm of productivity A hires in proportion to A².
    firms = "productivity,math,verbal\n1,1,0\n2,1,0\n3,0,1\n"
    assert solve(firms, "math,verbal,count\n1,0,2\n0,1,1\n", *MARKET) == 0
    for name, column, exact in (("x", "size", [0.4, 1.6, 1]), ("y", "wage", [2.5**0.5, 3])):
        written = pd.read_csv(f"out/{name}_solved.csv", dtype=str)[column]
        decimals = max(len(cell.partition(".")[2]) for cell in written)
        assert np.abs(written.astype(float) - exact).max() <= min(10.0**-decimals, 1e-6)
        assert summary()["estimated_errors"][column] < 1e-5


def test_constant_returns_leave_profits_of_exactly_zero():
    assert solve(FIRMS, WORKERS, *MARKET, "--zeta", "1") == 0
    assert pd.read_csv("out/x_solved.csv")["profit"].tolist() == [0, 0, 0]


def test_many_workers_get_the_wages_of_cvxpy():
    assert solve(FIRMS, crowd(60), *MARKET) == 0
    x, y = pd.read_csv("out/x_solved.csv"), pd.read_csv("out/y_solved.csv")
    kernel = cp.Variable((3, 60), nonneg=True)
    roots = cp.sqrt(kernel @ y[["math", "verbal"]].to_numpy())
    weights = x[["math", "verbal"]].to_numpy() * x[["productivity"]].to_numpy()
    supply = cp.sum(kernel, axis=0) / 3 == 1 / 60
    output = cp.Maximize(2 * cp.sum(cp.multiply(weights, roots)) / 3)
    cp.Problem(output, [supply]).solve(tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    np.testing.assert_allclose(y["wage"], supply.dual_value, atol=2e-6)
    np.testing.assert_allclose(x["size"], kernel.value.sum(1), atol=2e-5)


def test_a_solve_that_is_not_refined_says_how_accurate_it_is(capsys, monkeypatch):
    solve(FIRMS, crowd(200), *MARKET)
    exact = pd.read_csv("out/x_solved.csv")["size"]
    monkeypatch.setattr(accuracy, "_MOST_PAIRS", 10)
    solve(FIRMS, crowd(200), *MARKET)
    stated = float(said(capsys)[0].split("accurate to about ")[1].split()[0])
    assert (pd.read_csv("out/x_solved.csv")["size"] - exact).abs().max() < stated * exact.max()
    assert summary()["estimated_errors"] is None


def test_an_optimum_of_zero_converges_without_a_warning(capsys):
    assert solve("t,u\n0,0\n0.1,0\n", "t,u\n-1,-1\n1,-1\n0.15,2\n") == 0
    assert summary()["value"] < 1e-10 and said(capsys)[1] == ""


@pytest.mark.parametrize(("options", "most"), [([], 2**20), (["--reg", "0.01"], 101)])
def test_matches_are_the_plan_less_what_is_stated(options, most, monkeypatch):
    monkeypatch.setattr(outputs, "SPREADSHEET_ROWS", most)
    monkeypatch.setattr(outputs, "_MATCHES_PER_POINT", 0)
    monkeypatch.setattr("torchwot._api.sampling._PAIRS_AT_ONCE", 1)
    assert solve(FIRMS, crowd(150), *MARKET, "--plan", *options) == 0
    plan, matches = pd.read_csv("out/plan.csv", index_col=0), pd.read_csv("out/matches.csv")
    assert list(matches.columns) == ["source", "target", "mass"]
    assert len(matches) == summary()["matches"]["rows"] <= min(most - 1, 155)
    largest = plan.stack().nlargest(len(matches)).sort_index()
    np.testing.assert_allclose(
        matches.set_index(["source", "target"])["mass"].sort_index(), largest
    )
    left_out = summary()["matches"]["mass_left_out"]
    assert matches["mass"].sum() + left_out == pytest.approx(1, abs=1e-12)


def test_a_plan_too_wide_for_a_spreadsheet_points_to_the_matches(capsys, monkeypatch):
    monkeypatch.setattr(outputs, "SPREADSHEET_COLUMNS", 3)
    assert solve(FIRMS, WORKERS, *MARKET, "--plan") == 0
    assert "4 columns, too many for a spreadsheet; matches.csv" in said(capsys)[1]


def test_progress_shows_on_a_terminal_alone(capsys, monkeypatch):
    monkeypatch.setattr("torchwot._api.report._SECONDS_BEFORE_A_BAR", 0)
    for is_terminal, options, shown in ((0, [], 0), (1, [], 1), (1, ["--no-progress"], 0)):
        monkeypatch.setattr("sys.stderr.isatty", lambda answer=is_terminal: answer)
        solve(FIRMS, WORKERS, *MARKET, *options)
        assert ("relative gap" in said(capsys)[1]) == shown


def test_results_held_open_stop_the_run_before_anything_is_lost(capsys, monkeypatch):
    def as_on_windows(path, mode="r", *rest, opened=Path.open, **options):
        if path.name == "y_solved.csv" and mode != "rb":
            raise PermissionError(13, "Permission denied")
        return opened(path, mode, *rest, **options)

    solve(FIRMS, WORKERS, "--cost", "ces")
    before = summary()
    monkeypatch.setattr(Path, "open", as_on_windows)
    assert solve(FIRMS, WORKERS, *MARKET) == 2
    assert "has it open, close it" in said(capsys)[1]
    assert summary() == before
