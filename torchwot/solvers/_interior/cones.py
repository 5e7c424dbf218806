"""A norm inside an interior-point method, as second-order cones.

With ``r = z − x``, the norm is the least height t such that each ``(t, r_g)`` has ``t >= |r_g|₂``.
For p = 2 the one group g holds all coordinates. For p = 1 each coordinate has its own cone and
height, and for p = inf the cones share a height. The dual of a cone is ``(s, −λ_g)``, where λ is
the gradient and the s of one height sum to 1. Under the scaling Q of Nesterov and Todd (1997),

    new dual = aim − Q d(primal),

from which dt is eliminated. That leaves λ an affine function of dz, as for a smooth term.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._runtime.batch import per_problem
from torchwot._runtime.shapes import Blocks, Moments, PerProblem, PerSource
from torchwot.solvers._interior.cone_algebra import (
    InCones,
    PerCone,
    PrimalDual,
    Scaling,
    head,
    inner,
    jordan_product,
    tail,
    tail_length,
)

_SHARE_OF_MU = 0.2  # a row's cones get this much of its pairs' complementarity; more blurs the kink
_LEAST_RATIO = 0.1  # of a margin to its last value; lower is faster, and less centred
_REBOUND = 0.3  # of an overshoot, kept as a margin; less leaves a cone stuck at its boundary


@dataclass(frozen=True, eq=False)
class ConeStep:
    shift: PrimalDual
    growth: PerSource  # a step of length −1 / growth reaches the boundary


@dataclass(frozen=True, eq=False)
class Cones:
    point: PrimalDual
    barrier_weights: Annotated[Tensor, "B n 1 1"]  # each row's complementarity, over μ
    shares_height: bool

    @staticmethod
    def around(offset: Moments, p: float, mu: PerProblem, barrier_weights: PerSource) -> "Cones":
        """With a gradient of 0, and room to move at this complementarity."""
        groups, barrier_weights = (
            offset.unsqueeze(2 if p == 2 else 3),
            barrier_weights[..., None, None],
        )
        heights = groups.norm(dim=3, keepdim=True)
        heights = 2 * heights.amax(2, keepdim=True).expand_as(heights)
        heights += barrier_weights * per_problem(mu, groups)
        shares = torch.full_like(heights, 1 / groups.shape[2] if p > 2 else 1)
        point = torch.cat([heights, groups], 3), pad(shares, (0, groups.shape[3]))
        return Cones(torch.stack(point, 1), barrier_weights, p > 2)

    @property
    def gradient(self) -> Moments:
        return -self.point[:, 1, ..., 1:].flatten(2)

    @property
    def offset(self) -> Moments:
        return self.point[:, 0, ..., 1:].flatten(2)

    def moved(self, step: ConeStep, length: PerProblem) -> "Cones":
        """No cone holds the step back. Its point stays inside by a part of the overshoot."""
        point = self.point + (per_problem(length, step.shift) * step.shift).nan_to_num_(0, 0, 0)
        lengths = tail_length(point)
        old_margin, margin = head(self.point) - tail_length(self.point), head(point) - lengths
        margin = margin.maximum(_LEAST_RATIO * old_margin).maximum(-_REBOUND * margin)
        head(point).copy_(lengths + margin)
        # Then cones that share a height get one again, and the shares of a height sum to 1.
        heights, shares = head(point).unbind(1)
        if self.shares_height:
            heights[:] = heights.amax(2, keepdim=True)
        point[:, 1] /= self.per_height(shares).clone()
        return replace(self, point=point)

    def per_height(self, values: PerCone) -> PerCone:
        """The sums over the cones of each height."""
        return values.sum(2, keepdim=True) if self.shares_height else values


class Aim(NamedTuple):
    gradient: Moments  # after a step with dr = 0
    dual: InCones  # likewise, but with dt = 0 too
    height_step: PerCone  # the dt that goes with dr = 0


class ConeSystem:
    """The cones linearised at one point: a step dr adds ``root rootᵀ dr`` to an aim's gradient.

    In blocks, a new dual is

        s = aim_t − Q_tt dt − Q_tr·dr,      −λ = aim_r − Q_tr dt − Q_rr dr.

    The s of one height must sum to 1, which gives its dt, with the pivot ``Σ Q_tt``.
    """

    def __init__(self, cones: Cones) -> None:
        self._cones, self._scaling = cones, Scaling(cones.point)
        self._primal, self._dual = cones.point.unbind(1)
        along_t = pad(torch.ones_like(head(self._primal)), (0, tail(self._primal).shape[3]))
        first_column = self._scaling.times(along_t)
        self._q_tt, self._q_tr = head(first_column), tail(first_column)
        self._pivot = cones.per_height(self._q_tt)
        self.root = self._hessian_root()

    def aim(self, mu: PerProblem | None, predictor: ConeStep | None = None) -> Aim:
        """Towards the complementarity mu, or 0. A predictor adds Mehrotra's correction."""
        dual = torch.zeros_like(self._dual)
        if mu is not None:
            share = per_problem(mu * (_SHARE_OF_MU / dual.shape[2]), dual)
            dual += share * self._cones.barrier_weights * self._scaling.primal_inverse
        if predictor is not None:
            dual += self._second_order(predictor)
        height_step = (self._cones.per_height(head(dual)) - 1) / self._pivot
        return Aim((self._q_tr * height_step - tail(dual)).flatten(2), dual, height_step)

    def step(self, aim: Aim, dr: Moments, gradient_step: Moments) -> ConeStep:
        """The gradient's step comes from the linear system, as Q would magnify the error in dr."""
        dr = dr.reshape(self._q_tr.shape)
        dt = aim.height_step - self._cones.per_height(inner(self._q_tr, dr)) / self._pivot
        primal_shift = torch.cat([dt.expand_as(head(dr)), dr], 3)
        dual_tail = -(aim.gradient + gradient_step).view_as(dr)
        dual = torch.cat([self._shares(aim, dual_tail), dual_tail], 3)
        shift = torch.stack([primal_shift, dual - self._dual], 1)
        return ConeStep(shift, self._scaling.growth(shift).amin((1, 3, 4)))

    def _hessian_root(self) -> Blocks:
        """Of ``Q_rr − Q_tr Q_trᵀ / pivot``, where ``Q_rr = η (I + 2 w_r w_rᵀ)``."""
        eta, w_r = self._scaling.eta, tail(self._scaling.w)
        if self._cones.shares_height:  # each cone has one coordinate, and dt couples them
            q_rr = (eta * (1 + 2 * w_r.square())).flatten(2)
            coupling = (self._q_tr / self._pivot.sqrt()).flatten(2)
            hessian = torch.diag_embed(q_rr) - coupling.unsqueeze(3) * coupling.unsqueeze(2)
            hessian.diagonal(dim1=2, dim2=3).add_(coupling.square(), alpha=1e-14)
            return torch.linalg.cholesky_ex(hessian).L
        # A cone with its own height has η (I − 2 w_r w_rᵀ / c²), for c² = 1 + 2 |w_r|².
        c_squared = 1 + 2 * inner(w_r, w_r)
        if w_r.shape[3] == 1:
            return torch.diag_embed((eta / c_squared).sqrt().flatten(2))
        c = c_squared.sqrt()  # and there is one cone a row
        root = (-2 * w_r / (c * (1 + c))).mT * w_r
        root.diagonal(dim1=2, dim2=3).add_(1)
        return root.mul_(eta.sqrt())

    def _second_order(self, predictor: ConeStep) -> InCones:
        """The product of the predictor's two shifts, for as much of it as stays in the cones."""
        scaling = self._scaling
        point = scaling.root_times(self._primal)
        primal_shift = scaling.root_times(predictor.shift[:, 0])
        negated_dual_shift = point + primal_shift  # as the predictor aims at 0
        product = jordan_product(primal_shift, negated_dual_shift)
        length = (-1 / predictor.growth.clamp(max=-1))[..., None, None]
        return length * scaling.root_times(scaling.quotient(product, point))

    def _shares(self, aim: Aim, dual_tail: InCones) -> PerCone:
        """The new s. Where cones share a height, each follows its own λ, and dt makes the sum 1."""
        if not self._cones.shares_height:
            return torch.ones_like(head(dual_tail))
        shares = head(aim.dual) + self._q_tr / self._q_tt * (dual_tail - tail(aim.dual))
        rate = self._scaling.eta.square() / self._q_tt  # at which s falls with t, at a fixed λ
        per_height = self._cones.per_height
        return shares + rate * (1 - per_height(shares)) / per_height(rate)
