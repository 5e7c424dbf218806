"""The optimality conditions, linearised on the pairs in use.

This is the system of `torchwot._linalg.system`, with ``1 / D = reg / π`` on those pairs and dπ = 0
on the others. Without ``reg`` that diagonal is 0, and the system is often singular. It is therefore
prepared with a small floor under the diagonal, and the answer is refined against the true one: the
proximal method of multipliers (Rockafellar, 1976). If a solution exists, this converges to one.
If none does, a residual stays, which shows that the system asks for what is not unique.

The same refinement lets a system that is well conditioned be factored in float32 (Moler, 1967).
"""

import copy
from dataclasses import replace
from functools import cached_property

import torch

from torchwot._linalg import Curvature, Marginals, Residual, Step, System
from torchwot._linalg.dense import DenseSystem
from torchwot._linalg.narrow import NarrowSystem
from torchwot._pairs import Dense
from torchwot._pairs.layout import ClusteredLayout, Entries, Layout
from torchwot._problem.barrier import BarrierPoint
from torchwot._problem.clouds import fill_padding
from torchwot._problem.curvature import curvature_at
from torchwot._problem.hessian import iterative_system
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import cast, choose, dot, entries, map_tensors
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget

_FLOOR = 1e-6  # over the scale; a lower one loses digits, and a higher one takes more rounds
_LOWER_FLOOR = 3e-9  # likewise, for a second attempt
_ROW_FLOOR = 1e-9  # likewise; rows that are solved apart lose fewer digits
_SPARSE_FLOOR = 1e-10  # likewise; a sparse support is less rigid, and needs a lower one
_COLUMN_RIDGE = 1e-9  # likewise, for the constant that the potentials are free to exchange
_MOST_ROUNDS = 20  # of refinement; most systems need two or three
_EXACT = 1e-11  # a relative residual that another round would not improve on
_GOOD = 5e-10  # one that float32 may leave; it comes from the lightest pairs, which it cannot see
_UNSOLVABLE = 1e-3  # one that shows a system with no solution, which no floor would mend
_PROGRESS = 0.7  # of the residual, in a round; a higher one refines on for less gain
_FEW_MOMENTS = 8  # with so few, conjugate gradients take hundreds of steps, and lose at any size
_SMALL_SYSTEM = 2**26  # multiplications; one factorisation then beats the overhead of many steps
# Beyond these, float32 is no use as a preconditioner.
_LEAST_NARROW_REG = 1e-5  # over the scale
_LEAST_NARROW_MASS = 1e-9  # of a point; the residual would hardly show an error in a lighter one


def factoring_dtype(problem: Problem, density: PerPair) -> torch.dtype:
    """Float32, if ``reg`` makes the system at this density well enough conditioned."""
    is_coupled = problem.marginals.columns.has_potential
    if problem.convex.is_constraint or not (problem.reg and is_coupled):
        return torch.float64
    a, b, plan = problem.a, problem.b, Dense(density)
    rows = fill_padding(a * plan.row_sums(b), problem.row_padding)
    columns = fill_padding(b * plan.column_sums(a), problem.column_padding)
    is_narrow = torch.cat([rows, columns], 1).amin(1) >= _LEAST_NARROW_MASS
    is_narrow &= _LEAST_NARROW_REG * problem.scale <= problem.reg
    return torch.float32 if is_narrow.all() else torch.float64


class KKTSystem:
    """At a float64 density and its moments. It is factored once, when a solve first asks."""

    layout = Layout()
    _floor_share, _may_lower_floor = _FLOOR, True

    def __init__(
        self,
        problem: Problem,
        z: Moments,
        density: Entries,
        diagonal: Entries,
        demand: PerTarget | float = 1.0,
        dtype: torch.dtype = torch.float64,
        near: "KKTSystem | None" = None,
    ) -> None:
        """``diagonal`` is ``1 / D``, which is infinite on the pairs that stay empty.

        ``dtype`` is that of the factorisation, for as long as refinement makes up for it. Likewise
        the factors of a system at a ``near`` point serve, if they can.
        """
        self._dtype = dtype
        self.marginals = problem.marginals_at(lambda: demand * torch.ones_like(problem.b))
        self.problem, self.z, self.density, self._diagonal = problem, z, density, diagonal
        self._hessian_times = problem.convex.hessian_operator(z)
        self._curvature: Curvature | None = None
        if near is not None and problem.convex.is_quadratic:
            self._curvature = near._curvature
        elif not self._prefers_conjugate_gradients():
            self._curvature = curvature_at(problem, z)
        if near is not None and near._dtype == dtype:
            if isinstance(near._system, NarrowSystem):
                self._system = near._system.rescaled(diagonal.reciprocal())
            elif not problem.reg and torch.equal(diagonal, near._diagonal):
                self._system = near._system

    def moments(self, density: Entries) -> Moments:
        b, features = self.problem.b, self.problem.features
        if features.is_identity:
            return density * self.layout.across(b)
        return self.layout.times(density, b.unsqueeze(2) * features.matrix)

    def on_pairs(self, gradient: Moments) -> Entries:
        features = self.problem.features
        return gradient if features.is_identity else self.layout.outer(gradient, features.matrix)

    def solve(self, given: Residual, tol: float = _EXACT) -> tuple[Step, PerProblem]:
        """The step, and the share of the residual that it leaves."""
        step, error = self._refined(given, max(tol, _GOOD) if self._dtype == torch.float32 else tol)
        if (error <= max(tol, _GOOD)).all():
            return step, error
        if self._dtype == torch.float32:
            self._dtype = torch.float64
            del self._system
            return self.solve(given, tol)
        is_wanted = self._may_lower_floor and tol < _GOOD  # a rough step is mended by the next
        if not (is_wanted and ((error > _GOOD) & (error < _UNSOLVABLE)).any()):
            return step, error
        # A direction with less curvature than the floor hardly moves, and hardly shows.
        lowered = self._copy()
        lowered._floor_share = _LOWER_FLOOR
        other, other_error = lowered._refined(given, tol)
        return choose(other_error < error, other, step), error.fmin(other_error)

    def _refined(self, given: Residual, tol: float) -> tuple[Step, PerProblem]:
        left, step = self._before_a_step(given), None
        size = self._norm(left).clamp(min=1e-300)
        error = torch.ones_like(size)
        for _ in range(_MOST_ROUNDS):
            correction = self.rough_step(left)
            step = correction if step is None else map_tensors(torch.add, step, correction)
            step, left = self._after(step, given)
            previous, error = error, self._norm(left) / size
            if not ((error > tol) & (error < _PROGRESS * previous)).any():
                break
        assert step is not None
        return step, error

    def rough_step(self, residual: Residual) -> Step:
        """One round of `solve`. The residual's moments count only under a constraint."""
        moments = residual.moments if self.problem.convex.is_constraint else None
        return self._system.solve(residual.stationarity, residual.row, residual.column, moments)

    def product(self, residual: Residual, step: Step) -> tuple[PerProblem, PerProblem]:
        """The one under which the system is symmetric, and the size to compare it with."""
        a, b = self.problem.a, self.problem.b
        per_row = self.layout.row_sums(residual.stationarity * step.density, b)
        per_row = per_row - residual.row * step.row + dot(residual.moments, step.gradient)
        product = dot(a, per_row) - dot(b, residual.column * step.column)
        size = self._norm(self._before_a_step(residual)).square() * self.problem.scale
        return product, size + product.abs()

    def with_pairs(self, added: Entries) -> "KKTSystem":
        """With these pairs in use too."""
        other = self._copy()
        other._diagonal = self._diagonal.masked_fill(added, 0)
        return other

    def _copy(self) -> "KKTSystem":
        """One that is not yet factored."""
        other = copy.copy(self)
        for name in ("_finite_diagonal", "_density_in_use", "_system"):
            vars(other).pop(name, None)
        return other

    def _before_a_step(self, given: Residual) -> Residual:
        """With dπ = 0 the gradient still moves, by ``dλ = −∇²h e``."""
        rows, columns = self.problem.rows, self.problem.columns
        stationarity = given.stationarity + self.on_pairs(self._hessian_times(given.moments))
        sums = rows.binding(given.row), columns.binding(given.column)
        return Residual(stationarity, *sums, given.moments)

    def _after(self, step: Step, given: Residual) -> tuple[Step, Residual]:
        """The step with the true Hessian's dλ, and what it leaves of the residual."""
        problem, layout = self.problem, self.layout
        moments = given.moments - self.moments(step.density)
        if not problem.convex.is_constraint:
            step = replace(step, gradient=-self._hessian_times(moments))
        stationarity = self.on_pairs(-step.gradient).add_(given.stationarity)
        stationarity.add_(layout.down(step.row)).add_(layout.across(step.column))
        stationarity.addcmul_(self._finite_diagonal, step.density, value=-1)
        row = problem.rows.binding(given.row - layout.row_sums(step.density, problem.b))
        column = problem.columns.binding(given.column - layout.column_sums(step.density, problem.a))
        if (elasticity := self.marginals.columns.elasticity) is not None:
            column = column - elasticity * step.column
        return step, Residual(stationarity, row, column, moments)

    def _norm(self, residual: Residual) -> PerProblem:
        problem = self.problem
        per_pair = residual.stationarity.square().mul_(self._density_in_use)
        per_row = self.layout.row_sums(per_pair, problem.b) / problem.scale.square().unsqueeze(1)
        per_row += residual.row.square()
        if problem.convex.is_constraint:
            reach = problem.features.matrix.abs().amax((1, 2), keepdim=True).clamp(min=1e-100)
            per_row += (residual.moments / reach).square().sum(2)
        return (dot(problem.a, per_row) + dot(problem.b, residual.column.square())).sqrt()

    @cached_property
    def _finite_diagonal(self) -> Entries:
        return self._diagonal.nan_to_num(0, 0)

    @cached_property
    def _density_in_use(self) -> Entries:
        return self.density * (self._diagonal < torch.inf)

    @cached_property
    def _system(self) -> System:
        problem = self.problem
        if self._dtype == torch.float32:  # reg is then above the floor
            scaling = self._diagonal.reciprocal()
            return NarrowSystem(self._form, self.marginals, scaling, 1 / problem.reg)
        a = fill_padding(problem.a, problem.row_padding)
        b = fill_padding(problem.b, problem.column_padding)
        floor = (a.unsqueeze(2) + b.unsqueeze(1)).mul_(self._floor().unsqueeze(2))
        return self._form(self.marginals, self._diagonal.maximum(floor).reciprocal_())

    def _form(self, marginals: Marginals, scaling: PerPair) -> System:
        if self._prefers_conjugate_gradients():
            return iterative_system(self.problem, self.z, marginals, scaling)
        return DenseSystem(marginals, scaling, cast(self._curvature, scaling.dtype))

    def _floor(self) -> PerSource:
        problem, scale = self.problem, self.problem.local_scale.unsqueeze(1)
        if self.marginals.columns.has_potential:
            return self._floor_share * scale
        if problem.rows.is_exact or problem.convex.is_quadratic:
            return _ROW_FLOOR * scale
        # Rows that nothing holds can differ in size by many orders, so each has its own curvature.
        mix = self.z / self.layout.row_sums(self.density, problem.b).unsqueeze(2)
        curvature = dot(mix, self._hessian_times(mix))
        return _ROW_FLOOR * curvature.where(curvature > 0, scale)

    def _prefers_conjugate_gradients(self) -> bool:
        problem = self.problem
        (_, n, m), d = problem.shape, problem.features.count
        is_large = d > _FEW_MOMENTS and n * m * m * d > _SMALL_SYSTEM
        fits = problem.storage.has_room(newton_bytes(problem.shape, d))
        return not problem.convex.is_linear and (is_large or not fits)


class BarrierKKTSystem(KKTSystem):
    """At a sparse point of the central path, where ``1 / D = S / π``."""

    layout: ClusteredLayout
    _may_lower_floor = False

    def __init__(self, problem: Problem, barrier: BarrierPoint) -> None:
        self.problem, self.layout = problem, ClusteredLayout(barrier.plan, barrier.label, problem.b)
        density = barrier.plan.density.clone()
        diagonal = (barrier.slack.density / density).where(density > 0, torch.inf)
        super().__init__(problem, self.moments(density), density, diagonal)

    def solve(self, given: Residual, tol: float = _EXACT) -> tuple[Step, PerProblem]:
        """A cluster can answer only for the sum of its members' columns."""
        column = self.layout.spread(self.layout.averages(given.column))
        return super().solve(replace(given, column=column), tol)

    def _prefers_conjugate_gradients(self) -> bool:
        return False

    @cached_property
    def _system(self) -> System:
        from torchwot._linalg.sparse import SparseSystem  # Numba is slow to load

        problem, density = self.problem, self.density
        layout = self.layout
        heavier = layout.down(problem.a) + entries(layout.merged(problem.b), layout.column)
        diagonal = self._diagonal.maximum(
            _SPARSE_FLOOR * problem.middle_scale.unsqueeze(1) * heavier
        )
        ridge = _COLUMN_RIDGE / problem.scale
        return SparseSystem(
            problem.marginals, self.layout, diagonal, self._curvature, density, self.z, ridge
        )
