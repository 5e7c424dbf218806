"""The two operations of `torchwot._kernels.active_sets` as loops, for a CPU.

Each row has its own support and its own number of pivots, which tensor operations can follow only
by padding every row to the worst.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchwot._kernels.active_sets import (
    CONJUGATE_GRADIENT_TOL,
    MOST_PIVOTS,
    SPARE_PAIRS,
    SUPPORT_FOR_A_SPARE,
    UNLISTED,
    Minima,
    QuadraticModel,
    SparseRows,
)
from torchwot._kernels.numba.jit import as_arrays, compiled
from torchwot._kernels.numba.rows import add_multiple, add_rows, dot
from torchwot._kernels.numba.threads import in_threads, thread_count
from torchwot._runtime.shapes import Array, PerProblem, PerSource, PerTarget, Tall

_WORK_A_ROW = 3e4  # about the multiplications that a large product does in a row's time


class _Scratch(NamedTuple):
    """One thread's, for lists of k slots."""

    lower: Array  # (k, k): a Cholesky factor L, with the reciprocals of its diagonal
    inverse: Array  # (k, k)
    by_slot: Array  # (4, k)
    by_target: Array  # (3, m)
    by_moment: Array  # (d,)
    counting: Array  # 0, 1, ..., d − 1

    @staticmethod
    def of(model: QuadraticModel, width: int) -> "_Scratch":
        (_, d, m), squares = model.basis.shape, np.empty((2, width, width))
        vectors = np.empty((4, width)), np.empty((3, m)), np.empty(d)
        return _Scratch(squares[0], squares[1], *vectors, np.arange(d))


def minimise(
    model: QuadraticModel,
    b: PerTarget,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem,
) -> Minima:
    size, n, width = start.index.shape
    lists = (t.clone(memory_format=torch.contiguous_format) for t in vars(start).values())
    rows, (value, mean_slack) = SparseRows(*lists), start.mass.new_empty(2, size, n)
    given = as_arrays(*vars(model).values(), b, potential, ridge, centre.index, centre.mass, margin)
    results = as_arrays(*vars(rows).values(), value, mean_slack)
    threads = thread_count(size * n * _WORK_A_ROW)

    def run(rank: int) -> None:
        first, last = size * n * rank // threads, size * n * (rank + 1) // threads
        _minimise(first, last, _Scratch.of(model, width), *given, *results)

    in_threads(run, threads)
    return Minima(rows, value, mean_slack, is_cramped=bool(rows.mass[..., -1].any()))


def newton_step(
    model: QuadraticModel,
    a: PerSource,
    rows: SparseRows,
    ridge: Tall,
    damping: PerTarget,
    residual: PerTarget,
) -> PerTarget:
    size, n, width = rows.index.shape
    counts, steps = (rows.slack < UNLISTED).sum(2), residual.new_zeros(residual.shape)
    by_rows = as_arrays(rows.index, counts, ridge, a, model.hessians, model.basis)
    by_columns = as_arrays(damping, residual, steps)
    block_entries, queue = int(counts.square().sum(1).amax()), iter(range(size))

    def run(_: int) -> None:
        scratch, blocks = _Scratch.of(model, width), np.empty(block_entries)
        for k in queue:
            index, sizes, *terms = (array[k] for array in by_rows)
            own_damping, own_residual, step = (array[k] for array in by_columns)
            if not own_residual.any():
                continue
            diagonal = own_damping.copy()
            _invert(index, sizes, *terms, model.has_unit_rows, scratch, blocks, diagonal)
            matrix = blocks, index, sizes, own_damping, diagonal
            _conjugate_gradients(*matrix, own_residual, CONJUGATE_GRADIENT_TOL, scratch, step)

    in_threads(run, min(size, thread_count(size * n * _WORK_A_ROW)))
    return steps


@compiled
def _minimise(
    first: int, last: int, scratch: _Scratch,
    linear: Array, hessians: Array, bases: Array, has_unit_rows: bool, b: Array, potentials: Array,
    ridges: Array, centre_index: Array, centre_mass: Array, margin: Array,
    indices: Array, masses: Array, slacks: Array, values: Array, mean_slacks: Array,
) -> None:  # fmt: skip
    """The rows from the first to the last, counted through the whole batch."""
    (_, n, m), width = linear.shape, indices.shape[2]
    cost, gradient = scratch.by_target[0], scratch.by_target[1]
    for place in range(first, last):
        k, i = place // n, place % n
        index, mass, slack = indices[k, i], masses[k, i], slacks[k, i]
        hessian, basis, ridge = hessians[k, i % hessians.shape[1]], bases[k], ridges[k]
        own_linear, potential = linear[k, i], potentials[k]

        for j in range(m):
            cost[j] = own_linear[j] - potential[j]
        twice_constant = 0.0
        for p in range(centre_index.shape[2]):
            j, central = centre_index[k, i, p], centre_mass[k, i, p]
            cost[j] -= ridge[j] * central
            twice_constant += ridge[j] * central * central

        # Given a literal 0, the compiler would make a second copy of every loop that takes it.
        size, factored = _heaviest_first(index, mass), np.int64(0)
        for pivot in range(1, MOST_PIVOTS + 1):
            goal, multiplier = _minimum_on_support(
                hessian, basis, has_unit_rows, cost, ridge, index, factored, size, scratch
            )
            factored, kept = _approach(index, mass, goal, size)
            is_blocked, size = kept < size, kept
            if is_blocked and pivot < MOST_PIVOTS:
                continue

            _gradient(hessian, basis, cost, index, mass, size, gradient, scratch)
            mean_slacks[k, i] = dot(b[k], gradient) - multiplier
            twice_value = twice_constant
            for p in range(size):
                j = index[p]
                twice_value += mass[p] * (cost[j] + gradient[j] + ridge[j] * mass[p])
                slack[p] = own_linear[j] - potential[j] - cost[j] - ridge[j] * mass[p]
                gradient[j] = UNLISTED
            values[k, i] = twice_value / 2

            for p in range(size, width):
                mass[p], slack[p] = 0.0, UNLISTED
            listed = min(width, size + SPARE_PAIRS + size // SUPPORT_FOR_A_SPARE)
            _list_least(gradient, multiplier, index[size:listed], slack[size:listed])
            while size < listed and slack[size] < -margin[k]:
                size += 1
            if size == kept:
                break


@compiled
def _heaviest_first(index: Array, mass: Array) -> int:
    """A pair that leaves spoils the factor from its own row on, so the light ones go last."""
    size = 0
    for q in range(len(index)):
        j, held, p = index[q], mass[q], size
        if held > 0:
            while p > 0 and mass[p - 1] < held:
                index[p], mass[p] = index[p - 1], mass[p - 1]
                p -= 1
            index[p], mass[p], size = j, held, size + 1
    return size


@compiled
def _minimum_on_support(
    hessian: Array, basis: Array, has_unit_rows: bool, cost: Array, ridge: Array, index: Array,
    factored: int, size: int, scratch: _Scratch,
) -> tuple[Array, float]:  # fmt: skip
    """``L⁻ᵀ (u L⁻¹ 1 − L⁻¹ cost)`` and u. The first ``factored`` slots are as at the last call."""
    lower, goal, own_ridge = scratch.lower, scratch.by_slot[0], scratch.by_slot[1]
    for_ones, for_cost = scratch.by_slot[2], scratch.by_slot[3]
    for p in range(factored, size):
        own_ridge[p] = ridge[index[p]]
    _factor(hessian, basis, index, own_ridge, factored, size, lower, scratch.by_moment)
    for p in range(factored, size):
        for_ones[p] = (1.0 - dot(lower[p, :p], for_ones)) * lower[p, p]
        for_cost[p] = (cost[index[p]] - dot(lower[p, :p], for_cost)) * lower[p, p]
    multiplier = 0.0
    if has_unit_rows:
        multiplier = (1 + dot(for_ones[:size], for_cost)) / dot(for_ones[:size], for_ones)
    for p in range(size):
        goal[p] = multiplier * for_ones[p] - for_cost[p]
    for p in range(size - 1, -1, -1):
        goal[p] *= lower[p, p]
        add_multiple(goal[:p], -goal[p], lower[p])
    return goal, multiplier


@compiled
def _approach(index: Array, mass: Array, goal: Array, size: int) -> tuple[int, int]:
    """Move until a pair reaches 0. It returns how many come before that one, and how many stay."""
    length, blocking, unmoved, kept = 1.0, -1, size, 0
    for p in range(size):
        if goal[p] < 0 and mass[p] <= length * (mass[p] - goal[p]):
            length, blocking = mass[p] / (mass[p] - goal[p]), p
    for p in range(size):
        moved = mass[p] + length * (goal[p] - mass[p])
        if p == blocking or (goal[p] < 0 and moved <= 0):
            unmoved = min(unmoved, p)
        else:
            index[kept], mass[kept], kept = index[p], moved, kept + 1
    return unmoved, kept


@compiled
def _factor(
    hessian: Array, basis: Array, index: Array, ridge: Array, first: int, last: int,
    lower: Array, curved: Array,
) -> None:  # fmt: skip
    """These rows of the Cholesky factor of ``Q[index, index] + diag(ridge)``."""
    d = len(basis)
    for p in range(first, last):
        j, row = index[p], lower[p]
        for r in range(d):  # curved = hessian @ basis[:, j]
            curved[r] = 0.0
            for t in range(d):
                curved[r] += hessian[r, t] * basis[t, j]
        for q in range(p + 1):
            entry = 0.0 if d else hessian[j, index[q]]
            for r in range(d):
                entry += curved[r] * basis[r, index[q]]
            entry -= dot(row[:q], lower[q])
            row[q] = entry * lower[q, q] if q < p else 1 / np.sqrt(max(entry, 0.0) + ridge[p])


@compiled
def _gradient(
    hessian: Array, basis: Array, cost: Array, index: Array, mass: Array, size: int,
    gradient: Array, scratch: _Scratch,
) -> None:  # fmt: skip
    """``gradient = cost + mass @ Q[index]``."""
    for j in range(len(cost)):
        gradient[j] = cost[j]
    d, in_moments = len(basis), scratch.by_moment
    for t in range(d):
        in_moments[t] = 0.0
    for t in range(d):
        moment = 0.0
        for p in range(size):
            moment += mass[p] * basis[t, index[p]]
        add_multiple(in_moments, moment, hessian[t])
    terms = (basis, scratch.counting, in_moments, d) if d else (hessian, index, mass, size)
    add_rows(gradient, *terms)


@compiled
def _list_least(values: Array, level: float, index: Array, least: Array) -> None:
    """The places of the least values, in order, and how far above the level they are."""
    worst = UNLISTED / 2
    for j in range(len(values) if len(index) else 0):
        if values[j] < worst:
            p, value = len(index) - 1, values[j] - level
            while p > 0 and least[p - 1] > value:
                least[p], index[p] = least[p - 1], index[p - 1]
                p -= 1
            least[p], index[p] = value, j
            worst = min(least[-1] + level, UNLISTED / 2)


@compiled
def _invert(
    indices: Array, sizes: Array, ridges: Array, a: Array, hessians: Array, basis: Array,
    has_unit_rows: bool, scratch: _Scratch, blocks: Array, diagonal: Array,
) -> None:  # fmt: skip
    """Each ``a_i W_i`` in turn into ``blocks``, and its diagonal added to that of the system."""
    lower, inverse, sums, at = scratch.lower, scratch.inverse, scratch.by_slot[0], 0
    for i in range(len(a)):
        size, index, hessian = sizes[i], indices[i], hessians[i % len(hessians)]
        _factor(hessian, basis, index, ridges[i], np.int64(0), size, lower, scratch.by_moment)
        for p in range(size):  # inverse = L⁻ᵀ
            inverse[p, p] = lower[p, p]
            for q in range(p + 1, size):
                inverse[p, q] = -dot(lower[q, p:q], inverse[p, p:q]) * lower[q, q]
        block, at = blocks[at : at + size * size].reshape(size, size), at + size * size
        for p in range(size):  # block = L⁻ᵀ L⁻¹
            for q in range(p + 1):
                block[p, q] = block[q, p] = dot(inverse[p, p:size], inverse[q, p:size])
        total = 0.0
        for p in range(size):
            row_sum = 0.0
            for q in range(size):
                row_sum += block[p, q]
            sums[p], total = row_sum, total + row_sum
        for p in range(size):
            share = sums[p] / total if has_unit_rows else 0.0
            for q in range(size):
                block[p, q] = a[i] * (block[p, q] - share * sums[q])
            diagonal[index[p]] += max(block[p, p], 0.0)


@compiled
def _conjugate_gradients(
    blocks: Array, indices: Array, sizes: Array, damping: Array, diagonal: Array, rhs: Array,
    tol: float, scratch: _Scratch, solution: Array,
) -> None:  # fmt: skip
    """`conjugate_gradients_` for one system, whose diagonal is the preconditioner.

    A step takes microseconds, so the loop around the products must be compiled with them.
    """
    m, listed = len(solution), scratch.by_slot[0]
    residual, direction, image = scratch.by_target[0], scratch.by_target[1], scratch.by_target[2]
    for j in range(m):
        residual[j], direction[j] = rhs[j], 0.0
    previous_size, negligible = 1.0, 0.0
    for step in range(4 * m + 20):
        size = 0.0
        for j in range(m):
            size += residual[j] * residual[j] / diagonal[j]
        if step == 0:
            negligible = tol * tol * size
        if size <= negligible:
            return
        for j in range(m):
            direction[j] = residual[j] / diagonal[j] + size / previous_size * direction[j]
            image[j] = damping[j] * direction[j]
        at = 0
        for i in range(len(sizes)):
            count, index = sizes[i], indices[i]
            for p in range(count):
                listed[p] = direction[index[p]]
            for p in range(count):
                image[index[p]] += dot(blocks[at : at + count], listed)
                at += count
        curvature = dot(direction, image)
        if curvature <= 0:
            return
        add_multiple(solution, size / curvature, direction)
        add_multiple(residual, -size / curvature, image)
        previous_size = size
