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

from torchwot._kernels.numba import interior as loops
from torchwot._linalg.dense import RIDGE_GROWTH, ROW_RIDGE
from torchwot._linalg.predictor_corrector import predictor_corrector
from torchwot._problem import Problem
from torchwot._runtime.blas import serial_blas
from torchwot._runtime.shapes import Array
from torchwot.solvers._interior import newton
from torchwot.solvers._interior.central_path import InteriorState

_MOVING = "point", "kernel", "complementarity", "mu", "multipliers", "column", "moments", "ridge"


@serial_blas()
def step(problem: Problem, state: InteriorState) -> InteriorState:
    moved = []
    with np.errstate(all="ignore"):
        for k in range(len(state.mu)):
            system = _System(problem, state, k)
            corrector = predictor_corrector(system, newton.CENTRING)
            moved.append(system.move(system.recentred(corrector)))
    batches = (np.stack(p) if len(p) > 1 else p[0][None] for p in zip(*moved, strict=True))
    return replace(state, **dict(zip(_MOVING, map(torch.from_numpy, batches), strict=True)))  # type: ignore[arg-type]


class _Direction(NamedTuple):
    growth: Array
    multipliers: Array
    column: Array
    lengths: Array


class _System:
    """The `NewtonSystem` of problem k."""

    def __init__(self, problem: Problem, state: InteriorState, k: int) -> None:
        def own(tensor: torch.Tensor) -> Array:
            return np.ascontiguousarray(tensor.numpy()[k])

        self._state = [np.asarray(getattr(state, name).numpy()[k], order="C") for name in _MOVING]
        self._point, self._kernel, self._products, self._mu, *rest = self._state
        multipliers, self._column, z, ridge = rest
        rows, self._least_mu = state.term.rows, float(state.least_mu[k])
        self._a, self._b, self._basis = own(rows.a), own(problem.b), own(rows.basis)
        self._barrier_weights = own(state.barrier_weights)
        self._gains = newton.WARM_GAINS if state.is_warm else newton.GAINS

        gradient = own(state.term.slope) + z @ own(state.term.hessian)
        self._multipliers = np.column_stack([multipliers[:, 0], gradient])
        self._row_sums = np.column_stack([np.full(len(z), -1.0), z])

        (count, m), n = self._basis.shape, len(z)
        shapes = (n, m), (n, m), (n, count, count), (n, count, m)
        self._rows = loops.Linearised._make([*map(np.empty, shapes), np.zeros(m)])
        loops.eliminate_rows(
            self._point, self._kernel, own(state.proximal), self._multipliers, self._column,
            self._a, self._basis, own(rows.root), own(rows.diagonal)[0], float(ROW_RIDGE * ridge),
            self._rows, np.empty((count, m)), np.empty((count, count)),
        )  # fmt: skip
        matrix = dsyrk(-1.0, self._rows.coupling.reshape(-1, m).T, lower=True)
        matrix[np.diag_indices(m)] += self._rows.diagonal * (1 + ridge)
        self._cholesky, self._failure = dpotrf(matrix, lower=True, clean=False, overwrite_a=True)

    def direction(self, factor: Array | None) -> _Direction:
        rows, a, basis = self._rows, self._a, self._basis
        if factor is None:
            stationarity, factor = rows.residual, np.zeros_like(self._kernel)
        else:
            stationarity = _plus_product(rows.residual, 1.0, factor, self._point[1])
        (t, y), side = np.zeros((2, *self._row_sums.shape)), self._b.copy()
        loops.forward_substitute(
            rows, stationarity, self._kernel, a, basis, self._row_sums, t, side, np.empty_like(side)
        )
        dv, growth = dpotrs(self._cholesky, side, lower=True)[0], np.empty_like(self._point)
        steepest = loops.back_substitute(rows, stationarity, factor, a, basis, t, dv, y, growth)
        return _Direction(growth, y, dv, -1 / np.array(steepest))

    def mu_ratio(self, direction: _Direction) -> Array:
        growth, _, _, lengths = direction
        return loops.moved_mean(self._products, growth, lengths, self._a, self._b) / self._mu

    def aim(self, sigma: Array, predictor: _Direction) -> Array:
        self._to_path = self._barrier_weights / self._products
        self._to_path *= sigma * self._mu
        return self._to_path

    def less_second_order(self, factor: Array, predictor: _Direction) -> Array:
        self._corrected = _plus_product(factor, -self._gains.overcorrection, *predictor.growth)
        return self._corrected

    def recentred(self, corrector: _Direction) -> _Direction:
        longer = np.minimum(corrector.lengths + self._gains.look_ahead, 1)
        push = newton.LEAST_PRODUCT, self._gains.recentring
        loops.push_up(self._corrected, self._to_path, corrector.growth, longer, *push)
        return self.direction(self._corrected)

    def move(self, direction: _Direction) -> list[Array]:
        """The moving parts of the next state. It uses the direction up."""
        point, reach, (*rest, z, ridge) = direction.growth, direction.lengths.min(), self._state
        lengths = (newton.SAFE_SHARE + newton.BOLD_SHARE * reach**2) * direction.lengths
        kernel, products, moments = map(np.empty_like, (self._kernel, self._kernel, z))
        mu = loops.move(
            self._point, point, lengths, self._a, self._b, self._basis, kernel, products, moments
        )
        # If the factorisation broke down, stay put and try again with a larger ridge.
        if self._failure or not (reach > 0 and np.isfinite(mu) and self._mu > self._least_mu):
            return [*rest, z, np.minimum(ridge * RIDGE_GROWTH, newton.MOST_RIDGE)]
        multipliers = self._multipliers + lengths[1] * direction.multipliers
        column = self._column + lengths[1] * direction.column
        return [point, kernel, products, np.array(mu), multipliers, column, moments, ridge]


def _plus_product(base: Array, weight: float, first: Array, second: Array) -> Array:
    total = np.empty_like(base)
    loops.add_product(base, weight, first, second, total)
    return total
