"""`NormalEquations` for one problem of the interior-point method, a row at a time in the cache.

U is formed a block at a time for ``UᵀU``. A solve multiplies by its factors, K and W.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba import blas
from torchwot._kernels.numba.jit import inlined, inner
from torchwot._kernels.numba.records import flat
from torchwot._kernels.numba.rows import add_multiple, few_dots, few_products, product
from torchwot._kernels.numba.threads import Team, sum_of_all, wait_for_all
from torchwot._runtime.shapes import Array

_BLOCK = 256  # rows of U; fewer make BLAS's products slower, and more leave the cache


class Rows(NamedTuple):
    """`RowBlocks`, whose rows have k unknowns each."""

    a: Array
    basis: Array  # (d + 1, m)
    root: Array  # (n, d + 1, k)
    diagonal: Array  # (k,)


class Equations(NamedTuple):
    team: Team
    # A team shares these.
    weights: Array  # W
    factors: Array  # (n, k, d + 1): K
    matrices: Array  # (threads, m · m): each one's part, and then in the first the Cholesky factor
    # Each thread has its own.
    coupling: Array  # a block of U
    weighted: Array  # (d + 1, m): Ψ W_i
    gram: Array  # (d + 1, d + 1)
    short: Array  # (2, d + 1)
    lines: Array  # (1, m)
    zeros: Array  # (m,)
    sizes: Array  # for BLAS

    @staticmethod
    def of(teams: list[Team], n: int, m: int, count: int, unknowns: int) -> list["Equations"]:
        shared = np.empty((n, m)), np.empty((n, unknowns, count)), np.empty((len(teams), m * m))
        block = min(n, _BLOCK // unknowns) * unknowns
        shapes = (block, m), (count, m), (count, count), (2, count), (1, m)
        return [
            Equations._make(
                [team, *shared, *map(np.empty, shapes), np.zeros(m), np.empty(4, np.int32)]
            )
            for team in teams
        ]


@inlined
def factor(rows: Rows, equations: Equations, ridge: float, row_ridge: float) -> bool:
    """Form and factor ``Δ − UᵀU`` for the present weights. It returns whether that worked."""
    team, weighted, coupling = equations.team, equations.weighted, equations.coupling
    (count, m), unknowns = rows.basis.shape, len(rows.diagonal)
    matrix, diagonal = equations.matrices[team.rank], equations.lines[0]
    matrix[:], diagonal[:] = 0, 0
    filled = 0
    for i in range(team.first, team.last):
        weights, own = equations.weights[i], equations.factors[i]
        add_multiple(diagonal, rows.a[i], weights)
        for c in range(count):
            for j in range(m):
                weighted[c, j] = rows.basis[c, j] * weights[j]
        product(equations.gram, np.intp(0), weighted, rows.basis)
        _invert_row(equations.gram, rows.root[i], rows.diagonal, row_ridge, rows.a[i], own)
        few_products(coupling[filled : filled + unknowns], own, weighted, equations.zeros)
        filled += unknowns
        if filled == len(coupling) or i == team.last - 1:
            blas.subtract_gram(matrix, flat(coupling, 0, filled), m, equations.sizes)
            filled = 0
    for j in range(m):
        matrix[j * (m + 1)] += diagonal[j] * (1 + ridge)

    wait_for_all(team)
    failures = equations.short[0, :1]
    failures[0] = 0
    if team.rank == 0:
        for rank in range(1, len(equations.matrices)):
            add_multiple(matrix, 1.0, equations.matrices[rank])
        failures[0] = not blas.factor(matrix, m, equations.sizes)
    sum_of_all(team, failures)
    return failures[0] == 0


@inner
def _invert_row(
    gram: Array, root: Array, diagonal: Array, ridge: float, a: float, factor: Array
) -> None:
    """``factor = √a L⁻¹ Rᵀ``, for ``L Lᵀ = Rᵀ gram R + E``. L takes the place of ``gram``."""
    unknowns, count = factor.shape
    for k in range(unknowns):
        for c in range(count):
            entry = 0.0
            for r in range(count):
                entry += root[r, k] * gram[r, c]
            factor[k, c] = entry
    lower = gram
    for k in range(unknowns):
        for c in range(k + 1):
            entry = 0.0
            for r in range(count):
                entry += factor[k, r] * root[r, c]
            entry = entry * (1 + ridge) + diagonal[k] if c == k else entry
            for r in range(c):
                entry -= lower[k, r] * lower[c, r]
            lower[k, c] = np.sqrt(entry) if c == k else entry / lower[c, c]
        for c in range(count):
            entry = np.sqrt(a) * root[c, k]
            for r in range(k):
                entry -= lower[k, r] * factor[r, c]
            factor[k, c] = entry / lower[k, k]


@inner
def eliminate_row(
    rows: Rows, equations: Equations, i: int, kernel: Array, row_sums: Array, t: Array, side: Array
) -> None:
    """Row i's t while dv is 0, and its part ``U_iᵀ t − a_i kernel`` of the columns' side."""
    excess, pull, force = equations.short[0], equations.short[1], equations.lines
    few_dots(excess, kernel, rows.basis)
    for c in range(len(excess)):
        excess[c] -= row_sums[c]
    t[:] = 0
    _add_through_factor(equations.factors[i], excess, t, pull)
    few_products(force, equations.short[1:], rows.basis, equations.zeros)
    a, weights = rows.a[i], equations.weights[i]
    for j in range(len(side)):
        side[j] += weights[j] * force[0, j] - a * kernel[j]


@inlined
def solve_columns(equations: Equations, column_sums: Array, side: Array) -> None:
    """Replace this thread's part of the columns' side by dv."""
    sum_of_all(equations.team, side)
    add_multiple(side, 1.0, column_sums)
    blas.solve_factored(equations.matrices[0], side, equations.sizes)


@inner
def solve_row(rows: Rows, equations: Equations, i: int, dv: Array, t: Array, y: Array) -> None:
    """Add ``U_i dv`` to t, and find ``y = Kᵀ t / a``."""
    weights, pulled, excess = equations.weights[i], equations.lines[0], equations.short[0]
    for j in range(len(dv)):
        pulled[j] = weights[j] * dv[j]
    few_dots(excess, pulled, rows.basis)
    _add_through_factor(equations.factors[i], excess, t, y)
    for c in range(len(y)):
        y[c] /= rows.a[i]


@inner
def _add_through_factor(factor: Array, excess: Array, t: Array, pull: Array) -> None:
    """``t += K excess``, and then ``pull = Kᵀ t``."""
    for k in range(len(t)):
        for c in range(len(excess)):
            t[k] += factor[k, c] * excess[c]
    for c in range(len(pull)):
        total = 0.0
        for k in range(len(t)):
            total += factor[k, c] * t[k]
        pull[c] = total
