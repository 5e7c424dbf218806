"""A point of the central path on a sparse support, which derivatives are taken at."""

from dataclasses import dataclass, replace

import torch

from torchwot._pairs import Sparse
from torchwot._runtime.shapes import PerTarget


@dataclass(frozen=True, eq=False)
class BarrierPoint:
    """Its columns are clusters of targets."""

    label: PerTarget  # each target's cluster
    plan: Sparse  # its b holds the clusters' weights, and then zeros
    slack: Sparse  # on the same pairs

    @staticmethod
    def exact(plan: Sparse) -> "BarrierPoint":
        """The end of the path, where no target is merged and no pair in use has slack."""
        label = torch.arange(plan.b.shape[1], device=plan.b.device).expand_as(plan.b)
        return BarrierPoint(label, plan, replace(plan, density=torch.zeros_like(plan.density)))
