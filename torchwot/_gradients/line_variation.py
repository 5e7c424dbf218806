"""The `Variation` of a `LineOptimum`. It is linear in δ too, so autograd transposes it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._gradients.guards import watched
from torchwot._gradients.inputs import Inputs
from torchwot._gradients.line import LineOptimum
from torchwot._gradients.optimum import AT_A_KINK, NOT_UNIQUE
from torchwot._gradients.variation import Variation, among_present
from torchwot._problem import QuadraticTerm
from torchwot._runtime.batch import dot, entries, totals
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall, Thin


class LineVariation:
    """Each property is the change of what it is named after.

    The first feature is y. `WeakQuadratic` has a second, whose slope all sources share.
    """

    sizes = None

    def __init__(self, optimum: LineOptimum, delta: Inputs, y: Thin) -> None:
        self._optimum, self._delta, self._y = optimum, delta, y
        problem = self._problem = optimum.problem
        self._cells, self._gradient = optimum.cells, optimum.point.tangent.gradient
        assert isinstance(problem.convex, QuadraticTerm)
        self._curvature = problem.convex.form.matrix[:, :, 0]

        def given(change: Tensor | None, like: Tensor) -> Tensor:
            return torch.zeros_like(like) if change is None else change

        self.mass = self._da = among_present(problem.a, given(delta.a, problem.a))
        self._db = among_present(problem.b, given(delta.b, problem.b))
        self._dfeatures = given(delta.features, problem.features.matrix)
        self._dconvex = given(delta.convex, problem.a)
        self._dgradient = given(delta.gradient, self._gradient)  # at fixed moments
        self._dshared = problem.a.unsqueeze(1) @ self._dgradient[..., 1:]

    @cached_property
    def _cell_masses(self) -> Tensor:
        """A cell in a straight run is one whole point. A corner takes up the running balance."""
        cells = self._cells
        supply = entries(self._da, cells.row) * cells.opens_row
        demand = entries(self._db, cells.column) * cells.opens_column
        so_far = ((supply - demand) * ~cells.is_past_pivot).cumsum(1)
        to_come = pad((demand - supply)[:, 1:], (0, 1)).flip(1).cumsum(1).flip(1)
        balance = to_come.where(cells.is_past_pivot, so_far)
        return supply.where(cells.opens_row, demand) + cells.turn * balance

    def _block_means(self, amounts: Tensor) -> Tensor:
        """Each block's total over its mass, at each of its cells."""
        cells, n = self._cells, self._problem.shape[1]
        masses = totals(cells.mass, cells.label, n)
        return entries(totals(amounts, cells.label, n) / masses.where(masses > 0, 1), cells.label)

    @cached_property
    def _z(self) -> PerSource:
        """A block's barycenters keep the mean of its targets, and their gradients stay equal."""
        cells, optimum = self._cells, self._optimum
        moved = cells.mass * entries(self._dfeatures[..., 0], cells.column)
        reweighted = self._cell_masses * cells.spread
        reweighted = reweighted - entries(self._da, cells.row) * cells.opens_row * cells.offset
        tilt = entries(self._dgradient[..., 0], cells.row) * cells.is_pooled
        tilt = (tilt - self._block_means(cells.mass * tilt)) * cells.is_pooled
        z = self._block_means(moved + reweighted)
        z = z - tilt / self._curvature.where(self._curvature > 0, 1)
        has_kink = optimum.has_tied_blocks
        if self._delta.features is not None:
            has_kink = has_kink | optimum.has_tied_targets
        z = totals(z * cells.opens_row, cells.row, self._problem.shape[1])
        return self._doubted(z, has_kink, AT_A_KINK)

    @cached_property
    def _cell_gradients(self) -> Tensor:
        return entries(self._curvature * self._z + self._dgradient[..., 0], self._cells.row)

    @property
    def barycenters(self) -> Tall:
        return self._z.unsqueeze(2)

    @cached_property
    def potential_b(self) -> PerTarget:
        """From one target to the next, its slope is the gradient of the source between them."""
        cells, b, features = self._cells, self._problem.b, self._problem.features.matrix
        y, dy = (entries(t[..., 0], cells.column) for t in (features, self._dfeatures))
        rises = self._cell_gradients[:, 1:] * y.diff() + cells.gradient[:, 1:] * dy.diff()
        levels = pad((rises * cells.opens_column[:, 1:]).cumsum(1), (1, 0))
        change = totals(levels * cells.opens_column, cells.column, b.shape[1])
        change = change + dot(features[..., 1:], self._dshared)
        change = change + dot(self._dfeatures[..., 1:], self._gradient[:, :1, 1:])
        level = dot(b, change) + dot(self._db, self._optimum.point.potential)
        change = (change - level.unsqueeze(1)) * (b > 0)
        return self._doubted(change, self._optimum.is_disconnected, NOT_UNIQUE)

    @property
    def potential_a(self) -> PerSource:
        """It is the value of its row's own optimum, so by the envelope theorem K stays fixed."""
        per_target = torch.cat([self._dfeatures, self.potential_b.unsqueeze(2)], 2)
        means = self._optimum.plan.times(self._problem.b.unsqueeze(2) * per_target)
        change = self._dconvex + dot(self._gradient, means[..., :-1]) - means[..., -1]
        return change * (self._problem.a > 0)

    @property
    def weighted_moments(self) -> Moments:
        """``a δz``. Of the second moment only the total counts, which the marginals fix."""
        problem = self._problem
        z, features = self._optimum.certificate.primal.moments, problem.features.matrix
        total = self._db.unsqueeze(1) @ features + problem.b.unsqueeze(1) @ self._dfeatures
        total = total - self._da.unsqueeze(1) @ z
        return problem.a.unsqueeze(2) * torch.cat(
            [self.barycenters, total.expand_as(z)[..., 1:]], 2
        )

    @property
    def pull_on_targets(self) -> Thin:
        """Of ``Pᵀ λ``, which trades within a block leave as it is."""
        cells, b = self._cells, self._problem.b
        pull = self._cell_masses * cells.gradient + cells.mass * self._cell_gradients
        shared = self._db.unsqueeze(2) * self._gradient[:, :1, 1:] + b.unsqueeze(2) * self._dshared
        return torch.cat([totals(pull, cells.column, b.shape[1]).unsqueeze(2), shared], 2)

    @cached_property
    def _on_support(self) -> Variation:
        return Variation(self._optimum.on_support, self._delta, self._y, 1)

    @property
    def plan(self) -> Tensor:
        listed, (_, n, m) = self._optimum.plan, self._problem.shape
        return totals(self._on_support.plan, listed.row * m + listed.column, n * m).view(-1, n, m)

    @property
    def divergence(self) -> PerProblem:
        return self._on_support.divergence

    def _doubted(self, change: Tensor, chosen: PerProblem, reason: str) -> Tensor:
        """With a warning for those of the chosen problems whose gradient passes through it."""

        def check(gradient: Tensor) -> None:
            self._optimum.warn(chosen & (gradient.abs().amax(1) > 0), reason)

        return watched(change, check) if chosen.any() else change
