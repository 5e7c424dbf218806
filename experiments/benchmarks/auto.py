"""``method="auto"`` against the better of mirror ascent and the interior-point method."""

import warnings
from functools import partial

import torch

import torchwot
from experiments.benchmarks import harness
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
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-6)
MOST_MIRROR_STEPS = 1500


def squared_distances(x, y):
    return torch.cdist(x, y).square()


def problems(shapes, device):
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


def best_time(solve, methods):
    """Each method's least time in a few interleaved rounds; infinite if it did not converge."""
    times = dict.fromkeys(methods, torch.inf)
    steps = {}
    for _ in range(3):
        for method in list(methods):
            if steps and times[method] > 3 * min(times.values()) and method in steps:
                continue
            limit = MOST_MIRROR_STEPS if method == "mirror" else None
            seconds, solution = harness.timed(partial(solve, method=method, max_iter=limit))
            steps[method] = int(solution.n_iter.max())
            if solution.converged.all():
                times[method] = min(times[method], seconds)
        if min(times.values()) > 0.5:
            break
    return times, steps


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    shapes, tolerances = (SHAPES[:1], TOLERANCES[:1]) if arguments.quick else (SHAPES, TOLERANCES)
    print(harness.hardware(arguments.device))
    harness.print_header("cost", "shape", "tol", "mirror", "interior", "auto", "auto / best")
    ratios = []
    for name, shape, points, options in problems(shapes, arguments.device):
        for tol in tolerances:
            with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
                solve = partial(torchwot.solve, *points, tol=tol, **options)
                times, steps = best_time(solve, ("mirror", "interior", "auto"))
            ratios.append(times["auto"] / min(times["mirror"], times["interior"]))
            cells = [f"{1e3 * times[method]:.0f} ms, {steps[method]} steps" for method in times]
            harness.print_row(name, shape, f"{tol:.0e}", *cells, f"{ratios[-1]:.2f}")
    within = sum(ratio <= 1.5 for ratio in ratios)
    print(f"{within} of {len(ratios)} within 1.5 times the best; the worst is {max(ratios):.2f}")


if __name__ == "__main__":
    main()
