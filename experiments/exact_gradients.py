"""Check the layer's gradients, at default settings, against an independent reference.

Clarabel shows which pairs are in use. Dense Newton steps then mend that guess and solve the
optimality conditions to rounding error, and the signs of all masses and slacks prove that this is
the optimum. Its gradient comes from the Jacobian of those conditions, which autograd writes down.
"""

import argparse
import warnings

import cvxpy as cp
import numpy as np
import torch

import torchwot
from experiments.benchmarks import harness
from experiments.references import ces_objective, quadratic_objective
from torchwot import costs

FORMS = [(cost, unnormalized) for cost in ("Quadratic", "CES") for unnormalized in (False, True)]
PARAMETERS = [(0.5, 0.5), (0.75, -1.0), (0.25, 0.5), (0.25, -3.0)]  # ζ and σ
ROUNDING = 1e-12  # what a proven optimum may miss its conditions by


def draw(cost, seed, largest):
    """``x, y, a, b``, and for CES also ζ and σ."""
    rng = np.random.default_rng(seed)
    kind, (n, m) = harness.KINDS[seed % 4], rng.integers(3, largest + 1, 2)
    if cost == "Quadratic":
        return harness.tensors(harness.clouds(kind, n, m, rng.integers(1, 5), seed), "cpu")
    return harness.tensors([*harness.ces_clouds(kind, n, m, seed), *rng.choice(PARAMETERS)], "cpu")


def row_costs(x, z, zeta=None, sigma=None):
    if zeta is None:
        return (x - z).square().sum(1)
    return -x[:, 0] / zeta * (x[:, 1:] * z**sigma).sum(1) ** (zeta / sigma)


def clarabel(inputs, unnormalized):
    """A nearly optimal kernel, and the slack of each of its entries."""
    x, y, a, b, *parameters = (tensor.numpy() for tensor in inputs)
    kernel = cp.Variable((len(x), len(y)))
    if parameters:
        total = -ces_objective(x, y, a, *map(float, parameters))(kernel)[0]
    else:
        total = quadratic_objective(x, y, a)(kernel)[0]
    rules = [kernel >= 0, a @ kernel == b] + [cp.sum(kernel, axis=1) == 1] * (not unnormalized)
    with warnings.catch_warnings(action="ignore"):  # of its accuracy, which is checked here
        tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12}
        cp.Problem(cp.Minimize(total), rules).solve(cp.CLARABEL, **tight)
    return torch.tensor(kernel.value), torch.tensor(rules[0].dual_value) / inputs[2][:, None]


def conditions(kernel, u, v, inputs, unnormalized):
    """The slack of each pair, and the errors of the sums. In WOTUK the rows' are ``u = 0``."""
    x, y, a, b, *parameters = inputs
    gradient = torch.func.grad(lambda z: row_costs(x, z, *parameters).sum())(kernel @ y)
    rows = u if unnormalized else kernel.sum(1) - 1
    return gradient @ y.T - u[:, None] - v, torch.cat([rows, a @ kernel / a.sum() - b / b.sum()])


def least_squares(matrix, vector):
    # Plans and potentials need not be unique, so the matrix is often singular.
    return torch.linalg.lstsq(matrix, vector[:, None], rcond=1e-13, driver="gelsd").solution[:, 0]


def reference(inputs, unnormalized, weights):
    """The gradients of ``Σ weights · barycenters``. It raises unless they are proven."""
    kernel, slack = clarabel(inputs, unnormalized)
    (n, m), used = kernel.shape, kernel > slack
    sums = torch.cat([torch.eye(n).repeat_interleave(m, 0), torch.eye(m).repeat(n, 1)], 1).double()
    sums[:, :n] *= not unnormalized
    gross = conditions(kernel, *torch.zeros(n + m).double().split([n, m]), inputs, unnormalized)[0]
    potentials = least_squares(sums, (gross - slack).flatten())

    def unpacked(unknowns):
        masses, u, v = unknowns.split([len(unknowns) - n - m, n, m])
        return torch.zeros_like(kernel).index_put((used,), masses), u, v

    def equations(unknowns, inputs):
        slack, errors = conditions(*unpacked(unknowns), inputs, unnormalized)
        return torch.cat([slack[used], errors])

    for _ in range(200):  # of a primal active-set method
        unknowns, count = torch.cat([kernel[used], potentials]), int(used.sum())
        jacobian, errors = (
            torch.func.jacrev(equations)(unknowns, inputs),
            equations(unknowns, inputs),
        )
        if errors.abs().max() < ROUNDING:
            slack = conditions(*unpacked(unknowns), inputs, unnormalized)[0]
            if slack.min() > -ROUNDING and kernel[used].min() >= 0:
                break
            used |= slack == slack.min()
            continue
        step, longest = -least_squares(jacobian, errors), 1.0
        if (jacobian @ step).abs().max() < ROUNDING / 100:
            # The objective falls along a straight line.
            step[:count], longest = -(unpacked(errors)[0] / inputs[2][:, None])[used], torch.inf
        reach = (-unknowns / step)[:count].where(step[:count] < 0, torch.inf)
        length = min(longest, reach.min())
        kernel, u, v = unpacked(unknowns + length * step)
        potentials, used = torch.cat([u, v]), used.index_put((used,), reach > length)
    else:
        raise ArithmeticError("the reference could not prove its solution")

    def loss(unknowns, inputs):
        return (weights * (unpacked(unknowns)[0] @ inputs[1])).sum()

    by_unknowns, direct = torch.func.grad(loss, (0, 1))(unknowns, inputs)
    adjoint = least_squares(jacobian.T, by_unknowns)
    if not (jacobian.T @ adjoint - by_unknowns).abs().max() < 1e-8:
        raise ArithmeticError("the barycenters have no derivative here")
    indirect = torch.func.grad(lambda inputs: adjoint @ equations(unknowns, inputs))(inputs)
    return [first - second for first, second in zip(direct, indirect, strict=True)]


def relative_error(cost, unnormalized, seed, largest=30):
    inputs = draw(cost, seed, largest)
    shape = len(inputs[0]), inputs[1].shape[1]
    weights = torch.from_numpy(np.random.default_rng(seed).normal(size=shape))
    expected = reference(inputs, unnormalized, weights)
    # Equal weights often split the plan into groups, which is a kink in a and b.
    chosen = [k for k in range(len(inputs)) if k not in (2, 3) or inputs[2].std() > 1e-9]
    leaves = [inputs[k].requires_grad_() for k in chosen]
    layer = torchwot.WOTLayer(getattr(costs, cost)(*inputs[4:]), unnormalized=unnormalized)
    found = torch.autograd.grad(layer(*inputs[:4]).barycenters, leaves, weights)
    found, expected = (
        torch.cat([part.flatten() for part in parts])
        for parts in (found, [expected[k] for k in chosen])
    )
    return float((found - expected).norm() / expected.norm())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="problems of each form")
    seeds = range(parser.parse_args(argv).count)
    torch.set_num_threads(1)
    harness.print_header("cost", "form", "median error", "worst error", "its seed", "warnings")
    for cost, unnormalized in FORMS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            errors = [relative_error(cost, unnormalized, seed) for seed in seeds]
        figures = f"{np.median(errors):.0e}", f"{max(errors):.0e}", np.argmax(errors), len(caught)
        harness.print_row(cost, "WOTUK" if unnormalized else "WOT", *figures)


if __name__ == "__main__":
    main()
