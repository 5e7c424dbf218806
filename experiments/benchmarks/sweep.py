"""A sweep of 1,000 small markets, with all its storage, against a loop of ``solve``."""

import tempfile

import numpy as np

import torchwot
from experiments.benchmarks import harness
from torchwot import costs, economics, sweeps

SIGMAS = [-1.0, -0.5, 0.25, 0.5, 0.75]
SPREAD = 0.3


def sweep(n, seeds, device):
    grid = {"scenario": ["A", "B"], "n": n, "productivity_spread": SPREAD, "seed": range(seeds)}
    with tempfile.TemporaryDirectory() as folder:
        return sweeps.run(grid | {"sigma": SIGMAS}, folder, device=device, progress=False).table


def loop(points, device):
    """Each point's value and gap. Nothing is stored."""
    results = []
    for point in points.itertuples():
        market = economics.market(
            point.scenario, point.n, productivity_spread=SPREAD, seed=point.seed, device=device
        )
        solution = torchwot.solve(*market, cost=costs.CES(sigma=point.sigma))
        results.append((solution.value.item(), solution.gap.item()))
    return np.array(results).T


def compare(n, seeds, device):
    sweep_time, table = harness.timed(lambda: sweep(n, seeds, device))
    loop_time, (values, gaps) = harness.timed(lambda: loop(table, device))
    # Both values are at most their gap below the optimum.
    agree = table["converged"] & (abs(table["value"] - values) <= np.maximum(table["gap"], gaps))
    times = f"{loop_time:.2f} s", f"{sweep_time:.2f} s", f"{loop_time / sweep_time:.1f}"
    harness.print_row(len(table), f"{n} × {n}", *times, f"{agree.sum()} of {len(table)}")


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    sizes, seeds = ((6,), 1) if arguments.quick else ((10, 30), 100)
    print(harness.hardware(arguments.device))
    loop(sweep(4, 1, arguments.device).head(1), arguments.device)  # warms both up
    harness.print_header("markets", "size", "loop", "sweep", "speed-up", "agree within the gap")
    for n in sizes:
        compare(n, seeds, arguments.device)


if __name__ == "__main__":
    main()
