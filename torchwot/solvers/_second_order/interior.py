"""A primal-dual interior-point method that works with the structure of the problem.

With the slack ``S = G(π) − u − v``, it follows the central path ``π S = μ`` as μ falls. A step
linearises these conditions and the marginals, factors them once, and solves for three directions:

    predictor     π S → 0, which shows how far μ may fall, to σμ
    corrector     π S → σμ − dπ dS                                   (Mehrotra, 1992)
    centring      the same, with the outliers of π S pulled back     (Gondzio, 1996)
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchwot._certify import Candidates, DualPoint, Schedule
from torchwot._certify.convexity import has_hessian
from torchwot._pairs import Dense, left_product, right_product, sum_over_pairs
from torchwot._problem import MomentConstraint, Problem
from torchwot._problem.kkt import KKTSystem, curvature_root
from torchwot._runtime.batch import blend, choose, dot, per_problem
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget
from torchwot.solvers import _timing
from torchwot.solvers._second_order.central_path import InteriorState, cold_start, warm_start
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_USEFUL_GAP = 0.1  # over the scale; a start that is further off is worse than none
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)  # each costs a value of h; finer ones waste less of a step
_CENTRING_POWER = 8  # Mehrotra's is 3; a higher one lowers μ faster, and centres less
_MU_OVER_VIOLATION = 0.1  # lower saves steps, until μ outruns the potentials and jams


class _Gains(NamedTuple):
    overcorrection: float  # of the predictor's second-order term
    recentring: float  # likewise for Gondzio's corrector,
    look_ahead: float  # which aims for a step this much longer


# Against the textbook's gains of 1, these save a quarter of the steps.
_GAINS = _Gains(1.5, 1.25, 0.45)
_CONSTRAINED_GAINS = _Gains(1.2, 1.0, 0.3)  # a martingale often has no interior


@dataclass(frozen=True)
class InteriorPoint(Solver[InteriorState], name="interior"):
    """Mehrotra's predictor-corrector method, for high accuracy. It always runs in float64.

    A step costs one matrix product of ``n m² (d + 1)`` operations and one Cholesky factorisation,
    for d moments. The cost must be twice differentiable.
    """

    _needs_float64 = True
    _holds_constraints = True

    def _refusal(self, problem: Problem) -> str | None:
        if not problem.storage.has_room(newton_bytes(problem.shape, problem.features.count)):
            return "more memory"
        return None if has_hessian(problem) else "a cost that autograd can differentiate twice"

    def _dense_bytes(self, shape: tuple[int, int, int], moments: int, dtype: torch.dtype) -> float:
        return newton_bytes(shape, moments)

    def _forecast(self, problem: Problem, accuracy: float, is_warm: bool) -> Forecast:
        # It gains far more from a near start than mirror ascent does.
        steps = _timing.newton_steps(problem, accuracy) * (0.5 if is_warm else 1)
        return Forecast(steps, _timing.newton_step_time(problem, _centrings(problem)))

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 2 if done < 4 else 1, 300, 20, True, estimate_slack=3.0)

    def _init(self, problem: Problem, warm: WarmStart | None) -> InteriorState:
        if warm is None or warm.plan is None:
            return cold_start(problem)
        resumed = warm_start(problem, warm, warm.plan.rows().double())
        return choose(warm.gap < _USEFUL_GAP * problem.scale, resumed, cold_start(problem))

    def _step(self, problem: Problem, state: InteriorState) -> InteriorState:
        newton = _Linearisation(problem, state)
        gains = _CONSTRAINED_GAINS if problem.convex.is_constraint else _GAINS
        predictor = newton.direction(None)
        factor = (state.leverage / state.complementarity).mul_(
            newton.sigma_mu(predictor).view(-1, 1, 1)
        )
        # The corrector makes up for the second-order term that the predictor dropped.
        corrected = factor.addcmul(
            predictor.growth, predictor.slack_growth, value=-gains.overcorrection
        )
        best = latest = newton.direction(corrected)
        band = 0.1 * factor, factor.mul_(10)
        for _ in range(_centrings(problem)):
            correction = _centrality_correction(latest, gains.look_ahead, *band)
            corrected.add_(correction, alpha=gains.recentring)
            latest = newton.direction(corrected)
            best = blend(best, latest, latest.primal + latest.dual > best.primal + best.dual)
        return newton.move(best)

    def _candidates(self, problem: Problem, state: InteriorState) -> Candidates:
        point = DualPoint(state.tangent, state.column)
        return Candidates([Dense(state.density)], [point], are_rough=False)

    def _estimate(self, problem: Problem, state: InteriorState) -> tuple[PerProblem, PerProblem]:
        return problem.unregularized_value(Dense(state.density), state.moments), state.mu


def _centrings(problem: Problem) -> int:
    """How many of Gondzio's correctors pay. They help where the boundary cuts steps short."""
    is_costly_to_factor = min(problem.shape[1:]) >= 128
    return 2 if is_costly_to_factor and problem.convex.is_quadratic and not problem.reg else 1


@dataclass(frozen=True, eq=False)
class _Direction:
    growth: PerPair  # dπ / π
    slack_growth: PerPair  # dS / S
    row: PerSource
    column: PerTarget
    gradient: Moments
    primal: PerProblem  # the step lengths, at most 1, at which π and S reach zero
    dual: PerProblem


class _Linearisation:
    """The optimality conditions at one state, factored once for all its directions."""

    def __init__(self, problem: Problem, state: InteriorState) -> None:
        self._problem, self._state = problem, state
        a, b, density, convex = problem.a, problem.b, state.density, problem.convex
        self._residuals = (
            1 - right_product(density, b),
            1 - left_product(a, density),
            convex.required - state.moments if isinstance(convex, MomentConstraint) else None,
        )
        self._rhs = problem.reduced_costs(state.tangent.gradient, state.row, state.column).rows()
        self._rhs.neg_()
        resistance = torch.addcmul(state.slack, state.stiffness_floor, density)
        if problem.reg:
            self._rhs.sub_(density.log(), alpha=problem.reg)
            resistance += problem.reg
        root = state.root if convex.is_quadratic else curvature_root(problem, state.moments)
        self._system = KKTSystem(problem, density / resistance, root, state.ridge)

    def direction(self, factor: PerPair | None) -> _Direction:
        """The Newton step that multiplies each product ``π S`` by ``factor``, or by 0."""
        rhs = self._rhs if factor is None else torch.addcmul(self._rhs, factor, self._state.slack)
        step = self._system.solve(rhs, *self._residuals)
        growth = step.density.div_(self._state.density)
        slack_growth = -1 - growth if factor is None else (factor - growth).sub_(1)
        primal, dual = (-1 / g.amin((1, 2)).clamp(max=-1) for g in (growth, slack_growth))
        if not self._problem.convex.is_quadratic or self._problem.reg:
            # The gradient moves with π in a way that only a common step keeps up with.
            primal = dual = torch.minimum(primal, dual)
        return _Direction(growth, slack_growth, step.row, step.column, step.gradient, primal, dual)

    def sigma_mu(self, predictor: _Direction) -> PerProblem:
        """Mehrotra's rule: the further the predictor gets, the lower the target."""
        a, b = self._problem.a, self._problem.b
        primal, dual, mu = predictor.primal, predictor.dual, self._state.mu
        change = self._state.complementarity * predictor.growth
        predicted = (
            mu * (1 - dual)
            + (primal - dual) * sum_over_pairs(a, change, b)
            + primal * dual * sum_over_pairs(a, change.mul_(predictor.slack_growth), b)
        )
        sigma_mu = mu * (predicted / mu).clamp(0, 1).pow(_CENTRING_POWER).clamp(min=1e-6)
        if self._problem.convex.is_quadratic:
            return sigma_mu
        # A varying Hessian leaves the potentials infeasible, and μ must wait for them.
        weights, side = (b, 1) if self._problem.unnormalized else (a, 2)
        violation = dot(weights, self._rhs.amax(side).clamp(min=0))
        return torch.maximum(sigma_mu, torch.minimum(_MU_OVER_VIOLATION * violation, mu))

    def move(self, direction: _Direction) -> InteriorState:
        problem, state = self._problem, self._state
        # A short step means a badly centred point, so it stays further from the boundary.
        reach = torch.minimum(direction.primal, direction.dual)
        safety_factor = 0.9 + 0.095 * reach.square()
        # If the factorisation broke down, stay put and try again with a larger ridge.
        sound = self._system.factored & (reach > 0) & (self._state.mu > 1e-20 * problem.scale)
        primal = torch.where(sound, safety_factor * direction.primal, 0.0)
        dual = torch.where(sound, safety_factor * direction.dual, 0.0)
        shift = direction.growth.nan_to_num_(0, 0, 0).mul_(state.density)
        slack_shift = direction.slack_growth.nan_to_num_(0, 0, 0).mul_(state.slack)
        gradient_shift = direction.gradient.nan_to_num(0, 0, 0)
        if not self._problem.convex.is_quadratic:
            primal = dual = self._trusted_length(primal, shift, gradient_shift)

        density = shift.mul_(per_problem(primal, shift)).add_(state.density)
        slack = slack_shift.mul_(per_problem(dual, shift)).add_(state.slack)
        complementarity = density * slack
        gradient = torch.addcmul(state.tangent.gradient, per_problem(dual, shift), gradient_shift)
        moments = problem.moments(Dense(density))
        return replace(
            state,
            density=density,
            slack=slack,
            complementarity=complementarity,
            mu=sum_over_pairs(problem.a, complementarity, problem.b),
            row=state.row + dual.unsqueeze(1) * direction.row.nan_to_num(0, 0, 0),
            column=state.column + dual.unsqueeze(1) * direction.column.nan_to_num(0, 0, 0),
            moments=moments,
            tangent=problem.convex.tangent(moments, gradient),
            ridge=torch.where(sound, state.ridge, state.ridge * 30).clamp(max=1e-6),
        )

    def _trusted_length(
        self, length: PerProblem, shift: PerPair, gradient_shift: Moments
    ) -> PerProblem:
        """Shorten a step until h does not rise far above the quadratic model that chose it."""
        a, convex, state = self._problem.a, self._problem.convex, self._state
        moment_shift = self._problem.moments(Dense(shift))
        allowance = 0.9 * dot(a, dot(gradient_shift, moment_shift)).abs() + self._state.mu
        trusted = length * _STEP_SHARES[-1]
        for share in reversed(_STEP_SHARES[:-1]):
            trial = length * share
            z = torch.addcmul(state.moments, per_problem(trial, shift), moment_shift)
            linear = state.tangent.intercept + dot(state.tangent.gradient, z)
            rise = dot(a, convex.value(z) - linear - 10 * convex.resolution * linear.abs())
            trusted = torch.where(rise <= trial * allowance, trial, trusted)
        return trusted


def _centrality_correction(
    direction: _Direction, look_ahead: float, least: PerPair, most: PerPair
) -> PerPair:
    """Gondzio's: pull back the products π S that a longer step would leave outside a band."""
    primal, dual = (
        per_problem((length + look_ahead).clamp_(max=1), most)
        for length in (direction.primal, direction.dual)
    )
    reached = (primal * direction.growth).add_(1)
    reached.addcmul_(reached, dual * direction.slack_growth)
    return reached.clamp(least, most).sub_(reached).clamp_(min=-most)
