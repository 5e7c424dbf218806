"""A flat batch of problems in the one form that solvers know.

With the density ``π_ij = P_ij / (a_i b_j)`` and the moments ``z_i = Σ_j b_j π_ij Φ_j``, minimise

    Σ_i a_i (Σ_j b_j π_ij C_ij + h_i(z_i)) + reg Σ_ij a_i b_j π_ij log π_ij

over ``π >= 0`` with ``Σ_i a_i π_ij = 1``, and in WOT also ``Σ_j b_j π_ij = 1``.
"""

from dataclasses import dataclass, replace

import torch

from torchwot._pairs import Factored, Plan, Storage
from torchwot._problem.convex import ConvexTerm
from torchwot._problem.objective import Features, LinearTerm
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of size n × m have the storage's dtype; all smaller ones are float64."""

    a: PerSource
    b: PerTarget
    linear: LinearTerm
    features: Features
    convex: ConvexTerm
    reg: float
    unnormalized: bool
    storage: Storage
    result_dtype: torch.dtype
    row_padding: PerSource | None
    column_padding: PerTarget | None
    scale: PerProblem  # how much the objective's gradient varies over the pairs
    opening_potential: PerTarget  # that gradient's column means, at the product plan

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.a), self.a.shape[1], self.b.shape[1]

    @property
    def has_hard_constraints(self) -> bool:
        """Whether there are constraints beyond the marginals, so that no plan need exist."""
        return self.convex.is_constraint or self.linear.forbidden is not None

    def to(self, dtype: torch.dtype) -> "Problem":
        storage = replace(self.storage, dtype=dtype)
        return replace(self, linear=self.linear.to(dtype), storage=storage)

    def moments(self, plan: Plan) -> Moments:
        if self.features.count == 0:
            return self.product_moments()
        return self.features.moments(plan, self.b)

    def product_moments(self) -> Moments:
        """The moments of the plan ``a ⊗ b``."""
        return self.features.mean(self.b).unsqueeze(1).expand(-1, self.shape[1], -1)

    def unregularized_value(self, plan: Plan, z: Moments) -> PerProblem:
        return dot(self.a, self.convex.value(z)) + self.linear.value(plan, self.a, self.b)

    def reduced_costs(
        self,
        gradient: Moments,
        row: PerSource | None = None,
        column: PerTarget | None = None,
        cost_weight: PerProblem | None = None,
    ) -> Factored:
        """``cost_weight C_ij + gradient_i·Φ_j − row_i − column_j``."""
        dense, left, right = self.linear.matrix, [gradient], [self.features.thin]
        if self.features.is_identity:
            own, left, right = gradient.to(self.storage.dtype), [], []
            if dense is not None and cost_weight is not None:
                dense = dense * cost_weight.to(own.dtype).view(-1, 1, 1)
            dense, cost_weight = own if dense is None else own + dense, None
        if row is not None:
            left.append(-row.unsqueeze(2))
            right.append(torch.ones_like(self.b).unsqueeze(2))
        if column is not None or row is None:
            left.append(torch.ones_like(self.a).unsqueeze(2))
            right.append((torch.zeros_like(self.b) if column is None else -column).unsqueeze(2))
        weight = None if dense is None else cost_weight
        return self.storage.factored(torch.cat(left, 2), torch.cat(right, 2), dense, weight)
