"""`DenseNewtonSystem` as compiled loops, for a quadratic cost with few moments in WOT.

On a small problem the tensor version spends its time between operations, and in passes over n × m
arrays that one loop can share. This takes the same steps, one problem at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from torchwot._certify.stopping import NEAR_ENOUGH
from torchwot._kernels.numba import interior as loops
from torchwot._linalg.dense import RIDGE_GROWTH, ROW_RIDGE
from torchwot._linalg.predictor_corrector import predictor_corrector
from torchwot._problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.blas import serial_blas
from torchwot._runtime.shapes import Array
from torchwot.solvers._interior import newton
from torchwot.solvers._interior.central_path import InteriorState
from torchwot.solvers._solver import Report


class _Point(NamedTuple):
    """The parts of an `InteriorState` that move."""

    point: Array
    kernel: Array
    complementarity: Array
    mu: Array
    multipliers: Array
    column: Array
    moments: Array
    ridge: Array


class _Fixed:
    """What stays as it is in problem k."""

    def __init__(self, problem: Problem, state: InteriorState, k: int) -> None:
        term, rows = state.term, state.term.rows
        self.a, self.b, self.basis = (_own(t, k) for t in (rows.a, problem.b, rows.basis))
        self.root, self.diagonal = _own(rows.root, k), _own(rows.diagonal, k)[0]
        self.slope, self.hessian = _own(term.slope, k), _own(term.hessian, k)
        self.proximal, self.barrier_weights = (
            _own(state.proximal, k),
            _own(state.barrier_weights, k),
        )
        self.least_mu = float(state.least_mu[k])
        self.gains = newton.WARM_GAINS if state.is_warm else newton.GAINS

    def rise(self, z: Array) -> float:
        """Of the objective, from moments of 0 to these."""
        return float(self.a @ ((self.slope + z @ self.hessian / 2) * z).sum(1))


@serial_blas()
def step(problem: Problem, state: InteriorState) -> InteriorState:
    members = range(len(state.mu))
    return _joined(state, [_step(_Fixed(problem, state, k), _point(state, k)) for k in members])


@serial_blas()
def approach(
    problem: Problem, state: InteriorState, most: int, report: Report
) -> tuple[InteriorState, list[int]]:
    """Step each problem by itself, while its arrays are in the cache, until a check is due."""
    points, counts = [], []
    at_zero = dot(problem.a, problem.convex.value(torch.zeros_like(state.moments))).tolist()
    criteria, scales = state.criteria, problem.scale.tolist()
    assert criteria is not None
    least, largest = (limit.tolist() for limit in criteria.size_limits(problem))
    for k, scale in enumerate(scales):
        fixed, point, count = _Fixed(problem, state, k), _point(state, k), 0
        while count < most:
            point, count = _step(fixed, point), count + 1
            size = abs(at_zero[k] + fixed.rise(point.moments))
            wanted = criteria.tol * min(max(size, least[k]), largest[k]) + (criteria.atol or 0.0)
            if not point.mu > wanted + NEAR_ENOUGH * scale:
                break
            report(count, len(at_zero) - k, float(point.mu) / max(size, 1e-300))
        points.append(point)
        counts.append(count)
    return _joined(state, points), counts


def _step(fixed: _Fixed, point: _Point) -> _Point:
    with np.errstate(all="ignore"):
        system = _System(fixed, point)
        return system.move(system.recentred(predictor_corrector(system, newton.CENTRING)))


def _own(tensor: torch.Tensor, k: int) -> Array:
    return np.asarray(tensor.numpy()[k], order="C")


def _point(state: InteriorState, k: int) -> _Point:
    return _Point._make(_own(getattr(state, name), k) for name in _Point._fields)


def _joined(state: InteriorState, points: list[_Point]) -> InteriorState:
    batches = (np.stack(p) if len(p) > 1 else p[0][None] for p in zip(*points, strict=True))
    return replace(state, **dict(zip(_Point._fields, map(torch.from_numpy, batches), strict=True)))  # type: ignore[arg-type]


class _Direction(NamedTuple):
    growth: Array
    multipliers: Array
    column: Array
    lengths: Array


class _System:
    """The `NewtonSystem` of one problem."""

    def __init__(self, fixed: _Fixed, at: _Point) -> None:
        self._fixed, self._at = fixed, at
        (count, m), n = fixed.basis.shape, len(fixed.a)
        self._multipliers, self._row_sums = at.multipliers.copy(), np.full((n, count), -1.0)
        self._multipliers[:, 1:] = fixed.slope + at.moments @ fixed.hessian
        self._row_sums[:, 1:] = at.moments

        shapes = (n, m), (n, m), (n, count, count), (n, count, m)
        self._rows = loops.Linearised._make([*map(np.empty, shapes), np.zeros(m)])
        loops.eliminate_rows(
            at.point, at.kernel, fixed.proximal, self._multipliers, at.column, fixed.a,
            fixed.basis, fixed.root, fixed.diagonal, float(ROW_RIDGE * at.ridge), self._rows,
            np.empty((count, m)), np.empty((count, count)),
        )  # fmt: skip
        matrix = dsyrk(-1.0, self._rows.coupling.reshape(-1, m).T, lower=True)
        matrix.T.reshape(-1)[:: m + 1] += self._rows.diagonal * (1 + at.ridge)
        self._cholesky, self._failure = dpotrf(matrix, lower=True, clean=False, overwrite_a=True)

    def direction(self, factor: Array | None) -> _Direction:
        rows, at, a, basis = self._rows, self._at, self._fixed.a, self._fixed.basis
        if factor is None:
            stationarity, factor = rows.residual, np.zeros(at.kernel.shape)
        else:
            stationarity = _plus_product(rows.residual, 1.0, factor, at.point[1])
        (t, y), side = np.zeros((2, *self._row_sums.shape)), self._fixed.b.copy()
        loops.forward_substitute(
            rows, stationarity, at.kernel, a, basis, self._row_sums, t, side, np.empty_like(side)
        )
        dv, growth = dpotrs(self._cholesky, side, lower=True)[0], np.empty_like(at.point)
        steepest = loops.back_substitute(rows, stationarity, factor, a, basis, t, dv, y, growth)
        return _Direction(growth, y, dv, -1 / np.array(steepest))

    def mu_ratio(self, direction: _Direction) -> Array:
        (growth, _, _, lengths), fixed, at = direction, self._fixed, self._at
        return loops.moved_mean(at.complementarity, growth, lengths, fixed.a, fixed.b) / at.mu

    def aim(self, sigma: Array, predictor: _Direction) -> Array:
        self._to_path = self._fixed.barrier_weights / self._at.complementarity
        self._to_path *= sigma * self._at.mu
        return self._to_path

    def less_second_order(self, factor: Array, predictor: _Direction) -> Array:
        gain = self._fixed.gains.overcorrection
        self._corrected = _plus_product(factor, -gain, *predictor.growth)
        return self._corrected

    def recentred(self, corrector: _Direction) -> _Direction:
        gains = self._fixed.gains
        longer = np.minimum(corrector.lengths + gains.look_ahead, 1)
        push = newton.LEAST_PRODUCT, gains.recentring
        loops.push_up(self._corrected, self._to_path, corrector.growth, longer, *push)
        return self.direction(self._corrected)

    def move(self, direction: _Direction) -> _Point:
        """It uses the direction up."""
        fixed, at, point, reach = self._fixed, self._at, direction.growth, direction.lengths.min()
        lengths = (newton.SAFE_SHARE + newton.BOLD_SHARE * reach**2) * direction.lengths
        kernel, products, moments = map(np.empty_like, (at.kernel, at.kernel, at.moments))
        mu = loops.move(
            at.point, point, lengths, fixed.a, fixed.b, fixed.basis, kernel, products, moments
        )
        # If the factorisation broke down, stay put and try again with a larger ridge.
        if self._failure or not (reach > 0 and np.isfinite(mu) and at.mu > fixed.least_mu):
            return at._replace(ridge=np.minimum(at.ridge * RIDGE_GROWTH, newton.MOST_RIDGE))
        multipliers = self._multipliers + lengths[1] * direction.multipliers
        column = at.column + lengths[1] * direction.column
        return _Point(point, kernel, products, np.array(mu), multipliers, column, moments, at.ridge)


def _plus_product(base: Array, weight: float, first: Array, second: Array) -> Array:
    total = np.empty_like(base)
    loops.add_product(base, weight, first, second, total)
    return total
