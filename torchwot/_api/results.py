"""From a solved `Problem` back to the caller's terms: signs, dtypes, shapes and gradients."""

import torch
from torch import Tensor

from torchwot._api.conventions import with_conventions
from torchwot._api.run import Run
from torchwot._api.solution import STREAMED_GRADIENT, Solution, Trace
from torchwot._gradients.envelope import with_envelope_gradient
from torchwot._gradients.guards import without_derivative
from torchwot._gradients.implicit import Outputs, with_implicit_gradient
from torchwot._gradients.padding import price_padding
from torchwot._pairs.plans import DensePlan
from torchwot._problem.setup import flatten
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.status import Status


def differentiable_value(run: Run) -> Tensor:
    value, _ = with_envelope_gradient(run, *_bracket(run))
    return value.reshape(run.clouds.batch_shape)


def build_solution(run: Run) -> Solution:
    problem, outcome, clouds = run.problem, run.outcome, run.clouds
    primal, dual = outcome.certificate.primal, outcome.certificate.dual
    with torch.no_grad():
        outputs = _outputs(run)
    value, bound = with_envelope_gradient(run, *_bracket(run))
    if problem.streaming:
        outputs = Outputs(
            *(t if t is None else without_derivative(t, value, STREAMED_GRADIENT) for t in outputs)
        )
    else:
        outputs = with_conventions(run, with_implicit_gradient(run, outputs))
    if problem.has_hard_constraints:
        infeasible = outcome.status == Status.INFEASIBLE
        outputs = Outputs(*(t.masked_fill(per_problem(infeasible, t), torch.nan) for t in outputs))
    unregularized_value = value.clone()
    if problem.reg:
        unregularized_value = value - run.sign * problem.reg * outputs.divergence

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*clouds.batch_shape, *tensor.shape[1:]))

    def result(tensor: Tensor) -> Tensor:
        return shaped(tensor.to(clouds.dtype))

    gap = (value - bound).detach().abs().nan_to_num(torch.inf, torch.inf)
    return Solution(
        value=result(value),
        unregularized_value=result(unregularized_value),
        bound=result(bound),
        gap=result(gap),
        converged=shaped(outcome.status == Status.CONVERGED),
        status=shaped(outcome.status.clone()),
        n_iter=shaped(outcome.n_iter.clone()),
        barycenters=result(outputs.barycenters),
        marginal_a=result(flatten(clouds.a, clouds) * outputs.sizes),
        sizes=result(outputs.sizes),
        potential_a=result(outputs.potential_a),
        potential_b=result(outputs.potential_b),
        _plan=None if outputs.plan is None else result(outputs.plan),
        _trace=Trace(
            problem.a,
            problem.b,
            primal.plan,
            primal.moments,
            problem.origin,
            dual,
            outcome.footing,
            outcome.history,
        ),
    )


def _bracket(run: Run) -> tuple[Tensor, Tensor]:
    """Value and bound in the results' dtype, rounded outwards so that they still hold."""
    certificate, dtype = run.outcome.certificate, run.clouds.dtype
    infeasible = run.outcome.status == Status.INFEASIBLE
    value = certificate.primal.value.masked_fill(infeasible, torch.inf)
    bound = certificate.dual.bound.masked_fill(infeasible, torch.inf)
    return run.sign * _rounded_up(value, dtype), -run.sign * _rounded_up(-bound, dtype)


def _rounded_up(exact: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = exact.to(dtype)
    return torch.where(
        nearest < exact, nearest.nextafter(torch.full_like(nearest, torch.inf)), nearest
    )


def _outputs(run: Run) -> Outputs:
    problem, primal = run.problem, run.outcome.certificate.primal
    a, b, y = problem.a, problem.b, flatten(run.clouds.y, run.clouds)
    present = a > 0
    sizes = primal.plan.row_sums(b) if problem.unnormalized else torch.ones_like(a)
    if run.terms.features is run.clouds.y:
        barycenters = primal.moments + problem.origin
    else:
        centre = dot(y.mT, b.unsqueeze(1)).unsqueeze(1)
        barycenters = primal.plan.times(b.unsqueeze(2) * (y - centre)) + sizes.unsqueeze(2) * centre
    u, v = run.outcome.certificate.potentials(problem)
    if run.clouds.padded:
        u, v = price_padding(run, u, v, tight=False)
    plan = primal.plan.scaled(a, b).block() if isinstance(primal.plan, DensePlan) else None
    return Outputs(
        plan=plan,
        barycenters=barycenters * present.unsqueeze(2),
        sizes=sizes * present,
        divergence=primal.divergence.clone(),
        potential_a=run.sign * u,
        potential_b=run.sign * v,
    )
