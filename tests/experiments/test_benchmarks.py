"""The benchmarks run, and reach the accuracy that they state. Their times are not tested."""

import re
import sys

import pytest

from experiments import demo
from experiments.benchmarks import (
    accuracy,
    auto,
    cliffs,
    layers,
    operations,
    scale,
    speed,
    training,
)


@pytest.fixture
def rows_of(device, tmp_path, capsys):
    def run(benchmark):
        benchmark.main(["--quick", "--device", device.type, "--out", str(tmp_path)])
        lines = capsys.readouterr().out.splitlines()
        return [line.strip("| ").split(" | ") for line in lines if line.startswith("| ")]

    return run


def test_our_errors_are_within_the_stated_gaps(rows_of):
    _, *rows = rows_of(speed)
    assert len(rows) == len(speed.rows(quick=True))
    for work, _, _, error, _, peer_error, *_ in rows:
        stated = re.search(r"gap (\S+)", work)
        assert float(error) <= (float(stated[1]) if stated else 1e-3)
        assert float(peer_error) < 0.1  # the peer solved the same problem


def test_the_layer_and_its_peer_find_the_same_gradient(rows_of):
    errors = {row[0]: float(row[3]) for row in rows_of(layers) if "Layer" in row[0]}
    assert errors["WOTLayer"] < 1e-6
    assert errors["CvxpyLayer, Clarabel"] < 1e-3


def test_auto_converges_in_its_comparison(rows_of):
    _, *rows = rows_of(auto)
    assert len(rows) == 5
    assert not any("inf" in cell for row in rows for cell in row)


def test_a_cliff_is_a_smaller_problem_that_is_much_dearer():
    costs = {10: (0.05, 0), 100: (9, 1e6), 500: (1, 9e8), 1000: (2, 1e8), 2000: (0.1, 0, "late")}
    found = cliffs.cliffs({n: cliffs.Measure(*cost) for n, cost in costs.items()})
    assert list(found) == [
        "100 takes 9 times the time of 500",
        "500 takes 9 times the memory of 1000",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_the_search_for_cliffs_runs(capsys):
    cliffs.main(["--quick", "--costs", "weak", "--data", "equal", "line"])
    assert capsys.readouterr().out.count("; 40: ") == 2 * len(cliffs.USES)


def test_errors_fall_with_the_tolerance(rows_of, device, tmp_path):
    optimum, runs = accuracy.curves(8, 2, device, quick=False)
    for name in ("torchwot, interior", "CVXPY + Clarabel"):
        assert runs[name][-1][1] == pytest.approx(optimum, rel=1e-7)
    assert rows_of(accuracy)[1][0] == "interior"
    assert (tmp_path / "accuracy.png").stat().st_size > 10_000


def test_the_scale_benchmark_has_every_row(rows_of, tmp_path):
    rows = {row[0]: row for row in rows_of(scale)}
    assert {"pot", "clustered", "backward", "uneven weights", "inf"} <= rows.keys()
    assert float(rows["uneven weights"][4]) <= 1e-12
    assert (tmp_path / "scale.png").stat().st_size > 10_000


def test_each_weak_loss_is_certified_beside_geomloss(rows_of):
    rows = [row for row in rows_of(training) if row[0] in ("synthetic", "digits", "patches")]
    ratios = [float(ratio) for row in rows for cell in row[3:] for ratio in cell.split(", ")]
    assert len(ratios) == 32 and min(ratios) > 0


def test_the_launches_are_counted_beside_geomloss(monkeypatch, rows_of):
    pytest.importorskip("triton", reason="Triton has no build for this platform")
    monkeypatch.setenv("TRITON_INTERPRET", "0")  # Numba takes the same steps, and far sooner
    mean, worst, reads = rows_of(operations)[2:5]
    assert all(0 < float(ratio) <= 2 for ratio in mean[-3:] + worst[-3:])
    assert all(0 < int(count) <= 4 for count in reads[-3:])


def test_the_demo_prints_the_known_values(capsys):
    demo.main()
    printed = capsys.readouterr().out
    assert "1.743121" in printed
    assert "3.69079" in printed
