"""How each part of a solution changes, to first order, with a change δ of the inputs.

This is the implicit function theorem, written forwards. All of it is linear in δ and made of
torch operations, so autograd transposes it into a backward pass, and transposes that back again.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchwot._gradients.inputs import Inputs
from torchwot._gradients.optimum import Optimum
from torchwot._linalg import Residual, Step
from torchwot._pairs.layout import Entries
from torchwot._problem.marginals import Soft, relative_entropy
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.modes import full_precision
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall, Thin


class Variation:
    """Each property is the change of what it is named after, in the cost's own sign."""

    def __init__(self, optimum: Optimum, delta: Inputs, y: Thin, sign: int) -> None:
        self._optimum, self._y, self._sign = optimum, y, sign
        problem, system = self._problem, self._system = optimum.problem, optimum.system
        self._layout, self._density = system.layout, system.density

        def given(change: Tensor | None, like: Tensor) -> Tensor:
            return torch.zeros_like(like) if change is None else change

        # From here on, changes are those of the minimised objective.
        self._da = among_present(problem.a, given(delta.a, problem.a))
        self._db = among_present(problem.b, given(delta.b, problem.b))
        self._dy, self._dreg = given(delta.y, y), delta.reg
        self._drho = None if delta.reg_b is None else delta.reg_b.unsqueeze(1)
        self._dfeatures, self._drequired = delta.features, delta.required_moments
        self._dconvex = sign * given(delta.convex, problem.a)
        self._dgradient = sign * given(delta.gradient, system.z)
        self._dpotential = None if delta.potential is None else sign * delta.potential
        self._dcost = None if delta.pair_cost is None else sign * delta.pair_cost

    @cached_property
    def _stationarity(self) -> Entries:
        """What δ does to each pair's optimality condition, at a fixed solution."""
        change = -self._system.on_pairs(self._dgradient)
        if self._dcost is not None:
            change = change - self._dcost
        if self._dfeatures is not None:
            change = change - self._layout.outer(self._optimum.point.gradient, self._dfeatures)
        if self._dreg is not None:
            change = change - per_problem(self._dreg, self._density) * self._log_density
        if self._dpotential is not None:
            change = change + self._layout.across(self._dpotential)
        return change

    @cached_property
    def _step(self) -> Step:
        """The response to that, and to what δ does to the constraints."""
        layout, density = self._layout, self._density
        row = self._problem.rows.binding(-layout.row_sums(density, self._db))
        column = self._problem.columns.binding(-layout.column_sums(density, self._da))
        if self._drho is not None:
            column = column + self._demand_at_a_fixed_potential
        moments = -self._moments_at_a_fixed_density
        if self._drequired is not None:
            moments = moments + self._drequired
        return Step(*_Response.apply(self._optimum, self._stationarity, row, column, moments))

    @cached_property
    def _moments_at_a_fixed_density(self) -> Moments:
        features = self._problem.features
        if features.is_identity:
            return self._density * self._layout.across(self._db)
        return self._layout.times(self._density, self._weighted(features.matrix, self._dfeatures))

    def _weighted(self, points: Thin, change: Thin | None) -> Thin:
        """Of ``diag(b) points``."""
        moved = self._db.unsqueeze(2) * points
        return moved if change is None else moved + self._problem.b.unsqueeze(2) * change

    def _averages(self, points: Thin, change: Thin | None) -> Tall:
        """Of ``K points``."""
        layout, (a, b) = self._layout, (self._problem.a, self._problem.b)
        moved = layout.times(self._step.density, b.unsqueeze(2) * points)
        moved = moved + layout.times(self._density, self._weighted(points, change))
        return moved * (a > 0).unsqueeze(2)

    @cached_property
    def _log_density(self) -> Entries:
        if self._problem.reg:
            return self._optimum.point.log_density(self._problem)
        return self._density.clamp(min=1e-300).log()

    @cached_property
    def _growth(self) -> Entries:
        """Of ``log π = −S / reg``, which holds where π itself has underflowed."""
        step, layout = self._step, self._layout
        potentials = layout.down(step.row) + layout.across(step.column)
        slack_fall = self._stationarity + potentials - self._system.on_pairs(step.gradient)
        return slack_fall / self._problem.reg

    @property
    def barycenters(self) -> Tall:
        # Where rows sum to 1, an offset of y would only cancel, and cost digits.
        y = self._problem.rows.centred(self._y, lambda: self._problem.b.unsqueeze(1) @ self._y)
        return self._averages(y, self._dy)

    @property
    def sizes(self) -> PerSource | None:
        if self._problem.rows.is_exact:
            return None
        return self._averages(torch.ones_like(self._y[..., :1]), None).squeeze(2)

    @cached_property
    def plan(self) -> Entries:
        a, b = self._layout.down(self._problem.a), self._layout.across(self._problem.b)
        reweighted = self._layout.down(self._da) * b + a * self._layout.across(self._db)
        change = self._step.density
        if self._problem.reg:
            change = change.where(self._optimum.point.is_used, self._density * self._growth)
        return a * b * change + self._density * reweighted

    @property
    def log_plan(self) -> Entries:
        a, b = self._problem.a, self._problem.b
        rows, columns = self._da / a.where(a > 0, 1), self._db / b.where(b > 0, 1)
        return self._growth + self._layout.down(rows) + self._layout.across(columns)

    @property
    def divergence(self) -> PerProblem:
        """Of ``Σ P log π − Σ P``."""
        own = self._layout.row_sums(self._step.density, self._problem.b)
        return (self.plan * (self._log_density - 1)).flatten(1).sum(1) + dot(self._problem.a, own)

    @cached_property
    def _soft(self) -> tuple[Soft, PerTarget, PerTarget]:
        """The columns' marginal, their potential v and their sums r."""
        columns, potential = self._problem.columns, self._optimum.point.column
        assert isinstance(columns, Soft)
        return columns, potential, columns.demand(potential)

    @property
    def _demand_at_a_fixed_potential(self) -> PerTarget:
        """Of ``r = exp(−v / ρ)``."""
        columns, v, r = self._soft
        return torch.zeros_like(r) if self._drho is None else r * v / columns.rho**2 * self._drho

    @cached_property
    def _demand(self) -> PerTarget:
        columns, _, r = self._soft
        return self._demand_at_a_fixed_potential - r / columns.rho * self._step.column

    @property
    def marginal_b(self) -> PerTarget:
        return self._db * self._soft[2] + self._problem.b * self._demand

    @property
    def column_divergence(self) -> PerProblem:
        """Of ``Σ b (r log r − r + 1)``."""
        columns, v, r = self._soft
        moved = dot(self._problem.b, v / columns.rho * self._demand)
        return dot(self._db, relative_entropy(r)) - moved

    @property
    def dual_term(self) -> PerTarget:
        """Of ``(ρ + reg) (1 − r)``, the value's derivative in b."""
        columns, _, r = self._soft
        change = -(columns.rho + columns.reg) * self._demand
        for weight in (self._drho, self._dreg):
            change = change if weight is None else change + weight.view(-1, 1) * (1 - r)
        return self._sign * change * (self._problem.b > 0)

    @property
    def _tilt(self) -> PerTarget | float:
        """Of a potential over each cluster of targets, where its slope is its sources' gradient."""
        layout, a, features = self._layout, self._problem.a.unsqueeze(2), self._problem.features
        pull = a * (self._step.gradient + self._dgradient)
        tilt = layout.within_clusters(self._density, pull, features.thin)
        if self._dfeatures is None:
            return tilt
        pull = a * self._optimum.point.gradient
        return tilt + layout.within_clusters(self._density, pull, self._dfeatures)

    @cached_property
    def potential_b(self) -> PerTarget:
        b, change = self._problem.b, self._step.column + self._tilt
        if self._problem.is_balanced:
            level = dot(b, change) + dot(self._db, self._optimum.point.column)
            change = change - level.unsqueeze(1)
        return self._sign * change * (b > 0)

    @property
    def potential_a(self) -> PerSource:
        """It is the value of its row's own optimum, so by the envelope theorem K does not enter."""
        problem, layout, density = self._problem, self._layout, self._density
        b, gradient = problem.b, self._optimum.point.gradient
        per_target = self._sign * b * self.potential_b + problem.reg * self._db
        change = self._dconvex - layout.row_sums(density, per_target)
        if self._dcost is not None:
            change = change + layout.row_sums(density * self._dcost, b)
        if self._dfeatures is not None:
            change = change + dot(gradient, layout.times(density, b.unsqueeze(2) * self._dfeatures))
        if self._drequired is not None:
            change = change - dot(gradient, self._drequired)
        if self._dreg is not None:
            entropy = layout.row_sums(density * (self._log_density - 1), b) + 1
            change = change + self._dreg.unsqueeze(1) * entropy
        return self._sign * change * (problem.a > 0)

    @property
    def mass(self) -> PerSource:
        """Of a."""
        return self._da

    @property
    def weighted_moments(self) -> Moments:
        """``a δz``."""
        change = self._system.moments(self._step.density) + self._moments_at_a_fixed_density
        return self._problem.a.unsqueeze(2) * change

    @cached_property
    def weighted_gradient(self) -> Moments:
        """Of ``a λ``."""
        change = self._problem.a.unsqueeze(2) * (self._step.gradient + self._dgradient)
        return self._sign * (change + self._da.unsqueeze(2) * self._optimum.point.gradient)

    @property
    def pull_on_targets(self) -> Thin:
        """Of ``Pᵀ λ``."""
        layout, (a, b) = self._layout, (self._problem.a, self._problem.b)
        pull = self._sign * a.unsqueeze(2) * self._optimum.point.gradient
        change = layout.transposed_times(self._step.density, pull)
        change = change + layout.transposed_times(self._density, self.weighted_gradient)
        own = layout.transposed_times(self._density, pull)
        return b.unsqueeze(2) * change + self._db.unsqueeze(2) * own


def among_present(weights: Tensor, change: Tensor) -> Tensor:
    """A change of the weights that leaves padding empty, and their sum at 1."""
    change = change * (weights > 0)
    return change - weights * change.sum(1, keepdim=True)


class _Response(torch.autograd.Function):
    """`Optimum.response`. In the weights of `KKTSystem.product` it is its own transpose."""

    @staticmethod
    def forward(ctx: Any, optimum: Optimum, *residual: Tensor) -> Any:
        ctx.optimum = optimum
        with full_precision(residual[0].device):
            return tuple(vars(optimum.response(Residual(*residual))).values())

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        problem, layout = ctx.optimum.problem, ctx.optimum.system.layout

        weights = layout.weights(problem.a, problem.b), problem.a, problem.b

        def weighted(parts: Any, pairs: Entries, a: PerSource, b: PerTarget) -> tuple[Tensor, ...]:
            return parts[0] * pairs, -parts[1] * a, -parts[2] * b, parts[3] * a.unsqueeze(2)

        inverses = (w.reciprocal().nan_to_num(0, 0) for w in weights)
        step = _Response.apply(ctx.optimum, *weighted(upstream, *inverses))
        return None, *weighted(step, *weights)
