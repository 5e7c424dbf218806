"""What a cost writes down of itself, still attached to the caller's graph."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._pairs import LineDistances
from torchwot._problem.clouds import with_stand_in
from torchwot._problem.functions import ConvexFunction


@dataclass(frozen=True, eq=False)
class Terms:
    """``c(x_i, K_i) = <C_i, K_i> + h_i(K_i Φ)`` on given points, in the cost's own sign."""

    pair_cost: Annotated[Tensor, "... n m"] | None = None
    features: Annotated[Tensor, "... m d"] | None = None  # without them h takes the row itself
    function: ConvexFunction | None = None
    required_moments: Annotated[Tensor, "... n d"] | None = None  # the constraint on K Φ
    maximize: bool = False
    is_nonnegative: bool = False  # which proves an optimum of 0 at once
    norm: float | None = None  # the p of a norm that charges for missing the required moments
    invalid: Annotated[Tensor, "..."] | None = None  # problems with a stand-in for their pair cost
    line: LineDistances | None = None  # C again, if it is a distance on the line

    def without_invalid_pair_costs(self) -> "Terms":
        """With zeros for each matrix that holds a NaN, or an infinite gain."""
        if self.pair_cost is None or self.function is not None:
            return self
        cost = self.pair_cost
        best = cost.detach().amax((-2, -1)) if self.maximize else -cost.detach().amin((-2, -1))
        invalid = ~(best < torch.inf)
        stand_in = with_stand_in(cost, invalid[..., None, None], 0)
        return replace(self, pair_cost=stand_in, invalid=invalid)
