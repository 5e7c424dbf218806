"""A wheel, and an install from a git URL, work outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAIN_JOB = """
import sys, torchwot
assert torchwot.__file__.startswith(sys.argv[1]), torchwot.__file__
assert torchwot.solve([[-10.0], [10.0]], [[-1.0], [1.0]]).converged
"""


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (
        ("init",),
        ("add", "."),
        (*identity, "commit", "--no-gpg-sign", "-m", "Source"),
    ):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_install_runs_the_main_job_and_the_command(package, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "torchwot", source / "torchwot", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package(source))
    assert (site / "torchwot" / "py.typed").exists()

    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    run(sys.executable, "-c", MAIN_JOB, site, **outside)
    (tmp_path / "x.csv").write_text("skill\n-10\n10\n")
    (tmp_path / "y.csv").write_text("skill\n-1\n1\n")
    run(
        site / "bin" / "torchwot",
        "solve",
        "x.csv",
        "y.csv",
        "--cost",
        "quadratic",
        "--out",
        "out",
        **outside,
    )
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["value"] == pytest.approx(81, rel=1e-4)
