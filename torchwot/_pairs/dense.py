"""A matrix that is stored whole."""

from dataclasses import dataclass

from torch import Tensor

from torchwot._kernels.products import left_product, right_product
from torchwot._pairs.base import Plan
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget


@dataclass(frozen=True, eq=False)
class Dense(Plan):
    density: PerPair

    def rows(self, rows: slice | Tensor = slice(None)) -> PerPair:
        return self.density[:, rows]

    def row_sums(self, b: PerTarget) -> PerSource:
        return right_product(self.density, b.to(self.density.dtype)).double()

    def column_sums(self, a: PerSource) -> PerTarget:
        return left_product(a.to(self.density.dtype), self.density).double()

    def scaled(self, row: PerSource, column: PerTarget) -> "Dense":
        row, column = self._broadcast(row, column)
        return Dense((self.density * row).mul_(column))

    def scaled_(self, row: PerSource, column: PerTarget) -> "Dense":
        row, column = self._broadcast(row, column)
        return Dense(self.density.mul_(row).mul_(column))

    def filled_(self, row: PerSource, column: PerTarget) -> "Dense":
        return Dense(self.density.addcmul_(*self._broadcast(row, column)))

    def _broadcast(self, row: PerSource, column: PerTarget) -> tuple[Tensor, Tensor]:
        return row.to(self.density.dtype).unsqueeze(2), column.to(self.density.dtype).unsqueeze(1)
