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
from torchwot._pairs.base import exponent_reach
from torchwot._problem import Problem, fill_padding
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget

_LOG_RATIO_LIMIT = 30.0  # a wider range moves more in one step, but reaches the exp's floor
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
        gradient = torch.addcmul(self.gradient, step.to(gradient.dtype).view(-1, 1, 1), gradient)
        if not reg:
            return Exponent(gradient, self.weight + step, potential)
        damping = 1 + step * reg
        return Exponent(
            gradient.div_(damping.view(-1, 1, 1)), (self.weight + step) / damping, potential
        )

    @property
    def mean_gradient(self) -> Moments:
        return self.gradient / self.weight.clamp(min=1e-30).to(self.gradient.dtype).view(-1, 1, 1)


@dataclass(frozen=True, eq=False)
class Projection:
    """The plan ``diag(1 / row_sums) gibbs diag(1 / divisor)``, which is formed only on request."""

    gibbs: Plan
    row_sums: PerSource
    columns: "Columns"
    moments: Moments

    @property
    def plan(self) -> Plan:
        return self.gibbs.scaled(self.row_sums.reciprocal(), self.columns.divisor.reciprocal())


@dataclass(frozen=True, eq=False)
class Columns:
    offset: PerTarget  # the column factor of the Gibbs matrix's exponent
    divisor: PerTarget
    supply: PerTarget  # the plan's column sums over b, before that division

    @property
    def factor(self) -> PerTarget:
        """The column factor of the plan's exponent."""
        return self.offset - self.divisor.log()

    @property
    def ratio(self) -> PerTarget:
        """The column sums over b; 1 once the projection is exact."""
        return self.supply / self.divisor

    def potential(self, weight: PerProblem) -> PerTarget:
        """The exponent's potential after one more column update, which costs no pass."""
        return (self.offset - self.supply.log()).div_(weight.unsqueeze(1))


def gibbs_plan(problem: Problem, exponent: Exponent) -> tuple[Plan, PerTarget]:
    """The plan with a largest entry of 1 in each row (WOT) or column, and its column factor."""
    column = exponent.column
    logits = problem.reduced_costs(exponent.gradient, None, column, exponent.weight, -LOG2_E)
    plan, peak = problem.storage.exponential(logits, by_rows=not problem.unnormalized)
    return plan, column if peak is None else column.sub(peak, alpha=1 / LOG2_E)


def project(problem: Problem, exponent: Exponent, sweeps: int | None) -> Projection:
    """Project in closed form (WOTUK), or by Sinkhorn sweeps that end on the rows (WOT).

    With ``sweeps=None`` they go on until the columns fit.
    """
    gibbs, offset = gibbs_plan(problem, exponent)
    a, b, lifted = problem.working.a, problem.working.b, problem.working.lifted
    if problem.unnormalized:
        supply = gibbs.column_sums(a)
        return _unswept(problem, gibbs, Columns(offset, supply, supply))
    divisor = _column_divisor(problem, gibbs, sweeps)
    mass = b / divisor
    # Reaching an entry costs more than using it, so the moments come with the last sweep.
    sums, supply = gibbs.sweep(a, mass.unsqueeze(2) * lifted)
    z = problem.features.moments(gibbs, mass, sums[..., 1:]) / sums[..., :1]
    columns = Columns(offset, divisor, supply)
    return Projection(gibbs, sums[..., 0], columns, z.to(problem.working.convex.dtype))


def _column_divisor(problem: Problem, gibbs: Plan, sweeps: int | None) -> PerTarget:
    a, b = problem.working.a, problem.working.b
    if sweeps == 1:
        return torch.ones_like(b)
    divisor = gibbs.sweep(a, b.unsqueeze(2))[1]
    for sweep in range(2, sweeps or _MOST_CHECKS * _SWEEPS_BETWEEN_CHECKS):
        if sweeps is None or b.shape[1] <= NEWTON_UP_TO:
            divisor.clamp_(min=least_supply(b.dtype))
        sums, supply = gibbs.sweep(a, (b / divisor).unsqueeze(2))
        if sweeps is None and sweep % _SWEEPS_BETWEEN_CHECKS == 0 and _fits(b, supply / divisor):
            break
        if sweeps is not None and sweep > 2 and b.shape[1] <= NEWTON_UP_TO:
            supply = divisor / _newton_factor(problem, gibbs, 1 / sums[..., 0], 1 / divisor, supply)
        divisor = supply
    return divisor.clamp_(min=least_supply(b.dtype))


def least_supply(dtype: torch.dtype) -> float:
    """A column that no row reaches must not be scaled until the exponential's floor shows."""
    return 2.0 ** -(exponent_reach(dtype) // 2)


def respond(problem: Problem, exponent: Exponent) -> Projection:
    """The plan that firms choose at the given wages: only its rows are fitted, and only in WOT."""
    if not problem.unnormalized:
        return project(problem, exponent, sweeps=1)
    gibbs, offset = gibbs_plan(problem, exponent)
    divisor = (offset - exponent.column).clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT).exp()
    return _unswept(problem, gibbs, Columns(offset, divisor, gibbs.column_sums(problem.a)))


def _unswept(problem: Problem, gibbs: Plan, columns: Columns) -> Projection:
    z = problem.features.moments(gibbs, problem.b / columns.divisor)
    return Projection(
        gibbs, torch.ones_like(problem.a), columns, z.to(problem.working.convex.dtype)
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
