"""torchwot with default options against POT, CVXPY and the printed algorithm.

A ratio is the peer's median time over ours, across kinds of data and seeds. An error is the
relative distance from the optimum, which a much tighter certified solve provides.
"""

import statistics
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import ot
import torch

import torchwot
from experiments import references
from experiments.benchmarks import harness
from torchwot import costs
from torchwot.economics import market
from torchwot.solvers import MirrorAscent

FIXED_STEPS = (2.0, 4.0, 8.0, 12.0, 16.0, 24.0, 32.0, 64.0)


class Trial(NamedTuple):
    time: float
    error: float
    peer_time: float
    peer_error: float


def certified(solve):
    """Our time and solution. The first call also warms the caches."""
    assert solve().converged.all()
    return harness.timed(solve, repeats=3)


def relative_error(values, optimum):
    values = torch.as_tensor(values, dtype=torch.float64, device=optimum.device)
    return float(((values - optimum) / optimum).abs().median())


def against_pot(kind, seed, device, *, n, q, size=1, dtype=torch.float64):
    batch = [harness.clouds(kind, n, n, q, seed * size + k) for k in range(size)]
    points = harness.tensors(zip(*batch, strict=True), device, dtype)
    time, solution = certified(partial(torchwot.solve, *points, tol=1e-3))
    peer_time, values = harness.timed(lambda: [references.pot_quadratic(*one) for one in batch])
    optimum = torchwot.solve(*(t.double() for t in points), tol=1e-6).bound
    return Trial(
        time, relative_error(solution.value, optimum), peer_time, relative_error(values, optimum)
    )


def against_clarabel(kind, seed, device, *, n, ces=False):
    x, y, a, b = (
        harness.ces_clouds(kind, n, n, seed) if ces else harness.clouds(kind, n, n, 2, seed)
    )
    solve = partial(
        torchwot.solve, *harness.tensors((x, y, a, b), device), cost=costs.CES() if ces else None
    )
    time, solution = certified(partial(solve, tol=1e-6))
    objective = (references.ces_objective if ces else references.quadratic_objective)(x, y, a)
    optimum = solve(tol=1e-10).bound
    # Clarabel stops at the gap that we do, not at its own tighter default.
    stop = {"tol_gap_rel": 1e-6, "tol_gap_abs": 1e-6 * min(1.0, float(optimum))}
    peer_time, value = harness.timed(
        partial(references.cvxpy_optimum, objective, a, b, maximize=ces, **stop)
    )
    return Trial(
        time, relative_error(solution.value, optimum), peer_time, relative_error(value, optimum)
    )


def against_printed(scenario, seed, device, *, n, unnormalized):
    problem = market(scenario, n, productivity_spread=0.2 * (seed > 0), seed=seed, device=device)
    solve = partial(torchwot.solve, *problem, cost=costs.CES(), unnormalized=unnormalized)
    time, solution = certified(partial(solve, tol=1e-4))
    optimum = solve(tol=1e-9).bound
    runs = []
    for step in FIXED_STEPS:
        printed = partial(solve, tol=1e-4, method=MirrorAscent(step, accelerate=False))
        with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
            seconds, result = harness.timed(partial(printed, max_iter=int(6000 / step)))
        if result.converged:
            runs.append((seconds, relative_error(result.value, optimum)))
        elif runs:
            break
    return Trial(time, relative_error(solution.value, optimum), *min(runs))


def against_batched_pot(kind, seed, device, *, n, size, method, relative_reg):
    """Errors here are the worst L1 error of a marginal, and ours must be no larger than POT's."""
    batch = [harness.clouds(kind, n, n, 2, seed * size + k) for k in range(size)]
    x, y, a, b = harness.tensors(zip(*batch, strict=True), device, torch.float32)
    matrix = torch.cdist(x, y).square()
    matrix /= matrix.amax((1, 2), keepdim=True)

    def marginal_error(plan):
        return float(((plan.sum(2) - a).abs().sum(1) + (plan.sum(1) - b).abs().sum(1)).max())

    time, solution = certified(
        partial(torchwot.solve, x, y, a, b, cost=costs.Linear(matrix), reg=relative_reg)
    )
    peer = partial(ot.solve_batch, matrix, relative_reg, a, b, method=method, grad="detach")
    peer_time, result = harness.timed(peer, repeats=3)
    return Trial(time, marginal_error(solution.plan), peer_time, marginal_error(result.plan))


def rows(quick):
    """Each row's name, peer, target ratio, trial, kinds of data and number of seeds."""
    n, wide, small, large, size = (20, 20, 8, 24, 2) if quick else (200, 256, 64, 500, 64)
    kinds, single = harness.KINDS, torch.float32
    entropic = partial(against_batched_pot, n=wide, size=max(2, size // 2))
    table = [
        (f"quadratic, {n}², gap 1e-3", "POT", 40, partial(against_pot, n=n, q=2), kinds, 3),
        (
            f"quadratic, {wide}², q = 64, float32",
            "POT",
            50,
            partial(against_pot, n=wide, q=64, dtype=single),
            kinds,
            3,
        ),
        (
            f"{size} × {small}², float32",
            "POT in a loop",
            60,
            partial(against_pot, n=small, q=2, size=size, dtype=single),
            kinds,
            1,
        ),
        (f"quadratic, {n}², gap 1e-6", "Clarabel", 40, partial(against_clarabel, n=n), kinds, 3),
        (
            f"CES, {n}², gap 1e-6",
            "Clarabel",
            15,
            partial(against_clarabel, n=n, ces=True),
            kinds,
            2,
        ),
        (
            f"quadratic, {large}², gap 1e-6",
            "Clarabel",
            50,
            partial(against_clarabel, n=large),
            kinds,
            1,
        ),
        (
            f"CES market, {n}², WOT, gap 1e-4",
            "Algorithm 1",
            10,
            partial(against_printed, n=n, unnormalized=False),
            "AB",
            2,
        ),
        (
            "the same, WOTUK",
            "Algorithm 1",
            10,
            partial(against_printed, n=n, unnormalized=True),
            "AB",
            2,
        ),
    ]
    name = f"entropic, {max(2, size // 2)} × {wide}², reg 0.01"
    for peer, method in (("POT's default", "log_sinkhorn"), ("POT, plain Sinkhorn", "sinkhorn")):
        table.append(
            (name, peer, 1.5, partial(entropic, method=method, relative_reg=1e-2), kinds, 1)
        )
    return table


def main(argv=None):
    parser = harness.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", help="only these rows, counted from 1")
    arguments = parser.parse_args(argv)
    print(harness.hardware(arguments.device))
    if not arguments.quick:
        harness.compile_loops()
    harness.print_header(
        "work", "peer", "ours", "error", "peer's", "error", "ratio", "range", "target"
    )
    for number, (name, peer, target, trial, kinds, seeds) in enumerate(rows(arguments.quick), 1):
        if arguments.rows and number not in arguments.rows:
            continue
        cases = [(kind, seed) for kind in kinds for seed in range(seeds)]
        trials = [
            trial(*case, arguments.device) for case in cases[: 1 if arguments.quick else None]
        ]
        typical = Trial(*map(statistics.median, zip(*trials, strict=True)))
        ratios = np.array([one.peer_time / one.time for one in trials])
        harness.print_row(
            name,
            peer,
            f"{1e3 * typical.time:.0f} ms",
            f"{typical.error:.0e}",
            f"{1e3 * typical.peer_time:.0f} ms",
            f"{typical.peer_error:.0e}",
            f"{typical.peer_time / typical.time:.1f}×",
            f"{ratios.min():.1f} to {ratios.max():.1f}",
            f"{target}×",
        )


if __name__ == "__main__":
    main()
