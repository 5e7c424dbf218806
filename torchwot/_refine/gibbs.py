"""Give a regularised plan its small entries back.

At the optimum ``log π = −S / reg``, with the slack ``S = G − u − v``. A solver's plan loses that
form where π is small: exponentials are clamped, and rounding lays a product plan over all pairs.
So those entries are taken from the potentials, and the marginals are then mended by factors, which
keep the mass on the pairs in use. The new plan is certified afresh.
"""

from dataclasses import replace

import torch

from torchwot._certify.certificate import Certificate, evaluate, rounding_allowance
from torchwot._certify.rounding import bounded_growth_, newton_growth
from torchwot._certify.stopping import SolverResult, StoppingCriteria
from torchwot._kernels.conjugate_gradients import conjugate_gradients_
from torchwot._kernels.exponential import exponent_reach
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._problem.kkt import factoring_dtype
from torchwot._refine.point import Point
from torchwot._runtime.batch import choose, dot, per_problem
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import PerPair, PerTarget
from torchwot._runtime.status import Status

# Densities below these come from the potentials, in turn. The second is for a reg so small against
# the gap that the potentials misplace the mass; a higher one mends more pairs, and fails more.
_LOG_LIMITS = torch.inf, -4.0
_MOST_ROUNDS = 4  # each costs a factorisation, and only one whose growth is cut needs another
_NARROW_ROUNDS = 2  # of those, that may factor in float32; it hardly moves weakly joined groups
_ITERATIVE_FROM_PAIRS = 2**17  # on fewer, one factorisation beats the overhead of many products
_MOST_ITERATIONS = 150  # about the cost of the factorisation that follows a failure
_MARGINAL_ROUNDINGS = 30  # the error that is left in the marginals; less takes another round


def with_exact_plan(
    problem: Problem, certificate: Certificate, point: Point
) -> tuple[Certificate, PerPair] | None:
    """`in_gibbs_form`, if the results' dtype cannot tell this point from its own rounding."""
    plan = Dense(point.density)
    if not (problem.marginal_error(plan) <= torch.finfo(problem.result_dtype).eps).all():
        return None
    logs = point.log_density(problem)
    if problem.linear.forbidden is not None:
        logs.masked_fill_(problem.linear.forbidden, -torch.inf)
    return replace(certificate, primal=replace(certificate.primal, plan=plan)), logs


def in_gibbs_form(
    problem: Problem, result: SolverResult, criteria: StoppingCriteria
) -> tuple[Certificate, PerPair]:
    """The certificate, and ``log π``. Where no new plan is as good, only the logarithm is new."""
    certificate = result.certificate
    dual, old = certificate.dual, certificate.primal.plan.rows()
    slack = problem.reduced_costs(dual.tangent.gradient, dual.row, dual.column)
    logs = gibbs = slack.rows() / -problem.reg
    if problem.linear.forbidden is not None:
        gibbs.masked_fill_(problem.linear.forbidden, -torch.inf)
    # A solver may have worked in a wider dtype than the new plan has.
    dual = replace(dual, noise=rounding_allowance(problem, dual))
    allowed = certificate.gap.maximum(criteria.threshold(problem, certificate))
    is_open = (result.status != Status.MAX_ITER) & allowed.isfinite()
    for limit in _LOG_LIMITS:
        if not is_open.any():
            break
        mixed = gibbs if limit == torch.inf else _below(limit, gibbs, old.log())
        plan, mended = _on_the_marginals(problem, mixed)
        new = replace(certificate, primal=evaluate(problem, plan, dual))
        is_good = is_open & (new.gap <= allowed) & _meets_marginals(problem, plan)
        if is_good.all():
            return new, mended
        certificate = choose(is_good, new, certificate)
        logs, is_open = mended.where(per_problem(is_good, logs), logs), is_open & ~is_good
    return certificate, logs


def _below(limit: float, gibbs: PerPair, own: PerPair) -> PerPair:
    return gibbs.where(gibbs.maximum(own) < limit, own)


def _on_the_marginals(problem: Problem, logs: PerPair) -> tuple[Dense, PerPair]:
    """By Newton steps. On a large plan the first tries to do without a factorisation."""
    plan, least = Dense(logs.exp()), 2.0 ** -exponent_reach(logs.dtype)
    is_plain = problem.is_balanced and not problem.convex.is_constraint
    for taken in range(_MOST_ROUNDS):
        density = plan.rows().clamp(min=least)  # denormals are slow
        if taken == 0 and is_plain and density.numel() >= _ITERATIVE_FROM_PAIRS:
            growth = _iterative_growth(problem, Dense(density))
        elif problem.storage.has_room(newton_bytes(problem.shape, 0)):
            dtype = factoring_dtype(problem, density) if taken < _NARROW_ROUNDS else torch.float64
            growth = newton_growth(problem, density.double(), dtype).to(logs.dtype)
        else:
            break
        plan.rows().mul_(growth)
        logs = logs + growth.log_()
        if _meets_marginals(problem, plan).all():
            break
    return plan, logs


def _iterative_growth(problem: Problem, plan: Dense) -> PerPair:
    """`newton_growth`, with du eliminated and dv found by conjugate gradients."""
    a, b = problem.a, problem.b
    rows, columns = plan.row_sums(b), plan.column_sums(a)

    def schur_times(dv: PerTarget) -> PerTarget:
        return columns * dv - plan.column_sums(a * plan.row_sums(b * dv) / rows)

    def centre_(residual: PerTarget) -> PerTarget:
        return residual.sub_(dot(b, residual).unsqueeze(1))  # a constant in dv changes nothing

    dv = conjugate_gradients_(
        torch.zeros_like(b),
        1 - plan.column_sums(a / rows),
        times=schur_times,
        precondition=centre_,
        inner=lambda first, second: dot(b, first * second),
        negligible=(_MARGINAL_ROUNDINGS / 10 * problem.storage.resolution) ** 2,
        most_steps=_MOST_ITERATIONS,
        steps_between_reads=1,  # each is two passes over a large plan
    )
    row, dtype = (1 - plan.row_sums(b * dv)) / rows, problem.storage.dtype
    return bounded_growth_(row.to(dtype).unsqueeze(2) + dv.to(dtype).unsqueeze(1))


def _meets_marginals(problem: Problem, plan: Dense) -> torch.Tensor:
    return problem.marginal_error(plan) <= _MARGINAL_ROUNDINGS * problem.storage.resolution
