"""A primal-dual interior-point method that works with the structure of the problem.

With the slack ``S = G(π) − u − v``, it follows the central path ``π S = μ`` as μ falls. A step
linearises these conditions and the marginals, factors them once, and solves for three directions:

    predictor     π S → 0, which shows how far μ may fall, to σμ
    corrector     π S → σμ − dπ dS                                   (Mehrotra, 1992)
    centring      the same, with the smallest π S pushed up          (Gondzio, 1996)
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._certify.convexity import has_hessian
from torchwot._pairs import Dense
from torchwot._problem import MomentConstraint, NormTerm, Problem
from torchwot._problem.kkt import NormalEquations, curvature_root, row_model
from torchwot._runtime.batch import choose, dot, per_problem
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget, Tall
from torchwot.solvers import _timing
from torchwot.solvers._interior.central_path import (
    InteriorState,
    PrimalDual,
    cold_start,
    warm_start,
)
from torchwot.solvers._interior.cones import ConeStep, ConeSystem
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_USEFUL_GAP = 0.02  # over the scale; a start that is further off is worse than none
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)  # each costs a value of h; finer ones waste less of a step
_SHARP_BEND = 3.0  # times a row's own curvature; lower damps steps that Newton's model suits
_DAMPING_CHANGE = 2.0  # up or down, in one step; more finds the right level sooner, and overshoots
_CENTRING_POWER = 8  # Mehrotra's is 3; a higher one lowers μ faster, and centres less
_LEAST_SIGMA = 1e-6  # a lower one ends sooner, and strays further from the path
_MU_OVER_VIOLATION = 0.1  # lower saves steps, until μ outruns the potentials and jams
_MU_WHILE_INFEASIBLE = 1e-6  # over the scale; higher finds a martingale more surely, and later
_LEAST_PRODUCT = 0.3  # of π S over its target; a higher one centres more, and lowers μ less

_Lengths = Annotated[Tensor, "B 2 1 1"]  # of a step in π, and of one in S and the potentials


class _Gains(NamedTuple):
    overcorrection: float  # of the predictor's second-order term
    recentring: float  # likewise for Gondzio's corrector,
    look_ahead: float  # which aims for a step this much longer


# Against the textbook's gains of 1, these save a quarter of the steps.
_GAINS = _Gains(1.5, 1.25, 0.45)
_WARM_GAINS = _Gains(1.2, 1.0, 0.3)  # a warm start is badly centred, and larger ones jam it
_CONSTRAINED_GAINS = _Gains(1.2, 1.0, 0.15)  # a martingale often has no interior


@dataclass(frozen=True)
class InteriorPoint(Solver[InteriorState], name="interior"):
    """Mehrotra's predictor-corrector method, for high accuracy. It always runs in float64.

    A step costs one matrix product of ``n m² (d + 1)`` operations and one Cholesky factorisation,
    for d moments. The cost must be `Norm`, or twice differentiable.
    """

    _needs_float64 = True
    _holds_constraints = True

    def _refusal(self, problem: Problem) -> str | None:
        if not problem.storage.has_room(newton_bytes(problem.shape, problem.features.count)):
            return "more memory"
        return None if has_hessian(problem) else "a cost that autograd can differentiate twice"

    def _dense_bytes(self, shape: tuple[int, int, int], moments: int, dtype: torch.dtype) -> float:
        return newton_bytes(shape, moments)

    def _forecast(self, problem: Problem, accuracy: float, warm: WarmStart | None) -> Forecast:
        # It gains far more from a near start than mirror ascent does.
        steps = _timing.newton_steps(problem, accuracy) * (0.5 if warm else 1)
        return Forecast(steps, _timing.newton_step_time(problem))

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 2 if done < 4 else 1, 300, 20, True, estimate_slack=3.0)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> InteriorState:
        if warm is None or warm.plan is None or isinstance(problem.convex, NormTerm):
            return cold_start(problem)
        resumed = replace(warm_start(problem, warm, warm.plan.rows().double()), is_warm=True)
        return choose(warm.gap < _USEFUL_GAP * problem.scale, resumed, cold_start(problem))

    def _step(self, problem: Problem, state: InteriorState) -> InteriorState:
        newton = _Linearisation(problem, state)
        gains = _WARM_GAINS if state.is_warm and problem.convex.is_quadratic else _GAINS
        gains = _CONSTRAINED_GAINS if problem.convex.is_constraint else gains
        newton.aim_cones(None, None)
        predictor = newton.direction(None)
        sigma_mu = newton.sigma_mu(predictor)
        centre = (state.leverage / state.complementarity).mul_(sigma_mu)
        newton.aim_cones(sigma_mu, predictor.cones)
        # The corrector makes up for the second-order term that the predictor dropped.
        factor = centre.addcmul(*predictor.growth.unbind(1), value=-gains.overcorrection)
        corrector = newton.direction(factor)
        # The products that a longer step would leave too small are those that block it.
        longer = (corrector.lengths + gains.look_ahead).clamp_(max=1)
        deficit = centre.addcmul_(*newton.ratios(corrector, longer), value=-1 / _LEAST_PRODUCT)
        factor.add_(deficit.relu_(), alpha=gains.recentring * _LEAST_PRODUCT)
        centred = newton.direction(factor)
        if problem.has_hard_constraints or not problem.convex.is_quadratic:
            # With no interior, or a Hessian that varies, a push that shortens the step can jam.
            is_longer = (centred.lengths - corrector.lengths).sum((1, 2, 3)) > 0
            centred = choose(is_longer, centred, corrector)
        return newton.move(centred)

    def _candidates(self, problem: Problem, state: InteriorState) -> Candidates:
        tangent = problem.convex.tangent(state.moments, state.multipliers[..., 1:])
        point = DualPoint(tangent, state.column)
        return Candidates([Dense(state.point[:, 0])], [point], are_rough=False)

    def _estimate(self, problem: Problem, state: InteriorState) -> tuple[PerProblem, PerProblem]:
        return problem.unregularized_value(Dense(state.point[:, 0]), state.moments), state.mu


@dataclass(frozen=True, eq=False)
class _Direction:
    growth: PrimalDual  # dπ / π and dS / S
    multipliers: Tall  # du and dλ
    column: PerTarget
    lengths: _Lengths  # at most 1, at which π and S reach zero
    cones: ConeStep | None


class _Linearisation:
    """The optimality conditions at one state, factored once for all its directions."""

    def __init__(self, problem: Problem, state: InteriorState) -> None:
        self._problem, self._state = problem, state
        (density, self._slack), convex = state.point.unbind(1), problem.convex
        gradient, quadratic = state.multipliers[..., 1:], state.quadratic
        self._cones = state.cones and ConeSystem(state.cones)
        if quadratic is None and self._cones is None:
            self._tangent = convex.tangent(state.moments)
            gradient = self._tangent.gradient
        elif quadratic and not convex.is_linear:
            gradient = torch.baddbmm(quadratic.slope, state.moments, quadratic.hessian)
        if quadratic:
            rows = quadratic.rows
        else:
            root = self._cones.root if self._cones else None
            if root is None:
                root = curvature_root(problem, state.moments, state.damping)
            rows = row_model(problem, root)
        self._basis = rows.basis
        self._multipliers = torch.cat([state.multipliers[..., :1], gradient], 2)
        moments = convex.required if isinstance(convex, MomentConstraint) else state.moments
        if isinstance(convex, NormTerm) and state.cones:
            moments = convex.required + state.cones.offset
        self._row_sums = pad(moments, (1, 0), value=-1.0)

        column, cost = state.column.unsqueeze(1), problem.linear.matrix
        offset = column if cost is None else column - cost
        self._rhs = torch.baddbmm(offset, self._multipliers, rows.basis, alpha=-1)  # u + v − G
        self._resistance = torch.addcmul(self._slack, state.stiffness_floor, density)  # π / D
        if problem.reg:
            self._rhs.sub_(density.log(), alpha=problem.reg)
            self._resistance += problem.reg
        self._weights = state.kernel / self._resistance
        self._system = NormalEquations(problem, rows, self._weights, state.ridge)
        self._ones = torch.ones_like(problem.b[0])  # a CPU vectorises over a row, not over a scalar

    def aim_cones(self, sigma_mu: Tensor | None, predictor: ConeStep | None) -> None:
        """The complementarity that later directions aim for shifts a norm's gradient."""
        if self._cones:
            self._aim = self._cones.aim(sigma_mu, predictor)
            self._tilt = pad(self._aim.gradient - self._multipliers[..., 1:], (1, 0))

    def direction(self, factor: PerPair | None) -> _Direction:
        """The Newton step that multiplies each product ``π S`` by ``factor``, or by 0."""
        problem, state = self._problem, self._state
        rhs = self._rhs if factor is None else torch.addcmul(self._rhs, factor, self._slack)
        if self._cones:
            rhs = torch.baddbmm(rhs, self._tilt, self._basis, alpha=-1)
        # Asking the whole new kernel for its sums spares forming the residuals of the old one.
        flow = torch.addcmul(state.kernel, self._weights, rhs)
        multipliers, column = self._system.solve(flow, self._row_sums, problem.b)
        force = torch.add(rhs, column.unsqueeze(1), out=flow)
        force.baddbmm_(multipliers, self._basis, alpha=-1)

        growth = torch.empty_like(state.point)
        primal, dual = growth.unbind(1)
        torch.sub(-1, torch.div(force, self._resistance, out=primal), out=dual)
        if factor is not None:
            dual += factor
        # A gradient that is not linear in π moves in a way that only a common step keeps up with.
        is_common = not problem.convex.is_quadratic or problem.reg
        steepest = growth.amin((1, 2, 3) if is_common else (2, 3), keepdim=True)
        cones = None
        if self._cones:
            kernel = torch.addcmul(state.kernel, state.kernel, primal)
            offset = torch.baddbmm(self._row_sums, kernel, self._basis.mT, beta=-1)[..., 1:]
            cones = self._cones.step(self._aim, offset, multipliers[..., 1:])
            steepest = steepest.minimum(per_problem(cones.growth.amin(1), steepest))
            multipliers += self._tilt
        lengths = torch.div(-1, steepest.clamp_(max=-1)).expand(-1, 2, 1, 1)
        return _Direction(growth, multipliers, column, lengths, cones)

    def ratios(self, direction: _Direction, lengths: _Lengths) -> tuple[PerPair, ...]:
        """What a step of these lengths multiplies π and S by."""
        return torch.addcmul(self._ones, lengths, direction.growth).unbind(1)

    def sigma_mu(self, predictor: _Direction) -> Annotated[Tensor, "B 1 1"]:
        """Mehrotra's rule: the further the predictor gets, the lower the target."""
        problem, mu = self._problem, self._state.mu
        primal, dual = self.ratios(predictor, predictor.lengths)
        fall = self._mean(primal.mul_(dual).mul_(self._state.complementarity)).div_(mu)
        sigma_mu = fall.clamp_(_LEAST_SIGMA ** (1 / _CENTRING_POWER), 1).pow_(_CENTRING_POWER) * mu
        if not problem.convex.is_quadratic:
            # A varying Hessian leaves the potentials infeasible, and μ must wait for them.
            weights, side = (problem.b, 1) if problem.unnormalized else (problem.a, 2)
            violation = dot(weights, self._rhs.amax(side).clamp(min=0))
            sigma_mu = torch.maximum(sigma_mu, torch.minimum(_MU_OVER_VIOLATION * violation, mu))
        if isinstance(problem.convex, MomentConstraint):
            # Once μ is tiny, the pairs at zero can no longer help to meet the constraint.
            is_met = problem.convex.violation(self._state.moments) < 1 / 3
            pause = torch.minimum(mu / 2, _MU_WHILE_INFEASIBLE * problem.scale)
            sigma_mu = sigma_mu.where(is_met, sigma_mu.maximum(pause))
        return sigma_mu.view(-1, 1, 1)

    def move(self, direction: _Direction) -> InteriorState:
        problem, state = self._problem, self._state
        # A short step means a badly centred point, so it stays further from the boundary.
        reach = direction.lengths.amin(1, keepdim=True)
        safety_factor = torch.add(0.9, reach.square(), alpha=0.095)
        # If the factorisation broke down, stay put and try again with a larger ridge.
        sound = self._system.factored & (reach.view(-1) > 0) & (state.mu > state.least_mu)
        lengths = (safety_factor * direction.lengths).mul_(per_problem(sound, reach))
        lengths, growth, multipliers, column = (
            part.nan_to_num_(0, 0, 0)
            for part in (lengths, direction.growth, direction.multipliers, direction.column)
        )
        shift = growth.mul_(state.point)
        damping = state.damping
        if not (problem.convex.is_quadratic or self._cones):
            length, damping = self._trusted(lengths[:, 0, 0, 0], shift[:, 0], multipliers[..., 1:])
            lengths = per_problem(length, lengths).expand_as(lengths)

        point = torch.addcmul(state.point, lengths, shift, out=shift)
        density, slack = point.unbind(1)
        kernel, complementarity = density * problem.b.unsqueeze(1), density * slack
        cones = state.cones
        if cones and direction.cones:
            cones = cones.moved(direction.cones, lengths[:, 0])
        return replace(
            state,
            point=point,
            kernel=kernel,
            complementarity=complementarity,
            mu=self._mean(complementarity),
            multipliers=torch.addcmul(self._multipliers, lengths[:, 1], multipliers),
            column=torch.addcmul(state.column, lengths[:, 1, 0], column),
            moments=torch.bmm(kernel, self._basis[:, 1:].mT),
            cones=cones,
            damping=damping,
            ridge=torch.where(sound, state.ridge, state.ridge * 30).clamp_(max=1e-6),
        )

    def _mean(self, matrix: PerPair) -> PerProblem:
        a, b = self._problem.a, self._problem.b
        return torch.bmm(torch.bmm(a.unsqueeze(1), matrix), b.unsqueeze(2)).view(-1)

    def _trusted(
        self, length: PerProblem, shift: PerPair, gradient_shift: Moments
    ) -> tuple[PerProblem, PerSource]:
        """Shorten a step until h does not rise far above the quadratic model that chose it.

        A row whose h does rise so has passed a sharp bend, which its Hessian did not show. Its next
        step is damped by the curvature that was met (Levenberg, 1944).
        """
        a, convex, state = self._problem.a, self._problem.convex, self._state
        moment_shift = self._problem.moments(Dense(shift))
        curvature = dot(gradient_shift, moment_shift)
        allowance = 0.9 * dot(a, curvature).abs() + self._state.mu
        start = self._tangent.intercept + dot(self._tangent.gradient, state.moments)
        slope = dot(self._tangent.gradient, moment_shift)
        trusted = length * _STEP_SHARES[-1]
        for share in reversed(_STEP_SHARES[:-1]):
            trial = length * share
            z = torch.addcmul(state.moments, per_problem(trial, shift), moment_shift)
            linear = torch.addcmul(start, trial.unsqueeze(1), slope)
            rise = (convex.value(z) - linear).sub_(linear.abs(), alpha=10 * convex.resolution)
            trusted = torch.where(dot(a, rise) <= trial * allowance, trial, trusted)

        assert state.damping is not None
        damping, distance = state.damping, dot(moment_shift, moment_shift)
        met = 2 * rise / length.square().unsqueeze(1) / distance
        is_bent = met > _SHARP_BEND * (curvature / distance - damping).abs()
        is_bent &= (trusted < length).unsqueeze(1) | (damping > 0)
        more = met.nan_to_num(0, 0).maximum(_DAMPING_CHANGE * damping)
        return trusted, more.where(is_bent, damping / _DAMPING_CHANGE)
