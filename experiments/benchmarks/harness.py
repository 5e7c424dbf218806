"""Test data and a stopwatch that the benchmarks share."""

import argparse
import os
import platform
import signal
import statistics
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

import torchwot

KINDS = ("gaussian", "heavy-tailed", "clustered", "uneven")


def clouds(kind, n, m, q, seed):
    """Points and weights ``x, y, a, b`` as float64 arrays."""
    rng = np.random.default_rng([seed, n, m, q])

    def points(count):
        if kind == "heavy-tailed":
            return rng.standard_t(3, size=(count, q))
        if kind == "clustered":
            centres = 2 * rng.normal(size=(5, q))
            return centres[rng.integers(5, size=count)] + 0.3 * rng.normal(size=(count, q))
        return rng.normal(size=(count, q))

    def weights(count):
        mass = rng.lognormal(size=count) if kind == "uneven" else np.ones(count)
        return mass / mass.sum()

    x, y = points(n), points(m)
    return x, y + 0.5 * (kind == "shifted"), weights(n), weights(m)


def ces_clouds(kind, n, m, seed):
    """Firms with spread productivity, and workers whose two skills are of the given kind."""
    _, y, a, b = clouds(kind, n, m, 2, seed)
    rng = np.random.default_rng(seed)
    share = rng.uniform(size=n)
    return np.column_stack([rng.uniform(0.5, 1.5, n), 1 - share, share]), np.abs(y) + 0.05, a, b


def tensors(arrays, device, dtype=torch.float64):
    return [torch.as_tensor(np.asarray(array), dtype=dtype, device=device) for array in arrays]


def timed(call, repeats=1):
    """The median time of ``call`` in seconds, and its result."""
    times = []
    for _ in range(repeats):
        _synchronize()
        start = time.perf_counter()
        result = call()
        _synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


class Late(BaseException):
    """A `deadline` has passed. Like an interrupt, it is not for a library to catch."""


@contextmanager
def deadline(seconds):
    """In the CPU time that the threads would have, if all were busy."""

    def interrupt(*_):
        raise Late

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds * torch.get_num_threads())
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def compile_loops():
    """So that no measurement waits for the compiler, or runs the tensor version in its place."""
    previous = torchwot.set_backend("numba")
    for q in (1, 2, 3, 4):
        x, y, _, _ = tensors(clouds("gaussian", 64, 64, q, 0), "cpu")
        for method in ("mirror", "newton", "interior", "multiscale", "isotonic")[: 4 + (q == 1)]:
            torchwot.solve(x, y + 1, method=method, tol=1e-2)
    torchwot.solve(x.float(), y.float(), method="mirror", tol=1e-2)
    torchwot.set_backend(previous)


def _synchronize():
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    options.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options.add_argument("--out", type=Path, default=Path("results"), help="folder for plots")
    return options


def hardware(device):
    if device != "cpu":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    processor = platform.processor() or platform.machine()
    return f"{processor}, {os.cpu_count()} cores, torch {torch.__version__}"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))
