"""Measures of how unequal wages are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwot._runtime.checks import Array, as_tensor, common_batch_shape, require

_SUMMING_ERROR = 1e-12  # nine shares of a tenth must reach the ninth decile


class Inequality(NamedTuple):
    """Each field has the batch shape.

    Attributes:
        mean: the mean wage.
        gini: half the mean absolute difference between two people's wages, over the mean wage.
        log_variance: the variance of log wages.
        p90_p10: the ratio of the ninth decile to the first. A decile is the least wage that at
            least that share of people do not exceed.
    """

    mean: Tensor
    gini: Tensor
    log_variance: Tensor
    p90_p10: Tensor


MEASURES = Inequality._fields[1:]


def inequality(wages: Array, weights: Array | None = None) -> Inequality:
    """The inequality of a population, with no correction for sampling. It is differentiable.

    Args:
        wages: ``(..., m)``, not negative. One of 0 makes ``log_variance`` infinite.
        weights: ``(..., m)``, head counts or shares; equal by default. A zero removes its wage.
    """
    given = as_tensor("wages", wages)
    wages, shares = _read(given, weights)
    wages, order = wages.sort(-1)
    shares = shares.gather(-1, order)
    below = shares.cumsum(-1)  # the share of people who earn no more
    mean = (shares * wages).sum(-1)
    gini = (shares * wages * (2 * below - shares - 1)).sum(-1) / mean

    logs = wages.where(wages > 0, 1.0).log()
    log_variance = (shares * (logs - (shares * logs).sum(-1, keepdim=True)).square()).sum(-1)
    log_variance = log_variance.masked_fill(((wages == 0) & (shares > 0)).any(-1), torch.inf)

    def quantile(share: float) -> Tensor:
        return wages.gather(-1, (below < share - _SUMMING_ERROR).sum(-1, keepdim=True))[..., 0]

    measures = mean, gini, log_variance, quantile(0.9) / quantile(0.1)
    dtype = given.dtype if given.is_floating_point() else torch.float64
    return Inequality(*(measure.to(dtype) for measure in measures))


def _read(wages: Tensor, weights: Array | None) -> tuple[Tensor, Tensor]:
    if wages.ndim == 0 or wages.shape[-1] == 0:
        raise ValueError(f"wages must have shape (..., m) with m > 0, got {tuple(wages.shape)}")
    wages = wages.double()
    counts = torch.ones_like(wages) if weights is None else as_tensor("weights", weights).to(wages)
    if counts.shape[-1:] != wages.shape[-1:]:
        raise ValueError(
            f"weights must have shape (..., {wages.shape[-1]}), one for each wage, "
            f"got {tuple(counts.shape)}"
        )
    common_batch_shape({"wages": wages.shape[:-1], "weights": counts.shape[:-1]})
    wages, counts = torch.broadcast_tensors(wages, counts)
    require(counts.isfinite() & (counts >= 0), "weights", counts, "finite and >= 0")
    total = counts.sum(-1, keepdim=True)
    require(total[..., 0] > 0, "the sum of the weights", total[..., 0], "positive")
    is_valid = wages.isfinite() & (wages >= 0)
    rule = "finite and >= 0 (in WOT wages have no level, so solve with unnormalized=True)"
    require(is_valid | (counts == 0), "wages", wages, rule)
    return wages.where(is_valid, 0), counts / total


def has_wage_level(settings: Mapping[str, Any]) -> bool:
    """For the settings of a command or of a sweep. In WOT, only an elastic supply gives one."""
    return settings["cost"] == "ces" and bool(settings["unnormalized"] or settings.get("reg_b"))


def measures_where_defined(wages: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """All but the mean, for a solution's wages: NaN if one of these is negative."""
    noise = 1e-9 * wages.abs().where(weights > 0, 0).amax(-1, keepdim=True)
    wages = wages.masked_fill((wages.abs() <= noise) | (weights == 0), 0)
    is_defined = (wages.isfinite() & (wages >= 0) & weights.isfinite()).all(-1)
    found = inequality(*(t.where(is_defined.unsqueeze(-1), 1) for t in (wages, weights)))
    return {name: getattr(found, name).where(is_defined, torch.nan) for name in MEASURES}
