"""The convex term h as solvers see it: on a flat batch, centred, and to be minimised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchwot._problem.clouds import fill_padding
from torchwot._problem.functions import ConvexFunction, QuadraticForm
from torchwot._problem.objective import Features
from torchwot._runtime.batch import dot, entries, map_tensors
from torchwot._runtime.shapes import Blocks, Moments, PerProblem, PerSource, PerTarget


@dataclass(frozen=True, eq=False)
class Tangent:
    """An affine function ``intercept_i + gradient_i·z`` that lies below each ``h_i``."""

    gradient: Moments
    intercept: PerSource  # at best −h*(gradient), for h* the conjugate

    def at(self, z: Moments) -> PerSource:
        return self.intercept + dot(self.gradient, z)


class ConvexTerm:
    """``h_i(z_i)``. This base class is h = 0, the convex term of a linear cost."""

    is_linear = True  # on the feasible plans
    is_quadratic = True
    is_constraint = False
    is_user_code = False
    has_kinks = False  # that are known of; a user's function may have them unannounced
    is_nonnegative = False  # together with the linear term
    has_conjugate = True
    resolution = 0.0  # the relative rounding error of a value
    dtype = torch.float64  # of the moments

    def to(self, dtype: torch.dtype) -> "ConvexTerm":
        """For moments of this dtype, if the term can take them."""
        return self

    def hidden_size(self, b: PerTarget) -> PerProblem | float:
        """Of terms that may cancel within a value, and leave their rounding error in it."""
        return 0.0

    def value(self, z: Moments) -> PerSource:
        return z.new_zeros(z.shape[:2])

    def gradient(self, z: Moments) -> Moments:
        return torch.zeros_like(z)

    def tangent(self, z: Moments, multipliers: Moments | None = None) -> Tangent:
        """At z. Where h has many tangents there, ``multipliers`` picks one."""
        return self.tangent_with_gradient(self.gradient(z) if multipliers is None else multipliers)

    def tangent_with_gradient(self, gradient: Moments) -> Tangent:
        """Only for a term that `has_conjugate`."""
        return Tangent(gradient, self.value(gradient))

    def hessian(self, z: Moments) -> Blocks:
        return torch.diag_embed(torch.zeros_like(z[:, :1]))

    def hessian_operator(self, z: Moments) -> Callable[[Moments], Moments]:
        return torch.zeros_like

    def typical_rise(
        self, a: PerSource, b: PerTarget, features: Features, z: Moments, tangent: Tangent
    ) -> PerProblem:
        """How far h rises above its tangent at the product plan's z, halfway to a far target."""
        centre = z[:, :1]
        if features.is_identity:
            far = torch.zeros_like(centre).scatter_(2, b.argmax(1).view(-1, 1, 1), 1)
        else:
            remoteness = b * (features.matrix - centre).square().sum(2)
            far = entries(features.matrix, remoteness.argmax(1, keepdim=True))
        halfway = centre.lerp(far, 0.5).expand_as(tangent.gradient)
        rise = self.value(halfway) - tangent.at(halfway)
        return dot(a, rise).nan_to_num(0, 0, 0)

    def projected(self, z: Moments) -> Moments:
        """The nearest moments at which h is finite."""
        return z

    def violation(self, z: Moments) -> PerProblem:
        """The worst distance from those, in units of what counts as rounding error."""
        return z.new_zeros(len(z))

    def worth_of_slack(self, a: PerSource, gradient: Moments) -> PerProblem | float:
        """The most that such an error can gain under this gradient."""
        return 0.0


@dataclass(frozen=True, eq=False)
class MomentConstraint(ConvexTerm):
    """0 where ``z = required``, and infinite elsewhere: a martingale."""

    required: Moments
    slack: Moments  # how far from it still counts as rounding error

    is_constraint = True

    def tangent_with_gradient(self, gradient: Moments) -> Tangent:
        return Tangent(gradient, -dot(gradient, self.required))

    def projected(self, z: Moments) -> Moments:
        return self.required

    def violation(self, z: Moments) -> PerProblem:
        return ((z - self.required).abs() / self.slack).amax((1, 2))

    def worth_of_slack(self, a: PerSource, gradient: Moments) -> PerProblem:
        return dot(a, dot(gradient.abs(), self.slack))


@dataclass(frozen=True, eq=False)
class NormTerm(ConvexTerm):
    """``‖z − required‖_p``, for p = 1, 2 or inf. Its gradients fill the dual norm's unit ball."""

    required: Moments
    p: float

    is_linear = is_quadratic = False
    is_nonnegative = has_kinks = True
    resolution = torch.finfo(torch.float64).eps

    def value(self, z: Moments) -> PerSource:
        return torch.linalg.vector_norm(z - self.required, self.p, 2)

    def gradient(self, z: Moments) -> Moments:
        offset = z - self.required
        if self.p == 2:
            return (offset / offset.norm(dim=2, keepdim=True)).nan_to_num_(0, 0, 0)
        if self.p == 1:
            return offset.sign()
        return self._in_ball(offset.sign() * (offset.abs() == offset.abs().amax(2, keepdim=True)))

    def tangent_with_gradient(self, gradient: Moments) -> Tangent:
        gradient = self._in_ball(gradient)
        return Tangent(gradient, -dot(gradient, self.required))

    def typical_rise(
        self, a: PerSource, b: PerTarget, features: Features, z: Moments, tangent: Tangent
    ) -> PerProblem:
        """It may be flat over all the targets, so its value stands in."""
        return dot(a, self.value(z))

    def _in_ball(self, gradient: Moments) -> Moments:
        if self.p == 1:
            return gradient.clamp(-1, 1)
        size = torch.linalg.vector_norm(gradient, 2 if self.p == 2 else 1, 2, keepdim=True)
        return gradient / size.clamp(min=1)


@dataclass(frozen=True, eq=False)
class QuadraticTerm(ConvexTerm):
    """A `QuadraticForm`. Its Hessian is diagonal, or is the Gram matrix of the targets."""

    form: QuadraticForm  # flat, and with its centre measured from the features' origin
    slope: Moments  # the gradient at z = 0
    is_nonnegative: bool
    resolution: float

    is_linear = False
    has_conjugate = property(lambda self: self.form.is_diagonal)
    dtype = property(lambda self: self.form.matrix.dtype)

    def to(self, dtype: torch.dtype) -> "QuadraticTerm":
        return self if dtype == self.dtype else map_tensors(lambda t: t.to(dtype), self)

    def value(self, z: Moments) -> PerSource:
        return self.form.value(z.to(self.dtype)).double()

    def gradient(self, z: Moments) -> Moments:
        if self.form.is_diagonal:
            return torch.addcmul(self.slope, self.form.matrix, z)
        return z.to(self.dtype) @ self.form.matrix

    def tangent(self, z: Moments, multipliers: Moments | None = None) -> Tangent:
        value, gradient = self.form.value_and_gradient(z.to(self.dtype))
        return Tangent(gradient, (value - dot(gradient, z)).double())

    def tangent_with_gradient(self, gradient: Moments) -> Tangent:
        return self.tangent(self.point_with_gradient(gradient))

    def hidden_size(self, b: PerTarget) -> PerProblem | float:
        return 0.0 if self.form.is_diagonal else dot(b, self.form.matrix.diagonal(dim1=1, dim2=2))

    @property
    def value_at_zero(self) -> PerSource:
        if self.form.is_diagonal:
            return self.value(torch.zeros_like(self.slope))
        return (
            self.slope.sum(2).double()
            if self.form.constant is None
            else self.form.constant.double()
        )

    def point_with_gradient(self, gradient: Moments) -> Moments:
        """For a diagonal Hessian. Along a direction with no curvature, any point will do."""
        return ((gradient - self.slope) / self.form.matrix).nan_to_num_(0, 0, 0)

    def hessian(self, z: Moments) -> Blocks:
        matrix = self.form.matrix
        return torch.diag_embed(matrix) if self.form.is_diagonal else matrix.unsqueeze(1)

    def hessian_operator(self, z: Moments) -> Callable[[Moments], Moments]:
        return self.form.times

    def typical_rise(
        self, a: PerSource, b: PerTarget, features: Features, z: Moments, tangent: Tangent
    ) -> PerProblem:
        """Its mean over the targets costs less."""
        matrix = self.form.matrix
        if features.is_identity:
            return dot(b, matrix.diagonal(dim1=1, dim2=2)) / 2
        return dot(b, dot((features.matrix - z[:, :1]).square(), matrix)) / 2


@dataclass(frozen=True, eq=False)
class CostTerm(ConvexTerm):
    """A cost's own function, on moments that are measured from ``origin``."""

    function: ConvexFunction
    maximize: bool
    batch_shape: tuple[int, ...]
    # A cost may close over tensors of the whole batch, so it is always called on all of it.
    # Problems that have left the batch rest at these moments.
    resting: Callable[[], Moments]
    members: PerProblem  # the places of the remaining problems in the whole batch
    origin: Annotated[Tensor, "B 1 d"]
    row_padding: PerSource | None
    moment_padding: PerTarget | None  # if the moments are the kernel itself, its padded columns

    is_linear = False
    is_quadratic = has_conjugate = False
    is_user_code = property(lambda self: self.function.is_user_code)
    resolution = property(lambda self: self.function.resolution)

    def value(self, z: Moments) -> PerSource:
        return self._for_solver(self.function.value(self._for_cost(z)))

    def gradient(self, z: Moments) -> Moments:
        return self._gradient_for_solver(self.function.gradient(self._for_cost(z)))

    def tangent(self, z: Moments, multipliers: Moments | None = None) -> Tangent:
        value, gradient = self.function.value_and_gradient(self._for_cost(z))
        gradient = self._gradient_for_solver(gradient)
        return Tangent(gradient, self._for_solver(value) - dot(gradient, z))

    def hessian(self, z: Moments) -> Blocks:
        hessian = self._for_solver(self.function.hessian(self._for_cost(z)))
        if self.moment_padding is None:
            return hessian
        present = (self.moment_padding == torch.arange(z.shape[2], device=z.device)).unsqueeze(1)
        return torch.where(present.unsqueeze(-1) & present.unsqueeze(-2), hessian, 0.0)

    def hessian_operator(self, z: Moments) -> Callable[[Moments], Moments]:
        times = self.function.hessian_operator(self._for_cost(z))
        return lambda step: self._gradient_for_solver(times(self._whole_batch(step)))

    def _for_cost(self, z: Moments) -> Tensor:
        return self._whole_batch(z + self.origin)

    def _whole_batch(self, z: Moments) -> Tensor:
        resting = self.resting()
        if len(self.members) < len(resting):
            z = resting.index_copy(0, self.members, z)
        return z.reshape(*self.batch_shape, *z.shape[1:])

    def _for_solver(self, values: Tensor) -> Tensor:
        values = values.reshape(-1, *values.shape[len(self.batch_shape) :])
        if len(self.members) < len(values):
            values = values.index_select(0, self.members)
        values = fill_padding(values, self.row_padding)
        return -values if self.maximize else values

    def _gradient_for_solver(self, gradient: Tensor) -> Moments:
        gradient = self._for_solver(gradient)
        padding = self.moment_padding
        return gradient if padding is None else fill_padding(gradient.mT, padding).mT
