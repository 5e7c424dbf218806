"""Numbers that summarise each solution of a batch."""

import torch
from torch import Tensor

from torchwot._api.solution import Solution

MEASURES = ("wage_mean", "wage_sd", "profit_mean", "profit_sd", "size_sd", "sorting")


def measure(y: Tensor, a: Tensor, solution: Solution) -> dict[str, Tensor]:
    """Workers count as they are employed."""
    a, b = (weights / weights.sum(-1, keepdim=True) for weights in (a, solution.marginal_b))
    values = (
        *_mean_and_sd(solution.potential_b, b),
        *_mean_and_sd(solution.potential_a, a),
        _mean_and_sd(solution.sizes, a)[1],
        _sorting(y, b, solution),
    )
    return dict(zip(MEASURES, values, strict=True))


def _mean_and_sd(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    values = torch.where(weights > 0, values, 0.0)
    mean = (weights * values).sum(-1)
    return mean, (weights * (values - mean.unsqueeze(-1)).square()).sum(-1).sqrt()


def _sorting(y: Tensor, b: Tensor, solution: Solution) -> Tensor:
    """The share of the variance of workers' skills that lies between firms."""
    mean = b.unsqueeze(1) @ y
    total = (b * (y - mean).square().sum(-1)).sum(-1)
    sizes = solution.sizes.unsqueeze(-1)
    offsets = torch.where(sizes > 0, solution.barycenters / sizes - mean, 0.0)
    employed = solution.marginal_a / solution.marginal_a.sum(-1, keepdim=True)
    between = (employed * offsets.square().sum(-1)).sum(-1)
    # If all workers are alike, both variances are rounding error.
    varies = total > 1e-24 * mean.square().sum((1, 2))
    return torch.where(varies, between / total, torch.nan)
