"""A `System` that is prepared and solved in float32, for a caller who refines its answers."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchwot._linalg.system import Marginals, Step, System
from torchwot._runtime.batch import cast
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget

_LEAST_DENSITY = 1e-14  # a lighter pair is raised to this, or its square would be denormal


class NarrowSystem:
    def __init__(
        self,
        form: Callable[[Marginals, PerPair], System],
        marginals: Marginals,
        scaling: PerPair,
        unit: float,
    ) -> None:
        """``unit`` is the scaling of a pair with a density of 1."""
        self._raised = scaling.float().clamp_(min=_LEAST_DENSITY * unit)
        self._system = form(cast(marginals, torch.float32), self._raised)
        self._lowering = scaling / self._raised.double()

    def rescaled(self, scaling: PerPair) -> "NarrowSystem":
        """The same factors, for a scaling that differs little where it is large."""
        other = copy.copy(self)
        other._lowering = scaling / self._raised.double()
        return other

    def solve(
        self,
        stationarity: PerPair,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        step = self._system.solve(
            stationarity.float(), row.float(), column.float(), cast(moments, torch.float32)
        )
        multipliers = map(Tensor.double, (step.row, step.column, step.gradient))
        return Step(step.density.to(torch.float64).mul_(self._lowering), *multipliers)
