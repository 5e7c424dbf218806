"""What both methods for best replies start from, and what they return."""

from dataclasses import dataclass

from torch import Tensor

from torchwot._kernels.active_sets import SparseRows, at_pairs
from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget

MOST_STEPS = 200  # most rows need under ten; one of an extreme size needs many
EXCLUDED = 1e100  # the cost of a target that has no weight


@dataclass(frozen=True, eq=False)
class Reply:
    """The kernel is ``rows``, or without them ``density ⊙ b``."""

    value: PerSource
    moments: Moments
    is_settled: PerSource
    rows: SparseRows | None = None
    density: PerPair | None = None

    def plan(self, b: PerTarget) -> Plan:
        if self.rows is None:
            assert self.density is not None
            return Dense(self.density)
        return Dense(self.rows.dense(b.shape[1]).div_(b.clamp(min=1e-300).unsqueeze(1)))

    def average(self, b: PerTarget, points: Tensor) -> Tensor:
        """``K points``."""
        if self.rows is None:
            return self.plan(b).times(b.unsqueeze(2) * points)
        return (self.rows.mass.unsqueeze(3) * at_pairs(points, self.rows.index)).sum(2)


def net_costs(problem: Problem, gradient: Moments, potential: PerTarget) -> PerPair:
    """``C_ij + gradient_i·Φ_j − v_j``."""
    offered = potential.masked_fill(problem.b == 0, -EXCLUDED)
    return problem.reduced_costs(gradient, column=offered).rows()
