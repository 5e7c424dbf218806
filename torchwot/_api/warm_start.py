"""An earlier `Solution`, carried over to a new problem."""

from dataclasses import replace
from typing import Any

import torch

from torchwot._api.solution import Solution, Trace
from torchwot._certify.certificate import dual_bound
from torchwot._pairs.plans import DensePlan
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot, map_tensors
from torchwot.solvers._solver import Footing, Prices, WarmStart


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
    same_moments = trace.moments.shape[2] == problem.moment_count
    plan = None if problem.streaming else DensePlan(trace.density.block().to(problem.work_dtype))
    z = problem.moments(plan or trace.density)
    tangent = problem.tangent(z)
    if same_moments:
        dual, footing = _repriced(problem, trace)
    else:
        dual = Prices(tangent, trace.dual.column)
        footing = Footing.at_rest(problem, tangent.slope, dual.potential, problem.scale)
    if problem.target is not None:
        tangent = problem.multiplier_tangent(dual.tangent.slope)

    # The old gap says nothing of the new problem, so measure the old solution against it.
    value = problem.unregularized_value(plan or trace.density, z)
    if problem.reg:
        value = value + problem.reg * trace.density.divergence(problem.a, problem.b)
    gap = (value - dual_bound(problem, Prices(tangent, dual.potential)).bound).abs()
    misplaced = dot(problem.b, (trace.density.column_sums(problem.a) - 1).abs())
    if not problem.unnormalized:
        misplaced = misplaced + dot(problem.a, (trace.density.row_sums(problem.b) - 1).abs())
    gap = (gap + misplaced * problem.scale).nan_to_num(torch.inf).minimum(problem.scale)
    return WarmStart(plan, z, dual, footing, gap)


def _repriced(problem: Problem, trace: Trace) -> tuple[Prices, Footing]:
    """Targets may have moved, so price them afresh from the sources' old potentials."""
    dual, footing = trace.dual, trace.footing
    row = dual.row + dot(dual.tangent.slope, trace.origin - problem.origin)
    potential = problem.reduced_costs(dual.tangent.slope, row).column_minima(problem.a, problem.reg)
    moved = replace(footing, potential=footing.potential + potential - dual.column)
    return Prices(dual.tangent, potential), moved
