"""``normalize=False``: a problem in masses, posed in shares and scaled back.

Let the masses sum to A and B, so that the mean size of a source is ``s = B / A``. A plan in masses
is B times one in shares, and its kernel is s times that one's. With ``KL(P | a ⊗ b / A)`` as the
entropic term, the objective is A times that of the shares, with the cost ``c(x, s K)`` and s · reg.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._api.mean_size import (
    PerItem,
    at_mean_size,
    barycenters_at_mean_size,
    for_a_source,
    times,
)
from torchwot._api.options import Options
from torchwot._api.solution import Solution
from torchwot._problem import Clouds
from torchwot._runtime.checks import Array, as_tensor

TOTALS_AGREE_WITHIN = 1e-6  # wider accepts rounder tables, and hides more wrong ones


@dataclass(frozen=True, eq=False)
class Masses:
    """Still attached to the caller's graph, which gives the gradients in the totals."""

    sources: PerItem  # A
    mean_size: PerItem | None  # None in WOT, where it is 1

    @staticmethod
    def of(a: Array | None, b: Array | None, clouds: Clouds, options: Options) -> "Masses":
        sources, targets = _total("a", a, clouds.a, clouds), _total("b", b, clouds.b, clouds)
        if options.unnormalized:
            return Masses(sources, targets / sources)
        differs = (sources - targets).abs() > TOTALS_AGREE_WITHIN * sources
        if differs.any():
            first, second = (float(total.detach()[differs][0]) for total in (sources, targets))
            raise ValueError(
                "with normalize=False in WOT every source has size 1, so the totals of a and b "
                f"must agree, got {first:.10g} and {second:.10g}; "
                "pass unnormalized=True to let the sizes adjust"
            )
        return Masses(sources, None)

    def in_shares(self, clouds: Clouds, options: Options) -> tuple[Clouds, Options]:
        if options.atol:
            options = replace(options, atol=options.atol / float(self.sources.detach().amax()))
        if self.mean_size is None:
            return clouds, options
        cost, clouds = at_mean_size(options.cost, clouds, self.mean_size)
        reg, reg_b = (for_a_source(w, self.mean_size) for w in (options.reg, options.reg_b))
        return clouds, replace(options, cost=cost, reg=reg, reg_b=reg_b)

    def total(self, value: Tensor, is_upper: bool) -> Tensor:
        """From a mean over sources. It is rounded outwards, so that a bracket still holds."""
        total = (value * self.sources).to(value.dtype)
        nearest = total.detach()
        outward = nearest.nextafter(torch.full_like(nearest, torch.inf if is_upper else -torch.inf))
        return total + (outward - nearest).where(nearest.isfinite() & (nearest != 0), 0)

    def solution(self, shares: Solution, options: Options) -> Solution:
        value = self.total(shares.value, is_upper=not options.cost.maximize)
        bound = self.total(shares.bound, is_upper=options.cost.maximize)
        size = torch.ones_like(self.sources) if self.mean_size is None else self.mean_size
        targets = self.sources * size
        log_plan = shares._log_plan
        if log_plan is not None:
            log_plan = log_plan + targets.log()[..., None, None].to(log_plan.dtype)
        return replace(
            shares,
            value=value,
            unregularized_value=self.total(shares.unregularized_value, not options.cost.maximize),
            bound=bound,
            gap=(value - bound).detach().abs().where(shares.gap.isfinite(), shares.gap),
            barycenters=barycenters_at_mean_size(options.cost, shares.barycenters, size),
            marginal_a=times(shares.marginal_a, targets),
            marginal_b=times(shares.marginal_b, targets),
            sizes=times(shares.sizes, size),
            potential_b=times(shares.potential_b, 1 / size),
            _plan=None if shares._plan is None else times(shares._plan, targets),
            _listed=None if shares._listed is None else times(shares._listed, targets),
            _log_plan=log_plan,
            _trace=replace(shares._trace, mass=targets.detach().flatten()),
        )


def _total(name: str, given: Array | None, shares: Tensor, clouds: Clouds) -> PerItem:
    """A point without a weight counts once."""
    masses = torch.ones_like(shares) if given is None else as_tensor(name, given).to(shares)
    total = masses.sum(-1).expand(clouds.batch_shape)
    return total if clouds.invalid is None else total.masked_fill(clouds.invalid, 1)
