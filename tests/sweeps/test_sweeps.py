"""Grids, and the results of their points."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchwot
from experiments.benchmarks import sweep as benchmark
from experiments.sweeps import substitution
from torchwot import ConvergenceWarning, costs, economics, sweeps
from torchwot._cli import main
from torchwot.sweeps import _solving
from torchwot.sweeps._batches import make_batches
from torchwot.sweeps._grid import read_grid


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def calls(monkeypatch):
    """The batch size of each call of the solver."""
    sizes = []

    def solve(x, *rest, **options):
        sizes.append(len(x))
        return torchwot.solve(x, *rest, **options)

    monkeypatch.setattr(_solving, "solve", solve)
    return sizes


def run(**grid):
    return sweeps.run(grid, "out", progress=False)


def test_sweeps_is_an_attribute_of_the_package(monkeypatch):
    monkeypatch.delattr(torchwot, "sweeps")
    assert torchwot.sweeps is sweeps
    assert not hasattr(torchwot, "sweep")


def test_known_markets(device):
    grid = {"scenario": ["A", "B"], "n": 10, "unnormalized": [False, True], "tol": 1e-8}
    table = sweeps.run(grid, "out", device=device, progress=False).table
    expected = [1.7406352, 1.7528135, 1.7688734, 1.7691399]
    np.testing.assert_allclose(table["value"], expected, rtol=0, atol=1e-7)
    written = pd.read_csv("out/results.csv")
    assert list(written.columns) == list(table.columns)
    np.testing.assert_allclose(written["value"], table["value"], rtol=1e-15)


def test_points_of_one_shape_are_one_batch_and_match_lone_solves(calls):
    axes = {"n": [4, 5], "reg": [0, 0.1], "sigma": [0.5, -1], "zeta": [0.9, 0.4], "seed": [0, 1]}
    sweep = run(**axes, m=3, productivity_spread=0.5, tol=1e-9)
    assert calls == [8] * 4
    for point in sweep.table.iloc[::3].itertuples():
        market = economics.market("A", point.n, 3, productivity_spread=0.5, seed=point.seed)
        cost = costs.CES(point.zeta, point.sigma)
        alone = torchwot.solve(*market, cost=cost, reg=point.reg, tol=1e-9)
        stored = sweeps.load("out").solution(point.Index)
        assert stored.value == point.value == pytest.approx(alone.value.item(), rel=1e-9)
        assert torch.equal(stored.x, market.x)
        assert stored.status == torchwot.Status.CONVERGED
        torch.testing.assert_close(stored.plan @ stored.y, stored.a[:, None] * stored.barycenters)


def test_batches_of_large_problems_are_small():
    def sizes(n):
        grid = read_grid({"n": n, "sigma": np.linspace(-1, 0.9, 300)})
        return [len(batch) for batch in make_batches(grid.points)]

    assert sizes(10) == [256, 44]
    assert sizes(200) == [10] * 30
    assert sizes(5000) == [1] * 300


def test_measures():
    # Output is linear in one skill, so the best firm hires everyone and pays twice the skill.
    Path("x.csv").write_text("productivity,skill\n1,1\n2,1\n")
    Path("y.csv").write_text("skill\n1\n3\n")
    grid = {"x": "x.csv", "y": "y.csv", "cost": "ces", "zeta": 1, "tol": 1e-9}
    fixed, free = run(**grid, unnormalized=[False, True]).table.itertuples()
    found = free.wage_mean, free.wage_sd, free.profit_mean, free.size_sd, free.sorting
    assert found == pytest.approx((4, 2, 0, 1, 0), abs=1e-6)
    assert (fixed.size_sd, fixed.sorting) == pytest.approx((0, 1), abs=1e-6)


def test_a_bad_point_is_recorded_and_the_rest_go_on():
    with pytest.warns(ConvergenceWarning, match="4 of 6 points failed"):
        sweep = run(n=[4, 0], sigma=[0.2, 2, 0.5])
    table = pd.read_csv("out/results.csv")
    assert list(table["status"]) == ["converged", "failed", "converged"] + ["failed"] * 3
    assert table["error"][1] == "sigma must be <= 1, for CES to be concave, got 2"
    assert list(table["value"].notna()) == list(table["converged"])
    with pytest.raises(ValueError, match="row 1 has no solution: sigma must be"):
        sweep.solution(1)


def test_a_failed_point_is_tried_again(monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError("none left")

    with monkeypatch.context() as patch:
        patch.setattr(_solving, "solve", exhausted)
        with pytest.warns(ConvergenceWarning, match="MemoryError: none left"):
            run(n=4)
    table = run(n=4).table
    assert table["converged"].all()
    assert table["error"].isna().all()


def test_widening_solves_only_the_new_points(calls):
    first = run(n=4, sigma=[0, 0.3]).table
    wider = run(n=4, m=4, zeta=0.5, sigma={"start": -0.1, "stop": 0.3, "step": 0.1}).table
    narrower = run(n=np.int64(4), sigma=np.array([0.3])).table
    assert calls == [2, 3]
    assert list(wider["sigma"]) == [-0.1, 0, 0.1, 0.2, 0.3]
    assert first["value"][1] == wider["value"][4] == narrower["value"][0]
    assert len(pd.read_csv("out/results.csv")) == 1
    run(n=4, sigma=0.3, tol=1e-6)
    assert calls == [2, 3, 1]


def test_tables_count_by_their_numbers(calls):
    Path("study").mkdir()
    Path("study/grid.toml").write_text('x = "x.csv"\ny = "y.csv"\nx_weight = "w"', "utf-16")
    Path("study/y.csv").write_text("t\n1\n")
    values = []
    for firms in ("t,w\n0,9\n3,1", "name;t;w\np;0,0;9\nq;3;1", "t,w\n0,1\n3,1", "t,w\n0,1\n5,1"):
        Path("study/x.csv").write_text(firms)
        values += list(sweeps.run("study/grid.toml", "out", progress=False).table["value"])
    assert values == pytest.approx([1.3, 1.3, 2.5, 8.5])
    assert calls == [1, 1, 1]


def test_each_points_wages_and_sizes_are_exported_with_the_tables_own_names(capsys):
    Path("f.csv").write_text("firm,A,x\nŠkoda,1,1\nFiat,2,1\n", "utf-8")
    Path("old.csv").write_text("who,x\nann,1\nbob,NA\ncy,3\n")
    Path("new.csv").write_text("x,town\n2,Ulm\n")
    Path("grid.toml").write_text(
        'x = "f.csv"\ny = ["old.csv", "new.csv"]\ncost = "ces"\nproductivity = "A"\n'
        "drop_missing = true\nzeta = [0.5, 2]\nunnormalized = true\ntol = 1e-12"
    )
    assert main(["sweep", "grid.toml", "--out", "out", "--no-progress", "--tables"]) == 1
    firms, workers = (pd.read_csv(f"out/tables/{side}_solved.csv") for side in "xy")
    assert list(firms.columns[:5]) == ["y", "zeta", "converged", "key", "firm"]
    assert list(firms["firm"]) == ["Škoda", "Fiat"] * 2
    np.testing.assert_allclose(firms["aggregate_x"], [0.8, 3.2] * 2, rtol=1e-5)  # as A²
    assert list(workers["who"].fillna(workers["town"])) == ["ann", "cy", "Ulm"]
    np.testing.assert_allclose(workers["wage"], workers["x"] / 0.8**0.5, rtol=1e-5)
    assert set(workers["key"]) == set(sweeps.load("out").table.query("converged")["key"])


def test_a_finished_sweep_exports_without_solving_and_a_new_grid_removes_that(calls):
    grid = {"n": [3, 4], "unnormalized": True}
    sweep = run(**grid)
    sweeps.run(grid, "out", progress=False, tables=True)
    assert calls == [1, 1]
    sizes = pd.read_csv("out/tables/x_solved.csv").query("n == 4")["size"]
    np.testing.assert_allclose(sizes, sweep.solution(1).sizes)
    run(n=3)
    assert not list(Path("out/tables").iterdir())


def test_a_doubt_about_a_table_is_a_warning_even_without_progress():
    Path("x.csv").write_text("year,t\n2020,1\n")
    Path("y.csv").write_text("t\n1\n")
    with pytest.warns(UserWarning, match="'year' was taken for the productivity"):
        run(x="x.csv", y="y.csv", cost="ces")


def test_ces_parameters_do_not_multiply_other_costs():
    Path("t.csv").write_text("p,q\n1,2\n2,1\n")
    sweep = run(x=Path("t.csv"), y="t.csv", cost=["quadratic", "CES"], sigma=[0.2, 0.5], plan=False)
    assert list(sweep.table["cost"]) == ["quadratic", "ces", "ces"]
    assert sweep.solution(0).plan is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sigmas = [0.5]", "unknown key 'sigmas'; did you mean 'sigma'?"),
        ("wotuk = true", "did you mean 'unnormalized'?"),
        ("[grid]\nsigma = 0.5", "remove [grid]"),
        ('cost = "cse"', "did you mean 'ces'?"),
        ('sigma = "0.5"', "sigma must be a finite number, got '0.5'"),
        ("sigma = nan", "sigma must be a finite number"),
        ("n = true", "n must be a whole number"),
        ("sigma = []", "sigma has no values"),
        ("sigma = {start = 1, stop = 0}", "from start to stop"),
        ("sigma = 0,5", "line 1"),
        ("seed = [0, 1]", "productivity_spread"),
        ('x = "t.csv"', "give both tables"),
        ('x = "t.csv"\ny = "t.csv"\nseed = 1', "seed is for the built-in markets"),
        ('x = "t.csv"\ny = "t.csv"\nsigma = 0.2', 'sigma needs cost = "ces"'),
        ('weight = "w"', "weight is for reading tables"),
        ("", "the grid is empty"),
    ],
)
def test_a_wrong_grid_gets_one_line(text, message, capsys):
    Path("grid.toml").write_text(text)
    assert main(["sweep", "grid.toml", "--out", "out"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchwot: error: grid.toml: ")
    assert message in line
    assert not Path("out").exists()


def test_a_grid_copied_from_a_web_page_is_read():
    Path("grid.toml").write_text("```toml\nn\u00a0=\u00a03\n```\n", "utf-8")
    assert list(sweeps.run("grid.toml", "out", progress=False).table["n"]) == [3]


def test_the_command_reports_progress_and_shortfalls(capsys):
    Path("grid.toml").write_text("n = 4\ntol = 1e-8\nmax_iter = 100")
    assert main(["sweep", "grid.toml", "--out", "out"]) == 0
    assert "1/1" in capsys.readouterr().err
    Path("grid.toml").write_text("n = 4\ntol = 1e-8\nmax_iter = [100, 1]")
    assert main(["sweep", "grid.toml", "--out", "out", "--no-progress"]) == 1
    printed = capsys.readouterr()
    assert "2 points: 1 already stored, 1 new; 1 converged" in printed.out
    assert "1 of 2 points did not converge" in printed.err


def test_the_shipped_sweep():
    substitution.main(["--out", "results"])
    table = sweeps.load("results/substitution").table
    assert table["converged"].sum() == 40
    output = table.pivot(index=["scenario", "sigma"], columns="unnormalized", values="value")
    assert (output[True] > output[False]).all()  # free sizes relax a constraint
    assert Path("results/substitution.png").exists()


def test_the_benchmark_runs(capsys):
    benchmark.main(["--quick"])
    assert "10 of 10" in capsys.readouterr().out
