"""The command as a whole, and ``torchwot solve``."""

import configparser
import csv
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchwot
from torchwot._cli import main

ROOT = Path(__file__).parents[2]
FIRMS = "firm,productivity,math,verbal\nAcme,1,1,0\nBolt,1,0.5,0.5\nCorp,1,0,1\n"
WORKERS = "worker,verbal,math\nquant,0,1\npoet,1,0\n"


def solve(x, y, *options):
    Path("x.csv").write_bytes(x.encode())
    Path("y.csv").write_bytes(y.encode())
    return main(["solve", "x.csv", "y.csv", "--out", "out", *options])


def summary():
    return json.loads(Path("out/summary.json").read_text(), parse_constant=pytest.fail)


def rows(name):
    with Path("out", name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_no_arguments_print_help(capsys):
    assert main([]) == 0
    assert "{solve,sweep,estimate,compare,compile}" in capsys.readouterr().out


def test_it_runs_as_a_module_and_is_a_console_script():
    command = [sys.executable, "-m", "torchwot", "--version"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert printed == f"torchwot {torchwot.__version__}\n"
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    name, target = setup["options.entry_points"]["console_scripts"].split("=")
    assert (name.strip(), pkgutil.resolve_name(target.strip())) == ("torchwot", main)


@pytest.mark.parametrize("option", ["--version", "--help", "solve --help", "sweep --help"])
def test_help_does_not_wait_for_torch(option):
    command = [sys.executable, "-X", "importtime", "-m", "torchwot", *option.split()]
    ran = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy", "pandas"}


def test_every_public_name_is_found_on_first_use():
    script = "import torchwot as t; print([getattr(t, n).__name__ for n in dir(t) if n[0] != '_'])"
    ran = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert all(f"{name}'" in ran.stdout for name in [*torchwot.__all__, "nn"]), ran.stderr


def test_it_needs_no_options_and_says_what_it_used(capsys):
    assert solve("name,t\np,-10\nq,10\n", "t\n-1\n1\n", "--cost", "quadratic") == 0
    facts = summary()
    assert facts["converged"] is True
    assert abs(facts["value"] - 81) <= facts["gap"] + 1e-12 <= 81e-4
    assert "x.csv: 2 rows\n  columns: t\n  labels: name\n" in capsys.readouterr().out
    assert rows("x_solved.csv")[0] == ["name", "t", "profit", "size", "aggregate_t"]
    assert rows("y_solved.csv")[0] == ["t", "wage"]


def test_weights():
    assert solve("t,count\n0,9\n3,1\n", "t\n1\n", "--x-weight", "count") == 0
    assert summary()["value"] == pytest.approx(1.3)


@pytest.mark.parametrize(("options", "value"), [([], 1.804738), (["--wotuk"], 1.825742)])
def test_ces_matches_skills_by_name(options, value, device):
    options = [*options, "--cost", "CES", "--tol", "1e-8", "--device", str(device)]
    assert solve(FIRMS, WORKERS, *options) == 0
    assert summary()["value"] == pytest.approx(value, abs=1e-6)
    acme = pd.read_csv("out/x_solved.csv").iloc[0]
    assert acme["aggregate_verbal"] < 1e-6 < 0.9 < acme["aggregate_math"]


def test_the_tables_hold_the_solution(monkeypatch):
    monkeypatch.setattr("torchwot._api.sampling._PAIRS_AT_ONCE", 4)
    options = "--cost ces --zeta 0.7 --sigma -0.5 --unnormalized --reg 0.1 --method mirror --plan"
    assert solve(FIRMS.replace("Bolt,1", "Bolt,2"), WORKERS, *options.split()) == 0
    expected = torchwot.solve(
        [[1, 0, 1], [2, 0.5, 0.5], [1, 1, 0]],
        [[0, 1], [1, 0]],
        cost=torchwot.costs.CES(0.7, -0.5),
        unnormalized=True,
        reg=0.1,
        method="mirror",
    )
    x, y = pd.read_csv("out/x_solved.csv"), pd.read_csv("out/y_solved.csv")
    plan = pd.read_csv("out/plan.csv", index_col=0)
    assert (list(plan.index), list(plan.columns)) == (list(x["firm"]), ["quant", "poet"])
    for found, field in (
        (x["profit"], expected.potential_a),
        (x["size"], expected.sizes),
        (x[["aggregate_verbal", "aggregate_math"]], expected.barycenters),
        (y["wage"], expected.potential_b),
        (plan, expected.plan),
    ):
        np.testing.assert_allclose(found, field, atol=1e-12)


def test_labels_are_carried_unchanged_and_stay_text():
    kept = ["007", "NA", "", "1e3", "Zoë, Inc", "two\nlines"]
    formulas = ["=1+1", "+49 30", "-2", "@home"]
    body = "".join(f'"{label}",-{k}.50,-{k}\n' for k, label in enumerate(kept + formulas))
    assert solve("=name,unused,t\n" + body, "who,t\n=a,1\nb,2\n", "--plan") == 0
    names, unused, *_ = zip(*rows("x_solved.csv"), strict=True)
    assert list(names) == ["'=name", *kept, *(f"'{label}" for label in formulas)]
    assert unused[2] == "-1.50"
    assert rows("plan.csv")[0] == ["", "'=a", "b"]
    assert Path("out/x_solved.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_added_columns_do_not_replace_the_users(capsys):
    assert solve("t,Size\n1,big\n", "t,wage,wage_solved\n2,low,old\n") == 0
    assert rows("x_solved.csv")[0] == ["t", "Size", "profit", "size_solved", "aggregate_t"]
    assert rows("y_solved.csv")[1][1:3] == ["low", "old"]
    assert "the new one is 'wage_solved_solved'" in capsys.readouterr().out


def test_inputs_are_never_overwritten(capsys):
    Path("plan.csv").write_text("t\n1\n")
    assert main(["solve", "plan.csv", "plan.csv", "--out", ".", "--plan"]) == 2
    assert "plan.csv is an input" in capsys.readouterr().err
    assert Path("plan.csv").read_text() == "t\n1\n"


def test_not_converging_fails_but_writes_results(capsys):
    assert solve(FIRMS, WORKERS, "--cost", "ces", "--max-iter", "1", "--tol", "1e-12") == 1
    assert (summary()["converged"], summary()["status"]) == (False, "max_iter")
    assert len(rows("x_solved.csv")) == 4
    printed = capsys.readouterr()
    assert "NOT converged" in printed.out
    assert "Raise max_iter" in printed.err


def test_plots_are_drawn_and_do_not_outlive_their_run():
    assert solve(FIRMS, WORKERS, "--cost", "ces", "--wotuk", "--plots", "--plan") == 0
    for name in ("plan", "convergence", "sorting", "sizes", "wages"):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
    Path("out/notes.txt").touch()
    assert solve(FIRMS, WORKERS) == 0
    assert {path.name for path in Path("out").iterdir()} == {"notes.txt", *summary()["files"]}
    assert len(summary()["files"]) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "firm"], "y.csv has no column 'firm'"),
        (["--x-weight", "firm"], "x.csv, row 2, column 'firm': expected a number, got 'Acme'"),
        (["--weight", "productivity"], "--x-weight and --y-weight"),
        (["--sigma", "0.2"], "--sigma needs --cost ces"),
        (
            ["--cost", "ces", "--sigma", "2"],
            "for an elasticity of substitution of 2, use --sigma 0.5",
        ),
        (["--productivity", "math"], "--productivity needs --cost ces"),
        (["--cost", "ces", "--productivity", "A"], "x.csv has no column 'A'"),
        (["--method", "newtno"], "did you mean 'newton'"),
        (["--tol", "-1"], "tol must be"),
        (["--device", "abacus"], "the device 'abacus' cannot be used"),
        (["--encoding", "klingon"], "no encoding 'klingon'"),
        (["--delimiter", "::"], "--delimiter must be one character"),
        (["--header-row", "99"], "check --x-header-row"),
        (["--out", "x.csv"], "--out must be a folder"),
        (["--plots"], "pip install 'matplotlib'"),
    ],
)
def test_errors_are_one_line(options, message, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert solve(FIRMS, WORKERS, *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("out/summary.json").exists()


def test_a_missing_file_is_named(capsys):
    assert main(["solve", "gone.csv", "y.csv", "--out", "out"]) == 2
    assert capsys.readouterr().err == "torchwot: error: gone.csv: No such file or directory\n"
