"""An earlier `Solution` or plan, carried over to a new problem."""

from typing import Any

import torch

from torchwot._api.solution import Start
from torchwot._certify.certificate import DualPoint, best_dual
from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem, fill_padding
from torchwot._runtime.batch import dot, map_tensors
from torchwot._runtime.checks import as_tensor, require
from torchwot._runtime.shapes import Moments, PerProblem
from torchwot.solvers._solver import WarmStart


def read_warm_start(problem: Problem, init: Any, batch_shape: tuple[int, ...]) -> WarmStart:
    if not isinstance(init, Start):
        return _from_plan(problem, init, batch_shape)
    _, n, m = problem.shape
    given = (*init.batch_shape, init.trace.a.shape[1], init.trace.b.shape[1])
    if given[-2:] != (n, m) or not _broadcasts(init.batch_shape, batch_shape):
        raise ValueError(
            f"init must come from a problem of shape {(*batch_shape, n, m)}, got {given}"
        )

    def spread(tensor: torch.Tensor) -> torch.Tensor:
        core = tensor.shape[1:]
        tensor = tensor.detach().to(problem.a.device).reshape((*init.batch_shape, *core))
        return tensor.expand((*batch_shape, *core)).reshape(len(problem.a), *core).nan_to_num()

    trace = map_tensors(spread, init.trace)
    plan = problem.storage.stored(trace.density)
    density, old = plan or trace.density, trace.dual
    z = problem.moments(density)
    tangent = problem.convex.tangent(z)
    dual, state = DualPoint(tangent, old.column), None
    if trace.moments.shape[2] == old.tangent.gradient.shape[2] == problem.features.count:
        # Targets may have moved, so price them afresh from the sources' old potentials.
        row = old.row + dot(old.tangent.gradient, trace.origin - problem.features.origin)
        dual = DualPoint(old.tangent, problem.column_potential(old.tangent.gradient, row))
        tangent, state = problem.convex.tangent(z, old.tangent.gradient), trace.warm_state

    gap = _gap(problem, density, z, DualPoint(tangent, dual.potential))
    return WarmStart(plan, z, dual, gap, state, dual.potential - old.column)


def _broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(onto), strict=False)
    return len(shape) <= len(onto) and all(size in (1, whole) for size, whole in pairs)


def _from_plan(problem: Problem, init: Any, batch_shape: tuple[int, ...]) -> WarmStart:
    """A plan brings no potentials, so it serves mostly as a value to beat."""
    _, n, m = problem.shape
    given = as_tensor("init", init).detach().to(problem.a)
    if given.shape[-2:] != (n, m) or not _broadcasts(given.shape[:-2], batch_shape):
        raise TypeError(
            f"init must be a Solution, or a plan of shape {(*batch_shape, n, m)}, "
            f"got shape {tuple(given.shape)}"
        )
    require(given.isfinite() & (given >= 0), "the plan init", given, "finite and >= 0")
    given = given.expand(*batch_shape, n, m).reshape(-1, n, m)
    product = problem.a.unsqueeze(2) * problem.b.unsqueeze(1)
    density = (given / given.sum((1, 2), keepdim=True) / product).nan_to_num(0, 0)
    density = fill_padding(fill_padding(density, problem.row_padding).mT, problem.column_padding).mT
    plan = Dense(density.contiguous().clamp(max=1e20).to(problem.storage.dtype))
    z = problem.moments(plan)
    dual = best_dual(problem, [DualPoint(problem.convex.tangent(z), problem.initial_potential)])
    point = DualPoint(dual.tangent, dual.column)
    return WarmStart(problem.storage.stored(plan), z, point, _gap(problem, plan, z, point))


def _gap(problem: Problem, density: Plan, z: Moments, point: DualPoint) -> PerProblem:
    # The old gap says nothing of the new problem, so measure the old solution against it.
    value = problem.unregularized_value(density, z)
    if problem.reg:
        value = value + problem.reg * problem.divergence(density)
    gap = (value - best_dual(problem, [point]).bound).abs()
    gap = gap + problem.marginal_error(density) * problem.scale
    return gap.nan_to_num(torch.inf).minimum(problem.scale)
