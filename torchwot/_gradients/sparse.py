"""Derivatives of a sparse solution, in memory that grows as its support does.

They are those of a problem on the solver's way: its support, its clusters of targets, and its
barrier. All three errors vanish with the gap, which `torchwot._gradients.settling` relies on.
"""

import torch

from torchwot._certify import Dual, SolverResult
from torchwot._gradients.optimum import UNCONVERGED, Optimum
from torchwot._pairs import Sparse
from torchwot._problem import Problem
from torchwot._problem.barrier import BarrierPoint
from torchwot._problem.kkt import BarrierKKTSystem
from torchwot._refine.point import Point
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status

SMOOTHED = (
    "a sparse plan is not finished exactly, so this is the derivative of the smoothed "
    "problem that was solved. At the default tol, solve and WOTLayer go on to within 1%."
)


def sparse_optimum(problem: Problem, result: SolverResult, batch_shape: tuple[int, ...]) -> Optimum:
    primal, dual, barrier = (
        result.certificate.primal,
        result.certificate.dual,
        result.certificate.barrier,
    )
    doubts = {UNCONVERGED: result.status == Status.MAX_ITER}
    if barrier is not None:
        doubts[SMOOTHED] = result.status != Status.MAX_ITER
    else:
        assert isinstance(primal.plan, Sparse)
        barrier = BarrierPoint.exact(primal.plan)
    return on_barrier(problem, dual, barrier, batch_shape, doubts)


def on_barrier(
    problem: Problem,
    dual: Dual,
    barrier: BarrierPoint,
    batch_shape: tuple[int, ...],
    doubts: dict[str, PerProblem],
) -> Optimum:
    system = BarrierKKTSystem(problem, barrier)
    # Autograd cannot save what a solver made in inference mode.
    gradient, row, column = (t.clone() for t in (dual.tangent.gradient, dual.row, dual.column))
    is_found = torch.zeros_like(problem.scale, dtype=torch.bool)
    point = Point(system.density, system.density > 0, gradient, row, column, is_found)
    return Optimum(point, system, batch_shape, doubts)
