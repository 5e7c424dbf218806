"""True error against time, for torchwot and its peers, and how hard a step drives the CPU."""

import warnings
from functools import partial

import torch

import torchwot
from experiments import references
from experiments._output import new_figure, save
from experiments.benchmarks import harness


def curves(n, q, device, quick):
    """For each contender, its (time, value) at a series of stopping rules; and the optimum."""
    x, y, a, b = arrays = harness.clouds("gaussian", n, n, q, 0)
    solve = partial(torchwot.solve, *harness.tensors(arrays, device))
    objective = references.quadratic_objective(x, y, a)

    def ours(method, tol):
        return float(solve(method=method, tol=tol).value)

    def pot(steps):
        return references.pot_quadratic(*arrays, numItermax=steps)

    def clarabel(tol):
        return references.cvxpy_optimum(objective, a, b, tol_gap_rel=tol, tol_gap_abs=tol)

    contenders = {
        "torchwot, mirror": (partial(ours, "mirror"), (1e-1, 1e-2, 1e-3, 1e-4)),
        "torchwot, interior": (partial(ours, "interior"), (1e-2, 1e-4, 1e-6, 1e-8)),
        "POT (200 steps by default)": (pot, (3, 20, 200, 1000)),
        "CVXPY + Clarabel": (clarabel, (1e-4, 1e-8)),
    }
    optimum = float(solve(tol=1e-12).bound)
    ours("mirror", 0.1)  # the compiled loops are loaded before any clock starts
    return optimum, {
        name: [harness.timed(partial(run, stop)) for stop in stops[: 1 if quick else None]]
        for name, (run, stops) in contenders.items()
    }


def product_shares(shapes, device):
    """The operations of a step's matrix products, over what a large product does in its time."""
    harness.print_header("method", "problem", "step", "GFLOP/s", "large product", "share")
    for method, n, q, dtype in shapes:
        square = torch.rand(4 * n, 4 * n, dtype=dtype, device=device)
        peak = 2 * (4 * n) ** 3 / harness.timed(partial(torch.mm, square, square), 5)[0]
        points = harness.tensors(harness.clouds("gaussian", n, n, q, 0), device, dtype)
        time, solution = harness.timed(partial(torchwot.solve, *points, method=method), 3)
        step = time / int(solution.n_iter)
        # A symmetric product and a Cholesky factorisation; or logits, sweeps and barycenters.
        operations = (q + 1) * n**3 + n**3 / 3 if method == "interior" else n * n * (4 * q + 22)
        rate = operations / step
        cells = (
            f"{1e3 * step:.1f} ms",
            f"{rate / 1e9:.1f}",
            f"{peak / 1e9:.0f}",
            f"{rate / peak:.0%}",
        )
        harness.print_row(method, f"{n}², q = {q}, {str(dtype)[6:]}", *cells)


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    print(harness.hardware(arguments.device))
    figure = new_figure(9, 3.6)
    shapes = [(8, 2), (8, 4)] if arguments.quick else [(200, 2), (100, 16)]
    for ax, (n, q) in zip(figure.subplots(1, 2, sharey=True), shapes, strict=True):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            optimum, results = curves(n, q, arguments.device, arguments.quick)
        for name, runs in results.items():
            errors = [max(abs(value / optimum - 1), 1e-12) for _, value in runs]
            ax.loglog([time for time, _ in runs], errors, marker="o", label=name)
        ax.set(title=f"quadratic, Gaussian, n = m = {n}, q = {q}", xlabel="seconds")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true relative error")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    arguments.out.mkdir(parents=True, exist_ok=True)
    save(figure, arguments.out / "accuracy.png")

    single, double = torch.float32, torch.float64
    shapes = [
        ("interior", 200, 2, double),
        ("interior", 500, 2, double),
        ("mirror", 256, 64, single),
    ]
    product_shares([("interior", 8, 2, double)] if arguments.quick else shapes, arguments.device)


if __name__ == "__main__":
    main()
