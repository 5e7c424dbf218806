"""Mehrotra's predictor-corrector step, on a sparse support between sources and clusters.

It follows ``P_ij S_ij = μ min(a_i, b_j)``, where ``S = gradient_i·Φ_j − u_i − v_j``. Among a
million rows some always block a step, so those few take shorter steps of their own.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchwot._pairs.support import Support
from torchwot._problem.sparse_kkt import SparseKKT, SparseStep
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.sources import Model, Sources

_BLOCKING_MASS = 0.005  # of rows that may fall behind; more lengthens steps, and spoils the columns
_LEAST_RATIO = 0.1  # of a mass or a slack to its last value; lower is faster, and less centred
_LEAST_SIGMA = 0.1  # likewise, for μ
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
        if self.sources.problem.unnormalized:
            return mass
        return mass * self.support.along_rows(self.sources.a / self.support.row_sums(mass))


class _Direction(NamedTuple):
    step: SparseStep
    own: Any  # the model's part
    primal: Array  # dP / P
    dual: Array  # dS / S
    primal_lengths: Array  # for each pair, that of its row
    primal_length: float
    dual_length: float


class Linearisation:
    """The optimality conditions at one iterate, factored once."""

    def __init__(self, iterate: Iterate) -> None:
        sources, clusters, problem = iterate.sources, iterate.clusters, iterate.sources.problem
        self._iterate, z = iterate, iterate.moments(iterate.mass)
        self._model, self._shortfall = iterate.model.linearised(z), iterate.shortfall
        self._lag = None if self._model.lag is None else sources.a[:, None] * self._model.lag
        self.system = SparseKKT(
            iterate.support,
            iterate.mass / iterate.slack,
            clusters.means,
            None if problem.unnormalized else z,
            self._model.root / np.sqrt(sources.a)[:, None, None],
            _COLUMN_RIDGE / float(problem.scale) * clusters.weights,
        )

    def step(self, least: float) -> tuple[Iterate, float]:
        """Towards a complementarity of ``least`` or more. It returns the step's length too."""
        iterate = self._iterate
        products, predictor = iterate.mass * iterate.slack, self._direction(None, 0.0, None)
        dual_ratio = np.maximum(1 + predictor.dual_length * predictor.dual, 0)
        fall = products * (1 + predictor.primal_lengths * predictor.primal) @ dual_ratio
        total = products.sum()
        target = max(total * np.clip((fall / total) ** 3, _LEAST_SIGMA, 1), least)
        capacity, second_order = iterate.capacity, predictor.primal * predictor.dual
        second_order *= predictor.primal_length * predictor.dual_length
        factor = np.divide(capacity * (target / capacity.sum()), products, out=products)
        factor -= second_order.clip(-_MOST_CORRECTION, _MOST_CORRECTION, out=second_order)
        own = predictor.own
        del predictor, capacity, second_order, dual_ratio
        found = self._direction(factor, target, own)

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

    def leverages(self, random: np.random.Generator) -> Array:
        """How much of each pair's slack is its own doing, from 0 to 1, by random projections.

        Without a pair of high leverage, the potentials would move far, however light it is.
        """
        iterate = self._iterate
        root, total = np.sqrt(iterate.mass / iterate.slack), np.zeros(len(iterate.mass))
        for _ in range(_PROBES):
            signs = random.integers(2, size=len(root), dtype=np.int8) * 2 - 1
            moved = self.system.solve(signs / root, np.zeros(iterate.support.m)).mass
            total += np.square(signs - moved / root)
        return total / _PROBES

    def _direction(self, factor: Array | None, target: float, predictor: Any) -> _Direction:
        """The Newton step that multiplies each product ``P S`` by ``factor``, or by 0."""
        iterate, support = self._iterate, self._iterate.support
        left = np.column_stack(
            [-self._model.gradient(target, predictor), iterate.row, np.ones(support.n)]
        )
        right = np.column_stack([iterate.clusters.means, np.ones(support.m), iterate.column])
        rhs = support.products(left, right)  # u + v − G
        if factor is not None:
            rhs += factor * iterate.slack
        step = self.system.solve(rhs, self._shortfall, self._lag)
        if factor is not None:
            step = self._refined(step)
        own = self._model.step(iterate.moments(step.mass), step.gradient)
        primal = np.divide(step.mass, iterate.mass, out=step.mass)
        dual = np.subtract(-1, primal, out=rhs)
        if factor is not None:
            dual += factor
        (primal_length, lengths), (dual_length, _) = self._lengths(primal), self._lengths(dual)
        if not iterate.sources.problem.convex.is_quadratic:
            # A gradient that is not linear in P moves in a way that only a common step follows.
            primal_length = dual_length = min(primal_length, dual_length)
        lengths = support.along_rows(np.minimum(lengths, primal_length))
        return _Direction(step, own, primal, dual, lengths, primal_length, dual_length)

    def _refined(self, step: SparseStep) -> SparseStep:
        """Near the end of the path the system loses digits, which the column sums would show."""
        iterate = self._iterate
        missed = self._shortfall - iterate.support.column_sums(step.mass)
        cost = np.abs(missed).sum() * float(iterate.sources.problem.scale)
        if cost < _NEGLIGIBLE * iterate.complementarity:
            return step
        return SparseStep(*map(np.add, step, self.system.solve(np.zeros_like(step.mass), missed)))

    def _lengths(self, growth: Array) -> tuple[float, Array]:
        """The length that the rows with nearly all the mass allow, and that which each does."""
        steepest = self._iterate.support.row_minima(growth) / (1 - _LEAST_RATIO)
        lengths = -1 / np.minimum(steepest, -1)
        short = np.flatnonzero(lengths < 1)
        short = short[lengths[short].argsort()]
        place = self._iterate.sources.a[short].cumsum().searchsorted(_BLOCKING_MASS)
        return float(np.append(lengths[short], 1)[place]), lengths
