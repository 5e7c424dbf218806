"""A quadratic stand-in for a user's cost that is a sum over coordinates, as most losses are.

A call of autograd takes longer than a small step, and on a GPU it ends a launch. So the kernels
take a stretch of steps on the tangent at the latest query z, bent by each coordinate's secant:

    h(z') ≈ h(z) + ∇h(z)·(z' − z) + ½ Σ_k D_k (z'_k − z_k)²,      D_k = Δ(∂h / ∂z_k) / Δz_k.

A *misfit* is the share of a change in the gradient that such a model failed to foretell. While it
is large, each step calls the cost. The certificate never sees the stand-in.
"""

import math
import sys
from dataclasses import dataclass, replace

import torch

from torchwot._certify.convexity import has_hessian
from torchwot._kernels.mirror.driver import StandIn
from torchwot._kernels.mirror.records import Kind, State, Task, Term
from torchwot._kernels.mirror.rules import HUGE, MET, Progress, Sizes
from torchwot._problem import CostTerm, Problem, fill_padding
from torchwot._runtime.batch import dot, scrambled
from torchwot._runtime.shapes import Moments, PerProblem, PerSource
from torchwot.solvers._mirror.task import is_resident

POOR_MISFIT = 0.2  # more trusts a stand-in across sharp bends, which can double the steps
_TINY_MISFIT = 1e-3  # a cost that has never shown more is all but quadratic
# A stretch, over the steps so far. A longer one saves calls, and drifts further from the cost.
_STRETCH, _QUADRATIC_STRETCH = 0.5, 4
_FIRST_STEPS = 16  # the plan moves far in these, so a poor misfit says little of later ones
_SHARE_OF_GAP = 0.3  # that a stand-in's error may be; more stops before the certificate can
_LEAST_MOVE = 1e4  # rounding errors; over a shorter move a secant is noise


def first_misfit(problem: Problem) -> float:
    """Halfway from the product plan to some targets. It is infinite where no stand-in serves."""
    convex = problem.convex
    if not (isinstance(convex, CostTerm) and convex.is_user_code) or problem.features.is_identity:
        return math.inf
    if convex.function.first_misfit is None:
        convex.function.first_misfit = _probed(problem) if has_hessian(problem) else math.inf
    return convex.function.first_misfit


def _probed(problem: Problem) -> float:
    """Only some coordinates move, so that a Hessian that couples them shows in the others."""
    convex, centre, far = problem.convex, problem.product_moments(), _halfway_to_targets(problem)
    is_moved = (scrambled(far[0].flatten()) > 0).view_as(far[:1]).expand_as(far)
    is_moved = fill_padding(is_moved, problem.row_padding)
    foretold = convex.hessian_operator(centre)((far - centre) * is_moved)
    change = (convex.gradient(far) - convex.gradient(centre)) * is_moved
    parts = torch.stack([foretold * ~is_moved, change - foretold, change])
    coupling, error, size = parts.abs_().flatten(1).sum(1).tolist()
    return error / size if coupling < _TINY_MISFIT * size else math.inf


def _halfway_to_targets(problem: Problem) -> Moments:
    _, n, m = problem.shape
    targets = problem.features.matrix[:, torch.arange(n, device=problem.a.device) % m]
    return fill_padding(problem.product_moments().lerp(targets, 0.5), problem.row_padding)


@dataclass(frozen=True, eq=False)
class _Parabolas(Term):
    levels: PerSource
    slopes: Moments
    diagonals: Moments

    def value(self, z: Moments) -> PerSource:
        return self.levels + dot(self.slopes.addcmul(self.diagonals, z, value=0.5), z)

    def gradient(self, z: Moments) -> Moments:
        return self.slopes.addcmul(self.diagonals, z).to(z.dtype)


class Secants(StandIn):
    def __init__(self, problem: Problem, task: Task, state: State) -> None:
        self._problem, self._true = problem, task
        self._stands_in, self._worst_misfit = False, 0.0
        self._reach = task.model.extents.double().unsqueeze(1)
        self._z = _halfway_to_targets(problem)
        self._tangent = problem.convex.tangent(self._z)
        self._diagonals = torch.zeros_like(self._z)
        self._refit(state)

    def next_task(self, done: int, misfit: float) -> tuple[Task, int]:
        """New secants serve if the last ones foretold the gradient."""
        misfit = misfit if done else first_misfit(self._problem)
        has_stood_in, self._stands_in = self._stands_in, misfit < POOR_MISFIT
        if has_stood_in and not self._stands_in and done > _FIRST_STEPS:
            return self._true, sys.maxsize  # it has met a sharp bend, and would meet more
        self._worst_misfit = max(self._worst_misfit, misfit)
        share = _QUADRATIC_STRETCH if self._worst_misfit < _TINY_MISFIT else _STRETCH
        task = self._stand_in() if self._stands_in else self._true
        return task, int(share * max(done, _FIRST_STEPS / 2))

    def measured(self, state: State) -> tuple[State, PerProblem]:
        error, change = self._refit(state)
        misfits = (error / change).nan_to_num_(1.0, 1.0)
        return self._doubted(state, error) if self._stands_in else state, misfits

    def _refit(self, state: State) -> tuple[PerProblem, PerProblem]:
        """At the query. It returns the old secants' error in the gradient, and its whole change."""
        convex, z = self._problem.convex, state.query.to(torch.float64, copy=True)
        tangent = convex.tangent(z)
        move, change = z - self._z, tangent.gradient - self._tangent.gradient
        both = torch.stack([change.addcmul(self._diagonals, move, value=-1), change]).abs_()
        has_moved = move.abs() > _LEAST_MOVE * convex.resolution * self._reach
        self._diagonals = (change / move).clamp_(min=0).where(has_moved, self._diagonals)
        self._z, self._tangent = z, tangent
        error, size = dot(self._problem.a, dot(both, self._reach))
        return error, size

    def _stand_in(self) -> Task:
        diagonals, bend = self._diagonals, self._diagonals * self._z
        levels = self._tangent.intercept + dot(bend, self._z) / 2
        slopes = self._tangent.gradient - bend
        return replace(
            self._true,
            model=self._true.model._replace(levels=levels, per_entry=slopes, diagonals=diagonals),
            kind=Kind.SEPARABLE,
            term=_Parabolas(levels, slopes, diagonals),
            is_resident=is_resident(self._problem, Kind.SEPARABLE),
        )

    def _doubted(self, state: State, error: PerProblem) -> State:
        """Without what the checks found, where the stand-in's error could explain it."""
        progress = Progress(*state.progress.unbind(1))
        noise = Sizes(*self._true.model.sizes.unbind(1)).noise
        value = dot(self._problem.a, self._tangent.at(self._z))
        gap = progress.relative_gap.clamp(min=self._true.settings.tol) * value.abs()
        is_off = error > _SHARE_OF_GAP * gap + noise
        progress = progress._replace(
            bound=progress.bound.masked_fill(is_off, -HUGE),
            record=progress.record.maximum(error),
            verdict=progress.verdict.masked_fill(is_off & (progress.verdict == MET), 0),
        )
        return state._replace(progress=torch.stack(progress, 1))
