"""What an interior-point step does differently where h is not quadratic."""

from dataclasses import replace

import torch
from torch.nn.functional import pad

from torchwot._linalg import Curvature
from torchwot._linalg.dense import RowBlocks
from torchwot._linalg.line_search import last_accepted
from torchwot._pairs import Dense
from torchwot._problem import NormTerm, Problem
from torchwot._problem.curvature import curvature_at
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import PerPair, PerProblem, PerSource
from torchwot.solvers._interior.central_path import InteriorState, PrimalDual
from torchwot.solvers._interior.cones import Cones, ConeStep, ConeSystem
from torchwot.solvers._interior.newton import (
    DenseNewtonSystem,
    Direction,
    Lengths,
    LocalModel,
)

_STEP_SHARES = (0.05, 0.2, 0.5, 1.0)  # each costs a value of h; finer ones waste less of a step
_SHARP_BEND = 3.0  # times a row's own curvature; lower damps steps that Newton's model suits
_DAMPING_CHANGE = 2.0  # up or down, in one step; more finds the right level sooner, and overshoots


class DampedNewtonSystem(DenseNewtonSystem):
    """For a smooth h. A step is shortened until h does not rise far above its quadratic model.

    A row whose h does rise so has passed a sharp bend, which its Hessian did not show. Its next
    step is damped by the curvature that was met (Levenberg, 1944).
    """

    def _local_model(self) -> LocalModel:
        problem, z, damping = self._problem, self._state.moments, self._state.term
        self._tangent = problem.convex.tangent(z)
        rows = RowBlocks.of(problem.marginals, curvature_at(problem, z, damping))
        return LocalModel(self._tangent.gradient, z, rows)

    def _moved_term(
        self, direction: Direction, shift: PrimalDual, lengths: Lengths
    ) -> tuple[Lengths, PerSource]:
        problem, state, convex = self._problem, self._state, self._problem.convex
        length, dz = lengths[:, 0, 0, 0], problem.moments(Dense(shift[:, 0]))
        modelled = dot(direction.multipliers[..., 1:], dz)  # dz·(∇²h + damping) dz
        allowance = 0.9 * dot(problem.a, modelled).abs() + state.mu
        start, slope = self._tangent.at(state.moments), dot(self._tangent.gradient, dz)
        reach = state.moments.abs() + problem.features.origin.abs() + dz.abs()
        noise = 10 * convex.resolution * (start.abs() + dot(self._tangent.gradient.abs(), reach))
        rises = {}  # of h above its tangent, beyond rounding error

        def is_trusted(share: float) -> PerProblem:
            trial = length * share
            z = torch.addcmul(state.moments, per_problem(trial, dz), dz)
            linear = torch.addcmul(start, trial.unsqueeze(1), slope)
            rises[share] = (convex.value(z) - linear).sub_(noise)
            return dot(problem.a, rises[share]) <= trial * allowance

        shortest = torch.full_like(length, _STEP_SHARES[0])
        trusted = length * last_accepted(shortest, _STEP_SHARES[1:], is_trusted)

        damping, squared_distance = state.term, dot(dz, dz)
        curvature_met = 2 * rises[1.0] / length.square().unsqueeze(1) / squared_distance
        own_curvature = (modelled / squared_distance - damping).abs()
        is_bent = curvature_met > _SHARP_BEND * own_curvature
        raised = curvature_met.nan_to_num(0, 0).maximum(_DAMPING_CHANGE * damping)
        damping = raised.where(is_bent, damping / _DAMPING_CHANGE)
        return per_problem(trusted, lengths).expand_as(lengths), damping


class ConicNewtonSystem(DenseNewtonSystem):
    """For a norm, whose cones follow the path too. Their target shifts the gradient."""

    def __init__(self, problem: Problem, state: InteriorState) -> None:
        self._cones = ConeSystem(state.term)
        super().__init__(problem, state)
        self._aim_cones(None, None)

    def aim(self, sigma: PerProblem, predictor: Direction) -> PerPair:
        factor = super().aim(sigma, predictor)
        self._aim_cones(self._target, predictor.cones)
        return factor

    def direction(self, factor: PerPair | None) -> Direction:
        found, old = super().direction(factor), self._kernel
        kernel = torch.addcmul(old, old, found.growth[:, 0])
        offset_step = torch.baddbmm(self._row_sums, kernel, self._basis.mT, beta=-1)[..., 1:]
        cones = self._cones.step(self._aim, offset_step, found.multipliers[..., 1:])
        return replace(found, multipliers=found.multipliers + self._shift, cones=cones)

    def _aim_cones(self, target: PerProblem | None, predictor: ConeStep | None) -> None:
        self._aim = self._cones.aim(target, predictor)
        self._shift = pad(self._aim.gradient - self._multipliers[..., 1:], (1, 0))  # of (u, λ)

    def _local_model(self) -> LocalModel:
        problem, state, convex = self._problem, self._state, self._problem.convex
        assert isinstance(convex, NormTerm)
        rows = RowBlocks.of(problem.marginals, Curvature(problem.features.matrix, self._cones.root))
        return LocalModel(state.multipliers[..., 1:], convex.required + state.term.offset, rows)

    def _stationarity(self, factor: PerPair | None) -> PerPair:
        return torch.baddbmm(super()._stationarity(factor), self._shift, self._basis, alpha=-1)

    def _moved_term(
        self, direction: Direction, shift: PrimalDual, lengths: Lengths
    ) -> tuple[Lengths, Cones]:
        return lengths, self._state.term.moved(direction.cones, lengths[:, 0, 0, 0])
