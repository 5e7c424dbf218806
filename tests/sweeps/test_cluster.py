"""Sweeps on a real Dask cluster, on loopback."""

import logging
import os
import sys
import time
import warnings
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest

from torchwot import ConvergenceWarning, sweeps
from torchwot._cli import main
from torchwot.sweeps import _cluster, _solving

distributed = pytest.importorskip("distributed")

GRID = {"n": [4, 5], "scenario": ["A", "B"], "sigma": [-1, 0, 0.3, 0.6], "tol": 1e-8}


def local_cluster(**options):
    return distributed.LocalCluster(
        threads_per_worker=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture
def command(tmp_path):
    (tmp_path / "grid.toml").write_text('x = "x.csv"\ny = "y.csv"\ntol = 1e-8')
    (tmp_path / "x.csv").write_text("t\n-10\n10\n")
    (tmp_path / "y.csv").write_text("t\n-1\n1\n")
    return ["sweep", str(tmp_path / "grid.toml"), "--out", str(tmp_path / "out"), "--no-progress"]


def test_a_worker_killed_midway_loses_nothing(tmp_path, monkeypatch):
    out, victim = tmp_path / "out", tmp_path / "victim"

    def solve_or_die(batch, device):
        # One worker dies while it holds a batch, after another batch has been stored.
        if any(point.parameters["n"] == 5 for point in batch):
            deadline = time.monotonic() + 30
            while not list(out.glob("batches/*.npz")) and time.monotonic() < deadline:
                time.sleep(0.01)
            if not victim.exists():
                victim.write_text(str(os.getpid()))
                psutil.Process().kill()
        return _solving.solve_batch(batch, device)

    monkeypatch.setattr(_cluster, "solve_batch", solve_or_die)
    with local_cluster(n_workers=2) as cluster, distributed.Client(cluster) as client:
        workers = client.run(os.getpid).values()
        found = sweeps.run(GRID, out, client=client, progress=False).table
    assert int(victim.read_text()) in workers
    expected = sweeps.run(GRID, tmp_path / "here", progress=False).table
    assert found["converged"].all()
    pd.testing.assert_series_equal(found["value"], expected["value"], rtol=1e-8, atol=0)


def test_a_point_that_kills_its_workers_fails_alone(tmp_path, monkeypatch):
    def solve_or_kill(batch, device):
        if any(point.parameters["sigma"] == 0.3 for point in batch):
            # This is how the scheduler reports it, after several real deaths.
            raise distributed.KilledWorker("batch", SimpleNamespace(address="worker"), 3)
        return _solving.solve_batch(batch, device)

    monkeypatch.setattr(_cluster, "solve_batch", solve_or_kill)
    grid = {"n": 4, "sigma": {"start": 0.1, "stop": 0.8, "step": 0.1}}
    with (
        local_cluster(n_workers=1, processes=False) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(ConvergenceWarning, match="1 of 8 points failed.*died"),
    ):
        table = sweeps.run(grid, tmp_path / "out", client=client, progress=False).table
    assert list(table["sigma"][~table["converged"]]) == [0.3]


def test_a_device_that_workers_lack_is_one_error_and_fails_no_point(tmp_path):
    sweeps.run({"n": 4}, tmp_path, progress=False)
    with (
        local_cluster(n_workers=1, processes=False) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(ValueError, match="on a worker, the device 'cuda:99' cannot be used"):
            sweeps.run({"n": [4, 5]}, tmp_path, client=client, device="cuda:99", progress=False)
        assert not cluster.scheduler.erred_tasks  # each would print a traceback
    assert list(sweeps.load(tmp_path).table["status"]) == ["converged", "pending"]


def test_threaded_workers_leave_the_warning_filters_alone(tmp_path, monkeypatch):
    seen, solve = [], _solving.solve

    def watched(*arguments, **options):
        seen.append(list(warnings.filters))
        return solve(*arguments, **options)

    monkeypatch.setattr(_solving, "solve", watched)
    with (
        local_cluster(n_workers=4, processes=False) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(ConvergenceWarning, match="16 of 16") as caught,
    ):
        before = list(warnings.filters)
        sweeps.run(GRID | {"max_iter": 1}, tmp_path, client=client, progress=False)
        assert warnings.filters == before
    assert len(seen) > 4 and all(filters == before for filters in seen)
    assert [warning.category for warning in caught].count(ConvergenceWarning) == 1


def test_the_command_starts_workers(command, tmp_path, monkeypatch):
    monkeypatch.delattr(_solving, "solve")  # so that only another process can solve
    assert main([*command, "--workers", "1"]) == 0
    assert sweeps.load(tmp_path / "out").table["value"][0] == pytest.approx(81)


def test_the_command_joins_a_scheduler_and_leaves_it_running(command, tmp_path):
    with local_cluster(n_workers=1, processes=False) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.workers[0].state.executed_count == 1
        assert cluster.scheduler.status.name == "running"
    assert sweeps.load(tmp_path / "out").table["value"][0] == pytest.approx(81)


def test_without_dask_the_message_says_what_to_install(command, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*command, "--workers", "2"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install 'dask[distributed]'" in line
