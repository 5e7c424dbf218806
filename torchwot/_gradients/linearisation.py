"""The optimality conditions, linearised on the pairs in use.

For a `Load` (f, r, c, e), the response (dπ, du, dv, dλ) has dπ = 0 on the other pairs, and

    R_ij dπ_ij = f_ij + du_i + dv_j − dλ_i·Φ_j,        dλ_i = ∇²h_i (Σ_j b_j dπ_ij Φ_j − e_i),
    Σ_j b_j dπ_ij = r_i  (WOT only),                   Σ_i a_i dπ_ij = c_j.

The resistance R is ``reg / π``. Without ``reg`` it is 0, and the system is often singular. It is
therefore factored with a small floor under R, and the answer is refined against the true one: the
proximal method of multipliers (Rockafellar, 1976). If a solution exists, this converges to one.
If none does, the residual stays, which shows that the load asks for what is not unique.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchwot._gradients.conjugate import ConjugateGradients, Factoriser, System
from torchwot._gradients.layout import Entries, Layout
from torchwot._gradients.rows import RowSystem
from torchwot._problem import Problem, fill_padding
from torchwot._problem.kkt import KKTStep, curvature_root, factored
from torchwot._runtime.batch import dot, map_tensors
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget

_FLOOR = 1e-6  # under R, over the scale; a lower one loses digits, a higher one takes more rounds
_ROW_FLOOR = 1e-9  # likewise; rows that are solved apart lose fewer digits
_MOST_ROUNDS = 20  # of refinement; most systems need two or three
_EXACT = 1e-11  # a relative residual that another round would not improve on
_FEW_MOMENTS = 8  # with so few, conjugate gradients take hundreds of steps, and lose at any size
_SMALL_SYSTEM = 2**26  # multiplications; one factorisation then beats the overhead of many steps


def local_scale(problem: Problem) -> PerProblem:
    """The problem's scale, or less where far clusters have inflated it."""
    return problem.fine_share(1e-7) * 1e7


@dataclass(frozen=True, eq=False)
class Load:
    force: Entries  # f
    row: PerSource  # r
    column: PerTarget  # c
    moments: Moments  # e


class Linearisation:
    """At a float64 density and its moments. It is factored once, when a solve first asks."""

    layout = Layout()
    holds_columns = True
    factorise: Factoriser = staticmethod(factored)

    def __init__(self, problem: Problem, z: Moments, density: Entries, resistance: Entries) -> None:
        """``resistance`` is infinite on the pairs that stay empty."""
        self.problem, self.z, self.density, self.resistance = problem, z, density, resistance
        self._hessian_times = problem.convex.hessian_operator(z)
        self._root = None if self._prefers_conjugate_gradients() else curvature_root(problem, z)

    def moments(self, density: Entries) -> Moments:
        b, features = self.problem.b, self.problem.features
        if features.is_identity:
            return density * self.layout.across(b)
        return self.layout.times(density, b.unsqueeze(2) * features.matrix)

    def on_pairs(self, gradient: Moments) -> Entries:
        features = self.problem.features
        return gradient if features.is_identity else self.layout.outer(gradient, features.matrix)

    def solve(self, load: Load, tol: float = _EXACT) -> tuple[KKTStep, PerProblem]:
        """The response, and its relative residual."""
        gradient = -self._hessian_times(load.moments)
        force = load.force - self.on_pairs(gradient)
        residual, step = Load(force, load.row, load.column, load.moments), None
        size = self._norm(residual).clamp(min=1e-300)
        error = torch.ones_like(size)
        for _ in range(_MOST_ROUNDS):
            moments = residual.moments if self.problem.convex.is_constraint else None
            correction = self._system.solve(residual.force, residual.row, residual.column, moments)
            step = correction if step is None else map_tensors(torch.add, step, correction)
            step, residual = self._residual(load, step)
            previous, error = error, self._norm(residual) / size
            if not ((error > tol) & (error < 0.7 * previous)).any():
                break
        assert step is not None
        return step, error

    def energy(self, load: Load, step: KKTStep) -> tuple[PerProblem, PerProblem]:
        """The symmetric product of a load with a response, and the size to compare it with."""
        a, b = self.problem.a, self.problem.b
        per_row = self.layout.row_sums(load.force * step.density, b) - load.row * step.row
        energy = dot(a, per_row + dot(load.moments, step.gradient))
        energy = energy - dot(b, load.column * step.column)
        force = load.force + self.on_pairs(self._hessian_times(load.moments))
        size = self._norm(replace(load, force=force)).square() * self.problem.scale
        return energy, size + energy.abs()

    def with_pairs(self, added: Entries) -> "Linearisation":
        """With these pairs in use too."""
        other = copy.copy(self)
        for name in ("_friction", "_use", "_system"):
            vars(other).pop(name, None)
        other.resistance = self.resistance.masked_fill(added, 0)
        return other

    def _residual(self, load: Load, step: KKTStep) -> tuple[KKTStep, Load]:
        problem, layout, shift = self.problem, self.layout, step.density
        moments = load.moments - self.moments(shift)
        if not problem.convex.is_constraint:
            step = KKTStep(shift, step.row, step.column, -self._hessian_times(moments))
        force = load.force - self.on_pairs(step.gradient)
        force.add_(layout.down(step.row)).add_(layout.across(step.column))
        force.addcmul_(self._friction, shift, value=-1)
        row = load.row - layout.row_sums(shift, problem.b)
        return step, Load(force, row, load.column - layout.column_sums(shift, problem.a), moments)

    def _norm(self, load: Load) -> PerProblem:
        problem = self.problem
        per_row = self.layout.row_sums(load.force.square().mul_(self._use), problem.b)
        per_row /= problem.scale.square().unsqueeze(1)
        if not problem.unnormalized:
            per_row += load.row.square()
        if problem.convex.is_constraint:
            reach = problem.features.matrix.abs().amax((1, 2), keepdim=True).clamp(min=1e-100)
            per_row += (load.moments / reach).square().sum(2)
        per_column = dot(problem.b, load.column.square()) * self.holds_columns
        return (dot(problem.a, per_row) + per_column).sqrt()

    @cached_property
    def _friction(self) -> Entries:
        return self.resistance.nan_to_num(0, 0)

    @cached_property
    def _use(self) -> Entries:
        return self.density.where(self.resistance.isfinite(), 0)

    @cached_property
    def _system(self) -> System:
        problem, layout = self.problem, self.layout
        a, b = fill_padding(problem.a, problem.row_padding), problem.b
        floor = layout.down(a) + layout.across(fill_padding(b, problem.column_padding))
        floor *= layout.down(self._floor())
        scaling = self.resistance.maximum(floor).reciprocal_()
        if self._prefers_conjugate_gradients():
            return ConjugateGradients(problem, self.z, scaling, self._hessian_times, self.factorise)
        return self.factorise(problem, scaling, self._root)

    def _floor(self) -> PerSource:
        return _FLOOR * local_scale(self.problem).unsqueeze(1)

    def _prefers_conjugate_gradients(self) -> bool:
        problem = self.problem
        (_, n, m), d = problem.shape, problem.features.count
        is_large = d > _FEW_MOMENTS and n * m * m * d > _SMALL_SYSTEM
        fits = problem.storage.has_room(newton_bytes(problem.shape, d))
        return not problem.convex.is_linear and (is_large or not fits)


class RowLinearisation(Linearisation):
    """Of best replies to fixed wages: dv is 0, and the column sums are free."""

    holds_columns = False
    factorise: Factoriser = staticmethod(RowSystem)

    def _floor(self) -> PerSource:
        """Replies in WOTUK can differ in size by many orders, so each has its own curvature."""
        scale = local_scale(self.problem).unsqueeze(1)
        if not self.problem.unnormalized or self.problem.convex.is_quadratic:
            return _ROW_FLOOR * scale
        mix = self.z / self.layout.row_sums(self.density, self.problem.b).unsqueeze(2)
        curvature = dot(mix, self._hessian_times(mix))
        return _ROW_FLOOR * curvature.where(curvature > 0, scale)
