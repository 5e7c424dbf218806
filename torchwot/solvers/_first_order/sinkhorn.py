"""Plans of Gibbs form, and their projection onto the marginals in the KL divergence.

Every iterate of mirror ascent from ``a ⊗ b`` has the form

    log π_ij = row_i + column_j − weight · C_ij − gradient_i·Φ_j,

so the solvers carry these factors, in the log domain, and no matrix. A projection exponentiates
once, and then alternates ``r ← 1 / π(b c)`` and ``c ← 1 / πᵀ(a r)``. This is Sinkhorn's algorithm
with the absorption of Schmitzer (2019), section 3.1.
"""

from dataclasses import dataclass

import torch

from torchwot._pairs import LOG2_E, Plan
from torchwot._problem import Problem, fill_padding
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall

_SCALING_LIMIT = 2.0**30  # a wider range moves more in one projection, but reaches the exp's floor
_LOG_RATIO_LIMIT = 30.0  # likewise, for a plan whose columns are left free
NEWTON_UP_TO = 32  # columns; for so few, a Newton step costs about as much as a sweep
_SWEEPS_BETWEEN_CHECKS = 10  # more read the device less often, and overshoot further
_MOST_CHECKS = 200  # more make a cold printed step exact, at great length


@dataclass(frozen=True, eq=False)
class Exponent:
    """The factors above, without the rows' own, which a projection sets."""

    gradient: Moments
    weight: PerProblem  # the sum of the steps so far, an inverse temperature
    potential: PerTarget

    @property
    def column(self) -> PerTarget:
        return self.weight.unsqueeze(1) * self.potential

    def tilted(
        self, step: PerProblem, gradient: Moments, potential: PerTarget, reg: float
    ) -> "Exponent":
        """Multiply the plan by ``exp(−step G)``, and give it a new potential.

        The KL term is taken implicitly, so it puts no limit on the step.
        """
        gradient = torch.addcmul(self.gradient, step.view(-1, 1, 1), gradient)
        if not reg:
            return Exponent(gradient, self.weight + step, potential)
        damping = 1 + step * reg
        return Exponent(
            gradient / damping.view(-1, 1, 1), (self.weight + step) / damping, potential
        )

    def with_column(self, column: PerTarget) -> "Exponent":
        """With this column factor, which at a weight of 0 says nothing of the potential."""
        weight = self.weight.unsqueeze(1)
        return Exponent(self.gradient, self.weight, (column / weight).where(weight > 0, 0.0))

    @property
    def mean_gradient(self) -> Moments:
        return self.gradient / self.weight.clamp(min=1e-100).view(-1, 1, 1)


@dataclass(frozen=True, eq=False)
class Projection:
    plan: Plan
    column: PerTarget  # the column factor of the plan's exponent
    column_ratio: PerTarget  # the column sums over b; 1 once the projection is exact
    moments: Moments

    def potential(self, weight: PerProblem) -> PerTarget:
        """The exponent's potential after one more column update, which costs no pass."""
        return (self.column - self.column_ratio.log()) / weight.unsqueeze(1)


def gibbs_plan(problem: Problem, exponent: Exponent) -> tuple[Plan, PerTarget]:
    """The plan with a largest entry of 1 in each row (WOT) or column, and its column factor."""
    column = exponent.column * -LOG2_E
    logits = problem.reduced_costs(
        exponent.gradient * -LOG2_E, None, column, exponent.weight * -LOG2_E
    )
    plan, peak = problem.storage.exponential(logits, by_rows=not problem.unnormalized)
    return plan, (column + peak) / -LOG2_E


def project(problem: Problem, exponent: Exponent, sweeps: int | None) -> Projection:
    """Project in closed form (WOTUK), or by Sinkhorn sweeps that end on the rows (WOT).

    With ``sweeps=None`` they go on until the columns fit.
    """
    gibbs, log_column = gibbs_plan(problem, exponent)
    b, thin = problem.b, problem.features.thin
    if problem.unnormalized:
        row, column = torch.ones_like(problem.a), gibbs.column_sums(problem.a).reciprocal()
        ratio, product = torch.ones_like(column), gibbs.times((b * column).unsqueeze(2) * thin)
    else:
        row, column, ratio, product = _sinkhorn(problem, gibbs, sweeps)
    plan = gibbs.scaled_(row, column)
    moments = problem.features.moments(plan, b, product)
    return Projection(plan, log_column + column.double().log(), ratio, moments)


def _sinkhorn(
    problem: Problem, gibbs: Plan, sweeps: int | None
) -> tuple[PerSource, PerTarget, PerTarget, Tall]:
    """The row and column scalings, the column ratios, and the scaled plan's thin product."""
    a, b = problem.a.to(problem.storage.dtype), problem.b.to(problem.storage.dtype)
    column = torch.ones_like(b)
    for sweep in range(1, sweeps or _MOST_CHECKS * _SWEEPS_BETWEEN_CHECKS):
        sums, supply = gibbs.sweep(a, (b * column).unsqueeze(2))
        if sweeps is None and sweep % _SWEEPS_BETWEEN_CHECKS == 0 and _fits(b, supply * column):
            break
        if sweeps is not None and sweep > 2 and b.shape[1] <= NEWTON_UP_TO:
            column = column * _newton_factor(problem, gibbs, 1 / sums[..., 0], column, supply)
        else:
            column = supply.reciprocal_().clamp_(1 / _SCALING_LIMIT, _SCALING_LIMIT)
    # Reaching an entry costs more than using it, so the moments come with the last sweep.
    mass = (b * column).unsqueeze(2)
    sums, supply = gibbs.sweep(a, torch.cat([mass, mass * problem.features.thin.to(a.dtype)], 2))
    product = (sums[..., 1:] / sums[..., :1]).double().contiguous()
    return sums[..., 0].reciprocal(), column, (supply * column).double(), product


def respond(problem: Problem, exponent: Exponent) -> Projection:
    """The plan that firms choose at the given wages: only its rows are fitted, and only in WOT."""
    if not problem.unnormalized:
        return project(problem, exponent, sweeps=1)
    gibbs, log_column = gibbs_plan(problem, exponent)
    log_scaling = (exponent.column - log_column).clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT)
    plan = gibbs.scaled_(torch.ones_like(problem.a), log_scaling.exp())
    return Projection(
        plan, log_column + log_scaling, plan.column_sums(problem.a), problem.moments(plan)
    )


def _newton_factor(
    problem: Problem, gibbs: Plan, row: PerSource, column: PerTarget, supply: PerTarget
) -> PerTarget:
    """A damped Newton step on the column scalings, which reaches what sweeps barely move."""
    a, b = problem.a.to(row.dtype), problem.b.to(row.dtype)
    ratio, root_b = supply * column, b.sqrt()
    balanced = gibbs.scaled(row * a.sqrt(), column * root_b).rows()
    damping = dot(b, (ratio - 1).abs()).unsqueeze(1) + 100 * torch.finfo(b.dtype).eps
    jacobian = torch.diag_embed(ratio + damping) - balanced.mT @ balanced
    step = torch.linalg.solve_ex(jacobian, root_b * (1 - ratio)).result / root_b
    return fill_padding(step, problem.column_padding).nan_to_num().clamp(-1, 1).exp()


def _fits(b: PerTarget, column_ratio: PerTarget) -> bool:
    tolerance = max(1e-9, 20 * torch.finfo(b.dtype).eps)
    return bool((dot(b, (column_ratio - 1).abs()) <= tolerance).all())
