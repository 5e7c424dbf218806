"""A point of the central path on a sparse support, which derivatives are taken at."""

from dataclasses import dataclass

import torch

from torchwot._pairs import Sparse
from torchwot._runtime.shapes import PerTarget


@dataclass(frozen=True, eq=False)
class BarrierPoint:
    """Its columns are clusters of targets. The pairs of one row are listed together."""

    label: PerTarget  # each target's cluster
    plan: Sparse  # its b holds the clusters' weights, and then zeros
    slack: Sparse  # on the same pairs

    @staticmethod
    def exact(plan: Sparse) -> "BarrierPoint":
        """The end of the path, where no target is merged and no pair in use has slack."""
        order = plan.row.masked_fill(plan.density == 0, plan.a.shape[1]).argsort(stable=True)
        row, column, density = (t.gather(1, order) for t in (plan.row, plan.column, plan.density))
        label = torch.arange(plan.b.shape[1], device=row.device).expand_as(plan.b)
        both = (
            Sparse(row, column, t, plan.a, plan.b) for t in (density, torch.zeros_like(density))
        )
        return BarrierPoint(label, *both)
