"""Pairs drawn from a flat batch of plans, by inverting their cumulative sums."""

from typing import Annotated

import torch
from torch import Tensor

from torchwot._pairs import Plan, Sparse
from torchwot._runtime.batch import entries, take
from torchwot._runtime.shapes import PerPair, PerSource, PerTarget

_PAIRS_AT_ONCE = 2**20  # of a streamed plan; more take memory, and save few calls

Draws = Annotated[Tensor, "B count"]  # uniform numbers, or the indices that they pick


def rows_at_once(m: int) -> int:
    """Of a plan with so many columns, when it is read out in blocks."""
    return max(1, _PAIRS_AT_ONCE // m)


def from_dense(plan: PerPair, uniform: Draws) -> tuple[Draws, Draws]:
    place = _picked(plan.flatten(1), uniform)
    return place // plan.shape[2], place % plan.shape[2]


def from_sparse(density: Sparse, uniform: Draws) -> tuple[Draws, Draws]:
    masses = density.density * entries(density.a, density.row) * entries(density.b, density.column)
    place = _picked(masses, uniform)
    return density.row.gather(1, place), density.column.gather(1, place)


def from_streamed(
    density: Plan, row_sums: PerSource, b: PerTarget, for_rows: Draws, for_columns: Draws
) -> tuple[Draws, Draws]:
    """A row by its sum, and then a column from that row, which is computed only once."""
    rows = _picked(row_sums, for_rows)
    columns, height = torch.empty_like(rows), rows_at_once(b.shape[1])
    for k, drawn in enumerate(rows):
        own = take(density, torch.tensor([k], device=rows.device))
        for block in drawn.unique().split(height):
            draws = torch.isin(drawn, block).nonzero().squeeze(1)
            place = torch.searchsorted(block, drawn[draws])
            sums = (own.rows(block)[0] * b[k]).cumsum(1)
            # Row r then runs from 2r to 2r + 1, so that one search serves all.
            starts = 2 * torch.arange(len(block), device=rows.device)
            shares = (sums / sums[:, -1:]).add_(starts.unsqueeze(1)).flatten()
            points = starts[place] + for_columns[k, draws].clamp(max=1 - 1e-9)
            columns[k, draws] = torch.searchsorted(shares, points, right=True) % b.shape[1]
    return rows, columns


def _picked(masses: Tensor, uniform: Draws) -> Draws:
    """An entry of no mass is never picked."""
    sums = masses.cumsum(1, dtype=torch.float64)
    return torch.searchsorted(sums, uniform.clamp(max=1 - 1e-15) * sums[:, -1:], right=True)
