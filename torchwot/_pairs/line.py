"""The distances between points on a line, which are never stored."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchwot._pairs.base import Pairs, Plan
from torchwot._pairs.sparse import Listed, Sparse
from torchwot._runtime.batch import entries
from torchwot._runtime.shapes import Array, PerPair, PerSource, PerTarget

Points = TypeVar("Points", Tensor, Array)


@dataclass(frozen=True, eq=False)
class LineDistances(Pairs):
    """``sign |x_i − y_j|^power − row_i − column_j``, for a power of 1 or 2."""

    x: PerSource
    y: PerTarget
    power: int
    sign: int = 1
    row: PerSource | None = None
    column: PerTarget | None = None

    def between(self, x: Points, y: Points) -> Points:
        return self.sign * (abs(x - y) if self.power == 1 else (x - y) ** 2)

    def rows(self, rows: slice | Tensor = slice(None)) -> PerPair:
        row, column = self._offsets()
        distances = self.between(self.x[:, rows, None], self.y[:, None])
        return distances - row[:, rows, None] - column[:, None]

    def on_pairs(self, plan: Plan) -> Listed:
        """The distance of each pair that a sparse plan lists. It is differentiable in x and y."""
        assert isinstance(plan, Sparse)
        row, column = plan.row.clone(), plan.column.clone()  # autograd cannot save a solver's own
        return self.between(entries(self.x, row), entries(self.y, column))

    def row_minima(self, b: PerTarget, reg: float = 0.0) -> PerSource:
        from torchwot._kernels.numba.monge import least_distances  # Numba is slow to load

        assert not reg
        row, column = self._offsets()
        problems = zip(self.x.numpy(), self.y.numpy(), column.numpy(), strict=True)
        minima = (least_distances(*arrays, self.power, self.sign) for arrays in problems)
        return torch.stack([torch.from_numpy(least) for least in minima]) - row

    def column_minima(self, a: PerSource, reg: float = 0.0) -> PerTarget:
        transposed = replace(self, x=self.y, y=self.x, row=self.column, column=self.row)
        return transposed.row_minima(a, reg)

    def _offsets(self) -> tuple[PerSource, PerTarget]:
        return (
            torch.zeros_like(self.x) if self.row is None else self.row,
            torch.zeros_like(self.y) if self.column is None else self.column,
        )
