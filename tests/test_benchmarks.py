"""The benchmarks still run. Their figures are not tested."""

import pytest

from experiments import demo
from experiments.benchmarks import accuracy, auto, layers, scale, speed


@pytest.mark.parametrize(
    ("benchmark", "expected"),
    [(speed, "Clarabel"), (layers, "hull"), (auto, "within"), (accuracy, "GFLOP"), (scale, "MB")],
)
def test_a_quick_run_prints_its_table(benchmark, expected, device, tmp_path, capsys):
    benchmark.main(["--quick", "--device", device.type, "--out", str(tmp_path)])
    assert expected in capsys.readouterr().out


def test_the_demo_prints_the_known_values(capsys):
    demo.main()
    printed = capsys.readouterr().out
    assert "1.743121" in printed
    assert "3.69079" in printed
