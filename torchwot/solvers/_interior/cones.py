"""A norm inside an interior-point method, as second-order cones.

With ``r = z − x``, the norm is the least height t such that each ``(t, r_g)`` has ``t >= |r_g|₂``.
For p = 2 the one group g holds all coordinates. For p = 1 each coordinate has its own cone and
height, and for p = inf the cones share a height. The dual of a cone is ``(s, −λ_g)``, where λ is
the gradient and the s of one height sum to 1. Under the scaling Q of Nesterov and Todd (1997),

    new dual = aim − Q d(primal),

from which dt is eliminated. That leaves λ an affine function of dz, as for a smooth term. The
formulas follow Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.shapes import Moments, PerProblem, PerSource

_SHARE_OF_MU = 0.2  # a row's cones get this much of its pairs' complementarity; more blurs the kink
_LEAST_RATIO = 0.1  # of a margin to its last value; lower is faster, and less centred
_REBOUND = 0.3  # of an overshoot, kept as a margin; less leaves a cone stuck at its boundary

InCones = Annotated[Tensor, "B n groups k"]
PrimalDual = Annotated[Tensor, "B 2 n groups k"]


@dataclass(frozen=True, eq=False)
class ConeStep:
    shift: PrimalDual
    growth: PerSource  # a step of length −1 / growth reaches the boundary


@dataclass(frozen=True, eq=False)
class Cones:
    point: PrimalDual
    leverage: Annotated[Tensor, "B n 1 1"]  # each row's complementarity, over μ
    shares_height: bool

    @staticmethod
    def around(offset: Moments, p: float, mu: PerProblem, leverage: PerSource) -> "Cones":
        """With a gradient of 0, and room to move at this complementarity."""
        groups, leverage = offset.unsqueeze(2 if p == 2 else 3), leverage[..., None, None]
        heights = groups.norm(dim=3, keepdim=True)
        heights = 2 * heights.amax(2, keepdim=True).expand_as(heights)
        heights += leverage * per_problem(mu, groups)
        shares = torch.full_like(heights, 1 / groups.shape[2] if p > 2 else 1)
        point = torch.cat([heights, groups], 3), pad(shares, (0, groups.shape[3]))
        return Cones(torch.stack(point, 1), leverage, p > 2)

    @property
    def gradient(self) -> Moments:
        return -self.point[:, 1, ..., 1:].flatten(2)

    @property
    def offset(self) -> Moments:
        return self.point[:, 0, ..., 1:].flatten(2)

    def moved(self, step: ConeStep, length: PerProblem) -> "Cones":
        shift = (per_problem(length, step.shift) * step.shift).nan_to_num_(0, 0, 0)
        return replace(self, point=self.point + shift)

    def moved_and_projected(self, step: ConeStep, length: float) -> "Cones":
        """Where the step would leave a cone, the point stays inside by a part of the overshoot."""
        point = self.point + length * step.shift
        lengths = point[..., 1:].norm(dim=4)
        before, after = (
            self.point[..., 0] - self.point[..., 1:].norm(dim=4),
            point[..., 0] - lengths,
        )
        point[..., 0] = lengths + after.maximum(_LEAST_RATIO * before).maximum(-_REBOUND * after)
        heights, shares = point[..., :1].unbind(1)
        if self.shares_height:
            heights[:], shares = heights.amax(2, keepdim=True), shares.sum(2, keepdim=True)
        point[:, 1] /= shares.clone()
        return replace(self, point=point)


class Aim(NamedTuple):
    gradient: Moments  # after a step with dr = 0
    dual: InCones  # likewise, but with dt = 0 too
    lift: Annotated[Tensor, "B n groups"]  # the dt that goes with dr = 0


class ConeSystem:
    """The cones linearised at one point: a step dr adds ``root rootᵀ dr`` to an aim's gradient."""

    def __init__(self, cones: Cones) -> None:
        self._cones, (self._primal, self._dual) = cones, cones.point.unbind(1)
        height, length = cones.point[..., :1], cones.point[..., 1:].norm(dim=4, keepdim=True)
        self._size = ((height - length).clamp_(min=1e-16 * height) * (height + length)).sqrt_()
        self._unit = cones.point / self._size
        self._signs = pad(-torch.ones_like(self._primal[0, 0, 0, 1:]), (1, 0), value=1.0)
        (primal, dual), sizes = self._unit.unbind(1), self._size.unbind(1)
        self._axis = (dual + self._signs * primal) / (2 + 2 * _inner(primal, dual)).sqrt()
        self._stiffness, self._inverse = sizes[1] / sizes[0], self._signs * primal / sizes[0]

        # Q = stiffness (2 axis axisᵀ − diag(signs)). Its first column couples t and r.
        coupling = self._scaled(pad(torch.ones_like(height[:, 0]), (0, len(self._signs) - 1)))
        self._own, self._coupling = coupling[..., :1], coupling[..., 1:]
        self._pivot = self._per_height(coupling[..., 0])
        stiffness, lean = self._stiffness.expand_as(self._coupling), self._axis[..., 1:].flatten(2)
        if cones.shares_height:
            across = (self._coupling / self._pivot.sqrt().unsqueeze(3)).flatten(2)
            hessian = torch.diag_embed(stiffness.flatten(2) * (1 + 2 * lean.square()))
            hessian -= across.unsqueeze(3) * across.unsqueeze(2)
            hessian.diagonal(dim1=2, dim2=3).add_(across.square(), alpha=1e-14)
            self.root = torch.linalg.cholesky_ex(hessian).L
        elif len(self._signs) == 2:
            self.root = torch.diag_embed((stiffness.flatten(2) / (1 + 2 * lean.square())).sqrt())
        else:
            # The Hessian is stiffness (I − 2 lean leanᵀ / w²), for w² = 1 + 2 |lean|².
            w = (1 + 2 * _inner(lean, lean)).sqrt()
            root = (-2 * lean / (w * (1 + w))).unsqueeze(3) * lean.unsqueeze(2)
            root.diagonal(dim1=2, dim2=3).add_(1)
            self.root = root.mul_(self._stiffness.sqrt())

    def aim(self, mu: PerProblem | None, predictor: ConeStep | None = None) -> Aim:
        """Towards the complementarity mu, or 0. A predictor adds Mehrotra's correction."""
        dual = torch.zeros_like(self._dual)
        if mu is not None:
            share = per_problem(mu * (_SHARE_OF_MU / dual.shape[2]), dual)
            dual += share * self._cones.leverage * self._inverse
        if predictor is not None:
            centre, shift = (
                self._half_scaled(self._primal),
                self._half_scaled(predictor.shift[:, 0]),
            )
            damping = (-1 / predictor.growth.clamp(max=-1))[..., None, None]
            dual += damping * self._half_scaled(
                self._divided(_product(shift, centre + shift), centre)
            )
        lift = (self._per_height(dual[..., 0]) - 1) / self._pivot
        return Aim((self._coupling * lift.unsqueeze(3) - dual[..., 1:]).flatten(2), dual, lift)

    def step(self, aim: Aim, dr: Moments, gradient_step: Moments) -> ConeStep:
        """The gradient's step comes from the linear system, as Q would magnify the error in dr."""
        dr = dr.reshape(self._coupling.shape)
        lift = aim.lift - self._per_height(dot(self._coupling, dr)) / self._pivot
        primal = torch.cat([lift.expand(dr.shape[:3]).unsqueeze(3), dr], 3)
        pull = -(aim.gradient + gradient_step).view_as(dr)
        shares = torch.ones_like(pull[..., :1])
        if self._cones.shares_height:
            # Each share follows its own λ, and dt then makes them sum to 1.
            shares = aim.dual[..., :1] + self._coupling / self._own * (pull - aim.dual[..., 1:])
            give = self._stiffness.square() / self._own
            shares += give * (1 - self._per_height(shares)) / self._per_height(give)
        dual = torch.cat([shares, pull], 3)
        shift = torch.stack([primal, dual - self._dual], 1)
        # The least eigenvalue of the shift, seen from a frame in which the point is the identity.
        unit, relative = self._unit, shift / self._size
        along = _inner(self._signs * unit, relative)
        across = (
            relative[..., 1:] - (along + relative[..., :1]) / (1 + unit[..., :1]) * unit[..., 1:]
        )
        return ConeStep(shift, (along.squeeze(4) - across.norm(dim=4)).amin((1, 3)))

    def _per_height(self, values: Tensor) -> Tensor:
        return values.sum(2, keepdim=True) if self._cones.shares_height else values

    def _scaled(self, vector: InCones) -> InCones:
        return self._stiffness * (
            2 * _inner(self._axis, vector) * self._axis - self._signs * vector
        )

    def _half_scaled(self, vector: InCones) -> InCones:
        """Times the square root of Q."""
        middle = pad(1 + self._axis[..., :1], (0, len(self._signs) - 1)) + pad(
            self._axis[..., 1:], (1, 0)
        )
        reflected = _inner(middle, vector) / middle[..., :1] * middle - self._signs * vector
        return self._stiffness.sqrt() * reflected

    def _divided(self, vector: InCones, centre: InCones) -> InCones:
        """The solution of ``_product(centre, ·) = vector``, for the scaled point ``centre``."""
        head = _inner(self._signs * centre, vector) / self._size.prod(1)
        return torch.cat([head, (vector[..., 1:] - head * centre[..., 1:]) / centre[..., :1]], 3)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _product(first: InCones, second: InCones) -> InCones:
    """That of the cone's Jordan algebra."""
    tail = first[..., :1] * second[..., 1:] + second[..., :1] * first[..., 1:]
    return torch.cat([_inner(first, second), tail], 3)
