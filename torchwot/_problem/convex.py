"""The nonlinear part of the objective as solvers see it: flat batch, centred, to be minimised."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._problem.clouds import with_twins
from torchwot._problem.functions import Outer
from torchwot._runtime.batch import dot


@dataclass(frozen=True, eq=False)
class Tangent:
    """An affine function ``intercept_i + slope_i·z`` that lies below each ``h_i``."""

    slope: Tensor  # (B, n, d)
    intercept: Tensor  # (B, n)


@dataclass(frozen=True, eq=False)
class Curve:
    """``h`` on moments ``(B, n, d)`` that are measured from ``origin``."""

    outer: Outer
    maximize: bool
    batch_shape: tuple[int, ...]
    # A cost may close over tensors of the whole batch, so it is always called on all of it.
    # Problems that have left the batch rest at these moments.
    resting: Callable[[], Tensor]
    members: Tensor  # (B,): the places of the remaining problems in the whole batch
    origin: Tensor  # (B, 1, d)
    row_twin: Tensor | None
    moment_twin: Tensor | None  # if the moments are the kernel itself, its padded columns

    def value(self, z: Tensor) -> Tensor:
        return self._for_solver(self.outer.value(self._for_cost(z)))

    def slope(self, z: Tensor) -> Tensor:
        return self._with_twin_columns(self._for_solver(self.outer.slope(self._for_cost(z))))

    def value_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self.outer.value_and_slope(self._for_cost(z))
        return self._for_solver(value), self._with_twin_columns(self._for_solver(slope))

    def tangent(self, z: Tensor) -> Tangent:
        value, slope = self.value_and_slope(z)
        return Tangent(slope, value - dot(slope, z))

    def tangent_of_slope(self, slope: Tensor) -> Tangent | None:
        """The tangent with this slope, if there is a closed form for it."""
        if not self.outer.has_intercept:
            return None
        intercept = self.outer.intercept(self._whole_batch(-slope if self.maximize else slope))
        return Tangent(slope, self._for_solver(intercept) + dot(slope, self.origin))

    def hessian(self, z: Tensor) -> Tensor:
        hessian = self._for_solver(self.outer.hessian(self._for_cost(z)))
        if self.moment_twin is None:
            return hessian
        present = self._present_columns(self.moment_twin)
        return torch.where(present.unsqueeze(-1) & present.unsqueeze(-2), hessian, 0.0)

    def hessian_operator(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        times = self.outer.hessian_operator(self._for_cost(z))
        return lambda step: self._with_twin_columns(
            self._for_solver(times(self._whole_batch(step)))
        )

    def _for_cost(self, z: Tensor) -> Tensor:
        return self._whole_batch(z + self.origin)

    def _whole_batch(self, z: Tensor) -> Tensor:
        resting = self.resting()
        if len(self.members) < len(resting):
            z = resting.index_copy(0, self.members, z)
        return z.reshape(*self.batch_shape, *z.shape[1:])

    def _for_solver(self, values: Tensor) -> Tensor:
        values = values.reshape(-1, *values.shape[len(self.batch_shape) :])
        if len(self.members) < len(values):
            values = values.index_select(0, self.members)
        if values.shape[1] > 1:
            values = with_twins(values, self.row_twin)
        return -values if self.maximize else values

    def _with_twin_columns(self, slope: Tensor) -> Tensor:
        return with_twins(slope.mT, self.moment_twin).mT

    @staticmethod
    def _present_columns(twin: Tensor) -> Tensor:
        return (twin == torch.arange(twin.shape[-1], device=twin.device)).unsqueeze(1)
