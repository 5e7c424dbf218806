"""Time and memory of streamed solves as the number of points grows."""

import multiprocessing
import resource
import sys
import warnings
from functools import partial

import psutil
import torch

import torchwot
from experiments._output import new_figure, save
from experiments.benchmarks import harness

SIZES = (10_000, 30_000, 60_000, 100_000)


def loss_and_backward(n, device):
    """Seconds and peak bytes for a loss that is certified to 1e-2, and its backward pass."""
    x, y, _, _ = harness.tensors(harness.clouds("shifted", n, n, 3, 0), device, torch.float32)
    loss = torchwot.WOTLoss(tol=1e-2)
    start = psutil.Process().memory_info().rss
    with warnings.catch_warnings(action="error", category=torchwot.ConvergenceWarning):
        time, _ = harness.timed(lambda: loss(x.requires_grad_(), y.requires_grad_()).backward())
    if device != "cpu":
        return time, torch.cuda.max_memory_allocated(device)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return time, peak - start


def growth(sizes, device, out):
    harness.print_header("n = m, q = 3", "time", "memory above the start", "a dense plan")
    results = []
    # A peak is per process, so each size gets a new one.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for n in sizes:
            results.append(pool.apply(loss_and_backward, (n, device)))
            time, peak = results[-1]
            harness.print_row(
                n, f"{time:.1f} s", f"{peak / 1e6:.0f} MB", f"{4 * n * n / 1e9:.1f} GB"
            )
    draw(sizes, results, out)


def draw(sizes, results, out):
    figure = new_figure(9, 3.2)
    left, right = figure.subplots(1, 2)
    left.plot(sizes, [time for time, _ in results], marker="o")
    left.set(xlabel="n = m", ylabel="seconds", title="a loss to 1e-2, and backward", ylim=(0, None))
    right.plot(sizes, [peak / 1e6 for _, peak in results], marker="o")
    right.set(xlabel="n = m", ylabel="MB above the start", title="peak memory", ylim=(0, None))
    for ax in (left, right):
        ax.set_xticks(sizes)
    out.mkdir(parents=True, exist_ok=True)
    save(figure, out / "scale.png")


def convergence(n, kinds, max_iter, device):
    harness.print_header(f"n = m = {n}, q = 2, tol 1e-2", "time", "steps", "value", "gap / value")
    for kind in kinds:
        points = harness.tensors(harness.clouds(kind, n, n, 2, 0), device, torch.float32)
        with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
            time, solution = harness.timed(
                partial(torchwot.solve, *points, tol=1e-2, max_iter=max_iter)
            )
        cells = (
            int(solution.n_iter),
            f"{solution.value:.4g}",
            f"{solution.gap / solution.value:.1e}",
        )
        harness.print_row(kind, f"{time:.0f} s", *cells)


def main(argv=None):
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=SIZES)
    parser.add_argument("--kinds", nargs="*", default=("shifted", *harness.KINDS))
    parser.add_argument("--max-iter", type=int)
    arguments = parser.parse_args(argv)
    print(harness.hardware(arguments.device))
    if arguments.sizes:
        growth([100] if arguments.quick else arguments.sizes, arguments.device, arguments.out)
    convergence(
        30 if arguments.quick else 20_000, arguments.kinds, arguments.max_iter, arguments.device
    )


if __name__ == "__main__":
    main()
