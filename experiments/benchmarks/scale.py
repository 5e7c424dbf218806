"""Large clouds with few coordinates: how time and memory grow, and some single large solves."""

import json
import math
import multiprocessing
import resource
import statistics
import sys
import warnings
from functools import partial

import psutil
import torch

import torchwot
from experiments._output import new_figure, save
from experiments.benchmarks import harness
from experiments.references import cvxpy_optimum, norm_objective
from torchwot import costs

SIZES = (1_000, 3_000, 10_000, 30_000, 100_000, 300_000)
MOST_FOR_POT = 10_000  # it stores every pair
CURVES = {
    "shifted": "torchwot, shifted Gaussians",
    "gaussian": "torchwot, two samples of one law",
    "pot": "POT's exact classic OT, two samples",
}
CLOUD_COSTS = {"Quadratic": costs.Quadratic(), "WeakQuadratic": costs.WeakQuadratic(0.5)}
CLOUD_COSTS["Norm"] = costs.Norm()


def certified(*points, **options):
    with warnings.catch_warnings(action="error", category=torchwot.ConvergenceWarning):
        return torchwot.solve(*points, **options)


def warm_up(x, y, **options):
    """The compiled loops are loaded before any clock starts."""
    certified(x[:300].detach().cpu(), y[:300].detach().cpu(), method="multiscale", **options)


def in_a_new_process(function, *arguments):
    """A peak of memory is per process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_memory():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measured(call):
    """The seconds, the peak bytes above the start, and the result."""
    memory = psutil.Process().memory_info().rss
    seconds, result = harness.timed(call)
    return seconds, peak_memory() - memory, result


def one_size(curve, n, device):
    arrays = harness.clouds("gaussian" if curve == "pot" else curve, n, n, 2, 0)
    if curve == "pot":
        import ot

        x, y, a, b = arrays
        return measured(lambda: ot.emd2(a, b, ot.dist(x, y), numItermax=2**31 - 1))[:2]
    x, y, _, _ = harness.tensors(arrays, device, torch.float32)
    warm_up(x, y, tol=1e-3)
    return measured(lambda: certified(x, y, tol=1e-3))[:2]


def growth(arguments):
    """Rows are kept in a file, so that long runs can be made apart and still share one plot."""
    harness.print_header("clouds", "n = m", "time", "memory above the start")
    path = arguments.out / "scale.json"
    rows = json.loads(path.read_text()) if path.exists() else {}
    arguments.out.mkdir(parents=True, exist_ok=True)
    for curve in arguments.curves:
        for n in [100] if arguments.quick else arguments.sizes:
            if curve == "pot" and n > MOST_FOR_POT:
                continue
            measure = one_size if arguments.quick else partial(in_a_new_process, one_size)
            seconds, peak = row = measure(curve, n, arguments.device)
            rows.setdefault(curve, {})[str(n)] = row
            path.write_text(json.dumps(rows))
            cells = f"{seconds:.2f} s", f"{peak / 1e6:.0f} MB"
            harness.print_row(curve, n, *cells)
    draw(rows, arguments.out / "scale.png")


def draw(rows, path):
    figure = new_figure(9, 3.6)
    left, right = figure.subplots(1, 2)
    for curve, found in rows.items():
        sizes = sorted(map(int, found))
        style = {"marker": "o", "linestyle": "--" if curve == "pot" else "-"}
        left.loglog(sizes, [found[str(n)][0] for n in sizes], label=CURVES[curve], **style)
        right.loglog(sizes, [max(1, found[str(n)][1] / 1e6) for n in sizes], **style)
    left.set(xlabel="n = m", ylabel="seconds", title="a solve in the plane")
    right.set(xlabel="n = m", ylabel="MB above the start", title="peak memory")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save(figure, path)


def clouds(arguments):
    n = 30 if arguments.quick else 20_000
    harness.print_header(f"n = m = {n}, tol 1e-3", "cost", "time", "steps", "value")
    for name in arguments.costs:
        for kind in ("shifted", *harness.KINDS):
            points = harness.tensors(
                harness.clouds(kind, n, n, 2, 0), arguments.device, torch.float32
            )
            warm_up(*points[:2], cost=CLOUD_COSTS[name], tol=1e-3)
            seconds, found = harness.timed(
                partial(certified, *points, cost=CLOUD_COSTS[name], tol=1e-3)
            )
            harness.print_row(
                kind, name, f"{seconds:.1f} s", int(found.n_iter), f"{found.value:.4g}"
            )


def million(arguments):
    """Two samples of one Gaussian are the hardest clouds here, as their value is the least."""
    n = 50 if arguments.quick else 1_000_000
    x, y, _, _ = harness.tensors(
        harness.clouds("gaussian", n, n, 2, 0), arguments.device, torch.float32
    )
    warm_up(x, y, tol=1e-3)
    harness.print_header(f"n = m = {n}", "time", "the process's peak", "result")

    def stage(name, call, describe):
        seconds, _, result = measured(call)
        harness.print_row(
            name, f"{seconds:.0f} s", f"{peak_memory() / 1e9:.2f} GB", describe(result)
        )
        return result

    inputs = x.requires_grad_(), y.requires_grad_()
    found = stage("solve to 1e-3", partial(certified, *inputs, tol=1e-3, progress=True), repr)
    stage("sparse_plan", lambda: found.sparse_plan.detach(), lambda p: f"{len(p.values())} pairs")
    loss = found.barycenters.sin().mean() + (found.potential_b * y[:, 0].detach()).mean()
    stage("backward", loss.backward, lambda _: f"norms {x.grad.norm():.3g}, {y.grad.norm():.3g}")


def market(arguments):
    n, m = (11, 40) if arguments.quick else (2_000, 200_000)
    harness.print_header(f"CES, {n} × {m}, tol 1e-6", "form", "time", "steps", "with a gradient")
    for kind in arguments.kinds:
        x, y, a, b = harness.tensors(harness.ces_clouds(kind, n, m, 0), arguments.device)
        warm_up(x, y, cost=costs.CES())
        for form in ("WOT", "WOTUK"):
            options = {"cost": costs.CES(), "unnormalized": form == "WOTUK", "tol": 1e-6}
            seconds, found = harness.timed(partial(certified, x, y, a, b, **options))
            whole, outcome = harness.timed(partial(wage_gradient, x, y, a, b, **options))
            harness.print_row(
                kind, form, f"{seconds:.1f} s", int(found.n_iter), f"{whole:.1f} s, {outcome}"
            )


def wage_gradient(x, *rest, **options):
    found = certified(x.clone().requires_grad_(), *rest, **options)
    with warnings.catch_warnings(record=True, action="always") as doubts:
        found.potential_b.square().mean().backward()
    return "not unique" if doubts else "exact"


def line(arguments):
    n = 200 if arguments.quick else 1_000_000
    x, y, _, _ = harness.tensors(harness.clouds("heavy-tailed", n, n, 1, 0), arguments.device)
    uneven = harness.tensors(harness.clouds("uneven", n, n, 1, 0)[2:], arguments.device)
    certified(x[:7000], y[:7000])
    sorts = [harness.timed(sort, 5)[0] for sort in (x[:, 0].sort, x[:, 0].cpu().numpy().argsort)]
    harness.print_header(
        f"{n} on the line", "time", "in torch.sort", "in numpy.argsort", "gap / value"
    )
    for name, weights in (("equal weights", ()), ("uneven weights", uneven)):
        seconds, found = harness.timed(partial(certified, x, y, *weights), 3)
        ratios = (f"{seconds / sort:.0f}" for sort in sorts)
        harness.print_row(name, f"{seconds:.2f} s", *ratios, f"{found.gap / found.value:.0e}")


def space(arguments):
    n = 40 if arguments.quick else 8_000
    x, y, _, _ = harness.tensors(harness.clouds("gaussian", n, n, 3, 0), arguments.device)
    warm_up(x, y, tol=1e-3)
    harness.print_header(f"two samples of {n} in three dimensions, tol 1e-3", "steps")
    seconds, found = harness.timed(partial(certified, x, y, tol=1e-3))
    harness.print_row(f"{seconds:.1f} s", int(found.n_iter))


def norm(arguments):
    n, m = (5, 6) if arguments.quick else (120, 140)
    harness.print_header(f"Norm(p), {n} × {m}, tol 1e-6", "time", "Clarabel", "ratio", "range")
    for p in (1, 2, math.inf):
        times = []
        for kind in ("shifted", *harness.KINDS):
            x, y, a, b = arrays = harness.clouds(kind, n, m, 2, 0)
            points = harness.tensors(arrays, arguments.device)
            ours, found = harness.timed(
                partial(certified, *points, cost=costs.Norm(p), tol=1e-6), 3
            )
            peer = partial(cvxpy_optimum, norm_objective(x, y, a, p), a, b, tol_gap_rel=1e-6)
            theirs, optimum = harness.timed(peer)
            assert abs(found.value - optimum) <= 1e-4 * optimum + 1e-6
            times.append((ours, theirs, theirs / ours))
        ours, theirs, ratio = map(statistics.median, columns := list(zip(*times, strict=True)))
        spread = f"{min(columns[2]):.1f} to {max(columns[2]):.1f}"
        harness.print_row(
            p, f"{ours * 1e3:.0f} ms", f"{theirs * 1e3:.0f} ms", f"{ratio:.1f}×", spread
        )


PARTS = {part.__name__: part for part in (growth, clouds, space, market, line, norm, million)}


def main(argv=None):
    parser = harness.parser(__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sizes", type=int, nargs="*", default=SIZES, help="of the growth")
    parser.add_argument("--curves", nargs="*", choices=CURVES, default=list(CURVES))
    parser.add_argument("--costs", nargs="*", choices=CLOUD_COSTS, default=list(CLOUD_COSTS))
    parser.add_argument("--kinds", nargs="*", choices=harness.KINDS, default=harness.KINDS)
    arguments = parser.parse_args(argv)
    print(harness.hardware(arguments.device))
    for name in arguments.parts:
        # With equal weights the wages are seldom unique, and their gradient warns of that.
        with warnings.catch_warnings(action="ignore", category=torchwot.GradientWarning):
            PARTS[name](arguments)


if __name__ == "__main__":
    main()
