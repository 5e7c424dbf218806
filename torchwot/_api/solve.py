"""The front door."""

from torch import Tensor

from torchwot._api.options import MethodChoice, Options, read_options
from torchwot._api.results import build_solution, differentiable_value
from torchwot._api.run import read_inputs, run_solver
from torchwot._api.solution import Solution
from torchwot._runtime.checks import Array
from torchwot._runtime.modes import full_precision, uncompiled
from torchwot.costs import Cost


@uncompiled
def solve(
    x: Array,
    y: Array,
    a: Array | None = None,
    b: Array | None = None,
    *,
    cost: Cost | None = None,
    unnormalized: bool = False,
    reg: float = 0.0,
    method: MethodChoice = "auto",
    tol: float = 1e-4,
    atol: float | None = None,
    max_iter: int | None = None,
    init: Solution | Array | None = None,
    progress: bool | None = None,
    check_finite: bool = True,
) -> Solution:
    """Solve a batch of weak optimal transport problems, with a proof of accuracy for each.

    With the kernel ``K_i = P_i / a_i``, minimise a convex cost, or maximise a concave production,

        Σ_i a_i c(x_i, K_i) ± reg · KL(P | a ⊗ b)

    over plans ``P >= 0`` with column sums b, and row sums a unless ``unnormalized``. The results
    are differentiable in x, y, a, b and the cost's parameters. Leading dimensions broadcast.

    Args:
        x: sources (firms), ``(..., n, p)``.
        y: targets (workers), ``(..., m, q)``.
        a: relative weights of x, ``(..., n)``; uniform by default. A zero removes its point.
        b: relative weights of y, ``(..., m)``.
        cost: from `torchwot.costs`; ``Quadratic()`` by default.
        unnormalized: leave the row sums free (WOTUK).
        reg: the weight of the KL term.
        method: ``"auto"``, ``"mirror"``, ``"newton"``, ``"interior"``, ``"dual"``, or options
            from `torchwot.solvers`.
        tol: a problem stops when ``gap <= tol * |value| + atol``.
        atol: by default it matters only if the value is near 0 for the problem's scale.
        max_iter: the most steps; by default the method's own limit.
        init: an earlier solution of the same shape, or a plan, as a warm start.
        progress: show a bar with the gap. By default it appears on a terminal after 3 seconds.
        check_finite: if False, a problem with a NaN or an infinity among its points or weights, or
            with no weight, gets `Status.INVALID` and NaN results, and the others are solved.

    Warns:
        ConvergenceWarning: once, if any problem did not converge or is infeasible.

    Reference:
        Paty, Choné and Kramarz, "Algorithms for Weak Optimal Transport with an Application to
        Economics", arXiv 2205.09825.
    """
    return full_solution(x, y, a, b, read_options(cost, locals()), init)


def full_solution(
    x: Array,
    y: Array,
    a: Array | None,
    b: Array | None,
    options: Options,
    init: Solution | Array | None,
) -> Solution:
    clouds = read_inputs(x, y, a, b, options)
    with full_precision(clouds.a.device):
        return build_solution(run_solver(clouds, options, init))


def value_only(
    x: Array,
    y: Array,
    a: Array | None,
    b: Array | None,
    options: Options,
    init: Solution | Array | None,
) -> Tensor:
    clouds = read_inputs(x, y, a, b, options)
    with full_precision(clouds.a.device):
        return differentiable_value(run_solver(clouds, options, init))
