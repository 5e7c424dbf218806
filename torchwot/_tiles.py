"""The part of a streamed plan that is not negligible, which is often small enough to store.

Sources with similar slopes meet the same few targets. A *tile* is a set of such sources, with
every target that one of them meets.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._batch import entries, thin_product, totals
from torchwot._pairs import exponent_reach
from torchwot._plans import Operator, StreamedPlan

_NEGLIGIBLE_DENSITY = 2.0**-40  # low enough to stay negligible until the tiles are drawn again
_TILE_ROWS = 1024
_MOST_TILES = 128


@dataclass(frozen=True, eq=False)
class Tiles:
    rows: Tensor  # (B, n): the sources, tile after tile
    columns: Tensor  # likewise; a target is in many tiles
    heights: tuple[int, ...]
    widths: tuple[int, ...]
    dtype: torch.dtype  # in which they are stored

    @staticmethod
    def covering(plan: StreamedPlan, slope: Tensor, dtype: torch.dtype) -> "Tiles":
        """This reads from the device."""
        size, n, _ = slope.shape
        rows = [torch.arange(n, device=slope.device).expand(size, n)]
        while rows[0].shape[1] > _TILE_ROWS and len(rows) < _MOST_TILES:
            rows = [half for part in rows for half in _halves(part, slope)]
        peaks = torch.stack([_column_peaks(plan.part(rows=part)) for part in rows])
        widths = (peaks > _NEGLIGIBLE_DENSITY).sum(2).amax(1).clamp(min=1).tolist()
        columns = [peak.topk(width).indices for peak, width in zip(peaks, widths, strict=True)]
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
        tiles = self._tiles
        parts = entries(thin.to(tiles.dtype), tiles.columns).split(tiles.widths, 1)
        products = torch.cat(list(map(thin_product, self._blocks, parts)), 1).double()
        return totals(products, tiles.rows, sum(tiles.heights)) + self._floor * thin.sum(1, True)

    def transposed_times(self, thin: Tensor) -> Tensor:
        tiles = self._tiles
        parts = entries(thin.to(tiles.dtype), tiles.rows).mT.split(tiles.heights, 2)
        products = torch.cat(list(map(torch.bmm, parts, self._blocks)), 2).mT.double()
        return totals(products, tiles.columns, self._m) + self._floor * thin.sum(1, True)


def _halves(rows: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    """Split at the median of the coordinate that varies most."""
    points = entries(slope, rows)
    widest = points.var(1, keepdim=True).argmax(2, keepdim=True)
    return rows.gather(1, points.take_along_dim(widest, 2).squeeze(2).argsort(1)).chunk(2, 1)


def _column_peaks(plan: StreamedPlan) -> Tensor:
    peaks = torch.zeros_like(plan.exponent.right[:, 0])
    for _, block in plan.blocks():
        # In WOTUK a whole row can be faint, and its moments still steer it.
        peaks = peaks.maximum(block.div_(block.amax(2, keepdim=True).clamp(max=1)).amax(1))
    return peaks
