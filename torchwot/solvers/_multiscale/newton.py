"""Newton's method for the central path, on a sparse support between sources and clusters.

It follows ``P_ij S_ij = μ min(a_i, b_j)``, where ``S = gradient_i·Φ_j − u_i − v_j``. Among a
million rows some always block a step, so those few take shorter steps of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torchwot._kernels.numba import barrier
from torchwot._linalg.complement import AnyComplement
from torchwot._linalg.predictor_corrector import Centring, predictor_corrector
from torchwot._linalg.sparse import SparseNormalEquations, SparseStep
from torchwot._pairs.support import Support
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.sources import Model, Sources

_BLOCKING_MASS = 0.03  # of rows that may fall behind; more lengthens steps, and spoils the columns
_LEAST_RATIO = 0.1  # of a mass or a slack to its last value; lower is faster, and less centred
_CENTRING = Centring(power=3, least_sigma=0.1)
_MOST_CORRECTION = 3.0  # times a pair's product; more lets a blocked predictor mislead
_COLUMN_RIDGE = 1e-3  # over the scale; more holds loose potentials, and slows the smooth modes
_RIDGE_OVER_A_NORM = 0.01  # its most, over the value; it trades likewise
_NEGLIGIBLE = 1e-3  # of the complementarity, for the error of a step; lower refines more steps
_PROXIMAL = 1e-10  # over the scale; less loses the digits of the last steps, and more slows them
_KINKED_PROXIMAL = 1e-5  # likewise; a row at its kink is far stiffer
_PROBES = 3  # for the leverages; fewer miss more of the pairs that hold the potentials


@dataclass(frozen=True, eq=False)
class Iterate:
    sources: Sources
    clusters: Clusters
    support: Support
    mass: Array  # P, whose rows have their sums in WOT
    slack: Array  # S
    row: Array  # u, which is 0 in WOTUK
    column: Array  # v
    model: Model

    @cached_property
    def complementarity(self) -> float:
        return float(np.einsum("e,e", self.mass, self.slack))

    @property
    def capacity(self) -> Array:
        """The most that each pair could carry in WOT."""
        support = self.support
        return np.minimum(support.along_rows(self.sources.a), self.clusters.weights[support.column])

    @cached_property
    def shortfall(self) -> Array:
        return self.clusters.weights - self.support.column_sums(self.mass)

    def moments(self, mass: Array) -> Array:
        return self.support.times(mass, self.clusters.means) / self.sources.a[:, None]

    def with_row_sums(self, mass: Array) -> Array:
        rows, support = self.sources.problem.rows, self.support
        factor = rows.sinkhorn_factor(self.sources.a, lambda: support.row_sums(mass))
        return support.scaled(mass, factor)


class Frame:
    """What all steps on one support and one set of clusters share."""

    def __init__(self, iterate: Iterate) -> None:
        self.capacity = iterate.capacity
        self.total_capacity = float(self.capacity.sum())
        proximal, ridge = _regularisation(iterate)
        self.proximal, self.column_ridge = (
            proximal / self.capacity,
            ridge * iterate.clusters.weights,
        )
        self.complement: AnyComplement | None = None


def _regularisation(iterate: Iterate) -> tuple[float, float]:
    """The weights of two proximal terms, on dP and on dv.

    The first keeps P / S from outgrowing float64, and the second holds loose potentials.
    """
    sources, scale = iterate.sources, float(iterate.sources.problem.scale)
    if not sources.problem.convex.has_kinks:
        size = float(iterate.clusters.weights @ np.abs(iterate.column))
        return _PROXIMAL * max(sources.unit, size), _COLUMN_RIDGE / scale
    # Near a norm of 0, only the little mass that moves ties the potentials together.
    moved = (sources.value(iterate.moments(iterate.mass)) + iterate.complementarity) / scale
    return _KINKED_PROXIMAL * scale, min(_COLUMN_RIDGE, _RIDGE_OVER_A_NORM * moved) / scale


class _Direction(NamedTuple):
    step: SparseStep
    own: Any  # the model's part
    primal: Array  # dP / P
    dual: Array  # dS / S
    primal_lengths: Array  # of each row
    primal_length: float
    dual_length: float
    shortest: float  # the length that every row allows


class SparseNewtonSystem:
    """The `NewtonSystem` at one iterate. It aims for a complementarity of ``least`` or more."""

    def __init__(self, iterate: Iterate, least: float, frame: Frame) -> None:
        self._frame = frame
        sources, clusters, problem = iterate.sources, iterate.clusters, iterate.sources.problem
        self._iterate, self._least, z = iterate, least, iterate.moments(iterate.mass)
        self._model, self._shortfall = iterate.model.local(z), iterate.shortfall
        excess = self._model.excess
        self._moment_excess = None if excess is None else sources.a[:, None] * excess
        self._gradient = self._model.gradient(0.0, None)
        self._equations = SparseNormalEquations(
            iterate.support,
            iterate.mass / (iterate.slack + frame.proximal * iterate.mass),
            clusters.means,
            z,
            self._model.root / np.sqrt(sources.a)[:, None, None],
            frame.column_ridge,
            problem.marginals.rows.has_potential,
            frame.complement,
        )
        frame.complement = self._equations.complement

    def step(self) -> tuple[Iterate, float, float]:
        """Also the step's length, and the length that would have left no row behind."""
        iterate, found = self._iterate, predictor_corrector(self, _CENTRING)
        length = found.dual_length
        iterate.support.run(barrier.move, *self._along(found), _LEAST_RATIO)
        mass = iterate.with_row_sums(found.primal)
        moved = replace(
            iterate,
            mass=mass,
            slack=found.dual,
            row=iterate.row + length * found.step.row,
            column=iterate.column + length * found.step.column,
            model=self._model.moved(found.own, iterate.moments(mass), length),
        )
        if not np.isfinite(moved.complementarity):
            raise FloatingPointError
        return moved, min(length, found.primal_length), found.shortest

    def direction(self, factor: Array | None) -> _Direction:
        iterate, support = self._iterate, self._iterate.support
        left = np.column_stack([-self._gradient, iterate.row, np.ones(support.n)])
        right = np.column_stack([iterate.clusters.means, np.ones(support.m), iterate.column])
        stationarity = support.products(left, right)  # u + v − gradient·Φ
        if factor is not None:
            support.run(barrier.add_product, stationarity, factor, iterate.slack, 1.0, 1e300)
        step = self._equations.solve(stationarity, self._shortfall, self._moment_excess)
        if factor is not None:
            step = self._refined(step)
        own = self._model.step(iterate.moments(step.mass), step.gradient)
        primal, dual, steepest = step.mass, stationarity, np.empty((2, support.n))
        factor = np.empty(0) if factor is None else factor
        support.run(barrier.find_growths, iterate.mass, factor, primal, dual, steepest)
        (primal_length, lengths), (dual_length, dual_lengths) = map(self._lengths, steepest)
        shortest = min(lengths.min(), dual_lengths.min())
        if not iterate.sources.problem.convex.is_quadratic:
            # A gradient that is not linear in P moves in a way that only a common step follows.
            primal_length = dual_length = min(primal_length, dual_length)
        lengths = np.minimum(lengths, primal_length)
        return _Direction(step, own, primal, dual, lengths, primal_length, dual_length, shortest)

    def mu_ratio(self, direction: _Direction) -> float:
        parts = self._iterate.support.run(barrier.moved_complementarity, *self._along(direction))
        return np.sum(parts) / self._iterate.complementarity

    def aim(self, sigma: float, predictor: _Direction) -> Array:
        iterate, frame = self._iterate, self._frame
        target = max(sigma * iterate.complementarity, self._least)
        self._gradient = self._model.gradient(target, predictor.own)
        mu, factor = target / frame.total_capacity, np.empty_like(iterate.mass)
        iterate.support.run(barrier.aim, iterate.mass, iterate.slack, frame.capacity, mu, factor)
        return factor

    def less_second_order(self, factor: Array, predictor: _Direction) -> Array:
        product = predictor.primal, predictor.dual, -predictor.primal_length * predictor.dual_length
        self._iterate.support.run(barrier.add_product, factor, *product, _MOST_CORRECTION)
        return factor

    def leverages(self, random: np.random.Generator) -> Array:
        """How much of each pair's slack is its own doing, from 0 to 1, by random projections.

        Without a pair of high leverage, the potentials would move far, however light it is.
        """
        iterate, support = self._iterate, self._iterate.support
        root, total = np.sqrt(iterate.slack / iterate.mass), np.zeros(len(iterate.mass))
        for _ in range(_PROBES):
            bits = np.unpackbits(np.frombuffer(random.bytes(len(root) // 8 + 1), np.uint8))
            signs = bits[: len(root)].view(np.int8) * 2 - 1
            moved = self._equations.solve(signs * root, np.zeros(support.m)).mass
            support.run(barrier.add_square, total, signs, moved, root, 1 / _PROBES)
        return np.maximum(total, self._equations.row_leverages())

    def _refined(self, step: SparseStep) -> SparseStep:
        """Near the end of the path the system loses digits, which the column sums would show."""
        iterate = self._iterate
        missed = self._shortfall - iterate.support.column_sums(step.mass)
        cost = np.abs(missed).sum() * float(iterate.sources.problem.scale)
        if cost < _NEGLIGIBLE * iterate.complementarity:
            return step
        return SparseStep(
            *map(np.add, step, self._equations.solve(np.zeros_like(step.mass), missed))
        )

    def _along(self, found: _Direction) -> tuple[Any, ...]:
        point = self._iterate.mass, self._iterate.slack
        return *point, found.primal, found.dual, found.primal_lengths, found.dual_length

    def _lengths(self, steepest: Array) -> tuple[float, Array]:
        """The length that the rows with nearly all the mass allow, and that which each does."""
        lengths = -1 / np.minimum(steepest / (1 - _LEAST_RATIO), -1)
        short = np.flatnonzero(lengths < 1)
        short = short[lengths[short].argsort()]
        place = self._iterate.sources.a[short].cumsum().searchsorted(_BLOCKING_MASS)
        return float(np.append(lengths[short], 1)[place]), lengths
