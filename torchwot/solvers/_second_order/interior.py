"""A primal-dual interior-point method that works with the structure of the problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._certify.rounding import round_plan
from torchwot._pairs.plans import DensePlan, Plan
from torchwot._pairs.products import left_product, right_product, sum_over_pairs
from torchwot._problem.kkt import NewtonSystem, curvature_root
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import blend, choose, dot, per_problem
from torchwot.solvers import _timing
from torchwot.solvers._second_order.central_path import (
    InteriorState,
    cold_start,
    moments_and_tangent,
    warm_start,
)
from torchwot.solvers._solver import Footing, Method, Prices, WarmStart

_USEFUL_GAP = 0.1  # over the scale; a start that is further off is worse than none
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
_CENTRING_POWER = 8  # Mehrotra's is 3
_BARRIER_OVER_VIOLATION = 0.1


class _Boldness(NamedTuple):
    overcorrection: float  # of the predictor's second-order term
    recentring: float  # likewise for Gondzio's corrector,
    look_ahead: float  # which aims for a step this much longer


# Against the textbook's gains of 1, these save a quarter of the steps.
_BOLD = _Boldness(1.5, 1.25, 0.45)
_WARY = _Boldness(1.2, 1.0, 0.3)  # for a martingale, which often has no interior


@dataclass(frozen=True)
class InteriorPoint(Method[InteriorState]):
    """Mehrotra's predictor-corrector method, for high accuracy. It always runs in float64.

    A step costs one matrix product of ``n m² (d + 1)`` operations and one Cholesky factorisation,
    for d moments. The cost must be twice differentiable.
    """

    _max_iter = 300
    _patience = 20
    _stalls_only_on_precision = False
    _estimate_slack = 3.0

    def _prepared(self, problem: Problem) -> Problem:
        return problem.in_float64()

    def _step_time(self, problem: Problem) -> float:
        return _timing.newton_step_time(problem)

    def _steps_between_checks(self, problem: Problem, done: int) -> int:
        return 2 if done < 4 else 1

    def _start(self, problem: Problem, warm: WarmStart | None) -> InteriorState:
        if warm is None or warm.plan is None:
            return cold_start(problem)
        resumed = warm_start(problem, warm, warm.plan.block().double())
        return choose(warm.gap < _USEFUL_GAP * problem.scale, resumed, cold_start(problem))

    def _step(self, problem: Problem, state: InteriorState) -> InteriorState:
        newton = _Linearisation(problem, state)
        boldness = _BOLD if problem.target is None else _WARY
        predictor = newton.direction(None)
        aim = (state.leverage / state.products).mul_(newton.next_barrier(predictor).view(-1, 1, 1))
        # The corrector makes up for the second-order term that the predictor dropped.
        corrected = aim.addcmul(
            predictor.growth, predictor.slack_growth, value=-boldness.overcorrection
        )
        best = latest = newton.direction(corrected)
        band = 0.1 * aim, aim.mul_(10)
        for _ in range(_timing.recentrings(problem)):
            correction = _centrality_correction(latest, boldness.look_ahead, *band)
            corrected.add_(correction, alpha=boldness.recentring)
            latest = newton.direction(corrected)
            best = blend(best, latest, latest.primal + latest.dual > best.primal + best.dual)
        return newton.move(best)

    def _plans(self, problem: Problem, state: InteriorState) -> list[Plan]:
        return [round_plan(problem, DensePlan(state.density))]

    def _prices(self, problem: Problem, state: InteriorState) -> list[Prices]:
        return [Prices(state.tangent, state.column)]

    def _estimate(self, problem: Problem, state: InteriorState) -> tuple[Tensor, Tensor]:
        return problem.unregularized_value(DensePlan(state.density), state.moments), state.barrier

    def _footing(self, problem: Problem, state: InteriorState) -> Footing:
        temperature = state.barrier + problem.reg
        return Footing.at_rest(problem, state.tangent.slope, state.column, temperature)


@dataclass(frozen=True, eq=False)
class _Direction:
    growth: Tensor  # dπ / π
    slack_growth: Tensor  # dS / S
    row: Tensor
    column: Tensor
    slope: Tensor
    primal: Tensor  # the step lengths, at most 1, at which π and S reach zero
    dual: Tensor


class _Linearisation:
    """The optimality conditions at one state, factored once for all its directions."""

    def __init__(self, problem: Problem, state: InteriorState) -> None:
        self._problem, self._state = problem, state
        a, b, density = problem.a, problem.b, state.density
        self._gaps = (
            1 - right_product(density, b),
            1 - left_product(a, density),
            None if problem.target is None else problem.target - state.moments,
        )
        self._force = problem.reduced_costs(state.tangent.slope, state.row, state.column).block()
        self._force.neg_()
        resistance = torch.addcmul(state.slack, state.stiffness_floor, density)
        if problem.reg:
            self._force.sub_(density.log(), alpha=problem.reg)
            resistance += problem.reg
        root = curvature_root(problem, state.moments) if self._problem.is_bent else state.root
        self._system = NewtonSystem(problem, density / resistance, root, state.ridge)

    def direction(self, aim: Tensor | None) -> _Direction:
        """The Newton step that multiplies each product ``π S`` by ``aim``, or by 0."""
        force = self._force if aim is None else torch.addcmul(self._force, aim, self._state.slack)
        step = self._system.solve(force, *self._gaps)
        growth = step.density.div_(self._state.density)
        slack_growth = -1 - growth if aim is None else (aim - growth).sub_(1)
        primal, dual = (-1 / g.amin((1, 2)).clamp(max=-1) for g in (growth, slack_growth))
        if self._problem.is_bent or self._problem.reg:
            # The gradient moves with π in a way that only a common step keeps up with.
            primal = dual = torch.minimum(primal, dual)
        return _Direction(growth, slack_growth, step.row, step.column, step.slope, primal, dual)

    def next_barrier(self, predictor: _Direction) -> Tensor:
        """Mehrotra's rule: the further the predictor gets, the lower the aim."""
        a, b = self._problem.a, self._problem.b
        primal, dual, barrier = predictor.primal, predictor.dual, self._state.barrier
        change = self._state.products * predictor.growth
        predicted = (
            barrier * (1 - dual)
            + (primal - dual) * sum_over_pairs(a, change, b)
            + primal * dual * sum_over_pairs(a, change.mul_(predictor.slack_growth), b)
        )
        aim = barrier * (predicted / barrier).clamp(0, 1).pow(_CENTRING_POWER).clamp(min=1e-6)
        if not self._problem.is_bent:
            return aim
        # A bent cost leaves the potentials infeasible, and the barrier must wait for them.
        weights, side = (b, 1) if self._problem.unnormalized else (a, 2)
        violation = dot(weights, self._force.amax(side).clamp(min=0))
        return torch.maximum(aim, torch.minimum(_BARRIER_OVER_VIOLATION * violation, barrier))

    def move(self, direction: _Direction) -> InteriorState:
        problem, state = self._problem, self._state
        # A short step means a badly centred point, so it stays further from the boundary.
        reach = torch.minimum(direction.primal, direction.dual)
        caution = 0.9 + 0.095 * reach.square()
        # If the factorisation broke down, stay put and try again with a larger ridge.
        sound = self._system.factored & (reach > 0) & (self._state.barrier > 1e-20 * problem.scale)
        primal = torch.where(sound, caution * direction.primal, 0.0)
        dual = torch.where(sound, caution * direction.dual, 0.0)
        shift = direction.growth.nan_to_num_(0, 0, 0).mul_(state.density)
        slack_shift = direction.slack_growth.nan_to_num_(0, 0, 0).mul_(state.slack)
        slope_shift = direction.slope.nan_to_num(0, 0, 0)
        if self._problem.is_bent:
            primal = dual = self._trusted_length(primal, shift, slope_shift)

        density = shift.mul_(per_problem(primal, shift)).add_(state.density)
        slack = slack_shift.mul_(per_problem(dual, shift)).add_(state.slack)
        products = density * slack
        slope = torch.addcmul(state.tangent.slope, per_problem(dual, shift), slope_shift)
        moments, tangent = moments_and_tangent(problem, density, slope)
        return replace(
            state,
            density=density,
            slack=slack,
            products=products,
            barrier=sum_over_pairs(problem.a, products, problem.b),
            row=state.row + dual.unsqueeze(1) * direction.row.nan_to_num(0, 0, 0),
            column=state.column + dual.unsqueeze(1) * direction.column.nan_to_num(0, 0, 0),
            moments=moments,
            tangent=tangent,
            ridge=torch.where(sound, state.ridge, state.ridge * 30).clamp(max=1e-6),
        )

    def _trusted_length(self, length: Tensor, shift: Tensor, slope_shift: Tensor) -> Tensor:
        """Shorten a step until h does not rise far above the quadratic model that chose it."""
        a, curve, state = self._problem.a, self._problem.curve, self._state
        assert curve is not None
        moment_shift = self._problem.moments(DensePlan(shift))
        allowance = 0.9 * dot(a, dot(slope_shift, moment_shift)).abs() + self._state.barrier
        trusted = length * _STEP_SHARES[-1]
        for share in reversed(_STEP_SHARES[:-1]):
            trial = length * share
            z = torch.addcmul(state.moments, per_problem(trial, shift), moment_shift)
            linear = state.tangent.intercept + dot(state.tangent.slope, z)
            rise = dot(a, curve.value(z) - linear - 10 * curve.outer.resolution * linear.abs())
            trusted = torch.where(rise <= trial * allowance, trial, trusted)
        return trusted


def _centrality_correction(
    direction: _Direction, look_ahead: float, least: Tensor, most: Tensor
) -> Tensor:
    """Gondzio's: pull back the products that a longer step would leave outside a band."""
    primal, dual = (
        per_problem((length + look_ahead).clamp_(max=1), most)
        for length in (direction.primal, direction.dual)
    )
    reached = (primal * direction.growth).add_(1)
    reached.addcmul_(reached, dual * direction.slack_growth)
    return reached.clamp(least, most).sub_(reached).clamp_(min=-most)
