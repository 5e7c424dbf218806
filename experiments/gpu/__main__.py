"""Check the Triton kernel on this GPU, and time it beside GeomLoss. It prints Markdown."""

import sys
import warnings
from functools import partial
from itertools import product

import torch

import torchwot
from experiments.benchmarks import harness, operations, training
from torchwot import costs
from torchwot.economics import market
from torchwot.solvers import MirrorAscent

STEPS = 100
MOST_DIFFERENCE = 1e-5  # in the mass that the plans place differently; rounding errors grow
SHAPES = {"resident": (3, 100, 75), "tiled": (2, 600, 530)}
COSTS = {  # and their coordinates
    "Quadratic": (costs.Quadratic(), 2),
    "Quadratic, q = 20": (costs.Quadratic(), 20),
    "Quadratic, q = 300": (costs.Quadratic(), 300),
    "WeakQuadratic": (costs.WeakQuadratic(0.5), 3),
    "WeakKernel": (costs.WeakKernel("distance", 0.5), 3),
    "Linear": (costs.Linear("sqeuclidean"), 2),
    "CES": (costs.CES(0.7, -1.0), 3),
    "Barycentric": (costs.Barycentric(lambda x, z: (x - z).square().sum(-1).add(1).sqrt()), 2),
    "Barycentric, separable": (costs.Barycentric(lambda x, z: (x - z).square().sum(-1)), 2),
}


def inputs(cost, q, shape, device):
    """With uneven weights, and some padding."""
    (size, n, m), generator = shape, torch.Generator().manual_seed(0)
    draw = partial(torch.rand, generator=generator, dtype=torch.float64)
    x, y = 2 * draw(size, n, q + cost.maximize), draw(size, m, q)
    a, b = draw(size, n) + 0.2, draw(size, m) + 0.2
    a[0, -1] = b[-1, 0] = 0
    return [tensor.to(device) for tensor in (x, y, a, b)]


def solved(backend, *tensors, **options):
    torchwot.set_backend(backend)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchwot.ConvergenceWarning)
        warnings.filterwarnings("error", "torchwot's Triton kernel")
        return torchwot.solve(*tensors, **options)


def comparison(tensors, steps, **options):
    """How far the backends differ after the same steps, and if both converge in float32."""
    fixed = {"method": MirrorAscent(sweeps=5), "tol": 0, "atol": 0, "max_iter": steps}
    expected, found = (solved(name, *tensors, **fixed, **options) for name in ("torch", "triton"))
    # Once a problem is solved to rounding error, that error steers its steps.
    differences = (found.plan - expected.plan).abs().sum((1, 2)) * (expected.gap > 1e-10)
    single = solved("triton", *(t.float() for t in tensors), method="mirror", tol=1e-2, **options)
    overlaps = (
        single.value - expected.value
    ).abs() <= single.gap + expected.gap + 1e-5 * expected.value.abs()
    return float(differences.max()), bool((single.converged & overlaps).all())


def check_kernel(shapes, named_costs, steps, device):
    """Whether every form passed."""
    harness.print_header(
        "cost", "launches", f"plans differ by, after {steps} steps", "float32 is certified"
    )
    has_passed = True
    for (name, (cost, q)), (kind, shape) in product(named_costs.items(), shapes.items()):
        tensors, forms = inputs(cost, q, shape, device), (False, True)[: 2 - cost._needs_unit_rows]
        found = [
            comparison(tensors, steps, cost=cost, unnormalized=unnormalized, reg=reg)
            for unnormalized, reg in product(forms, (0.0, 0.003))
        ]
        difference, is_certified = max(one[0] for one in found), all(one[1] for one in found)
        has_passed &= difference <= MOST_DIFFERENCE and is_certified
        harness.print_row(name, kind, f"{difference:.0e}", "yes" if is_certified else "NO")
    return has_passed


def batched_sweep(sizes, device, tol=1e-3, repeats=3):
    """One solve of many markets, beside GeomLoss on as many clouds of that size."""
    print(f"\nA sweep over σ, to a gap of {tol:g}. GeomLoss solves another problem, for scale\n")
    harness.print_header("markets", "Triton, ms", "tensor version, ms", "GeomLoss, ms")
    for size, n in sizes:
        x, y, a, b = (tensor.to(device, torch.float32) for tensor in market("A", n))
        cost = costs.CES(0.5, torch.linspace(-1, 0.8, size, device=device))
        calls = [
            partial(solved, name, x, y, a, b, cost=cost, method="mirror", tol=tol)
            for name in ("triton", "torch")
        ]
        calls.append(partial(operations.PEER, x[:, 1:].repeat(size, 1, 1), y.repeat(size, 1, 1)))
        assert all(call().converged.all() for call in calls[:2])
        times = (harness.timed(call, repeats=repeats)[0] for call in calls)
        harness.print_row(f"{size} of {n} × {n}", *(f"{1e3 * time:.1f}" for time in times))


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    device, is_quick = arguments.device, arguments.quick
    if device == "cpu" and not is_quick:
        sys.exit(
            "This needs a CUDA GPU. Without one, TRITON_INTERPRET=1 and --quick try the script."
        )
    import triton

    print(
        f"{harness.hardware(device)}, Triton {triton.__version__}, torchwot {torchwot.__version__}"
    )
    previous = torchwot.set_backend("triton")
    print("\nThe kernel against the tensor version, in WOT and WOTUK, with and without reg\n")
    if is_quick:
        has_passed = check_kernel({"resident": (1, 6, 5)}, {"CES": COSTS["CES"]}, 2, device)
    else:
        has_passed = check_kernel(SHAPES, COSTS, STEPS, device)
    if is_quick:
        batched_sweep([(2, 4)], device, tol=0.1, repeats=1)
    else:
        batched_sweep([(1000, 30), (256, 128), (64, 512)], device)
        torchwot.set_backend("triton")
        print("\nA loss and its backward pass, over GeomLoss's time; early, then late\n")
        training.table(training.TABLES["synthetic"], 0, device, training.SECONDS_A_ROW)
        print()
        operations.main(["--device", device])
    torchwot.set_backend(previous)
    print(f"\nThe kernel {'passed' if has_passed else 'FAILED'} its checks.")
    return not has_passed


if __name__ == "__main__":
    raise SystemExit(main())
