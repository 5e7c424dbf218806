"""Newton's method for the central path, on a sparse support between sources and clusters.

It follows ``P_ij S_ij = μ min(a_i, b_j)``, where ``S = gradient_i·Φ_j − u_i − v_j``. Among a
million rows some always block a step, so those few take shorter steps of their own.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchwot._linalg.predictor_corrector import Centring, predictor_corrector
from torchwot._linalg.sparse import SparseNormalEquations, SparseStep
from torchwot._pairs.support import Support
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.sources import Model, Sources

_BLOCKING_MASS = 0.005  # of rows that may fall behind; more lengthens steps, and spoils the columns
_LEAST_RATIO = 0.1  # of a mass or a slack to its last value; lower is faster, and less centred
_CENTRING = Centring(power=3, least_sigma=0.1)
_MOST_CORRECTION = 3.0  # times a pair's product; more lets a blocked predictor mislead
_COLUMN_RIDGE = 1e-3  # over the scale; more holds loose potentials, and slows the smooth modes
_NEGLIGIBLE = 1e-3  # of the complementarity, for the error of a step; lower refines more steps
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

    @property
    def complementarity(self) -> float:
        return float(self.mass @ self.slack)

    @property
    def capacity(self) -> Array:
        """The most that each pair could carry in WOT."""
        support = self.support
        return np.minimum(support.along_rows(self.sources.a), self.clusters.weights[support.column])

    @property
    def shortfall(self) -> Array:
        return self.clusters.weights - self.support.column_sums(self.mass)

    def moments(self, mass: Array) -> Array:
        return self.support.matrix(mass) @ self.clusters.means / self.sources.a[:, None]

    def with_row_sums(self, mass: Array) -> Array:
        rows, support = self.sources.problem.rows, self.support
        factor = rows.sinkhorn_factor(self.sources.a, lambda: support.row_sums(mass))
        return mass * support.along_rows(factor)


class _Direction(NamedTuple):
    step: SparseStep
    own: Any  # the model's part
    primal: Array  # dP / P
    dual: Array  # dS / S
    primal_lengths: Array  # for each pair, that of its row
    primal_length: float
    dual_length: float


class SparseNewtonSystem:
    """The `NewtonSystem` at one iterate. It aims for a complementarity of ``least`` or more."""

    def __init__(self, iterate: Iterate, least: float) -> None:
        sources, clusters, problem = iterate.sources, iterate.clusters, iterate.sources.problem
        self._iterate, self._least, z = iterate, least, iterate.moments(iterate.mass)
        self._model, self._shortfall = iterate.model.local(z), iterate.shortfall
        excess = self._model.excess
        self._moment_excess = None if excess is None else sources.a[:, None] * excess
        self._gradient = self._model.gradient(0.0, None)
        self._equations = SparseNormalEquations(
            iterate.support,
            iterate.mass / iterate.slack,
            clusters.means,
            z,
            self._model.root / np.sqrt(sources.a)[:, None, None],
            _COLUMN_RIDGE / float(problem.scale) * clusters.weights,
            problem.marginals.rows.has_potential,
        )

    def step(self) -> tuple[Iterate, float]:
        """It returns the step's length too."""
        iterate, found = self._iterate, predictor_corrector(self, _CENTRING)
        length = found.dual_length
        mass = iterate.with_row_sums(iterate.mass * (1 + found.primal_lengths * found.primal))
        moved = replace(
            iterate,
            mass=mass,
            slack=iterate.slack * np.maximum(1 + length * found.dual, _LEAST_RATIO),
            row=iterate.row + length * found.step.row,
            column=iterate.column + length * found.step.column,
            model=self._model.moved(found.own, iterate.moments(mass), length),
        )
        return moved, min(length, found.primal_length)

    def direction(self, factor: Array | None) -> _Direction:
        iterate, support = self._iterate, self._iterate.support
        left = np.column_stack([-self._gradient, iterate.row, np.ones(support.n)])
        right = np.column_stack([iterate.clusters.means, np.ones(support.m), iterate.column])
        stationarity = support.products(left, right)  # u + v − gradient·Φ
        if factor is not None:
            stationarity += factor * iterate.slack
        step = self._equations.solve(stationarity, self._shortfall, self._moment_excess)
        if factor is not None:
            step = self._refined(step)
        own = self._model.step(iterate.moments(step.mass), step.gradient)
        primal = np.divide(step.mass, iterate.mass, out=step.mass)
        dual = np.subtract(-1, primal, out=stationarity)
        if factor is not None:
            dual += factor
        (primal_length, lengths), (dual_length, _) = self._lengths(primal), self._lengths(dual)
        if not iterate.sources.problem.convex.is_quadratic:
            # A gradient that is not linear in P moves in a way that only a common step follows.
            primal_length = dual_length = min(primal_length, dual_length)
        lengths = support.along_rows(np.minimum(lengths, primal_length))
        return _Direction(step, own, primal, dual, lengths, primal_length, dual_length)

    def mu_ratio(self, direction: _Direction) -> float:
        iterate = self._iterate
        mass = iterate.mass * (1 + direction.primal_lengths * direction.primal)
        slack = iterate.slack * np.maximum(1 + direction.dual_length * direction.dual, 0)
        return mass @ slack / iterate.complementarity

    def aim(self, sigma: float, predictor: _Direction) -> Array:
        iterate, capacity = self._iterate, self._iterate.capacity
        target = max(sigma * iterate.complementarity, self._least)
        self._gradient = self._model.gradient(target, predictor.own)
        capacity *= target / capacity.sum()
        return np.divide(capacity, iterate.mass * iterate.slack, out=capacity)

    def less_second_order(self, factor: Array, predictor: _Direction) -> Array:
        second_order = predictor.primal * predictor.dual
        second_order *= predictor.primal_length * predictor.dual_length
        factor -= second_order.clip(-_MOST_CORRECTION, _MOST_CORRECTION, out=second_order)
        return factor

    def leverages(self, random: np.random.Generator) -> Array:
        """How much of each pair's slack is its own doing, from 0 to 1, by random projections.

        Without a pair of high leverage, the potentials would move far, however light it is.
        """
        iterate = self._iterate
        root, total = np.sqrt(iterate.mass / iterate.slack), np.zeros(len(iterate.mass))
        for _ in range(_PROBES):
            signs = random.integers(2, size=len(root), dtype=np.int8) * 2 - 1
            moved = self._equations.solve(signs / root, np.zeros(iterate.support.m)).mass
            total += np.square(signs - moved / root)
        return total / _PROBES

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

    def _lengths(self, growth: Array) -> tuple[float, Array]:
        """The length that the rows with nearly all the mass allow, and that which each does."""
        steepest = self._iterate.support.row_minima(growth) / (1 - _LEAST_RATIO)
        lengths = -1 / np.minimum(steepest, -1)
        short = np.flatnonzero(lengths < 1)
        short = short[lengths[short].argsort()]
        place = self._iterate.sources.a[short].cumsum().searchsorted(_BLOCKING_MASS)
        return float(np.append(lengths[short], 1)[place]), lengths
