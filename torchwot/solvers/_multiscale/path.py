"""One problem's way down the central path, a round at a time.

A round takes a few Newton steps, prices all pairs, and then adapts the support and the clusters.
The gap has three parts: the complementarity, the violation, and the cost of merging. The first is
held near the other two, so that the support always suits μ.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwot._certify import Certificate, DualPoint, StoppingCriteria
from torchwot._kernels.numba.tree import spatial_order
from torchwot._pairs.support import Support
from torchwot._problem import Problem, fill_padding
from torchwot._runtime.blas import serial_blas
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.adaptation import adapted, holding_pairs
from torchwot.solvers._multiscale.clusters import Clusters
from torchwot.solvers._multiscale.finish import finish
from torchwot.solvers._multiscale.newton import Frame, Iterate, SparseNewtonSystem
from torchwot.solvers._multiscale.pricing import price
from torchwot.solvers._multiscale.sources import Sources
from torchwot.solvers._multiscale.spreading import spread


class _Pace(NamedTuple):
    most_steps: int  # a round; fewer adapt sooner, to an iterate that is further from the path
    long_step: float  # one this long that reaches its target ends the round


_BRISK = _Pace(3, 0.9)
_CAREFUL = _Pace(12, 0.94)  # where the Hessian varies, one slow row spoils the whole pricing
_ON_TARGET = 1.3  # times the complementarity aimed for; lower takes more steps a round
_COMPLEMENTARITY_SHARE = 0.35  # of the rest of the gap; lower needs fewer rounds, but wilder ones
_MERGING_SHARE = 1.0  # of the complementarity; lower splits more clusters, and sooner
_LEAST_MERGING_SHARE = 0.3  # of the tolerance; likewise
# Of the tolerance, at which the complementarity stops falling. Far below, a norm's cones jam.
_LAST_SHARE, _LAST_SHARE_AT_A_KINK = 0.1, 0.5
_SAFETY_FACTOR = 0.85  # the share of the tolerance to aim for; more may need another certificate
# After these without progress no pair is dropped, lest it come and go for ever, and a round waits
# for its slowest row. Fewer keep more pairs than most problems need.
_TROUBLED_ROUNDS = 2
_IDLE_ROUNDS = 12  # without progress; more wait longer for the support to settle
_SETTLING_STEPS = 6  # on the marginals between pricings; fewer notice sooner if the gap reopens
# Of an exact plan. Thinning a small one can leave no trade in it, and a derivative would then miss
# that other plans are as good.
_MOST_PAIRS_UNTHINNED = 2**14
_PROGRESS = 0.8  # of the least gap so far; higher takes a creeping gap for progress


class Path:
    def __init__(
        self, problem: Problem, criteria: StoppingCriteria, earlier: Certificate | None = None
    ) -> None:
        """It goes on from an earlier certificate, if that kept its barrier."""
        self._problem, self._criteria = problem, criteria
        present = np.flatnonzero(problem.b[0].numpy())
        self._targets = present[spatial_order(problem.features.matrix[0].numpy()[present])]
        self.iterate = self._resumed(earlier) if earlier and earlier.barrier else self._start()
        self._ties: Array | None = None
        self._random = np.random.default_rng(0)
        self._is_held: Array | None = None
        self._pricing = self._best = price(self.iterate)
        self._record, self._idle = np.inf, 0
        self._measure()

    @property
    def is_stuck(self) -> bool:
        return self._idle >= _IDLE_ROUNDS

    @property
    def is_tied(self) -> Array:
        """The pairs that have neither mass nor slack at the end of the path."""
        return np.zeros(len(self.iterate.mass), bool) if self._ties is None else self._ties

    @serial_blas()
    def advance(self) -> None:
        """One round. Once the gap is met but for the marginals, the support stays as it is."""
        pricing, least = self._pricing, self.iterate.complementarity
        if not self._is_settled:
            clusters, excess = self.iterate.clusters, pricing.excess
            merging_costs = clusters.average(excess.members)
            most = max(_MERGING_SHARE * least, _LEAST_MERGING_SHARE * self._wanted)
            rest_of_gap = self.iterate.sources.a @ excess.rows
            rest_of_gap += clusters.weights @ (excess.columns + merging_costs)
            least = np.clip(_COMPLEMENTARITY_SHARE * rest_of_gap, least / 4, least)
            self.iterate = adapted(
                self.iterate, pricing, self._is_held, clusters, merging_costs > most
            )
            self._is_held = None
        share = _LAST_SHARE_AT_A_KINK if self._problem.convex.has_kinks else _LAST_SHARE
        try:
            with np.errstate(all="raise", under="ignore"):
                system = self._take_steps(max(least, share * self._wanted))
        except (RuntimeError, FloatingPointError):  # the linear system has lost all its digits
            self._idle = _IDLE_ROUNDS
            return
        self._pricing = price(self.iterate)
        self._best = max(self._best, self._pricing, key=lambda pricing: pricing.bound)
        self._measure()
        if not self._is_settled and self._idle < _TROUBLED_ROUNDS:
            self._is_held = holding_pairs(system.leverages(self._random), self._random)

    @serial_blas()
    def finish(self) -> bool:
        """Go on to the exact solution, and return whether it was found."""
        while not (self._is_settled or self.is_stuck):
            self.advance()
        face = None
        with suppress(RuntimeError, FloatingPointError), np.errstate(all="raise", under="ignore"):
            face = finish(self.iterate)
        if face is not None:
            self.iterate, self._ties = face.iterate, face.is_tied
            self._pricing = self._best = face.pricing
        return face is not None

    def plan(self) -> tuple[Array, Array, Array]:
        """The rows, columns and masses, in the problem's own order."""
        iterate = self.iterate
        thins = self._ties is None or int(np.count_nonzero(iterate.mass)) > _MOST_PAIRS_UNTHINNED
        row, column, mass = spread(iterate, self._pricing.gradient, thins)
        return iterate.sources.index[row], self._targets[column], mass

    def dual_point(self) -> DualPoint:
        problem, potential = self._problem, torch.zeros_like(self._problem.b)
        potential[0, self._targets] = torch.from_numpy(self._best.members.bound)
        return DualPoint(self._best.tangent, fill_padding(potential, problem.column_padding))

    def barrier_point(self) -> tuple[Tensor, tuple[Array, Array, Array], Tensor]:
        """Each target's cluster; the rows, clusters and masses of the pairs; and their slacks."""
        iterate, label = self.iterate, torch.zeros_like(self._problem.b[0], dtype=torch.long)
        label[self._targets] = torch.from_numpy(iterate.clusters.label)
        pairs = iterate.sources.index[iterate.support.row], iterate.support.column, iterate.mass
        return label, pairs, torch.from_numpy(iterate.slack)

    def _start(self) -> Iterate:
        """All targets in one cluster."""
        problem, sources = self._problem, Sources(self._problem)
        points, b = (t[0].numpy()[self._targets] for t in (problem.features.matrix, problem.b))
        clusters, n = Clusters.of(points, b, np.zeros(len(b), int)), len(sources.a)
        margin = float(problem.scale)
        model = sources.model(clusters.means.repeat(n, 0), margin)
        cost = sources.own(model.tangent().gradient) @ clusters.means[0]
        row = problem.rows.potential(sources.a, lambda: cost - margin)
        column = (cost - margin - row).min(keepdims=True)
        support = Support.of(np.arange(n), np.zeros(n), n, 1)
        return Iterate(
            sources, clusters, support, sources.a, cost - row - column, row, column, model
        )

    def _resumed(self, earlier: Certificate) -> Iterate:
        """The reverse of `barrier_point`. The first step mends the potentials."""
        problem, sources, barrier = self._problem, Sources(self._problem), earlier.barrier
        assert barrier is not None
        per_target = problem.features.matrix, problem.b, barrier.label, earlier.dual.column
        points, b, label, column = (t[0].numpy()[self._targets] for t in per_target)
        clusters, plan = Clusters.of(points, b, label), barrier.plan
        per_pair = plan.row, plan.column, plan.density, barrier.slack.density
        row, cluster, density, slack = (t[plan.density > 0].numpy() for t in per_pair)
        support = Support.of(sources.place[row], cluster, len(sources.a), clusters.count)
        mass = support.scaled(density, sources.a, clusters.weights)
        model = sources.model(support.times(mass, clusters.means) / sources.a[:, None], 0.0)
        potentials = sources.own(earlier.dual.row), clusters.average(column)
        return Iterate(sources, clusters, support, mass, slack, *potentials, model)

    def _take_steps(self, least: float) -> SparseNewtonSystem:
        convex, is_troubled = self._problem.convex, self._idle >= _TROUBLED_ROUNDS
        is_easy = (convex.is_quadratic or convex.has_kinks) and not is_troubled
        pace = _BRISK if is_easy else _CAREFUL
        frame = Frame(self.iterate)
        for _ in range(max(pace.most_steps, _SETTLING_STEPS * self._is_settled)):
            system = None  # its memory is needed for the next one
            system = SparseNewtonSystem(self.iterate, least, frame)
            self.iterate, length, shortest = system.step()
            length = shortest if is_troubled else length
            if self._is_settled:
                if self._rounding_cost() < (1 - _SAFETY_FACTOR) * self._wanted:
                    break
            elif length > pace.long_step and self.iterate.complementarity < _ON_TARGET * least:
                break
        assert system is not None
        return system

    def _rounding_cost(self) -> float:
        """A guess at what it will add to the value to move the plan onto the marginals."""
        return float(np.abs(self.iterate.shortfall).sum() * self._problem.scale)

    def _measure(self) -> None:
        iterate = self.iterate
        value = iterate.sources.value(iterate.moments(iterate.mass))
        self.value = value + float(iterate.shortfall @ iterate.column)
        allowed = float(
            self._criteria.wanted(self._problem, self._problem.scale.new_tensor([self.value]))
        )
        gap, self._wanted = abs(self.value - self._best.bound), _SAFETY_FACTOR * allowed
        self._is_settled = gap < self._wanted
        self.gap = max(gap / _SAFETY_FACTOR, gap + self._rounding_cost())
        self.is_done = self.gap < allowed
        latest, self._idle = self.gap if self._is_settled else gap, self._idle + 1
        if latest < _PROGRESS * self._record:
            self._record, self._idle = latest, 0
