"""Pairs that are forbidden, or that cost far more than the rest."""

import torch

from torchwot._problem.objective import LinearTerm
from torchwot._runtime.checks import require
from torchwot._runtime.shapes import PerPair

_AVOIDED_ABOVE = 1e5  # times the typical cost; a higher limit lets one pair set the scale
_FORBIDDEN_COST = 1e30  # likewise: more than any plan would pay, and less than overflows
_SENTINEL_COST = 1e20  # a number this large stands for infinity, unless a plan must pay it


def tamed_pair_cost(cost: PerPair) -> LinearTerm:
    """Make C finite, and mark the pairs whose cost must not set the problem's scale."""
    cost = cost.clone(memory_format=torch.contiguous_format)
    row_least, column_least, most = cost.amin(2), cost.amin(1), cost.amax((1, 2))
    if not (row_least > -torch.inf).all():
        rule = "a number, or infinite to forbid a pair (inf in a cost, -inf in a production)"
        require(~cost.isnan(), "the cost of each pair", cost, "a number and not NaN")
        require(cost > -torch.inf, "the cost of each pair, as minimised,", cost, rule)

    # Every plan pays the cheapest entries of each row and column, so those are ordinary.
    unavoidable = torch.cat([row_least, column_least], 1).abs().nan_to_num(posinf=0).amax(1)
    _, n, m = cost.shape
    sample = cost[:, :: -(-n // 16), :: -(-m // 17)].flatten(1).abs()
    is_ordinary = (sample > 0) & (sample < _SENTINEL_COST)
    low_quartile = torch.where(is_ordinary, sample, torch.nan).nanquantile(
        0.25, 1, interpolation="lower"
    )
    typical = torch.fmax(unavoidable, low_quartile)
    if (most <= _AVOIDED_ABOVE * typical).all():
        return LinearTerm(cost)

    typical = torch.where(typical > 0, typical, 1.0).view(-1, 1, 1)
    forbidden = cost == torch.inf
    vast = (_FORBIDDEN_COST * typical).clamp(max=torch.finfo(cost.dtype).max / 4)
    avoided = cost > _AVOIDED_ABOVE * typical
    return LinearTerm(cost.where(~forbidden, vast), avoided, forbidden if forbidden.any() else None)
