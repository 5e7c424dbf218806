"""The part of a streamed plan that is not negligible, which is often small enough to store.

Sources with similar slopes meet the same few targets. A *tile* is a set of such sources, with
every target that one of them meets.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._pairs.low_rank import exponent_reach
from torchwot._pairs.plans import Operator, StreamedPlan
from torchwot._pairs.products import left_product, thin_product, transposed_product, whole_bands
from torchwot._runtime.batch import entries, totals

_NEGLIGIBLE_DENSITY = 2.0**-40  # low enough to stay negligible until the tiles are drawn again
_TILE_ROWS = 2048
_MOST_TILES = 128


@dataclass(frozen=True, eq=False)
class Tiles:
    rows: Tensor  # (B, n): the sources, tile after tile
    columns: Tensor  # likewise; a target is in many tiles
    heights: tuple[int, ...]
    widths: tuple[int, ...]
    dtype: torch.dtype  # in which they are stored

    @staticmethod
    def covering(plan: StreamedPlan, slope: Tensor, b: Tensor, dtype: torch.dtype) -> "Tiles":
        """This reads from the device."""
        size, n, _ = slope.shape
        rows = [torch.arange(n, device=slope.device).expand(size, n)]
        while rows[0].shape[1] > _TILE_ROWS and len(rows) < _MOST_TILES:
            rows = [half for part in rows for half in _halves(part, slope)]
        shares = torch.stack([_column_shares(plan.part(rows=part), b) for part in rows])
        widths = (shares > _NEGLIGIBLE_DENSITY).sum(2).amax(1).clamp(min=1).tolist()
        columns = [share.topk(width).indices for share, width in zip(shares, widths, strict=True)]
        heights = tuple(part.shape[1] for part in rows)
        return Tiles(torch.cat(rows, 1), torch.cat(columns, 1), heights, tuple(widths), dtype)

    @property
    def area(self) -> int:
        return sum(height * width for height, width in zip(self.heights, self.widths, strict=True))


class TiledKernel(Operator):
    """An unscaled streamed plan, stored on its tiles and at the exponential's floor elsewhere."""

    def __init__(self, kernel: StreamedPlan, tiles: Tiles) -> None:
        self._tiles = tiles
        self._floor = 2.0 ** -exponent_reach(tiles.dtype)
        self._m = kernel.exponent.right.shape[2]
        places = zip(
            tiles.rows.split(tiles.heights, 1), tiles.columns.split(tiles.widths, 1), strict=True
        )
        self._blocks = [kernel.part(rows, columns).stored(tiles.dtype) for rows, columns in places]

    def times(self, thin: Tensor) -> Tensor:
        products = map(thin_product, self._blocks, self._across(thin))
        return self._row_totals(list(products)) + self._floor * thin.sum(1, True)

    def transposed_times(self, thin: Tensor) -> Tensor:
        products = map(transposed_product, self._blocks, self._down(thin))
        return self._column_totals(list(products)) + self._floor * thin.sum(1, True)

    def sweep(self, a: Tensor, thin: Tensor) -> tuple[Tensor, Tensor]:
        products, supplies = [], []
        for block, weights, part in zip(
            self._blocks, self._down(a), self._across(thin), strict=True
        ):
            products.append(thin_product(block, part))
            supplies.append(left_product(weights / products[-1][..., 0], block))
        sums = self._row_totals(products)
        return sums, self._column_totals(supplies) + self._floor * (a / sums[..., 0]).sum(1, True)

    def _down(self, values: Tensor) -> tuple[Tensor, ...]:
        """Each tile's share of one entry a row."""
        tiles = self._tiles
        return entries(values.to(tiles.dtype), tiles.rows).split(tiles.heights, 1)

    def _across(self, values: Tensor) -> tuple[Tensor, ...]:
        tiles = self._tiles
        return entries(values.to(tiles.dtype), tiles.columns).split(tiles.widths, 1)

    def _row_totals(self, parts: list[Tensor]) -> Tensor:
        return totals(torch.cat(parts, 1).double(), self._tiles.rows, sum(self._tiles.heights))

    def _column_totals(self, parts: list[Tensor]) -> Tensor:
        return totals(torch.cat(parts, 1).double(), self._tiles.columns, self._m)


def _halves(rows: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    """Split at the median of the coordinate that varies most."""
    points = entries(slope, rows)
    widest = points.var(1, keepdim=True).argmax(2, keepdim=True)
    ordered = rows.gather(1, points.take_along_dim(widest, 2).squeeze(2).argsort(1))
    return ordered.tensor_split([whole_bands(rows.shape[1] // 2)], 1)


def _column_shares(plan: StreamedPlan, b: Tensor) -> Tensor:
    """Column sums with each row scaled to a mass of 1: in WOTUK a whole row can be faint."""
    return plan.sweep(b.new_ones(len(b), plan.n), b.unsqueeze(2))[1]
