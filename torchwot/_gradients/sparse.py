"""Derivatives of a sparse solution, in memory that grows as its support does."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwot._certify import Dual, SolverResult
from torchwot._gradients.optimum import UNCONVERGED, Optimum
from torchwot._pairs import Sparse
from torchwot._problem import Problem
from torchwot._problem.barrier import BarrierPoint
from torchwot._problem.kkt import BarrierKKTSystem
from torchwot._refine.point import Point
from torchwot._refine.sparse import SparseFace
from torchwot._runtime.batch import entries
from torchwot._runtime.status import Status

_SMOOTHED_FROM_TOL = 1e-4  # the default; a looser one accepts a derivative that is not exact
# Shares of a pair's lighter point that are rounding errors: in general, and of a running sum.
_CRUMB, _CORNER = 1e-13, 1e-9

_SMOOTHED = "its exact solution was not found, so this is the derivative of a smoothed problem."
_NOT_FOUND = (
    "its exact solution was not found, as happens at a kink. Differentiate the value, or pass "
    "tol=1e-3 to accept the derivative of a smoothed problem, which can be far off"
)


def sparse_optimum(
    problem: Problem,
    result: SolverResult,
    face: SparseFace,
    tol: float,
    batch_shape: tuple[int, ...],
) -> Optimum:
    is_open = result.status == Status.MAX_ITER
    is_lost, certificate = ~(face.is_found | is_open), face.certificate
    assert certificate.barrier is not None
    ties = face.is_tied if face.is_tied.any() else None
    optimum = _on_barrier(problem, certificate.dual, certificate.barrier, batch_shape, ties)
    optimum.doubts.update({UNCONVERGED: is_open, _SMOOTHED: is_lost})
    if tol <= _SMOOTHED_FROM_TOL:
        optimum.refusals[_NOT_FOUND] = is_lost
    return optimum


def on_listed_pairs(
    problem: Problem, plan: Sparse, dual: Dual, batch_shape: tuple[int, ...]
) -> Optimum:
    """For the derivative of an exact plan itself, which then keeps to the pairs that it lists."""
    share = plan.density * entries(plan.a, plan.row).maximum(entries(plan.b, plan.column))
    density = plan.density * (share > (_CORNER if problem.linear.line else _CRUMB))
    if plan.filled_from is not None:
        density[:, plan.filled_from :] = 0
    barrier = BarrierPoint.exact(replace(plan, density=density))
    return _on_barrier(problem, dual, barrier, batch_shape)


def _on_barrier(
    problem: Problem,
    dual: Dual,
    barrier: BarrierPoint,
    batch_shape: tuple[int, ...],
    ties: Tensor | None = None,
) -> Optimum:
    system = BarrierKKTSystem(problem, barrier)
    # Autograd cannot save what a solver made in inference mode.
    gradient, row, column = (t.clone() for t in (dual.tangent.gradient, dual.row, dual.column))
    is_found = torch.zeros_like(problem.scale, dtype=torch.bool)
    point = Point(system.density, system.density > 0, gradient, row, column, is_found)
    return Optimum(point, system, batch_shape, {}, ties)
