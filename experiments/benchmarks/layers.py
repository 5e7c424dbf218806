"""`WOTLayer` against a `CvxpyLayer`, backward against forward, and the wage backends."""

from functools import partial

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import torchwot
from experiments.benchmarks import harness
from torchwot.economics import market


def cvxpy_barycenters(n, q, solver_args):
    """Quadratic WOT with uniform weights, written directly."""
    x, y = cp.Parameter((n, q)), cp.Parameter((n, q))
    kernel, z = cp.Variable((n, n), nonneg=True), cp.Variable((n, q))
    constraints = [z == kernel @ y, cp.sum(kernel, axis=0) == 1, cp.sum(kernel, axis=1) == 1]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - z)), constraints),
        [x, y],
        [z],
        solver_args=solver_args,
    )
    return lambda *points: layer(*(p.cpu() for p in points))[0].to(points[0].device)


def our_barycenters(**options):
    return lambda x, y: torchwot.WOTLayer(**options)(x, y).barycenters


def batch_of(size, n, q, device, dtype=torch.float64):
    batch = [harness.clouds(harness.KINDS[k % 3], n, n, q, k)[:2] for k in range(size)]
    return [t.requires_grad_() for t in harness.tensors(zip(*batch, strict=True), device, dtype)]


def forward_and_backward(barycenters, points):
    z = barycenters(*points)
    return z.detach(), torch.cat(torch.autograd.grad(z.sin().sum(), points), dim=-1)


def against_cvxpylayers(size, n, device):
    points = batch_of(size, n, 2, device)
    exact = forward_and_backward(our_barycenters(tol=1e-12), points)
    contenders = {
        "WOTLayer": our_barycenters(),
        "CvxpyLayer, SCS (its default)": cvxpy_barycenters(n, 2, {}),
        "CvxpyLayer, Clarabel": cvxpy_barycenters(n, 2, {"solve_method": "Clarabel"}),
    }
    harness.print_header(
        f"{size} × {n}², forward and backward", "time", "barycenter error", "gradient error"
    )
    for name, barycenters in contenders.items():
        time, found = harness.timed(partial(forward_and_backward, barycenters, points), repeats=7)
        errors = (f"{(f - e).norm() / e.norm():.0e}" for f, e in zip(found, exact, strict=True))
        harness.print_row(name, f"{1e3 * time:.0f} ms", *errors)


def backward_against_forward(shapes, device):
    harness.print_header("problem", "options", "forward", "backward")
    for size, n, q, options in shapes:
        points, layer = batch_of(size, n, q, device), torchwot.WOTLayer(**options)
        times = []
        for _ in range(3):
            forward, solution = harness.timed(partial(layer, *points))
            times.append((forward, harness.timed(solution.barycenters.sin().sum().backward)[0]))
        cells = (f"{1e3 * time:.0f} ms" for time in np.median(times, axis=0))
        harness.print_row(f"{size} × {n}², q = {q}", options or "defaults", *cells)


def wage_backends(m, k):
    rng = np.random.default_rng(0)
    x, y, a, b = market("A", m)
    wages = torchwot.solve(
        x, y, a, b, cost=torchwot.costs.CES(), unnormalized=True, tol=1e-8
    ).potential_b
    skills = rng.uniform(0.1, 1, (m, 3))
    cases = {
        "market A, 2 skills": (y.numpy(), wages.numpy()),
        "flat wages, 2 skills": (skills[:, :2], skills[:, :2] @ [1, 2]),
        "3 skills": (skills, (skills**2).sum(1) + 0.1 * rng.normal(size=m)),
    }
    harness.print_header(f"{m} workers, {k} points", "conical", "cvxpylayers", "hull", "ratio")
    for name, (workers, phi) in cases.items():
        z = rng.dirichlet(np.full(m, 3 / m), k) @ workers
        for conical in (False, True):
            layers = [torchwot.WageLayer(conical, backend) for backend in ("cvxpylayers", "hull")]
            np.testing.assert_allclose(*(layer(z, workers, phi) for layer in layers), atol=1e-6)
            slow, fast = (harness.timed(partial(layer, z, workers, phi), 3)[0] for layer in layers)
            harness.print_row(
                name, conical, f"{1e3 * slow:.0f} ms", f"{1e3 * fast:.1f} ms", f"{slow / fast:.0f}×"
            )


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    print(harness.hardware(arguments.device))
    shapes = [
        (32, 32, 2, {}),
        (32, 32, 2, {"reg": 0.1}),
        (1, 200, 2, {}),
        (1, 256, 64, {}),
    ]
    against_cvxpylayers(*((2, 5) if arguments.quick else (32, 32)), arguments.device)
    backward_against_forward([(2, 5, 2, {})] if arguments.quick else shapes, arguments.device)
    for workers, points in [(10, 4)] if arguments.quick else [(200, 256), (200, 2048)]:
        wage_backends(workers, points)


if __name__ == "__main__":
    main()
