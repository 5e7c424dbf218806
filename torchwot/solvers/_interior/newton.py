"""Newton's method for the central path on all pairs, where the gradient is affine in the plan.

With λ the gradient of h, the slack should be ``S = C + λ·Φ + reg log π − u − v``. A direction
linearises this, with a proximal term ``ρ dπ`` added, and the products ``π S``:

    S + dS = C + (λ + dλ)·Φ + reg (log π + dπ / π) + ρ dπ − (u + du) − (v + dv)
    dπ / π + dS / S = factor − 1.

The second line says that ``S + dS = S (factor − dπ / π)``. In the first, that leaves

    (S + reg + ρ π) dπ / π = f + du + dv − dλ·Φ,     f = u + v − C − λ·Φ − reg log π + factor S,

which is the system of `torchwot._linalg.system` with ``D = π / (S + reg + ρ π)``.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._linalg import MarginalBlock
from torchwot._linalg.dense import RIDGE_GROWTH, NormalEquations, RowBlocks
from torchwot._linalg.predictor_corrector import Centring, predictor_corrector
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._problem.marginals import Soft
from torchwot._runtime.batch import choose, dot, per_problem
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerTarget, Tall
from torchwot.solvers._interior.central_path import InteriorState, PrimalDual
from torchwot.solvers._interior.cones import ConeStep

CENTRING = Centring(power=8, least_sigma=1e-6)
MU_OVER_VIOLATION = 0.1  # lower saves steps, until μ outruns the potentials and jams
_MU_WHILE_INFEASIBLE = 1e-6  # over the scale; higher finds a martingale more surely, and later
LEAST_PRODUCT = 0.3  # of π S over its target; a higher one centres more, and lowers μ less
SAFE_SHARE = 0.9  # of the way to the boundary; more is faster, and less centred
BOLD_SHARE = 0.095  # added to that for a whole step; it trades likewise
MOST_RIDGE = 1e-6  # more would factor any system, and leave the marginals far from met

Lengths = Annotated[Tensor, "B 2 1 1"]  # of a step in π, and of one in S and the potentials


class Gains(NamedTuple):
    overcorrection: float  # of the predictor's second-order term
    recentring: float  # likewise for Gondzio's corrector,
    look_ahead: float  # which aims for a step this much longer


# Against the textbook's gains of 1, these save a quarter of the steps.
_GAINS = Gains(1.5, 1.25, 0.45)
_WARM_GAINS = Gains(1.2, 1.0, 0.3)  # a warm start is badly centred, and larger ones jam it
_CONSTRAINED_GAINS = Gains(1.2, 1.0, 0.15)  # a martingale often has no interior


class LocalModel(NamedTuple):
    """A step that takes the moments to z takes λ to ``gradient + L Lᵀ (z − moments)``."""

    gradient: Moments
    moments: Moments
    rows: RowBlocks  # they hold L


@dataclass(frozen=True, eq=False)
class Direction:
    growth: PrimalDual  # dπ / π and dS / S
    multipliers: Tall  # du and dλ
    column: PerTarget  # dv
    lengths: Lengths  # at which π and S reach zero, or 1
    cones: ConeStep | None = None


class DenseNewtonSystem:
    """The `NewtonSystem` at one state. Its subclasses are for an h that is not quadratic."""

    def __init__(self, problem: Problem, state: InteriorState) -> None:
        self._problem, self._state = problem, state
        self.model = self._local_model()
        # Against the basis Ψ = (−1, Φ), these are (u, λ), and the sums that a new kernel must have.
        self._basis = self.model.rows.basis
        self._multipliers = torch.cat([state.multipliers[..., :1], self.model.gradient], 2)
        self._row_sums = pad(self.model.moments, (1, 0), value=-1.0)
        self._gains = gains_for(problem, state)

    def search(self) -> Direction:
        """Its lengths are 0 if the factorisation broke down."""
        self._linearise()
        found = self.recentred(predictor_corrector(self, CENTRING))
        lengths = found.lengths * self._equations.is_factored.view(-1, 1, 1, 1)
        return replace(found, lengths=lengths.nan_to_num_(0))

    def _linearise(self) -> None:
        problem, state = self._problem, self._state
        density, self._slack = state.point.unbind(1)
        self._kernel = density * problem.b.unsqueeze(1)
        self._complementarity = density * self._slack
        column, cost = state.column.unsqueeze(1), problem.linear.matrix
        offset = column if cost is None else column - cost
        self._dual_residual = torch.baddbmm(offset, self._multipliers, self._basis, alpha=-1)
        self._denominator = torch.addcmul(self._slack, state.proximal, density)  # of D
        if problem.reg:
            self._dual_residual.sub_(density.log(), alpha=problem.reg)
            self._denominator += problem.reg
        self._weights = self._kernel / self._denominator  # D diag(b)
        columns, self._column_sums = _linearised_columns(problem, state)
        self._equations = NormalEquations(self.model.rows, columns, self._weights, state.ridge)

    def direction(self, factor: PerPair | None) -> Direction:
        stationarity = self._stationarity(factor)
        # Asking the whole new kernel for its sums spares forming the residuals of the old one.
        kernel = torch.addcmul(self._kernel, self._weights, stationarity)
        multipliers, column = self._equations.solve(kernel, self._row_sums, self._column_sums)
        numerator = torch.add(stationarity, column.unsqueeze(1), out=kernel)
        numerator.baddbmm_(multipliers, self._basis, alpha=-1)  # f + du + dv − dλ·Φ

        growth = torch.empty_like(self._state.point)
        primal, dual = growth.unbind(1)
        torch.div(numerator, self._denominator, out=primal)
        torch.sub(-1, primal, out=dual)
        if factor is not None:
            dual += factor
        # A gradient that is not affine in π moves in a way that only a common step keeps up with.
        problem = self._problem
        is_common = problem.reg or problem.columns.is_soft or not problem.convex.is_quadratic
        steepest = growth.amin((1, 2, 3) if is_common else (2, 3), keepdim=True)
        lengths = torch.div(-1, steepest.clamp(max=-1)).expand(-1, 2, 1, 1)
        return Direction(growth, multipliers, column, lengths)

    def mu_ratio(self, direction: Direction) -> PerProblem:
        primal, dual = self._ratios(direction, direction.lengths)
        return self._mean(primal.mul_(dual).mul_(self._complementarity)).div_(self._state.mu)

    def aim(self, sigma: PerProblem, predictor: Direction) -> PerPair:
        state = self._state
        self._target = self._held_up(sigma * state.mu).view(-1, 1, 1)
        self._to_path = (state.barrier_weights / self._complementarity).mul_(self._target)
        return self._to_path

    def less_second_order(self, factor: PerPair, predictor: Direction) -> PerPair:
        primal, dual = predictor.growth.unbind(1)
        self._corrected = factor.addcmul(primal, dual, value=-self._gains.overcorrection)
        return self._corrected

    def recentred(self, corrector: Direction) -> Direction:
        """Push up the products that a longer step would leave too small, since those block it."""
        longer = (corrector.lengths + self._gains.look_ahead).clamp_(max=1)
        primal, dual = self._ratios(corrector, longer)
        # How far `primal dual` is below the least share of the factor that leads to the path.
        deficit = self._to_path.addcmul_(primal, dual, value=-1 / LEAST_PRODUCT).relu_()
        push = self._gains.recentring * LEAST_PRODUCT
        centred = self.direction(self._corrected.add_(deficit, alpha=push))
        if self._problem.convex.is_quadratic and not self._problem.has_hard_constraints:
            return centred
        # With no interior, or a Hessian that varies, a push that shortens the step can jam.
        is_longer = (centred.lengths - corrector.lengths).sum((1, 2, 3)) > 0
        return choose(is_longer, centred, corrector)

    def move(self, direction: Direction) -> InteriorState:
        """It uses the direction up."""
        problem, state = self._problem, self._state
        # A short step means a badly centred point, so it stays further from the boundary.
        reach = direction.lengths.amin(1, keepdim=True)
        share = torch.add(SAFE_SHARE, reach.square(), alpha=BOLD_SHARE)
        # If the factorisation broke down, stay put and try again with a larger ridge.
        is_stuck = reach.view(-1) * state.mu <= state.least_mu
        lengths = (share * direction.lengths).masked_fill_(per_problem(is_stuck, reach), 0)
        for part in (direction.growth, direction.multipliers, direction.column):
            part.nan_to_num_(0, 0, 0)

        shift = direction.growth.mul_(state.point)  # dπ and dS
        lengths, term = self._moved_term(direction, shift, lengths)
        point = torch.addcmul(state.point, lengths, shift, out=shift)
        density, slack = point.unbind(1)
        kernel = density * problem.b.unsqueeze(1)
        aimed_multipliers = self._multipliers + direction.multipliers
        return replace(
            state,
            point=point,
            mu=self._mean(density * slack),
            multipliers=state.multipliers.lerp(aimed_multipliers, lengths[:, 1]),
            column=torch.addcmul(state.column, lengths[:, 1, 0], direction.column),
            moments=torch.bmm(kernel, self._basis[:, 1:].mT),
            term=term,
            ridge=state.ridge.addcmul(state.ridge, is_stuck, value=RIDGE_GROWTH - 1).clamp_(
                max=MOST_RIDGE
            ),
        )

    def _local_model(self) -> LocalModel:
        state, convex = self._state, self._problem.convex
        if convex.is_linear:  # a constraint's λ is an unknown like u
            gradient = state.multipliers[..., 1:]
        else:
            gradient = torch.baddbmm(state.term.slope, state.moments, state.term.hessian)
        return LocalModel(gradient, convex.projected(state.moments), state.term.rows)

    def _stationarity(self, factor: PerPair | None) -> PerPair:
        """f."""
        residual = self._dual_residual
        return residual if factor is None else torch.addcmul(residual, factor, self._slack)

    def _moved_term(
        self, direction: Direction, shift: PrimalDual, lengths: Lengths
    ) -> tuple[Lengths, Any]:
        """The lengths that h allows, and `InteriorState.term` after them."""
        return lengths, self._state.term

    def _held_up(self, target: PerProblem) -> PerProblem:
        """μ must not fall far ahead of the conditions that a step meets only roughly."""
        problem, mu = self._problem, self._state.mu
        if not problem.convex.is_quadratic:
            # How far the potential of an exact side would have to fall, to be feasible.
            weights, along = (problem.a, 2) if problem.rows.is_exact else (problem.b, 1)
            violation = dot(weights, self._dual_residual.amax(along).clamp(min=0))
            target = target.maximum(mu.minimum(MU_OVER_VIOLATION * violation))
        if problem.convex.is_constraint:
            # Once μ is tiny, the pairs at zero can no longer help to meet the constraint.
            is_met = problem.convex.violation(self._state.moments) < 1 / 3
            pause = torch.minimum(mu / 2, _MU_WHILE_INFEASIBLE * problem.scale)
            target = target.where(is_met, target.maximum(pause))
        return target

    def _ratios(self, direction: Direction, lengths: Lengths) -> tuple[PerPair, ...]:
        """What a step of these lengths multiplies π and S by."""
        return torch.addcmul(self._state.ones, lengths, direction.growth).unbind(1)

    def _mean(self, matrix: PerPair) -> PerProblem:
        a, b = self._problem.a, self._problem.b
        return torch.bmm(torch.bmm(a.unsqueeze(1), matrix), b.unsqueeze(2)).view(-1)


def gains_for(problem: Problem, state: InteriorState) -> Gains:
    if problem.convex.is_constraint:
        return _CONSTRAINED_GAINS
    return _WARM_GAINS if state.is_warm and problem.convex.is_quadratic else _GAINS


def _linearised_columns(problem: Problem, state: InteriorState) -> tuple[MarginalBlock, PerTarget]:
    """Their block of the system, and the sums that a new kernel must have while dv = 0.

    For soft ones it linearises ``v = −ρ log r`` in r, which holds up however far off v is.
    """
    if not isinstance(problem.columns, Soft):
        return problem.marginals.columns, problem.b
    sums = Dense(state.point[:, 0]).column_sums(problem.a)
    wanted = sums * (1 - sums.log() - state.column / problem.columns.rho)
    return problem.marginals_at(lambda: sums).columns, problem.b * wanted
