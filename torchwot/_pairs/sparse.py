"""A plan that is kept as a list of the pairs in use."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._pairs.base import Plan
from torchwot._runtime.batch import dot, entries, totals
from torchwot._runtime.shapes import PerPair, PerProblem, PerSource, PerTarget, Tall, Thin

Listed = Annotated[Tensor, "B k"]  # one entry for each pair of the list
_ROUNDING = 1e-13  # a marginal that is short by less than this share is not worth another pair


@dataclass(frozen=True, eq=False)
class Sparse(Plan):
    """A pair may be listed twice. The shorter lists of a batch end in entries of 0."""

    row: Listed
    column: Listed
    density: Listed
    a: PerSource
    b: PerTarget
    filled_from: int | None = None  # where the pairs that rounding added begin

    @staticmethod
    def of_masses(lists: list[tuple[Any, Any, Any]], a: PerSource, b: PerTarget) -> "Sparse":
        """From the rows, columns and masses of each problem, as arrays."""
        row, column, mass = (
            torch.nn.utils.rnn.pad_sequence([torch.from_numpy(p) for p in parts], True)
            for parts in zip(*lists, strict=True)
        )
        row, column = row.long(), column.long()
        density = mass.div_(entries(a, row)).div_(entries(b, column)).nan_to_num_(0)
        return Sparse(row, column, density, a, b)

    def aligned(self, *others: "Sparse") -> list["Sparse"]:
        """With lists of one length, so that problems can be picked from each."""
        length = max(plan.row.shape[1] for plan in (self, *others))

        def padded(plan: Sparse) -> Sparse:
            lists = plan.row, plan.column, plan.density
            row, column, density = (pad(t, (0, length - t.shape[1])) for t in lists)
            return replace(plan, row=row, column=column, density=density)

        return [padded(plan) for plan in (self, *others)]

    def rows(self, rows: slice | Tensor = slice(None)) -> PerPair:
        (size, n), m = self.a.shape, self.b.shape[1]
        chosen, repeats = torch.arange(n, device=self.a.device)[rows].unique(return_inverse=True)
        place = chosen.new_full((n,), -1).index_copy_(
            0, chosen, torch.arange(len(chosen)).to(chosen)
        )
        # No shape depends on the list, so this works under `torch.vmap`. Other rows go to the end.
        end, row = len(chosen) * m, place[self.row]
        block = self.density.new_zeros(size, end + 1)
        block.scatter_add_(1, (row * m + self.column).where(row >= 0, end), self.density)
        block = block[:, :end].view(size, len(chosen), m)
        return block if isinstance(rows, slice) else block[:, repeats]

    def stored_entries(self) -> Listed:
        return self.density

    def masses(self) -> tuple[Annotated[Tensor, "3 pairs"], Annotated[Tensor, "pairs"]]:
        """The problem, row and column of each pair in use, once and in order, and its P."""
        (size, n), m = self.a.shape, self.b.shape[1]
        mass = (self.density * entries(self.a, self.row)).mul_(entries(self.b, self.column))
        item = torch.arange(size, device=mass.device).unsqueeze(1)
        keys, place = ((item * n + self.row) * m + self.column)[mass > 0].unique(
            return_inverse=True
        )
        mass = mass.new_zeros(len(keys)).index_add_(0, place, mass[mass > 0])
        return torch.stack([keys // (n * m), keys // m % n, keys % m]), mass

    def divergence(self, a: PerSource, b: PerTarget) -> PerProblem:
        (item, row, column), mass = self.masses()
        terms = mass * (mass / a[item, row] / b[item, column]).log()
        return a.new_zeros(len(a)).index_add_(0, item, terms)

    def times(self, thin: Thin) -> Tall:
        return self._product(thin, self.column, self.row, self.a.shape[1])

    def transposed_times(self, tall: Tall) -> Thin:
        return self._product(tall, self.row, self.column, self.b.shape[1])

    def _product(self, factor: Tensor, source: Listed, destination: Listed, count: int) -> Tensor:
        # One column at a time, so that nothing is longer than the list.
        terms = (entries(part, source).mul_(self.density) for part in factor.double().unbind(2))
        return torch.stack([totals(term, destination, count) for term in terms], 2)

    def scaled(self, row: PerSource, column: PerTarget) -> "Sparse":
        density = (self.density * entries(row, self.row)).mul_(entries(column, self.column))
        return replace(self, density=density)

    def filled_(self, row: PerSource, column: PerTarget) -> "Sparse":
        """In place of the product, a short list with the same marginals."""
        from torchwot._kernels.numba.north_west import north_west  # Numba is slow to load

        shares = row * dot(self.b, column).unsqueeze(1), column * dot(self.a, row).unsqueeze(1)
        supply, demand = (
            (weights * share * (share > _ROUNDING)).numpy()
            for weights, share in zip((self.a, self.b), shares, strict=True)
        )
        fill = Sparse.of_masses(list(map(north_west, supply, demand)), self.a, self.b)
        lists = ((p.row, p.column, p.density) for p in (self, fill))
        rows, columns, density = (torch.cat(pair, 1) for pair in zip(*lists, strict=True))
        return Sparse(rows, columns, density, self.a, self.b, self.row.shape[1])
