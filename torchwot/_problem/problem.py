"""A flat batch of problems in the one form that solvers know.

With the density ``π_ij = P_ij / (a_i b_j)`` and the moments ``z_i = Σ_j b_j π_ij Φ_j``, minimise

    Σ_i a_i (Σ_j b_j π_ij C_ij + h_i(z_i)) + reg Σ_ij a_i b_j π_ij log π_ij

over ``π >= 0`` with ``Σ_i a_i π_ij = 1``, and in WOT also ``Σ_j b_j π_ij = 1``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._pairs.low_rank import PairMatrix
from torchwot._pairs.plans import Plan
from torchwot._pairs.products import left_product, sum_over_pairs
from torchwot._pairs.tiles import Tiles
from torchwot._problem.convex import Curve, Tangent
from torchwot._runtime.batch import dot

_BLOCK_ENTRIES = {"cpu": 2**20}  # a block and its products stay in the cache
_ACCELERATOR_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of size n × m have the dtype ``work_dtype``; all smaller ones are float64."""

    a: Tensor  # (B, n)
    b: Tensor  # (B, m)
    reg: float
    unnormalized: bool
    work_dtype: torch.dtype
    result_dtype: torch.dtype
    streaming: bool

    pair_cost: Tensor | None  # C, with a vast finite number for a forbidden pair
    avoided: Tensor | None  # pairs that are forbidden, or costlier than the rest by far
    forbidden: Tensor | None
    features: Tensor | None  # Φ, (B, m, d), centred; None if the moments are the kernel rows
    origin: Tensor  # (B, 1, d): what was taken from Φ to centre it
    curve: Curve | None
    target: Tensor | None  # (B, n, d): the constraint z = target
    target_slack: Tensor | None  # (B, 1, d): how far from it still counts as rounding error
    column_twin: Tensor | None

    scale: Tensor  # (B,): how much the objective's gradient varies over the pairs
    opening_potential: Tensor  # (B, m): that gradient's column means, at the product plan
    tiles: Tiles | None = None  # where a streamed projection need look

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.a), self.a.shape[1], self.b.shape[1]

    @property
    def moment_count(self) -> int:
        return self.shape[2] if self.features is None else self.features.shape[2]

    @property
    def has_hard_constraints(self) -> bool:
        """Whether there are constraints beyond the marginals, so that no plan need exist."""
        return self.target is not None or self.forbidden is not None

    @property
    def is_bent(self) -> bool:
        """Whether h has a Hessian that changes with z."""
        return self.curve is not None and not self.curve.outer.is_quadratic

    def in_float64(self) -> "Problem":
        pair_cost = None if self.pair_cost is None else self.pair_cost.double()
        return replace(self, pair_cost=pair_cost, work_dtype=torch.float64)

    def feature_matrix(self) -> Tensor:
        """Φ as a tensor, also where it is the identity."""
        if self.features is not None:
            return self.features
        size, _, m = self.shape
        identity = torch.eye(m, dtype=self.b.dtype, device=self.b.device)
        return (
            identity.expand(size, m, m) if self.column_twin is None else identity[self.column_twin]
        )

    def moments(self, plan: Plan) -> Tensor:
        if self.features is None:
            return plan.block() * self.b.unsqueeze(1)
        if self.moment_count == 0:
            return self.a.new_empty(*self.a.shape, 0)
        return plan.times(self.b.unsqueeze(2) * self.features)

    def product_moments(self) -> Tensor:
        """The moments of the plan ``a ⊗ b``."""
        mean = self.b if self.features is None else left_product(self.b, self.features)
        return mean.unsqueeze(1).expand(-1, self.shape[1], -1)

    def tangent(self, z: Tensor) -> Tangent:
        if self.curve is None:
            return Tangent(torch.zeros_like(z), torch.zeros_like(self.a))
        return self.curve.tangent(z)

    def multiplier_tangent(self, multipliers: Tensor) -> Tangent:
        """A tangent of the constraint ``z = target``, seen as an h that is 0 or infinite."""
        assert self.target is not None
        return Tangent(multipliers, -dot(multipliers, self.target))

    def unregularized_value(self, plan: Plan, z: Tensor) -> Tensor:
        value = torch.zeros_like(self.scale)
        if self.curve is not None:
            value = value + dot(self.a, self.curve.value(z))
        if self.pair_cost is not None:
            value = value + sum_over_pairs(self.a, plan.block() * self.pair_cost, self.b)
        return value

    def reduced_costs(
        self,
        slope: Tensor,
        row: Tensor | None = None,
        column: Tensor | None = None,
        cost_weight: Tensor | None = None,
    ) -> PairMatrix:
        """``cost_weight C_ij + slope_i·Φ_j − row_i − column_j``."""
        dtype = self.work_dtype
        left, right = [], []
        dense, weight = self.pair_cost, None
        if self.features is None:
            dense = slope.to(dtype)
        else:
            left.append(slope)
            right.append(self.features)
        if cost_weight is not None and self.pair_cost is not None:
            weight = cost_weight.to(dtype).view(-1, 1, 1)
        if row is not None:
            left.append(-row.unsqueeze(2))
            right.append(torch.ones_like(self.b).unsqueeze(2))
        if column is not None or row is None:
            left.append(torch.ones_like(self.a).unsqueeze(2))
            right.append((torch.zeros_like(self.b) if column is None else -column).unsqueeze(2))
        return PairMatrix(
            torch.cat(left, 2).to(dtype),
            torch.cat(right, 2).to(dtype).mT,
            dense,
            weight,
            self._block_entries(),
        )

    def _block_entries(self) -> int | None:
        if not self.streaming:
            return None
        # Sized by the whole batch, so that blocks stay the same as problems leave it.
        size = len(self.a) if self.curve is None else len(self.curve.resting())
        entries = _BLOCK_ENTRIES.get(self.a.device.type, _ACCELERATOR_BLOCK_ENTRIES)
        return entries // size
