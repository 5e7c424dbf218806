"""How a problem keeps its matrices over pairs. It makes them, so that no other code need ask."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchwot._pairs.base import Pairs, Plan, clamped_exp2_
from torchwot._pairs.dense import Dense
from torchwot._pairs.streamed import Exponential, Factored
from torchwot._runtime.memory import memory_limit
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget, Tall, Thin

# On a CPU a block and its products stay in the cache; elsewhere it must outweigh a launch.
_BLOCK_ENTRIES = {"cpu": 2**20}
_ACCELERATOR_BLOCK_ENTRIES = 2**24
_COMPILED_DEVICES = ("cpu",)


@dataclass(frozen=True, eq=False)
class Storage:
    """Whole matrices."""

    dtype: torch.dtype
    device: torch.device
    batch_size: int  # as it started, so that blocks stay the same as problems leave

    is_dense: ClassVar[bool] = True
    sweeps: ClassVar[int] = 5  # Sinkhorn sweeps that cost about as much as forming a plan

    @property
    def resolution(self) -> float:
        """The relative rounding error of a plan's sums."""
        return torch.finfo(self.dtype).eps

    def combined(
        self,
        left: Tall,
        right: Thin,
        dense: PerPair | None,
        row: PerSource | None,
        column: PerTarget | None,
        factor: float = 1.0,
    ) -> Pairs:
        """``factor · (left rightᵀ + dense − row − column)``, which the caller may use up."""
        dtype = self.dtype
        offsets = [] if column is None else [column.to(dtype).unsqueeze(1)]
        offsets += [] if row is None else [row.to(dtype).unsqueeze(2)]
        offset = offsets[0] if len(offsets) == 1 else sum(offsets, right.new_zeros((), dtype=dtype))
        if dense is not None and right.shape[2] == 0:
            return Dense(
                dense - offset if factor == 1 else (-factor * offset).add(dense, alpha=factor)
            )
        matrix = torch.baddbmm(
            offset, left.to(dtype), right.to(dtype).mT, beta=-factor, alpha=factor
        )
        return Dense(matrix if dense is None else matrix.add_(dense, alpha=factor))

    def exponential(self, exponent: Pairs, by_rows: bool) -> tuple[Plan, PerTarget | None]:
        """``2^exponent`` with a peak of 1 in each row or column, and what the columns lost."""
        logits = exponent.rows()
        peak = logits.amax(2 if by_rows else 1, keepdim=True)
        return Dense(clamped_exp2_(logits.sub_(peak))), None if by_rows else peak.squeeze(1)

    def stored(self, plan: Plan) -> Plan | None:
        """Any plan in a form that can be averaged and kept, if this storage has one."""
        return Dense(plan.rows().to(self.dtype))

    def has_room(self, needed: float) -> bool:
        """Whether whole matrices of this many bytes may be formed."""
        return needed <= memory_limit(self.device)

    @property
    def runs_compiled_loops(self) -> bool:
        """Whether the loops of `torchwot._pairs.compiled` stand in for tensor operations."""
        return self.device.type in _COMPILED_DEVICES

    def streamed(self) -> "StreamedStorage":
        return StreamedStorage(self.dtype, self.device, self.batch_size)


@dataclass(frozen=True, eq=False)
class StreamedStorage(Storage):
    """Factors alone, or the list of a sparse plan."""

    is_dense = False
    sweeps = 2
    runs_compiled_loops = False

    def combined(
        self,
        left: Tall,
        right: Thin,
        dense: PerPair | None,
        row: PerSource | None,
        column: PerTarget | None,
        factor: float = 1.0,
    ) -> Factored:
        assert dense is None
        lefts, rights = [left], [right]
        if row is not None:
            lefts.append(-row.unsqueeze(2))
            rights.append(right.new_ones(*right.shape[:2], 1))
        if column is not None:
            lefts.append(left.new_ones(*left.shape[:2], 1))
            rights.append(-column.unsqueeze(2))
        block = _BLOCK_ENTRIES.get(self.device.type, _ACCELERATOR_BLOCK_ENTRIES) // self.batch_size
        right = (factor * torch.cat(rights, 2)).to(self.dtype).mT
        return Factored(torch.cat(lefts, 2).to(self.dtype), right, block)

    def exponential(self, exponent: Pairs, by_rows: bool) -> tuple[Plan, PerTarget | None]:
        assert isinstance(exponent, Factored)
        peak = None
        if not by_rows:
            peak = -replace(exponent, left=-exponent.left).column_minima(exponent.left[..., 0])
            right = exponent.right.clone()
            right[:, -1] -= peak  # the last of the left factors is 1
            exponent = replace(exponent, right=right)
        return Exponential(exponent, from_row_peaks=by_rows), peak

    def stored(self, plan: Plan) -> None:
        return None

    def has_room(self, needed: float) -> bool:
        return False
