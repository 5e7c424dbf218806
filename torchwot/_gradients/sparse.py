"""Derivatives of a sparse solution, in memory that grows as its support does.

They are those of the problem that the solver ended on: its support, its clusters of targets, and
its barrier, whose resistance is ``R = S / π``. All three errors vanish with the gap.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchwot._certify import SolverResult
from torchwot._gradients.face import Point
from torchwot._gradients.layout import Entries, Layout
from torchwot._gradients.linearisation import Linearisation, Load, local_scale
from torchwot._gradients.optimum import UNCONVERGED, Optimum
from torchwot._pairs import Sparse
from torchwot._problem import Problem
from torchwot._problem.barrier import BarrierPoint
from torchwot._problem.kkt import KKTStep
from torchwot._runtime.batch import dot, entries, totals
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall, Thin
from torchwot._runtime.status import Status

_LEAST_SLACK = 1e-10  # over the scale; a lower one loses digits, a higher one takes more rounds
_COLUMN_RIDGE = 1e-9  # likewise, for the constant that the potentials are free to exchange

_SMOOTHED = (
    "its plan is too large to be finished exactly, so this is the derivative of the smoothed "
    "problem that was solved. A lower tol brings it closer."
)


def sparse_optimum(problem: Problem, result: SolverResult, batch_shape: tuple[int, ...]) -> Optimum:
    primal, dual, barrier = result.certificate.primal, result.certificate.dual, result.warm_state
    doubts = {UNCONVERGED: result.status == Status.MAX_ITER}
    if isinstance(barrier, BarrierPoint):
        doubts[_SMOOTHED] = result.status != Status.MAX_ITER
    else:
        assert isinstance(primal.plan, Sparse)
        barrier = BarrierPoint.exact(primal.plan)
    system = SparseLinearisation(problem, barrier)
    # Autograd cannot save what a solver made in inference mode.
    gradient, row, column = (t.clone() for t in (dual.tangent.gradient, dual.row, dual.column))
    is_found = torch.zeros_like(problem.scale, dtype=torch.bool)
    point = Point(system.density, system.density > 0, gradient, row, column, is_found)
    return Optimum(point, system, batch_shape, doubts)


class ClusteredLayout(Layout):
    """A list of pairs of a source and a cluster. An entry stands for all the cluster's members."""

    def __init__(self, barrier: BarrierPoint, b: PerTarget) -> None:
        plan = barrier.plan
        self.row, self.column, self._label = (
            t.clone() for t in (plan.row, plan.column, barrier.label)
        )
        self._n, self._share = plan.a.shape[1], (b / entries(plan.b, self._label)).nan_to_num(0)

    def merged(self, column: PerTarget) -> PerTarget:
        """The sums over clusters, and then zeros."""
        return totals(column, self._label, column.shape[1])

    def averages(self, column: PerTarget) -> PerTarget:
        return self.merged(self._share * column)

    def spread(self, merged: PerTarget) -> PerTarget:
        """Each target's entry of one number a cluster."""
        return entries(merged, self._label)

    def outer(self, left: Tall, right: Thin) -> Entries:
        terms = zip(left.unbind(2), right.unbind(2), strict=True)
        return sum((self.down(p) * self.across(q) for p, q in terms), left.new_zeros(()))

    def down(self, row: PerSource) -> Entries:
        return entries(row, self.row)

    def across(self, column: PerTarget) -> Entries:
        return entries(self.averages(column), self.column)

    def weights(self, a: PerSource, b: PerTarget) -> Entries:
        return self.down(a) * entries(self.merged(b), self.column)

    def times(self, pairs: Entries, thin: Thin) -> Tall:
        terms = (pairs * entries(self.merged(part), self.column) for part in thin.unbind(2))
        return torch.stack([totals(term, self.row, self._n) for term in terms], 2)

    def transposed_times(self, pairs: Entries, tall: Tall) -> Thin:
        terms, m = (pairs * self.down(part) for part in tall.unbind(2)), self._label.shape[1]
        return torch.stack([self.spread(totals(term, self.column, m)) for term in terms], 2)

    def within_clusters(self, density: Entries, pull: Tall, points: Thin) -> PerTarget:
        means = torch.stack([self.spread(self.averages(part)) for part in points.unbind(2)], 2)
        return dot(self.transposed_times(density, pull), points - means)


class SparseLinearisation(Linearisation):
    layout: ClusteredLayout

    def __init__(self, problem: Problem, barrier: BarrierPoint) -> None:
        self.problem, self.layout = problem, ClusteredLayout(barrier, problem.b)
        density = barrier.plan.density.clone()
        resistance = (barrier.slack.density / density).where(density > 0, torch.inf)
        super().__init__(problem, self.moments(density), density, resistance)

    def solve(self, load: Load, *tol: float) -> tuple[KKTStep, PerProblem]:
        """A cluster can answer only for the sum of its members' columns."""
        column = self.layout.spread(self.layout.averages(load.column))
        return super().solve(replace(load, column=column), *tol)

    def _prefers_conjugate_gradients(self) -> bool:
        return False

    @cached_property
    def _system(self) -> "_ListedSystem":
        assert self._root is not None
        return _ListedSystem(self, self._root)


class _ListedSystem:
    """`KKTSystem`'s interface over one `SparseKKT` for each problem."""

    def __init__(self, system: SparseLinearisation, root: Tensor) -> None:
        from torchwot._pairs.support import Support  # Numba is slow to load
        from torchwot._problem.sparse_kkt import SparseKKT

        problem, layout, density = system.problem, system.layout, system.density
        self._problem, self._layout, self._density, self._z = problem, layout, density, system.z
        self._weights, self._b = layout.weights(problem.a, problem.b), layout.merged(problem.b)
        floor = _LEAST_SLACK * local_scale(problem).unsqueeze(1) / density
        self._resistance = system.resistance.maximum(floor)
        means = torch.stack(
            [layout.averages(part) for part in problem.features.matrix.unbind(2)], 2
        )
        root = root / problem.a.sqrt()[..., None, None]
        ridge = _COLUMN_RIDGE / problem.scale.unsqueeze(1) * self._b
        self._parts = []
        for k in range(len(density)):
            size, count = int((density[k] > 0).sum()), int(layout.column[k].amax()) + 1
            sources, row = layout.row[k, :size].unique_consecutive(return_inverse=True)
            support = Support.of(row.numpy(), layout.column[k, :size].numpy(), len(sources), count)
            scaling = (self._weights[k, :size] / self._resistance[k, :size]).numpy()
            z = None if problem.unnormalized else system.z[k, sources].numpy()
            columns = means[k, :count].numpy(), z, root[k, sources].numpy()
            least = np.maximum(ridge[k, :count].numpy(), 1e-300)
            self._parts.append((SparseKKT(support, scaling, *columns, least), sources, size, count))

    def solve(
        self,
        rhs: Entries,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep:
        """Each row is first scaled to its sum, and the rest of the step leaves that as it is."""
        problem, layout = self._problem, self._layout
        growth = row_residual * (not problem.unnormalized)
        density = self._density * layout.down(growth)
        rhs = rhs - (self._resistance * density).nan_to_num_(0)
        shortfall = layout.merged(
            problem.b * (column_residual - layout.column_sums(density, problem.a))
        )
        lag = (problem.a * growth).unsqueeze(2) * self._z
        row, column, gradient = map(torch.zeros_like, (problem.a, problem.b, self._z))
        for k, (system, sources, size, count) in enumerate(self._parts):
            load = rhs[k, :size], shortfall[k, :count], lag[k, sources]
            step = list(map(torch.from_numpy, system.solve(*(part.numpy() for part in load))))
            density[k, :size] += step[0] / self._weights[k, :size]
            row[k, sources], column[k, :count], gradient[k, sources] = step[1:]
        return KKTStep(density, row, layout.spread(column), gradient)
