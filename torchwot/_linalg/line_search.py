"""A search along a step that tries a fixed list of shares, and so reads nothing from the device."""

from collections.abc import Callable, Iterable

from torch import Tensor


def last_accepted(
    fallback: Tensor, shares: Iterable[float], accepts: Callable[[float], Tensor]
) -> Tensor:
    """For each entry, the last of the shares that it accepts, or else its fallback."""
    chosen = fallback
    for share in shares:
        chosen = chosen.masked_fill(accepts(share), share)
    return chosen
