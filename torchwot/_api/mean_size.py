"""The cost ``c(x, s K)`` of a source whose kernel is s times larger, for ``normalize=False``."""

from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._api.closures import frozen
from torchwot._problem import Clouds, Terms
from torchwot.costs import Cost, General
from torchwot.costs._base import Request

PerItem = Annotated[Tensor, "..."]  # one number a problem, in the batch's own shape


def at_mean_size(cost: Cost, clouds: Clouds, size: PerItem) -> tuple[Cost, Clouds]:
    if not cost._needs_dense_plan:
        # It sees the kernel through K y alone, so larger targets do as well.
        return cost, replace(
            clouds, y=times(clouds.y, size), given_y=times(clouds.as_given().y, size)
        )
    if isinstance(cost, General):
        return frozen(cost, fn=lambda x, y, kernel: cost.fn(x, y, times(kernel, size))), clouds
    return _LargerPairCosts(cost, size), clouds


def barycenters_at_mean_size(cost: Cost, found: Tensor, size: PerItem) -> Tensor:
    """From those that were found on the clouds of `at_mean_size`."""
    return times(found, size) if cost._needs_dense_plan else found


def for_a_source(weight: float | Tensor, size: PerItem) -> float | Tensor:
    """The weight of a penalty that is charged for each target. 0 and infinity stay as they are."""
    if isinstance(weight, Tensor):
        return _finite_times(weight.to(size), size)
    return weight * size if 0 < weight < torch.inf else weight


def times(field: Tensor, factor: PerItem) -> Tensor:
    return field * factor[(..., *(None,) * (field.ndim - factor.ndim))].to(field.dtype)


def _finite_times(field: Tensor, factor: PerItem) -> Tensor:
    """An infinite entry would send NaN to the factor's gradient."""
    is_finite = field.isfinite()
    return times(field.where(is_finite, 0), factor).where(is_finite, field)


class _LargerPairCosts(Cost):
    _needs_dense_plan = True

    def __init__(self, linear: Cost, size: PerItem) -> None:
        super().__init__()
        self.linear, self.size, self.maximize = linear, size, linear.maximize

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        terms = self.linear._terms(clouds, request)
        assert terms.pair_cost is not None
        return replace(terms, pair_cost=_finite_times(terms.pair_cost, self.size))

    def _moment_count(self, clouds: Clouds) -> int:
        return self.linear._moment_count(clouds)

    def _check_reply(self, is_free_to_scale: bool) -> None:
        self.linear._check_reply(is_free_to_scale)
