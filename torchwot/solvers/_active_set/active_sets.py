"""A quadratic program for each row of the plan, solved on a short list of its pairs.

    minimise  (c_i − v)·K + ½ K Q_i Kᵀ + ½ Σ_j ridge_j (K_j − centre_ij)²

over K >= 0, with Σ K = 1 in WOT. This is the primal active-set method of Nocedal and Wright,
"Numerical Optimization" (2006), section 16.5, in which several pairs may enter at once. On its
support a row's answer moves with v by a small matrix W_i, and Newton's method uses their sum.

A CPU runs the loops of `active_set_loops`. Other devices run the tensor operations here,
which read one flag from the device after each pivot.
"""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchwot._problem import Problem
from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import Blocks, PerPair, PerProblem, PerSource, PerTarget, Tall

UNLISTED = 1e300  # the slack of a slot that holds no pair
SPARE_PAIRS = 4  # listed beside the support; more foresee a step better, and enlarge each W_i
MOST_PIVOTS = 1000  # only rounding errors could use these up


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """``Q_i = basisᵀ hessians_i basis``, or ``hessians_i`` itself if the basis is empty."""

    linear: PerPair
    hessians: Blocks
    basis: Annotated[Tensor, "B d m"]

    def blocks(self, index: Tall) -> Annotated[Tensor, "B n k k"]:
        if self.basis.shape[1]:
            points = at_pairs(self.basis.mT, index)
            return points @ self.hessians @ points.mT
        size, n, _ = index.shape
        problems = torch.arange(size, device=index.device).view(-1, 1, 1, 1)
        rows = torch.arange(n, device=index.device).view(-1, 1, 1) % self.hessians.shape[1]
        return self.hessians[problems, rows, index.unsqueeze(3), index.unsqueeze(2)]

    def times(self, kernel: PerPair) -> PerPair:
        z = kernel @ self.basis.mT if self.basis.shape[1] else kernel
        is_shared = self.hessians.shape[1] == 1
        bend = z @ self.hessians[:, 0] if is_shared else (z.unsqueeze(2) @ self.hessians)[:, :, 0]
        return bend @ self.basis if self.basis.shape[1] else bend


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Each row's support, and after it the few pairs that are nearest to entering."""

    index: Tall
    mass: Tall
    slack: Tall  # the reduced cost without the ridge

    def widened(self, width: int) -> "SparseRows":
        extra, pad = (0, width - self.index.shape[2]), torch.nn.functional.pad
        return SparseRows(
            pad(self.index, extra), pad(self.mass, extra), pad(self.slack, extra, value=UNLISTED)
        )

    def dense(self, m: int) -> PerPair:
        return self.mass.new_zeros(*self.mass.shape[:2], m).scatter_add_(2, self.index, self.mass)


@dataclass(frozen=True, eq=False)
class Replies:
    rows: SparseRows
    value: PerSource
    mean_slack: PerSource  # over b: what rounding pays for each unit of mass that it moves


def best_replies(
    problem: Problem,
    model: QuadraticModel,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem | None = None,
) -> Replies:
    """The lists grow until they hold every support. A pair enters if it saves over ``margin``."""
    minimise, margin = _minimise, 1e-12 * problem.scale if margin is None else margin
    if problem.storage.runs_compiled_loops:
        from torchwot.solvers._active_set.active_set_loops import minimise
    while True:
        replies = minimise(problem, model, potential, ridge, centre, start, margin)
        width, m = start.index.shape[2], problem.shape[2]
        if width == m or not replies.rows.mass[..., -1].any():
            return replies
        start = replies.rows.widened(min(2 * width, m))


def newton_step(
    problem: Problem,
    model: QuadraticModel,
    rows: SparseRows,
    resistance: Tall,
    damping: PerTarget,
    residual: PerTarget,
) -> PerTarget:
    """Solve ``(diag(damping) + Σ_i a_i W_i) dv = residual``.

    W_i is the inverse of ``Q_i + diag(resistance_i)`` on the listed pairs; in WOT, at a fixed sum.
    """
    if problem.storage.runs_compiled_loops:
        from torchwot.solvers._active_set import active_set_loops

        return active_set_loops.newton_step(problem, model, rows, resistance, damping, residual)
    is_listed, (size, _, m) = rows.slack < UNLISTED, problem.shape
    lower = _factored(model, rows.index, resistance, is_listed)
    inverse = torch.cholesky_solve(torch.diag_embed(is_listed.double()), lower)
    if not problem.unnormalized:
        sums = inverse.sum(3, keepdim=True)
        inverse -= sums * sums.mT / sums.sum(2, keepdim=True)
    places = (m * rows.index.unsqueeze(3) + rows.index.unsqueeze(2)).flatten(1)
    weighted = inverse.mul_(problem.a[..., None, None]).flatten(1)
    schur = torch.diag_embed(damping).flatten(1).scatter_add_(1, places, weighted).view(size, m, m)
    step = torch.cholesky_solve(residual.unsqueeze(2), torch.linalg.cholesky_ex(schur).L)
    return step.squeeze(2).nan_to_num(0, 0, 0)


def _minimise(
    problem: Problem,
    model: QuadraticModel,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem,
) -> Replies:
    m, width = problem.shape[2], start.index.shape[2]
    held, ridge_by_pair = centre.dense(m), ridge.unsqueeze(1)
    cost = model.linear - potential.unsqueeze(1) - ridge_by_pair * held
    index, mass, is_free = start.index, start.mass, start.mass > 0
    slots = torch.arange(width, device=index.device)
    for _ in range(MOST_PIVOTS):
        # The minimum with the free pairs unconstrained, and the others at 0.
        sides = torch.stack([torch.ones_like(mass), cost.gather(2, index)], 3) * is_free.unsqueeze(
            3
        )
        lower = _factored(model, index, at_pairs(ridge, index), is_free)
        ones, pulls = torch.cholesky_solve(sides, lower).unbind(3)
        level = torch.zeros_like(mass[..., :1])
        if not problem.unnormalized:
            level = (1 + pulls.sum(2, keepdim=True)) / ones.sum(2, keepdim=True)
        goal = level * ones - pulls

        # Go towards it until a pair reaches 0, and leaves.
        reach = (mass / (mass - goal)).where(goal < 0, torch.inf)
        length = reach.amin(2, keepdim=True).clamp(max=1)
        is_free, is_blocked = is_free & (reach > length), (reach <= length).any(2, keepdim=True)
        kernel = torch.zeros_like(cost).scatter_add_(2, index, mass.lerp(goal, length) * is_free)
        reduced = cost + model.times(kernel)

        # List the free pairs, then the cheapest of the rest. If none has left, those may enter.
        free_first = reduced.scatter_add(2, index, is_free.double() * -UNLISTED)
        slack, index = free_first.topk(width, largest=False)
        size, slack, mass = is_free.sum(2, keepdim=True), slack - level, kernel.gather(2, index)
        is_listed, is_free = slots < size + SPARE_PAIRS + size // 8, slots < size
        enters = is_listed & ~is_free & ~is_blocked & (slack < -margin.view(-1, 1, 1))
        if not (is_blocked.any() | enters.any()):
            break
        is_free = is_free | enters
    pull = (ridge_by_pair * (held - kernel)).gather(2, index)
    rows = SparseRows(index, mass, pull.where(is_free, slack).where(is_listed, UNLISTED))
    twice = dot(kernel, cost + reduced + ridge_by_pair * kernel) + dot(ridge_by_pair * held, held)
    return Replies(rows, twice / 2, dot(reduced, problem.b.unsqueeze(1)) - level[..., 0])


def _factored(model: QuadraticModel, index: Tall, ridge: Tall, is_free: Tall) -> Tensor:
    """The Cholesky factors on the free pairs, with the identity in the other slots."""
    blocks = model.blocks(index) * (is_free.unsqueeze(3) & is_free.unsqueeze(2))
    return torch.linalg.cholesky_ex(blocks + torch.diag_embed(ridge.where(is_free, 1.0))).L


def at_pairs(values: Tensor, index: Tall) -> Tensor:
    """One entry a target, at each listed pair."""
    return entries(values, index.flatten(1)).unflatten(1, index.shape[1:])
