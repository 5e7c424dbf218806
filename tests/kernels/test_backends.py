"""The choice of a backend, the cache of compiled loops, and their threads."""

import _thread
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchwot
from tests.helpers import random_problem
from torchwot._cli import compile as compile_command
from torchwot._cli import main
from torchwot._kernels import backends, cache
from torchwot._kernels.mirror import reference
from torchwot._kernels.numba import jit, mirror, steps, threads

ROOT = Path(__file__).parents[2]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and a process that has paid no rent."""
    monkeypatch.setenv("TORCHWOT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_lost_writes", set())
    monkeypatch.setattr(backends.atexit, "register", lambda function: None)
    backends._rent.cache_clear()
    yield cache.folder()
    backends._rent.cache_clear()


def runner(dtype=torch.float32, seconds=0.0):
    name = backends.chosen(backends.MIRROR, torch.device("cpu"), 10**6)
    with backends.kernel(backends.MIRROR, name, dtype) as kernel:
        time.sleep(seconds)
    return kernel


def test_a_backend_is_named_by_the_function_or_by_the_environment(monkeypatch):
    monkeypatch.setattr(backends, "_setting", None)
    monkeypatch.setenv("TORCHWOT_BACKEND", "torch")
    assert runner() is reference
    assert torchwot.set_backend("numba") == "torch"
    assert runner() is mirror
    with pytest.raises(ValueError, match=r"backend must be one of 'auto', .*got 'cuda'"):
        torchwot.set_backend("cuda")
    monkeypatch.setattr(backends, "_setting", None)
    monkeypatch.setenv("TORCHWOT_BACKEND", "fast")
    with pytest.raises(ValueError, match=r"TORCHWOT_BACKEND must be .*'fast'"):
        torchwot.solve(*random_problem(0), method="mirror")


def test_the_loops_wait_until_the_tensor_version_has_paid_for_them(folder, monkeypatch):
    monkeypatch.setattr(backends, "MIRROR", backends.MIRROR._replace(compile_seconds=0.05))
    torchwot.set_backend("auto")
    assert runner(seconds=0.06) is reference
    assert runner() is mirror
    assert runner(torch.float64) is reference
    backends._rent.cache_clear()  # as in the next process
    assert runner() is mirror


def test_rent_adds_up_over_processes(folder):
    for _ in range(3):
        rent = backends._Rent("loops")
        rent.seconds += 2
        rent.save()
    assert backends._Rent("loops").seconds == 6


def test_deterministic_mode_pins_the_backend(folder):
    torchwot.set_backend("auto")
    torch.use_deterministic_algorithms(True)
    try:
        assert runner() is mirror
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_solve_can_change_its_backend_midway(monkeypatch):
    problem = random_problem(0, 40, 60)
    expected = torchwot.solve(*problem, method="mirror")
    turns = iter([reference, mirror] * 1000)
    monkeypatch.setattr(backends, "_module", lambda algorithm, name: next(turns))
    monkeypatch.setattr(mirror, "steps_a_call", reference.steps_a_call)
    found = torchwot.solve(*problem, method="mirror")
    assert found.n_iter == expected.n_iter
    torch.testing.assert_close(found.plan, expected.plan)


def test_the_first_example_needs_no_compiler_and_leaves_the_package_alone(tmp_path):
    shutil.copytree(
        ROOT / "torchwot", tmp_path / "torchwot", ignore=shutil.ignore_patterns("__py*")
    )
    before = sorted((tmp_path / "torchwot").rglob("*"))
    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    script = f"{example}\nimport sys\nassert 'numba' not in sys.modules"
    cold = {"TORCHWOT_CACHE_DIR": str(tmp_path / "cache"), "TORCHWOT_BACKEND": "auto"}
    subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, env=os.environ | cold, check=True)
    assert sorted((tmp_path / "torchwot").rglob("*")) == before


def test_a_change_to_any_kernel_changes_the_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "torchwot" / "_kernels", tmp_path / "kernels")
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "kernels" / "cache.py"))
    fingerprints = [cache._fingerprint.__wrapped__()]
    for name in ("numba/rows.py", "mirror/rules.py"):
        with (tmp_path / "kernels" / name).open("a") as file:
            file.write("\n")
        fingerprints.append(cache._fingerprint.__wrapped__())
    assert fingerprints[0] == cache._fingerprint()
    assert len(set(fingerprints)) == 3
    assert ROOT / "torchwot" not in cache.folder().parents


def twice(number):
    return 2 * number


def loads_from_the_cache():
    """A new dispatcher knows as little as a new process."""
    loop = jit.compiled(twice)
    assert loop(21) == 42
    return bool(loop.stats.cache_hits)


@pytest.mark.parametrize(
    "damaged", [lambda c: b"", lambda c: c[: len(c) // 2], lambda c: c[:900] + bytes(64) + c[964:]]
)
def test_a_damaged_file_is_a_miss_and_is_mended(folder, damaged):
    assert not loads_from_the_cache()
    (file,) = folder.iterdir()
    file.write_bytes(damaged(file.read_bytes()))
    assert not loads_from_the_cache()
    assert loads_from_the_cache()


def test_a_read_only_cache_is_used(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    assert not loads_from_the_cache()
    for name in ("write_bytes", "mkdir", "replace", "touch"):  # permissions would not bind root
        monkeypatch.setattr(Path, name, refuse)
    assert loads_from_the_cache()


def test_a_full_disk_costs_only_the_cache(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        was_loaded = loads_from_the_cache()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not was_loaded
    assert list(folder.iterdir()) == []


def test_a_terminal_is_told_once_why_it_waits(folder, monkeypatch, capsys):
    monkeypatch.setattr(jit, "is_terminal", lambda: True)
    monkeypatch.setattr(jit, "_has_announced", threading.Event())
    assert jit.compiled(twice)(1) == jit.compiled(twice)(1.0)
    assert capsys.readouterr().err.count("compiling") == 1


def test_the_command_fills_the_cache_or_says_why_not(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(compile_command, "_MOST_MOMENTS", 2)
    torchwot.set_backend("auto")
    assert main(["compile"]) == 0
    assert str(cache.folder()) in capsys.readouterr().out
    assert runner() is runner(torch.float64) is mirror
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHWOT_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "_lost_writes", set())
    assert main(["compile"]) == 2
    assert "set TORCHWOT_CACHE_DIR" in capsys.readouterr().err


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda rank: 1 / rank, 2)


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("failure", [MemoryError, KeyboardInterrupt])
def test_a_failure_or_an_interrupt_ends_the_whole_team(interruptible, monkeypatch, failure):
    """One thread never comes to the barrier, and the other has a great many steps to take."""
    advance, before = steps.advance, threading.active_count()

    def failing(*arguments):
        team = arguments[5].team
        if team.rank == 0:
            return advance(*arguments)
        if failure is MemoryError:
            raise MemoryError
        _thread.interrupt_main()
        while not team.stop[0]:
            time.sleep(0.001)

    monkeypatch.setattr(steps, "advance", failing)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(failure):
        torchwot.solve(*np.random.default_rng(0).random((2, 400, 2)), method="mirror", tol=1e-9)
    assert threading.active_count() == before
