"""A sweep's folder survives kills, full disks and later versions."""

import errno
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchwot import sweeps
from torchwot._cli import main
from torchwot.sweeps import _solving, _store

TESTS = Path(__file__).parents[1]
GRID = "n = [3, 4, 5]\nsigma = [0.2, 0.5]"  # three batches of two

KILLED_IN_SECOND_WRITE = """
import os, signal, sys
import numpy as np
from torchwot._cli import main

def die(file, **arrays):
    file.write(b"PK half a file")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

def save_once(file, save=np.savez, **arrays):
    save(file, **arrays)
    np.savez = die

np.savez = save_once
main(sys.argv[1:])
"""


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def command(tmp_path, out):
    (tmp_path / "grid.toml").write_text(GRID)
    return ["sweep", str(tmp_path / "grid.toml"), "--out", str(out), "--no-progress"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_it_resumes_after_a_kill(command, out, capsys):
    sweeps.run({"n": 2}, out, progress=False)
    script = [sys.executable, "-c", KILLED_IN_SECOND_WRITE, *command]
    assert subprocess.run(script, cwd=TESTS.parent).returncode == -signal.SIGKILL
    assert list(sweeps.load(out).table["status"]) == ["converged"] * 2 + ["pending"] * 4
    assert not (out / "results.csv").exists()  # the earlier grid's
    assert list(out.rglob("*.tmp"))

    assert main(command) == 0
    assert "2 already stored, 4 new; 6 converged" in capsys.readouterr().out
    assert not list(out.rglob("*.tmp"))


def test_it_resumes_after_a_full_disk(command, out, capsys, monkeypatch):
    def save_until_full(file, save=np.savez, **arrays):
        save(file, **arrays)
        if list(out.rglob("*.npz")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", save_until_full)
        assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left on device; finished points are kept" in line
    assert not list(out.rglob("*.tmp"))

    assert main(command) == 0
    assert "2 already stored, 4 new; 6 converged" in capsys.readouterr().out


@pytest.mark.parametrize("length", [0, 500])
def test_a_damaged_batch_is_solved_again(command, out, capsys, length):
    main(command)
    damaged = next(out.rglob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:length])
    assert main(command) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith(f"torchwot: warning: {damaged} is damaged")
    assert "4 already stored, 2 new; 6 converged" in printed.out


def test_a_block_zeroed_anywhere_in_a_batch_is_noticed(out):
    grid = {"n": 40, "sigma": [0.2, 0.5]}
    expected = sweeps.run(grid, out, progress=False).solution(1).plan
    (path,) = out.rglob("*.npz")
    whole = path.read_bytes()
    for start in range(0, len(whole), 2048):
        path.write_bytes((whole[:start] + bytes(4096) + whole[start + 4096 :])[: len(whole)])
        with pytest.warns(UserWarning, match="damaged"):
            assert list(sweeps.load(out).table["status"]) == ["pending"] * 2
    with pytest.warns(UserWarning, match="damaged"):
        torch.testing.assert_close(sweeps.run(grid, out, progress=False).solution(1).plan, expected)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks_works(command, capsys, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    assert main(command) == main(command) == 0
    printed = capsys.readouterr()
    assert "6 already stored" in printed.out
    assert "has no locks, so run one sweep at a time" in printed.err


@pytest.mark.parametrize("grid", [GRID, GRID.replace("0.5]", "0.5, 0.6]")])
def test_results_held_open_by_a_spreadsheet_lose_nothing(command, out, capsys, monkeypatch, grid):
    def as_on_windows(operation):
        def refuse(*paths, **options):
            if paths[-1].name == "results.csv":
                raise PermissionError(errno.EACCES, "Access is denied")
            return operation(*paths, **options)

        return refuse

    main(command)
    before = (out / "results.csv").read_bytes()
    Path(command[1]).write_text(grid)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows(Path.replace))
        patch.setattr(Path, "unlink", as_on_windows(Path.unlink))
        assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search("results.csv: .*has it open, close it.*finished points are kept", line)
    assert (out / "results.csv").read_bytes() == before
    assert main(command) == 0
    assert "6 already stored" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["results.csv", "sweep.json"])
def test_a_folder_that_is_not_a_sweeps_is_left_alone(command, out, capsys, name):
    out.mkdir()
    (out / name).write_text("mine")
    assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "is not a sweep's folder" in line
    assert [path.read_text() for path in out.iterdir()] == ["mine"]


def test_another_format_version_is_refused(command, out, capsys):
    main(command)
    manifest = json.loads((out / "sweep.json").read_text())
    (out / "sweep.json").write_text(json.dumps(manifest | {"version": 2}))
    assert main(command) == 2
    assert "format version 2" in capsys.readouterr().err
    with pytest.raises(ValueError, match="format version 2"):
        sweeps.load(out)


def test_a_folder_has_one_writer(command, out, capsys):
    with _store.claim(out):
        assert main(command) == 2
    assert "another sweep is running" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("grid", "value"),
    [
        ({"x": "x.csv", "y": "y.csv", "x_weight": "w"}, 1.3),
        ({"n": 10, "tol": 1e-8, "plan": False}, 1.7406352),
    ],
)
def test_a_version_1_folder_keeps_opening_and_resuming(grid, value, tmp_path, monkeypatch):
    # Never write this fixture again: it stands for the folders that users have.
    shutil.copytree(TESTS / "data" / "sweep-version-1", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(_solving, "solve")
    old = sweeps.load("out")
    assert old.table["value"][0] == pytest.approx(1.3)
    torch.testing.assert_close(old.solution(0).plan, torch.tensor([[0.9], [0.1]]).double())

    Path("x.csv").write_text("t,w\n0,9\n3,1\n")
    Path("y.csv").write_text("t\n1\n")
    resumed = sweeps.run(grid, "out", progress=False)
    assert resumed.solution(0).value.item() == pytest.approx(value, abs=1e-7)


def test_a_folder_of_the_second_release_resumes_without_solving(tmp_path, monkeypatch):
    shutil.copytree(TESTS / "data" / "sweep-6723abf", tmp_path / "out")
    monkeypatch.delattr(_solving, "solve")
    stored = pd.read_csv(tmp_path / "out" / "results.csv")
    grid = {"n": 4, "sigma": [-1.0, 0.5], "unnormalized": [False, True]}
    resumed = sweeps.run(grid | {"method": ["auto", "newton"]}, tmp_path / "out", progress=False)
    for column in ("value", "wage_sd", "sorting"):
        assert list(resumed.table[column]) == pytest.approx(list(stored[column]), rel=1e-9)
    assert resumed.solution(7).plan.sum().item() == pytest.approx(1)
