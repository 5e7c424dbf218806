"""Differentiable products with a matrix over pairs, however its entries are laid out."""

from typing import Annotated

import torch
from torch import Tensor

from torchwot._kernels.products import thin_product, transposed_product
from torchwot._pairs.sparse import Sparse
from torchwot._runtime.batch import dot, entries, totals
from torchwot._runtime.shapes import PerSource, PerTarget, Tall, Thin

Entries = Annotated[Tensor, "B ..."]  # one number for each pair that a layout holds


class Layout:
    """Every pair, as a ``(B, n, m)`` tensor."""

    def outer(self, left: Tall, right: Thin) -> Entries:
        """``left rightᵀ``."""
        return left @ right.mT

    def down(self, row: PerSource) -> Entries:
        """Each pair's entry of ``row``, in a shape that broadcasts."""
        return row.unsqueeze(2)

    def across(self, column: PerTarget) -> Entries:
        return column.unsqueeze(1)

    def weights(self, a: PerSource, b: PerTarget) -> Entries:
        """The mass that a density of 1 puts on each entry."""
        return self.down(a) * self.across(b)

    def within_clusters(self, density: Entries, pull: Tall, points: Thin) -> PerTarget | float:
        """``(πᵀ pull)_j·points_j``, less its mean over the targets that share j's entries."""
        return 0.0

    def times(self, entries: Entries, thin: Thin) -> Tall:
        return thin_product(entries, thin)

    def transposed_times(self, entries: Entries, tall: Tall) -> Thin:
        return transposed_product(entries, tall)

    def row_sums(self, entries: Entries, b: PerTarget) -> PerSource:
        return self.times(entries, b.unsqueeze(2)).squeeze(2)

    def column_sums(self, entries: Entries, a: PerSource) -> PerTarget:
        return self.transposed_times(entries, a.unsqueeze(2)).squeeze(2)


class ClusteredLayout(Layout):
    """A list of pairs of a source and a cluster. An entry stands for all the cluster's members."""

    def __init__(self, plan: Sparse, label: PerTarget, b: PerTarget) -> None:
        """The plan's columns are the clusters, and ``label`` gives each target's."""
        self.row, self.column, self._label = (t.clone() for t in (plan.row, plan.column, label))
        self._n, self._share = plan.a.shape[1], (b / entries(plan.b, self._label)).nan_to_num(0)

    def merged(self, column: PerTarget) -> PerTarget:
        """The sums over clusters, and then zeros."""
        return totals(column, self._label, column.shape[1])

    def averages(self, column: PerTarget) -> PerTarget:
        return self.merged(self._share * column)

    def spread(self, merged: PerTarget) -> PerTarget:
        """Each target's entry of one number a cluster."""
        return entries(merged, self._label)

    def outer(self, left: Tall, right: Thin) -> Entries:
        terms = zip(left.unbind(2), right.unbind(2), strict=True)
        return sum(
            (self.down(p) * self.across(q) for p, q in terms), left.new_zeros(self.row.shape)
        )

    def down(self, row: PerSource) -> Entries:
        return entries(row, self.row)

    def across(self, column: PerTarget) -> Entries:
        return entries(self.averages(column), self.column)

    def weights(self, a: PerSource, b: PerTarget) -> Entries:
        return self.down(a) * entries(self.merged(b), self.column)

    def times(self, pairs: Entries, thin: Thin) -> Tall:
        terms = (pairs * entries(self.merged(part), self.column) for part in thin.unbind(2))
        return _stacked([totals(term, self.row, self._n) for term in terms], pairs, self._n)

    def transposed_times(self, pairs: Entries, tall: Tall) -> Thin:
        terms, m = (pairs * self.down(part) for part in tall.unbind(2)), self._label.shape[1]
        return _stacked([self.spread(totals(term, self.column, m)) for term in terms], pairs, m)

    def within_clusters(self, density: Entries, pull: Tall, points: Thin) -> PerTarget:
        means = [self.spread(self.averages(part)) for part in points.unbind(2)]
        offsets = points - _stacked(means, points, points.shape[1])
        return dot(self.transposed_times(density, pull), offsets)


def _stacked(parts: list[Tensor], like: Tensor, count: int) -> Tensor:
    """A linear cost has no moments, and so no parts."""
    return torch.stack(parts, 2) if parts else like.new_zeros(len(like), count, 0)
