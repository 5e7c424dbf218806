"""``method="auto"`` against the best of the named methods. It needs Unix, for its deadlines."""

import math
import time
import warnings
from functools import partial

import torch

import torchwot
from experiments.benchmarks import geometries, harness
from torchwot import costs

SHAPES = [  # batch, n, m, q
    (1, 16, 16, 2),
    (1, 64, 64, 2),
    (1, 200, 200, 2),
    (1, 500, 500, 2),
    (1, 1000, 1000, 2),
    (1, 30, 1000, 2),
    (1, 1000, 30, 2),
    (1, 150, 600, 3),
    (1, 64, 64, 8),
    (1, 200, 200, 8),
    (1, 100, 100, 32),
    (1, 256, 256, 64),
    (64, 16, 16, 2),
    (64, 64, 64, 2),
    (16, 64, 64, 16),
    (1, 2100, 2100, 2),
]
SIZES = (100, 400, 1024)  # of the clouds with a structure
COSTS = {
    "quadratic": costs.Quadratic(),
    "γ = 0": costs.WeakQuadratic(0),
    "γ = ½": costs.WeakQuadratic(0.5),
    "kernel": costs.WeakKernel("distance", 0.5),
    "norm": costs.Norm(),
    "a user's": costs.Barycentric(lambda x, z: (x - z).square().sum(-1)),
}
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-6)
METHODS = ("mirror", "newton", "interior", "multiscale", "isotonic")


def squared_distances(x, y):
    return torch.cdist(x, y).square()


def problems(shapes, sizes, device):
    for number, (size, n, m, q) in enumerate(shapes):
        kind = harness.KINDS[number % len(harness.KINDS)]
        batch = [harness.clouds(kind, n, m, q, seed) for seed in range(size)]
        points = harness.tensors(zip(*batch, strict=True), device)
        shape = f"{size} × {n} × {m}, q = {q}, {kind}"
        yield "quadratic", shape, points, {}
        if q == 2 and n <= 500:
            batch = [harness.ces_clouds(kind, n, m, seed) for seed in range(size)]
            market = harness.tensors(zip(*batch, strict=True), device)
            yield "CES", shape, market, {"cost": costs.CES()}
            yield "CES, WOTUK", shape, market, {"cost": costs.CES(), "unnormalized": True}
            yield "linear", shape, points, {"cost": costs.Linear(squared_distances)}
            yield "entropic", shape, points, {"cost": costs.Linear(squared_distances), "reg": 0.1}
    for n in sizes:
        for draw in (geometries.surfaces, geometries.grid, geometries.equal):
            points = harness.tensors(draw(n), device)
            for name, cost in COSTS.items():
                yield name, f"{n} × {n}, {draw.__name__}", points, {"cost": cost}


def seconds(solve, method, limit, clock):
    """Infinite if the method is refused, does not converge, or passes the limit."""
    start = clock()
    try:
        with harness.deadline(limit):
            is_solved = solve(method=method).converged.all()
    except (ValueError, harness.Late):
        return math.inf
    return clock() - start if is_solved else math.inf


def least_times(solve, clock):
    """In two rounds, or one if they are long. A method is stopped once it cannot be the best."""
    times = dict.fromkeys(("auto", *METHODS), math.inf)
    for is_first in (True, False):
        for method in times:
            if is_first or times[method] < 0.3:
                limit = 60 if method == "auto" else min(60, 1.2 * min(times.values()) + 0.01)
                times[method] = min(times[method], seconds(solve, method, limit, clock))
    return times


def main(argv=None):
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", default="0::1", help="a sample of them, as START::STEP")
    parser.add_argument("--cpu-time", action="store_true", help="on one thread, for a busy machine")
    arguments = parser.parse_args(argv)
    grid = (SHAPES[:1], ()) if arguments.quick else (SHAPES, SIZES)
    tolerances = TOLERANCES[:1] if arguments.quick else TOLERANCES
    rows = [(*row, tol) for row in problems(*grid, arguments.device) for tol in tolerances]
    start, step = map(int, arguments.rows.split("::"))
    if arguments.cpu_time:
        torch.set_num_threads(1)
    clock = time.thread_time if arguments.cpu_time else time.perf_counter
    if not arguments.quick:
        harness.compile_loops()

    print(harness.hardware(arguments.device))
    harness.print_header("cost", "shape", "tol", "auto", "best", "its time", "auto / best")
    ratios = []
    for name, shape, points, options, tol in rows[start::step]:
        with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
            times = least_times(partial(torchwot.solve, *points, tol=tol, **options), clock)
        best = min(times, key=times.get)
        ratios.append(times["auto"] / times[best] if times[best] < math.inf else math.inf)
        own, least = (f"{1e3 * times[method]:.0f} ms" for method in ("auto", best))
        harness.print_row(name, shape, f"{tol:.0e}", own, best, least, f"{ratios[-1]:.2f}")
    within = sum(ratio <= 2 for ratio in ratios)
    print(f"{within} of {len(ratios)} within twice the best; the worst is {max(ratios):.2f}")


if __name__ == "__main__":
    main()
