"""Plans of Gibbs form, and their projection onto the marginals in the KL divergence.

Every iterate of mirror ascent from ``a ⊗ b`` has the form

    log π_ij = row_i + column_j − weight · C_ij − slope_i·Φ_j,

so the solvers carry these factors, in the log domain, and no matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._pairs.low_rank import LOG2_E, clamped_exp2_
from torchwot._pairs.plans import DensePlan, Operator, Plan, StreamedPlan
from torchwot._pairs.products import left_product, right_product
from torchwot._pairs.tiles import TiledKernel
from torchwot._problem.clouds import with_twins
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot

_SCALING_LIMIT = 2.0**30
_LOG_DEMAND_LIMIT = 30.0
NEWTON_UP_TO = 32  # columns; for so few, a Newton step costs about as much as a sweep
_SWEEPS_BETWEEN_CHECKS = 10
_MOST_CHECKS = 200


@dataclass(frozen=True, eq=False)
class Exponent:
    """The factors above, without the rows' own, which a projection sets."""

    slope: Tensor  # (B, n, d)
    weight: Tensor  # (B,): the sum of the steps so far, an inverse temperature
    potential: Tensor  # (B, m)

    @property
    def column(self) -> Tensor:
        return self.weight.unsqueeze(1) * self.potential

    def tilted(self, step: Tensor, slope: Tensor, potential: Tensor, reg: float) -> "Exponent":
        """Multiply the plan by ``exp(−step G)``, and give it a new potential.

        The KL term is taken implicitly, so it puts no limit on the step.
        """
        slope, weight = torch.addcmul(self.slope, step.view(-1, 1, 1), slope), self.weight + step
        if reg:
            damping = 1 + step * reg
            slope, weight = slope / damping.view(-1, 1, 1), weight / damping
        return Exponent(slope, weight, potential)

    def with_column(self, column: Tensor) -> "Exponent":
        """With this column factor, which at a weight of 0 says nothing of the potential."""
        weight = self.weight.unsqueeze(1)
        return Exponent(self.slope, self.weight, (column / weight).where(weight > 0, 0.0))

    @property
    def mean_slope(self) -> Tensor:
        return self.slope / self.weight.clamp(min=1e-100).view(-1, 1, 1)

    @staticmethod
    def of_product_plan(problem: Problem) -> "Exponent":
        slope = problem.a.new_zeros(*problem.a.shape, problem.moment_count)
        return Exponent(slope, torch.zeros_like(problem.scale), problem.opening_potential)


@dataclass(frozen=True, eq=False)
class Projection:
    plan: Plan
    column: Tensor  # the column factor of the plan's exponent
    demand: Tensor  # (B, m): the column sums over b; 1 once the projection is exact
    moments: Tensor

    def potential(self, weight: Tensor) -> Tensor:
        """The exponent's potential after one more column update, which costs no pass."""
        return (self.column - self.demand.log()) / weight.unsqueeze(1)


def gibbs_kernel(problem: Problem, exponent: Exponent) -> tuple[Plan, Tensor]:
    """The plan with a largest entry of 1 in each row (WOT) or column, and its column factor."""
    slope, weight = exponent.slope * -LOG2_E, exponent.weight * -LOG2_E
    column = exponent.column * -LOG2_E
    if not problem.streaming:
        logits = problem.reduced_costs(slope, None, column, weight).block()
        if problem.forbidden is not None:
            logits = logits.nan_to_num()
        peak = logits.amax(1 if problem.unnormalized else 2, keepdim=True)
        kernel = clamped_exp2_(logits.sub_(peak))
        if problem.unnormalized:
            column = column + peak.squeeze(1)
        return DensePlan(kernel), column / -LOG2_E

    if problem.unnormalized:
        column = column - problem.reduced_costs(-slope, None, -column).column_minima(problem.a)
    factors = problem.reduced_costs(slope, None, column)
    return StreamedPlan(factors, from_row_peaks=not problem.unnormalized), column / -LOG2_E


def project(problem: Problem, exponent: Exponent, sweeps: int | None) -> Projection:
    """Project in closed form (WOTUK), or by Sinkhorn sweeps that end on the rows (WOT).

    Between absorptions into the exponent, a sweep is two products with the stabilised kernel.
    With ``sweeps=None`` they go on until the columns fit.
    """
    kernel, log_column = gibbs_kernel(problem, exponent)
    operator: Operator = kernel
    if problem.tiles is not None and isinstance(kernel, StreamedPlan):
        operator = TiledKernel(kernel, problem.tiles)
    moments = None
    if problem.unnormalized:
        row, column = torch.ones_like(problem.a), operator.column_sums(problem.a).reciprocal()
        demand = torch.ones_like(column)
    else:
        column, (row, supply, moments) = _sinkhorn(problem, operator, sweeps)
        demand = (supply * column).double()
    plan = kernel.scaled_(row, column)
    if moments is None and operator is not kernel:
        moments = operator.times((problem.b * column).unsqueeze(2) * problem.feature_matrix())
    elif moments is None:
        moments = problem.moments(plan)
    return Projection(plan, log_column + column.double().log(), demand, moments)


class _Sweep(NamedTuple):
    row: Tensor  # the scalings that fit the rows
    supply: Tensor  # the column sums that they give, before the columns' own scaling
    moments: Tensor | None = None  # if they came with the same pass


def _sinkhorn(problem: Problem, kernel: Operator, sweeps: int | None) -> tuple[Tensor, _Sweep]:
    """The column scalings, and the last sweep."""
    a, b = problem.a.to(problem.work_dtype), problem.b.to(problem.work_dtype)
    takes_newton_steps = sweeps is not None and b.shape[1] <= NEWTON_UP_TO
    column, last = torch.ones_like(b), _fit_rows(problem, kernel, a, b)
    for _ in range(_MOST_CHECKS if sweeps is None else 1):
        for sweep in range(_SWEEPS_BETWEEN_CHECKS if sweeps is None else sweeps - 1):
            if takes_newton_steps and sweep >= 2 and isinstance(kernel, DensePlan):
                column = column * _newton_factor(problem, kernel.density, column, last)
            else:
                column = last.supply.reciprocal_().clamp_(1 / _SCALING_LIMIT, _SCALING_LIMIT)
            last = _fit_rows(problem, kernel, a, b * column)
        if sweeps is None and _columns_fit(b, last.supply * column):
            break
    return column, last


def respond(problem: Problem, exponent: Exponent) -> Projection:
    """The plan that firms choose at the given wages: only its rows are fitted, and only in WOT."""
    if not problem.unnormalized:
        return project(problem, exponent, sweeps=1)
    kernel, log_column = gibbs_kernel(problem, exponent)
    log_scaling = (exponent.column - log_column).clamp(-_LOG_DEMAND_LIMIT, _LOG_DEMAND_LIMIT)
    plan = kernel.scaled_(torch.ones_like(problem.a), log_scaling.exp())
    return Projection(
        plan, log_column + log_scaling, plan.column_sums(problem.a), problem.moments(plan)
    )


def _fit_rows(problem: Problem, kernel: Operator, a: Tensor, scaled_b: Tensor) -> _Sweep:
    if isinstance(kernel, DensePlan):
        row = right_product(kernel.density, scaled_b).reciprocal_()
        return _Sweep(row, left_product(a * row, kernel.density))
    # Reaching an entry costs more than using it, so the moments come with the same pass.
    mass = scaled_b.unsqueeze(2)
    sums, supply = kernel.sweep(a, torch.cat([mass, mass * problem.feature_matrix()], 2))
    row = sums[..., 0].reciprocal().to(a.dtype)
    return _Sweep(row, supply.to(a.dtype), sums[..., 1:] / sums[..., :1])


def _newton_factor(problem: Problem, kernel: Tensor, column: Tensor, last: _Sweep) -> Tensor:
    """A damped Newton step on the column scalings, which reaches what sweeps barely move."""
    a, b = problem.a.to(kernel.dtype), problem.b.to(kernel.dtype)
    demand, root_b = last.supply * column, b.sqrt()
    balanced = kernel * (last.row * a.sqrt()).unsqueeze(2) * (column * root_b).unsqueeze(1)
    damping = dot(b, (demand - 1).abs()).unsqueeze(1) + 100 * torch.finfo(b.dtype).eps
    jacobian = torch.diag_embed(demand + damping) - balanced.mT @ balanced
    step = torch.linalg.solve_ex(jacobian, root_b * (1 - demand)).result / root_b
    return with_twins(step, problem.column_twin).nan_to_num().clamp(-1, 1).exp()


def _columns_fit(b: Tensor, demand: Tensor) -> bool:
    tolerance = max(1e-9, 20 * torch.finfo(demand.dtype).eps)
    return bool((dot(b, (demand - 1).abs()) <= tolerance).all())
