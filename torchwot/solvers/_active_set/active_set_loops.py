"""The two operations of `active_sets` as compiled loops, for a CPU.

Each row has its own support and its own number of pivots, which tensor operations can follow only
by padding every row to the worst. Newton's system is solved by conjugate gradients, row by row, so
that no m × m matrix is formed.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchwot._kernels.numba.jit import as_arrays, compiled, in_threads, thread_count
from torchwot._kernels.numba.rows import add_multiple, add_rows, dot
from torchwot._problem import Problem
from torchwot._runtime.shapes import Array, PerProblem, PerTarget, Tall
from torchwot.solvers._active_set.active_sets import (
    MOST_PIVOTS,
    SPARE_PAIRS,
    UNLISTED,
    QuadraticModel,
    Replies,
    SparseRows,
)

_WORK_A_ROW = 3e4  # about the multiplications that a large product does in a row's time
_CONJUGATE_GRADIENT_TOL = 0.03  # looser makes a Newton step cheaper, and takes more of them


class _Scratch(NamedTuple):
    lower: Array  # (k, k): a Cholesky factor, with the reciprocals of its diagonal
    inverse: Array  # (k, k)
    short: Array  # (4, k)
    long: Array  # (4, max(m, d))
    counting: Array  # 0, 1, 2, ...

    @staticmethod
    def sized(width: int, length: int) -> "_Scratch":
        squares = np.empty((2, width, width))
        return _Scratch(
            squares[0], squares[1], np.empty((4, width)), np.empty((4, length)), np.arange(length)
        )


def minimise(
    problem: Problem,
    model: QuadraticModel,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem,
) -> Replies:
    (size, n, m), width = problem.shape, start.index.shape[2]
    rows = SparseRows(
        *(t.clone(memory_format=torch.contiguous_format) for t in vars(start).values())
    )
    totals, threads = start.mass.new_empty(size, n, 2), thread_count(size * n * _WORK_A_ROW)
    arrays = as_arrays(
        *vars(model).values(), problem.b, potential, ridge, centre.index, centre.mass, margin,
        *vars(rows).values(), totals,
    )  # fmt: skip

    def run(rank: int) -> None:
        scratch = _Scratch.sized(width, max(m, model.hessians.shape[2]))
        rules = not problem.unnormalized, SPARE_PAIRS, MOST_PIVOTS
        _minimise(
            size * n * rank // threads, size * n * (rank + 1) // threads, *rules, scratch, *arrays
        )

    in_threads(run, threads)
    return Replies(rows, *totals.unbind(2))


def newton_step(
    problem: Problem,
    model: QuadraticModel,
    rows: SparseRows,
    resistance: Tall,
    damping: PerTarget,
    residual: PerTarget,
) -> PerTarget:
    (size, n, m), width = problem.shape, rows.index.shape[2]
    counts, steps = (rows.slack < UNLISTED).sum(2), residual.new_zeros(size, m)
    arrays = as_arrays(
        model.hessians,
        model.basis,
        problem.a,
        rows.index,
        counts,
        resistance,
        damping,
        residual,
        steps,
    )
    area, queue = int(counts.square().sum(1).amax()), iter(range(size))

    def run(_: int) -> None:
        scratch, blocks = _Scratch.sized(width, max(m, model.hessians.shape[2])), np.empty(area)
        for k in queue:
            hessians, basis, a, index, sizes, resists, own, right, step = (
                array[k] for array in arrays
            )
            if right.any():
                diagonal = own.copy()
                _invert(
                    hessians,
                    basis,
                    not problem.unnormalized,
                    a,
                    index,
                    sizes,
                    resists,
                    scratch,
                    blocks,
                    diagonal,
                )
                _conjugate_gradients(
                    blocks,
                    index,
                    sizes,
                    own,
                    diagonal,
                    right,
                    _CONJUGATE_GRADIENT_TOL,
                    scratch,
                    step,
                )

    in_threads(run, min(size, thread_count(size * n * _WORK_A_ROW)))
    return steps


@compiled
def _minimise(
    first: int, last: int, has_unit_rows: bool, spare: int, most_pivots: int, scratch: _Scratch,
    linear: Array, hessians: Array, bases: Array, b: Array, potential: Array, ridges: Array,
    centre_index: Array, centre_mass: Array, margin: Array,
    indices: Array, masses: Array, slacks: Array, totals: Array,
) -> None:  # fmt: skip
    (_, n, m), width = linear.shape, indices.shape[2]
    cost, reduced, lower = scratch.long[0, :m], scratch.long[1, :m], scratch.lower
    ones, pulls, goal, own_ridge = (
        scratch.short[0],
        scratch.short[1],
        scratch.short[2],
        scratch.short[3],
    )
    for place in range(first, last):
        k, i = divmod(place, n)
        index, mass, slack, ridge = indices[k, i], masses[k, i], slacks[k, i], ridges[k]
        hessian, basis, own, prices = (
            hessians[k, i % hessians.shape[1]],
            bases[k],
            linear[k, i],
            potential[k],
        )
        for j in range(m):
            cost[j] = own[j] - prices[j]
        anchor = 0.0
        for p in range(centre_index.shape[2]):
            j, held = centre_index[k, i, p], centre_mass[k, i, p]
            cost[j] -= ridge[j] * held
            anchor += ridge[j] * held * held

        size, factored, level = _heaviest_first(index, mass), 0, 0.0
        for pivot in range(1, most_pivots + 1):
            for p in range(factored, size):
                ones[p], pulls[p], own_ridge[p] = 1.0, cost[index[p]], ridge[index[p]]
            _factor(hessian, basis, index, own_ridge, factored, size, lower, scratch.long[2])
            for p in range(factored, size):
                ones[p] = (ones[p] - dot(lower[p, :p], ones)) * lower[p, p]
                pulls[p] = (pulls[p] - dot(lower[p, :p], pulls)) * lower[p, p]
            if has_unit_rows:
                level = (1 + dot(ones[:size], pulls)) / dot(ones[:size], ones)
            for p in range(size):
                goal[p] = level * ones[p] - pulls[p]
            for p in range(size - 1, -1, -1):
                goal[p] *= lower[p, p]
                add_multiple(goal[:p], -goal[p], lower[p])
            factored, kept = _approach(index, mass, goal, size)
            is_blocked, size = kept < size, kept
            if is_blocked and pivot < most_pivots:
                continue

            _price(hessian, basis, cost, index, mass, size, reduced, scratch)
            twice, mean = anchor, dot(b[k], reduced)
            for p in range(size):
                j = index[p]
                twice += mass[p] * (cost[j] + reduced[j] + ridge[j] * mass[p])
                reduced[j], slack[p] = UNLISTED, own[j] - prices[j] - cost[j] - ridge[j] * mass[p]
            totals[k, i, 0], totals[k, i, 1] = twice / 2, mean - level
            mass[size:], slack[size:], listed = 0.0, UNLISTED, min(width, size + spare + size // 8)
            _list_least(reduced, level, index[size:listed], slack[size:listed])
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
    hessian: Array,
    basis: Array,
    index: Array,
    ridge: Array,
    first: int,
    last: int,
    lower: Array,
    bend: Array,
) -> None:
    """These rows of the Cholesky factor of ``Q[index, index] + diag(ridge)``."""
    d = len(basis)
    for p in range(first, last):
        j, row = index[p], lower[p]
        for r in range(d):
            bend[r] = 0.0
            for t in range(d):
                bend[r] += hessian[r, t] * basis[t, j]
        for q in range(p + 1):
            entry = 0.0 if d else hessian[j, index[q]]
            for r in range(d):
                entry += bend[r] * basis[r, index[q]]
            entry -= dot(row[:q], lower[q])
            row[q] = entry * lower[q, q] if q < p else 1 / np.sqrt(max(entry, 0.0) + ridge[p])


@compiled
def _price(
    hessian: Array,
    basis: Array,
    cost: Array,
    index: Array,
    mass: Array,
    size: int,
    reduced: Array,
    scratch: _Scratch,
) -> None:
    """``reduced = cost + mass @ Q[index]``."""
    for j in range(len(cost)):
        reduced[j] = cost[j]
    if len(basis) == 0:
        add_rows(reduced, hessian, index, mass, size)
        return
    bend = scratch.long[2, : len(basis)]
    bend[:] = 0.0
    for t in range(len(basis)):
        moment = 0.0
        for p in range(size):
            moment += mass[p] * basis[t, index[p]]
        add_multiple(bend, moment, hessian[t])
    add_rows(reduced, basis, scratch.counting, bend, len(basis))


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
    hessians: Array, basis: Array, has_unit_rows: bool, a: Array, indices: Array, sizes: Array,
    resistances: Array, scratch: _Scratch, blocks: Array, diagonal: Array,
) -> None:  # fmt: skip
    """Each ``a_i W_i`` in turn into ``blocks``, and its diagonal added to that of the system."""
    lower, inverse, sums, at = scratch.lower, scratch.inverse, scratch.short[0], 0
    for i in range(len(a)):
        size, index = sizes[i], indices[i]
        _factor(
            hessians[i % len(hessians)],
            basis,
            index,
            resistances[i],
            0,
            size,
            lower,
            scratch.long[2],
        )
        # Row p of `inverse` is column p of the factor's inverse.
        for p in range(size):
            inverse[p, p] = lower[p, p]
            for q in range(p + 1, size):
                inverse[p, q] = -dot(lower[q, p:q], inverse[p, p:q]) * lower[q, q]
        block = blocks[at : at + size * size].reshape(size, size)
        for p in range(size):
            for q in range(p + 1):
                block[p, q] = block[q, p] = dot(inverse[p, p:size], inverse[q, p:size])
        for p in range(size):
            sums[p] = block[p].sum()
        total, at = sums[:size].sum(), at + size * size
        for p in range(size):
            factor = sums[p] / total if has_unit_rows else 0.0
            for q in range(size):
                block[p, q] = a[i] * (block[p, q] - factor * sums[q])
            diagonal[index[p]] += max(block[p, p], 0.0)


@compiled
def _conjugate_gradients(
    blocks: Array, indices: Array, sizes: Array, damping: Array, diagonal: Array, right: Array,
    tol: float, scratch: _Scratch, step: Array,
) -> None:  # fmt: skip
    m, local = len(step), scratch.short[0]
    residual, direction, image = scratch.long[0, :m], scratch.long[1, :m], scratch.long[3, :m]
    direction[:], residual[:], previous, small = 0.0, 0.0, 1.0, 0.0
    add_multiple(residual, 1.0, right)
    for count in range(4 * m + 20):
        norm = 0.0
        for j in range(m):
            norm += residual[j] * residual[j] / diagonal[j]
        small = small if count else tol * tol * norm
        if norm <= small:
            return
        for j in range(m):
            direction[j] = residual[j] / diagonal[j] + norm / previous * direction[j]
            image[j] = damping[j] * direction[j]
        at = 0
        for i in range(len(sizes)):
            size, index = sizes[i], indices[i]
            for p in range(size):
                local[p] = direction[index[p]]
            for p in range(size):
                image[index[p]] += dot(blocks[at : at + size], local)
                at += size
        curvature, previous = dot(direction, image), norm
        if curvature <= 0:
            return
        add_multiple(step, norm / curvature, direction)
        add_multiple(residual, -norm / curvature, image)
