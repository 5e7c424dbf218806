"""A ``reg`` for each problem, where solvers know one number for the whole batch.

Multiplying an objective and its reg by one factor leaves the plan as it is. Each problem is
therefore magnified until its reg is the batch's largest. No factor lifts a 0, so a batch that mixes
zeros with other values is solved twice, and each problem keeps one of its two results.
The same goes for a ``reg_b`` that mixes infinity with other values.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._problem import Clouds, Terms
from torchwot._runtime.shapes import PerProblem


@dataclass(frozen=True, eq=False)
class Regularisation:
    """What one solve of the batch uses. Its tensors are flat."""

    common: float
    given: PerProblem | None = None  # magnified, and still attached to the caller's graph
    magnification: PerProblem | None = None
    is_kept: PerProblem | None = None
    reg_b: PerProblem | None = None  # like `given`, if the columns are soft

    def magnified(self, terms: Terms, clouds: Clouds) -> Terms:
        if self.magnification is None:
            return terms
        factor = self.magnification.reshape(*clouds.batch_shape, 1)
        if terms.pair_cost is not None:
            cost = terms.pair_cost
            terms = replace(terms, pair_cost=cost * factor.unsqueeze(-1).to(cost.dtype))
        if terms.norm is not None:
            assert terms.features is not None and terms.required_moments is not None
            y, x = (t * factor.unsqueeze(-1) for t in (terms.features, terms.required_moments))
            terms = replace(terms, features=y, required_moments=x)
        return replace(terms, function=terms.function and terms.function.magnified(factor))


def regularisations(reg: float | Tensor, clouds: Clouds) -> list[Regularisation]:
    """One, or two if the batch mixes zeros with other values."""
    if not isinstance(reg, Tensor):
        return [Regularisation(reg)]
    given = reg.to(clouds.a.device, torch.float64).expand(clouds.batch_shape).flatten()
    numbers = given.detach()
    least, most = torch.stack(numbers.aminmax()).tolist()
    if least == most:
        return [Regularisation(most, given)]
    is_positive = numbers > 0
    factor = (most / numbers).where(is_positive, 1.0)
    positive = Regularisation(most, given * factor, factor)
    if least > 0:
        return [positive]
    return [replace(positive, is_kept=is_positive), Regularisation(0.0, given, None, ~is_positive)]


def with_reg_b(reg: Regularisation, reg_b: float | Tensor, clouds: Clouds) -> list[Regularisation]:
    """One, or two if the batch mixes exact columns with soft ones."""
    factor = 1.0 if reg.magnification is None else reg.magnification
    if not isinstance(reg_b, Tensor):
        if reg_b == torch.inf:
            return [reg]
        return [replace(reg, reg_b=factor * clouds.a.new_full((clouds.a[..., 0].numel(),), reg_b))]
    given = reg_b.to(clouds.a.device, torch.float64).expand(clouds.batch_shape).flatten()
    is_soft = given.isfinite()
    if is_soft.all():
        return [replace(reg, reg_b=factor * given)]
    if not is_soft.any():
        return [reg]
    is_kept = True if reg.is_kept is None else reg.is_kept
    finite = given.where(is_soft, given.detach().amin())
    soft = replace(reg, reg_b=factor * finite, is_kept=is_soft & is_kept)
    return [soft, replace(reg, is_kept=~is_soft & is_kept)]
