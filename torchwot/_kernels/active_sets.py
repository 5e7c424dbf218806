"""A quadratic program for each row of the plan, solved on a short list of its pairs.

    minimise  (c_i − v)·K + ½ K Q_i Kᵀ + ½ Σ_j ridge_j (K_j − centre_ij)²

over K >= 0, with Σ K = 1 in WOT. This is the primal active-set method of Nocedal and Wright,
"Numerical Optimization" (2006), section 16.5, in which several pairs may enter at once. On its
support a row's answer moves with v by a small matrix W_i, and Newton's method uses their sum.
"""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import Blocks, PerPair, PerProblem, PerSource, PerTarget, Tall

UNLISTED = 1e300  # the slack of a slot that holds no pair
SPARE_PAIRS = 4  # listed beside the support; more foresee a step better, and enlarge each W_i
SUPPORT_FOR_A_SPARE = 8  # pairs in use for each further one; it trades likewise
MOST_PIVOTS = 1000  # only rounding errors could use these up
_PIVOTS_BETWEEN_READS = 4  # more read the device less often, and pivot on after the last change
_CANCELLATION = 1e-13  # added to a singular W_i; with less, rounding errors make it indefinite
CONJUGATE_GRADIENT_TOL = 0.03  # looser makes a Newton step cheaper, and takes more of them

OverSlots = Annotated[Tensor, "B n k k"]  # a matrix over the listed pairs of each row


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """``Q_i = basisᵀ hessians_i basis``, or ``hessians_i`` itself if the basis is empty."""

    linear: PerPair  # c
    hessians: Blocks
    basis: Annotated[Tensor, "B d m"]
    has_unit_rows: bool

    def blocks(self, index: Tall) -> OverSlots:
        if self.basis.shape[1]:
            points = at_pairs(self.basis.mT, index)
            return points @ self.hessians @ points.mT
        size, n, _ = index.shape
        problems = torch.arange(size, device=index.device).view(-1, 1, 1, 1)
        rows = torch.arange(n, device=index.device).view(-1, 1, 1) % self.hessians.shape[1]
        return self.hessians[problems, rows, index.unsqueeze(3), index.unsqueeze(2)]

    def times(self, kernel: PerPair) -> PerPair:
        z = kernel @ self.basis.mT if self.basis.shape[1] else kernel
        if self.hessians.shape[1] == 1:
            gradient = z @ self.hessians[:, 0]
        else:
            gradient = (z.unsqueeze(2) @ self.hessians).squeeze(2)
        return gradient @ self.basis if self.basis.shape[1] else gradient


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Each row's support, and after it the few pairs that are nearest to entering."""

    index: Tall
    mass: Tall
    slack: Tall  # the reduced cost without the ridge

    @staticmethod
    def single(index: Annotated[Tensor, "B n 1"], mass: float, width: int) -> "SparseRows":
        masses = torch.full_like(index, mass, dtype=torch.float64)
        return SparseRows(index, masses, torch.zeros_like(masses)).widened(width)

    @property
    def width(self) -> int:
        return self.index.shape[2]

    def widened(self, width: int) -> "SparseRows":
        extra = 0, width - self.width
        return SparseRows(
            pad(self.index, extra), pad(self.mass, extra), pad(self.slack, extra, value=UNLISTED)
        )

    def scaled(self, factor: PerSource) -> "SparseRows":
        return SparseRows(self.index, self.mass * factor.unsqueeze(2), self.slack)

    def dense(self, m: int) -> PerPair:
        return self.mass.new_zeros(*self.mass.shape[:2], m).scatter_add_(2, self.index, self.mass)


@dataclass(frozen=True, eq=False)
class Minima:
    rows: SparseRows
    value: PerSource
    mean_slack: PerSource  # over b: what rounding pays for each unit of mass that it moves
    is_cramped: bool  # whether a support fills its list, and so may want a wider one


def minimise(
    model: QuadraticModel,
    b: PerTarget,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem,
) -> Minima:
    """Within the width of the starting lists. A pair enters if it saves more than ``margin``."""
    central, ridge_by_pair = centre.dense(b.shape[1]), ridge.unsqueeze(1)
    cost = model.linear - potential.unsqueeze(1) - ridge_by_pair * central
    index, mass, is_used = start.index, start.mass, start.mass > 0
    slots = torch.arange(start.width, device=index.device)
    margin = margin.view(-1, 1, 1)
    for pivot in range(1, MOST_PIVOTS + 1):
        goal, multiplier = _minimum_on_support(model, cost, ridge, index, is_used)

        # Go towards it until a pair reaches 0, and leaves.
        reach = (mass / (mass - goal)).where(goal < 0, torch.inf)
        length = reach.amin(2, keepdim=True).clamp(max=1)
        is_blocked = (reach <= length).any(2, keepdim=True)
        is_used = is_used & (reach > length)
        # If all that entered leave at once, rounding errors let them in, and would again.
        makes_progress = (length > 0) | (is_used & (mass == 0)).any(2, keepdim=True)
        margin = margin.where(makes_progress, torch.inf)
        kernel = torch.zeros_like(cost).scatter_add_(2, index, mass.lerp(goal, length) * is_used)
        gradient = cost + model.times(kernel)

        # List the pairs in use, then the cheapest of the rest. If none has left, those may enter.
        used_first = gradient.scatter_add(2, index, is_used.double() * -UNLISTED)
        least, index = used_first.topk(start.width, largest=False)
        size, slack, mass = (
            is_used.sum(2, keepdim=True),
            least - multiplier,
            kernel.gather(2, index),
        )
        is_used, is_listed = slots < size, slots < size + SPARE_PAIRS + size // SUPPORT_FOR_A_SPARE
        enters = is_listed & ~is_used & ~is_blocked & (slack < -margin)
        if pivot % _PIVOTS_BETWEEN_READS == 0:  # a row that has finished stays as it is
            flags = torch.stack([(is_blocked | enters).any(), mass[..., -1].any()])
            is_running, is_cramped = flags.tolist()
            if not is_running:
                break
        is_used = is_used | enters

    # On the support the reduced cost is 0 with the ridge, so without it the ridge's part is left.
    ridge_part = (ridge_by_pair * (central - kernel)).gather(2, index)
    rows = SparseRows(index, mass, ridge_part.where(is_used, slack).where(is_listed, UNLISTED))
    twice_value = dot(kernel, cost + gradient + ridge_by_pair * kernel)
    twice_value += dot(ridge_by_pair * central, central)
    mean_slack = dot(gradient, b.unsqueeze(1)) - multiplier[..., 0]
    return Minima(rows, twice_value / 2, mean_slack, is_cramped)


def _minimum_on_support(
    model: QuadraticModel, cost: PerPair, ridge: PerTarget, index: Tall, is_used: Tall
) -> tuple[Tall, Annotated[Tensor, "B n 1"]]:
    """``K = (Q + ridge)⁻¹ (u − cost)`` whatever its signs, and the multiplier u of ``Σ K = 1``."""
    own_cost = cost.gather(2, index)
    sides = torch.stack([torch.ones_like(own_cost), own_cost], 3) * is_used.unsqueeze(3)
    lower = _factored(model, index, at_pairs(ridge, index), is_used)
    for_ones, for_cost = torch.cholesky_solve(sides, lower).unbind(3)
    multiplier = torch.zeros_like(own_cost[..., :1])
    if model.has_unit_rows:
        multiplier = (1 + for_cost.sum(2, keepdim=True)) / for_ones.sum(2, keepdim=True)
    return multiplier * for_ones - for_cost, multiplier


def newton_step(
    model: QuadraticModel,
    a: PerSource,
    rows: SparseRows,
    ridge: Tall,
    damping: PerTarget,
    residual: PerTarget,
) -> PerTarget:
    """Solve ``(diag(damping) + Σ_i a_i W_i) dv = residual``.

    W_i is the inverse of ``Q_i + diag(ridge_i)`` on the listed pairs; in WOT, at a fixed sum.
    """
    is_listed, (size, m) = rows.slack < UNLISTED, residual.shape
    lower = _factored(model, rows.index, ridge, is_listed)
    inverse = torch.cholesky_solve(torch.diag_embed(is_listed.double()), lower)
    if model.has_unit_rows:
        sums = inverse.sum(3, keepdim=True)
        inverse.diagonal(dim1=2, dim2=3).mul_(1 + _CANCELLATION)
        inverse -= sums * sums.mT / sums.sum(2, keepdim=True)
    places = (m * rows.index.unsqueeze(3) + rows.index.unsqueeze(2)).flatten(1)
    weighted = inverse.mul_(a[..., None, None]).flatten(1)
    schur = torch.diag_embed(damping).flatten(1).scatter_add_(1, places, weighted).view(size, m, m)
    factor, failures = torch.linalg.cholesky_ex(schur)
    step = torch.cholesky_solve(residual.unsqueeze(2), factor).squeeze(2)
    # A broken factor gives so wild a potential that the rows pivot in circles. No step is safer.
    return step.where((failures == 0).unsqueeze(1), 0.0).nan_to_num_(0, 0, 0)


def padding_bytes(shape: tuple[int, int, int], width: int) -> float:
    """What these operations need beyond the loops: whole blocks for all rows, and their sum."""
    size, n, m = shape
    return 8 * size * (6 * n * width**2 + 3 * m**2)


def _factored(model: QuadraticModel, index: Tall, ridge: Tall, is_chosen: Tall) -> OverSlots:
    """The Cholesky factors on the chosen pairs, with the identity in the other slots."""
    blocks = model.blocks(index) * (is_chosen.unsqueeze(3) & is_chosen.unsqueeze(2))
    return torch.linalg.cholesky_ex(blocks + torch.diag_embed(ridge.where(is_chosen, 1.0))).L


def at_pairs(values: Tensor, index: Tall) -> Tensor:
    """One entry a target, at each listed pair."""
    return entries(values, index.flatten(1)).unflatten(1, index.shape[1:])
