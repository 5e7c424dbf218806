"""Differentiable products with a matrix over pairs, however its entries are laid out."""

from typing import Annotated

from torch import Tensor

from torchwot._kernels.products import thin_product, transposed_product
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
