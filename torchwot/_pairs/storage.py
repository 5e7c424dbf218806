"""How a problem keeps its matrices over pairs. It makes them, so that no other code need ask."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchwot._pairs.base import Plan, clamped_exp2_
from torchwot._pairs.dense import Dense
from torchwot._pairs.sparse import BlockSparse, SparseSupport
from torchwot._pairs.streamed import Exponential, Factored
from torchwot._runtime.memory import memory_limit
from torchwot._runtime.shapes import Moments, PerPair, PerTarget, Tall, Thin

# On a CPU a block and its products stay in the cache; elsewhere it must outweigh a launch.
_BLOCK_ENTRIES = {"cpu": 2**20}
_ACCELERATOR_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Storage:
    """Whole matrices."""

    dtype: torch.dtype
    device: torch.device
    batch_size: int  # as it started, so that blocks stay the same as problems leave

    sweeps: ClassVar[int] = 5  # Sinkhorn sweeps that cost about as much as forming a plan

    @property
    def resolution(self) -> float:
        """The relative rounding error of a plan's sums."""
        return torch.finfo(self.dtype).eps

    def factored(
        self, left: Tall, right: Thin, dense: PerPair | None, weight: Tensor | None
    ) -> Factored:
        """``left rightᵀ + weight · dense``, with one weight a problem."""
        weight = None if weight is None else weight.to(self.dtype).view(-1, 1, 1)
        return Factored(left.to(self.dtype), right.to(self.dtype).mT, dense, weight, None)

    def exponential(self, exponent: Factored, by_rows: bool) -> tuple[Plan, PerTarget | float]:
        """``2^exponent`` with a peak of 1 in each row or column, and what the columns lost."""
        logits = exponent.rows()
        if exponent.dense is not None:
            logits.nan_to_num_()  # a forbidden pair's vast cost can overflow
        peak = logits.amax(2 if by_rows else 1, keepdim=True)
        return Dense(clamped_exp2_(logits.sub_(peak))), 0.0 if by_rows else peak.squeeze(1)

    def stored(self, plan: Plan) -> Plan | None:
        """Any plan in a form that can be averaged and kept, if this storage has one."""
        return Dense(plan.rows().to(self.dtype))

    def has_room(self, needed: float) -> bool:
        """Whether whole matrices of this many bytes may be formed."""
        return needed <= memory_limit(self.device)

    def streamed(self) -> "StreamedStorage":
        return StreamedStorage(self.dtype, self.device, self.batch_size)


@dataclass(frozen=True, eq=False)
class StreamedStorage(Storage):
    """Factors alone, and perhaps the entries on a sparse support."""

    support: SparseSupport | None = None

    sweeps = 2

    @property
    def resolution(self) -> float:
        return torch.finfo((self.support or self).dtype).eps

    def factored(
        self, left: Tall, right: Thin, dense: PerPair | None, weight: Tensor | None
    ) -> Factored:
        block = _BLOCK_ENTRIES.get(self.device.type, _ACCELERATOR_BLOCK_ENTRIES) // self.batch_size
        return replace(super().factored(left, right, dense, weight), block_entries=block)

    def exponential(self, exponent: Factored, by_rows: bool) -> tuple[Plan, PerTarget | float]:
        peak: PerTarget | float = 0.0
        if not by_rows:
            peak = -replace(exponent, left=-exponent.left).column_minima(exponent.left[..., 0])
            right = exponent.right.clone()
            right[:, -1] -= peak  # the last of the left factors is 1
            exponent = replace(exponent, right=right)
        plan = Exponential(exponent, from_row_peaks=by_rows)
        return plan if self.support is None else BlockSparse(plan, self.support), peak

    def stored(self, plan: Plan) -> None:
        return None

    def has_room(self, needed: float) -> bool:
        return False

    def around(
        self, plan: Plan, gradient: Moments, b: PerTarget, dtype: torch.dtype, most_pairs: float
    ) -> "StreamedStorage":
        """Storing later plans on the support of this one, if that is small enough."""
        assert isinstance(plan, Exponential)
        support = SparseSupport.covering(plan, gradient, b, dtype)
        # A block is formed in float64 before it is stored.
        affordable = memory_limit(self.device) / (len(b) * (8 + dtype.itemsize))
        return replace(
            self, support=support if support.area <= min(most_pairs, affordable) else None
        )
