"""An earlier `Solution`, carried over to a new problem."""

from typing import Any

import torch

from torchwot._api.solution import Solution
from torchwot._certify.certificate import DualPoint, best_dual, marginal_error
from torchwot._problem import Problem
from torchwot._runtime.batch import dot, map_tensors
from torchwot.solvers._solver import WarmStart


def read_warm_start(problem: Problem, init: Any, batch_shape: tuple[int, ...]) -> WarmStart:
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a Solution or None, got {type(init).__name__}")
    size, n, m = problem.shape
    given = (*init.sizes.shape, init.potential_b.shape[-1])
    if given not in ((*batch_shape, n, m), (n, m)):
        raise ValueError(
            f"init must come from a problem of shape {(*batch_shape, n, m)}, got {given}"
        )
    trace = map_tensors(
        lambda t: t.to(problem.a.device).expand(size, *t.shape[1:]).nan_to_num(), init._trace
    )
    plan = problem.storage.stored(trace.density)
    density, old = plan or trace.density, trace.dual
    z = problem.moments(density)
    tangent = problem.convex.tangent(z)
    dual, state = DualPoint(tangent, old.column), None
    if trace.moments.shape[2] == old.tangent.gradient.shape[2] == problem.features.count:
        # Targets may have moved, so price them afresh from the sources' old potentials.
        row = old.row + dot(old.tangent.gradient, trace.origin - problem.features.origin)
        costs = problem.reduced_costs(old.tangent.gradient, row)
        dual = DualPoint(old.tangent, costs.column_minima(problem.a, problem.reg))
        tangent, state = problem.convex.tangent(z, old.tangent.gradient), trace.warm_state

    # The old gap says nothing of the new problem, so measure the old solution against it.
    value = problem.unregularized_value(density, z)
    if problem.reg:
        value = value + problem.reg * density.divergence(problem.a, problem.b)
    gap = (value - best_dual(problem, [DualPoint(tangent, dual.potential)]).bound).abs()
    gap = gap + marginal_error(problem, density) * problem.scale
    gap = gap.nan_to_num(torch.inf).minimum(problem.scale)
    return WarmStart(plan, z, dual, gap, state, dual.potential - old.column)
