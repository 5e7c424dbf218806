"""Walk n from 10 to 100,000, and flag each place where a smaller problem is much dearer.

A walk is for one cost, one kind of data and one use. It ends at a refusal, or once three sizes in
a row have passed the time limit. It needs Linux, for the peak of the memory.
"""

import ctypes
import itertools
import math
import re
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

import torchwot
from experiments.benchmarks import geometries, harness
from torchwot import costs

# Some lie just below and just above the sizes at which a solve changes its ways.
SIZES = (10, 40, 100, 340, 400, 1000, 1400, 2000, 4000, 5700, 6000, 12_000, 30_000, 100_000)
COSTS = {
    "quadratic": costs.Quadratic(),
    "weak": costs.WeakQuadratic(0.5),
    "norm": costs.Norm(),
    "linear": costs.Linear("sqeuclidean"),
    "kernel": costs.WeakKernel("distance", 0.5),
    "user": costs.Barycentric(lambda x, z: (x - z).square().sum(-1)),
    "ces": costs.CES(),
}
DATA = {draw.__name__: draw for draw in geometries.GEOMETRIES}
TOL = 1e-3
CLIFF = 3.0
UNNOTICED = 0.1, 100e6  # seconds and bytes; nobody minds a cliff below these


def value(x, y, a, b, cost):
    torchwot.solve(x, y, a, b, cost=cost, tol=TOL)


def loss(x, y, a, b, cost):
    torchwot.WOTLoss(cost, tol=TOL)(x.requires_grad_(), y, a, b).backward()


def layer(x, y, a, b, cost):
    solution = torchwot.WOTLayer(cost, tol=TOL)(x.requires_grad_(), y, a, b)
    solution.barycenters.square().sum().backward()


USES = {use.__name__: use for use in (value, loss, layer)}


class Measure(NamedTuple):
    seconds: float  # at least these, if it ran out of time
    memory: float
    note: str = ""


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measured(use, problem, cost, limit):
    """None if the request is refused."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # this resets the peak
    before, start, note = resident("VmRSS"), time.thread_time(), ""
    try:
        with harness.deadline(limit), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            use(*problem, cost)
        note = "stalled" * any(w.category is torchwot.ConvergenceWarning for w in caught)
    except harness.Late:
        note = "late"
    except (torchwot.MemoryLimitError, NotImplementedError):
        return None
    return Measure(time.thread_time() - start, resident("VmHWM") - before, note)


def walk(use, draw, cost, sizes, limit):
    found = {}
    for n in sizes:
        x, y, a, b = harness.tensors(draw(n), "cpu", torch.float32)
        if isinstance(cost, costs.CES):  # a firm has a productivity, and skills are positive
            x, y = torch.cat([torch.ones(len(x), 1), x.abs() + 0.1], 1), y.abs() + 0.1
        problem = x, y, a, b
        if (measure := measured(use, problem, cost, limit)) is None:
            break
        found[n] = measure
        if [one.note for one in found.values()][-3:] == ["late"] * 3:
            break
    return found


def cliffs(found):
    """Each size that is dearer by far than a larger one that finished, and each that stalled."""
    for n, own in found.items():
        larger = {k: one for k, one in found.items() if k > n and one.note != "late"}
        for field, name in enumerate(("time", "memory")):
            k = min(larger, key=lambda k, field=field: larger[k][field], default=None)
            least = max(larger[k][field], UNNOTICED[field] / CLIFF) if larger else math.inf
            if own[field] > CLIFF * least:
                yield f"{n} takes {own[field] / least:.0f} times the {name} of {k}"
        if own.note == "stalled":
            yield f"{n} stalls"


def main(argv=None):
    parser = harness.parser(__doc__)
    for name, table in (("costs", COSTS), ("data", DATA), ("uses", USES)):
        parser.add_argument(f"--{name}", nargs="+", choices=table, default=list(table))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for one solve")
    arguments = parser.parse_args(argv)
    sizes = SIZES[:2] if arguments.quick else arguments.sizes
    torch.set_num_threads(1)
    if not arguments.quick:
        harness.compile_loops()

    print(harness.hardware("cpu"))
    harness.print_header("cost", "data", "use", "n: seconds, MB", "cliffs")
    for cost, data, use in itertools.product(arguments.costs, arguments.data, arguments.uses):
        subject = USES[use], DATA[data], COSTS[cost]
        walk(*subject, sizes[:1], 60)  # it loads the modules
        found = walk(*subject, sizes, arguments.limit)
        cells = (
            f"{n}: {'>' * (one.note == 'late')}{one.seconds:.2f}, {one.memory / 1e6:.0f}"
            for n, one in found.items()
        )
        harness.print_row(cost, data, use, "; ".join(cells), "; ".join(cliffs(found)) or "none")


if __name__ == "__main__":
    main()
