"""Small problems, one for each path through the kernels of mirror ascent."""

import math
import warnings

from tests.helpers import random_market, random_problem, squared_error
from torchwot import ConvergenceWarning, costs, set_backend, solve

# The cost, its coordinates and its targets.
COSTS = {
    "few moments": (costs.Quadratic(), 2, 41),
    "a flat moment": (costs.WeakQuadratic(0.5), 3, 41),
    "more moments": (costs.Quadratic(), 11, 41),
    "many moments": (costs.Quadratic(), 49, 101),
    "gram": (costs.Quadratic(), 30, 41),
    "kernel": (costs.WeakKernel("distance", 0.5), 2, 41),
    "linear": (costs.Linear("sqeuclidean"), 2, 41),
    "ces": (costs.CES(0.7, -1.0), 3, 41),
    "cobb-douglas": (costs.CES(0.7, 0.0), 2, 41),
    "own": (costs.Barycentric(lambda x, z: squared_error(x, z) + (x - z).sum(-1).square()), 2, 41),
    "own, separable": (costs.Barycentric(lambda x, z: ((x - z) / 3).cosh().sum(-1)), 2, 41),
}
FORMS = [
    (name, unnormalized, reg)
    for name, (cost, _, _) in COSTS.items()
    for unnormalized in (False, True)[: 2 - cost._needs_unit_rows]
    for reg in (0.0, 0.003)
]
FORMS += [  # with soft columns
    (name, unnormalized, reg, reg_b)
    for name in ("few moments", "gram", "linear", "ces")
    for unnormalized, reg, reg_b in [(False, 0.0, 2.0), (False, 0.003, 0.1), (True, 0.003, 1.0)]
]


def posed(
    name, unnormalized=False, reg=0.0, reg_b=math.inf, *, seed=0, n=23, batch=(2,), padded_rows=2
):
    """The inputs, whose first problem has padding on both sides, and the options."""
    cost, q, m = COSTS[name]
    x, y, a, b = (random_market if cost.maximize else random_problem)(seed, n, m, q, batch)
    a.view(-1, n)[0, :padded_rows], b.view(-1, m)[0, -3:] = 0, 0
    a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    return [x, y, a, b], {"cost": cost, "unnormalized": unnormalized, "reg": reg, "reg_b": reg_b}


def after(steps, backend, inputs, options):
    set_backend(backend)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve(*inputs, **{"method": "mirror", **options}, tol=0, atol=0, max_iter=steps)
