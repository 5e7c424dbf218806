"""What is asked of a plan's sums along one side: its rows, or its columns."""

from dataclasses import dataclass
from typing import ClassVar


class Marginal:
    # Sinkhorn divides each sum by its ratio to the weight, raised to this power.
    sinkhorn_power: ClassVar[float]


@dataclass(frozen=True)
class Exact(Marginal):
    """The sums equal the weights."""

    sinkhorn_power = 1.0


@dataclass(frozen=True)
class Free(Marginal):
    """The sums may be anything, as the rows' are in WOTUK."""

    sinkhorn_power = 0.0
