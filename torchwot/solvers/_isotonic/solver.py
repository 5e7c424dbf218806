"""The costs on the line that have a closed form.

Quadratic        by `Blocks`
WeakQuadratic    likewise, as its last moment ∫ y² dK only shifts the targets' potential
Norm             the barycenters of `Quadratic` are optimal for every convex function of x − z
a distance       the `Staircase` itself, which runs the other way if the cost is maximised
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._pairs import LineDistances, Sparse
from torchwot._problem import NormTerm, Problem, QuadraticTerm, fill_padding
from torchwot._runtime.shapes import Array
from torchwot.solvers._isotonic.blocks import Blocks
from torchwot.solvers._isotonic.staircase import Staircase
from torchwot.solvers._multiscale.solver import in_storage
from torchwot.solvers._solver import Solver, WarmStart

_FEWEST_PAIRS = 2**14  # a batch of smaller problems is quicker solved together, with no compiler


@dataclass(frozen=True)
class Isotonic(Solver[None], name="isotonic"):
    """The exact solution in WOT on the line, by sorting. It runs on a CPU.

    The cost must be `Quadratic`, `WeakQuadratic`, `Norm`, or `Linear` with a named distance.
    """

    _needs_float64 = True

    def _streaming(self) -> bool | None:
        return None

    def _refusal(self, problem: Problem) -> str | None:
        is_plain = problem.is_balanced and not problem.reg and problem.a.device.type == "cpu"
        if is_plain and _has_closed_form(problem):
            return None
        return (
            "points on a line and on the CPU, exact marginals, reg=0, and as its cost Quadratic, "
            "WeakQuadratic, Norm or a named distance of Linear"
        )

    def _is_first_choice(self, problem: Problem) -> bool:
        _, n, m = problem.shape
        is_large = n * m >= _FEWEST_PAIRS or not problem.storage.is_dense
        return is_large and not self._refusal(problem)

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 1, 2, 1, stalls_anywhere=True)

    def _init(self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria) -> None:
        return None

    def _step(self, problem: Problem, state: None) -> None:
        return None

    def _candidates(self, problem: Problem, state: None) -> Candidates:
        if problem.linear.line is None:
            plan, point = barycentric_solution(problem, blocks_of(problem))
        else:
            plan, point = _sorted_matching(problem, problem.linear.line)
        return Candidates([in_storage(problem, plan)], [point], are_rough=False)


def _has_closed_form(problem: Problem) -> bool:
    convex, count = problem.convex, problem.features.count
    if problem.linear.line is not None:
        return True
    if problem.features.is_identity or count > 2:
        return False
    if isinstance(convex, QuadraticTerm):
        return not convex.form.matrix[..., 1:].any()
    return isinstance(convex, NormTerm) and count == 1


def blocks_of(problem: Problem) -> list[Blocks]:
    convex = problem.convex
    if isinstance(convex, NormTerm):
        slope, curvature = -convex.required, torch.ones_like(problem.scale)
    else:
        assert isinstance(convex, QuadraticTerm)
        slope, curvature = convex.slope, convex.form.matrix[:, 0, 0]
    parts = slope[..., 0], curvature, problem.features.matrix[..., 0], problem.a, problem.b
    return list(map(Blocks.of, *(part.numpy() for part in parts)))


def barycentric_solution(problem: Problem, blocks: list[Blocks]) -> tuple[Sparse, DualPoint]:
    convex, features = problem.convex, problem.features.matrix
    gradient = convex.gradient(problem.product_moments()).clone()
    z, potential = torch.zeros_like(gradient), torch.zeros_like(problem.b)
    for k, found in enumerate(blocks):
        stairs, y = found.stairs, features[k, :, 0].numpy()
        slopes = np.sign(found.gradient) if convex.has_kinks else found.gradient
        gradient[k, :, 0].numpy()[stairs.row] = slopes
        z[k, :, 0].numpy()[stairs.row] = found.mean + found.offset
        rises = slopes[1:] * np.diff(y[stairs.column])
        potential[k] = torch.from_numpy(stairs.potential(rises, len(y)))
    potential += (features[..., 1:] * gradient[:, :1, 1:]).sum(2)
    tangent = convex.tangent(*(fill_padding(t, problem.row_padding) for t in (z, gradient)))
    plan = Sparse.of_masses([found.plan() for found in blocks], problem.a, problem.b)
    return plan, DualPoint(tangent, fill_padding(potential, problem.column_padding))


def _sorted_matching(problem: Problem, costs: LineDistances) -> tuple[Sparse, DualPoint]:
    def solve(x: Array, y: Array, a: Array, b: Array) -> tuple[Staircase, Array]:
        stairs = Staircase.of(x, costs.sign * y, a, b)
        x, y = x[stairs.row[1:]], y[stairs.column]
        rises = costs.between(x, y[1:]) - costs.between(x, y[:-1])
        return stairs, stairs.potential(rises, len(b))

    arrays = (t.numpy() for t in (costs.x, costs.y, problem.a, problem.b))
    staircases, potentials = zip(*map(solve, *arrays), strict=True)
    plan = Sparse.of_masses([stairs[:3] for stairs in staircases], problem.a, problem.b)
    potential = fill_padding(torch.from_numpy(np.stack(potentials)), problem.column_padding)
    return plan, DualPoint(problem.convex.tangent(problem.product_moments()), potential)
