"""How a problem keeps its matrices over pairs. It makes them, so that no other code need ask."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchwot._kernels.products import whole_bands
from torchwot._pairs.base import Pairs, Plan
from torchwot._pairs.dense import Dense
from torchwot._pairs.streamed import Factored
from torchwot._runtime.memory import memory_limit
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget, Tall, Thin

# On a CPU a block and its products stay in the cache; elsewhere it must outweigh a launch.
_BLOCK_ENTRIES = {"cpu": 2**20}
_ACCELERATOR_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Storage:
    """Whole matrices."""

    dtype: torch.dtype
    device: torch.device
    batch_size: int  # as it started, so that blocks stay the same as problems leave
    reserved: float = 0.0  # bytes of the memory limit that are spoken for

    is_dense: ClassVar[bool] = True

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
    ) -> Pairs:
        """``left rightᵀ + dense − row − column``, which the caller may use up."""
        dtype = self.dtype
        offsets = [] if column is None else [column.to(dtype).unsqueeze(1)]
        offsets += [] if row is None else [row.to(dtype).unsqueeze(2)]
        offset = offsets[0] if len(offsets) == 1 else sum(offsets, right.new_zeros((), dtype=dtype))
        if dense is not None and right.shape[2] == 0:
            return Dense(dense - offset)
        matrix = torch.baddbmm(offset, left.to(dtype), right.to(dtype).mT, beta=-1)
        return Dense(matrix if dense is None else matrix.add_(dense))

    def stored(self, plan: Plan) -> Plan | None:
        """Any plan in a form that can be averaged and kept, if this storage has one."""
        return Dense(plan.rows().to(self.dtype))

    def has_room(self, needed: float) -> bool:
        """Whether whole matrices of this many bytes may be formed."""
        return needed + self.reserved <= memory_limit(self.device)

    def block_rows(self, n: int, m: int) -> int:
        """How many rows of a matrix may be formed at once."""
        return n

    def dense(self) -> "Storage":
        return Storage(self.dtype, self.device, self.batch_size)

    def streamed(self) -> "StreamedStorage":
        return StreamedStorage(self.dtype, self.device, self.batch_size)


@dataclass(frozen=True, eq=False)
class StreamedStorage(Storage):
    """Factors alone, or the list of a sparse plan."""

    is_dense = False

    def block_rows(self, n: int, m: int) -> int:
        return whole_bands(self._block_entries // m)

    @property
    def _block_entries(self) -> int:
        return _BLOCK_ENTRIES.get(self.device.type, _ACCELERATOR_BLOCK_ENTRIES) // self.batch_size

    def combined(
        self,
        left: Tall,
        right: Thin,
        dense: PerPair | None,
        row: PerSource | None,
        column: PerTarget | None,
    ) -> Factored:
        assert dense is None
        lefts, rights = [left], [right]
        if row is not None:
            lefts.append(-row.unsqueeze(2))
            rights.append(right.new_ones(*right.shape[:2], 1))
        if column is not None:
            lefts.append(left.new_ones(*left.shape[:2], 1))
            rights.append(-column.unsqueeze(2))
        right = torch.cat(rights, 2).to(self.dtype).mT
        return Factored(torch.cat(lefts, 2).to(self.dtype), right, self._block_entries)

    def stored(self, plan: Plan) -> None:
        return None

    def has_room(self, needed: float) -> bool:
        return False
