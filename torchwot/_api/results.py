"""From a solved `Problem` back to the caller's terms: signs, dtypes, shapes and gradients."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchwot._api.conventions import with_conventions
from torchwot._api.solution import Solution, Trace
from torchwot._gradients.envelope import with_envelope_gradient
from torchwot._gradients.guards import without_derivative
from torchwot._gradients.implicit import Outputs, Sensitive, with_implicit_gradient, with_variation
from torchwot._gradients.inputs import tracked_inputs
from torchwot._gradients.padding import price_padding
from torchwot._gradients.solved import STREAMED_GRADIENT, Solved
from torchwot._refine.gibbs import in_gibbs_form, with_exact_plan
from torchwot._runtime.batch import choose, dot, map_tensors, per_problem
from torchwot._runtime.status import Status


def differentiable_value(solved: Solved) -> Tensor:
    value, _ = with_envelope_gradient(solved, tracked_inputs(solved), *_bracket(solved))
    return _nan_if_invalid(solved, value).reshape(solved.clouds.batch_shape)


def statuses(solved: Solved) -> Tensor:
    status, invalid = solved.result.status, solved.clouds.invalid
    return (
        status.clone() if invalid is None else status.masked_fill(invalid.flatten(), Status.INVALID)
    )


def _nan_if_invalid(solved: Solved, tensor: Tensor) -> Tensor:
    """By a product, so that gradients are NaN too, which is what loss scaling looks for."""
    invalid = solved.clouds.invalid
    if invalid is None:
        return tensor
    return tensor * per_problem(torch.where(invalid.flatten(), torch.nan, 1.0), tensor)


def build_solution(solved: Solved) -> Solution:
    if (inputs := tracked_inputs(solved)) is not None:
        solved = solved.finished()
        inputs = tracked_inputs(solved)
    solved, log_plan = _with_log_plan(solved)
    problem, result, clouds = solved.problem, solved.result, solved.clouds
    primal, dual = result.certificate.primal, result.certificate.dual
    with torch.no_grad():
        outputs = _outputs(solved)
    value, bound = with_envelope_gradient(solved, inputs, *_bracket(solved))
    if outputs.plan is None and not solved.is_sparse:
        outputs = Outputs(
            *(t if t is None else without_derivative(t, value, STREAMED_GRADIENT) for t in outputs)
        )
    elif inputs is not None:
        outputs = with_implicit_gradient(solved, inputs, outputs)
        if log_plan is not None:
            (log_plan,) = with_variation(solved, inputs, [log_plan], [Sensitive("log_plan")])
    listed = None
    if inputs is not None and solved.is_sparse:
        masses = primal.plan.scaled(problem.a, problem.b).stored_entries()
        (listed,) = with_variation(solved, inputs, [masses], [lambda v: v.plan], True)
    if outputs.plan is not None:
        outputs = with_conventions(solved, outputs)
    if problem.has_hard_constraints:
        infeasible = result.status == Status.INFEASIBLE
        outputs = map_tensors(
            lambda t: t.masked_fill(per_problem(infeasible, t), torch.nan), outputs
        )
    unregularized_value = value.clone()
    if problem.reg or solved.reg is not None:
        reg = problem.reg if solved.reg is None else solved.reg
        unregularized_value = value - _as_given(solved, solved.sign * reg * outputs.divergence)

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*clouds.batch_shape, *tensor.shape[1:]))

    def cast(tensor: Tensor) -> Tensor:
        return shaped(_nan_if_invalid(solved, tensor).to(clouds.dtype))

    start = primal.plan, primal.moments, problem.features.origin
    gap = (value - bound).detach().abs().nan_to_num(torch.inf, torch.inf)
    return Solution(
        value=cast(value),
        unregularized_value=cast(unregularized_value),
        bound=cast(bound),
        gap=cast(gap),
        converged=shaped(statuses(solved) == Status.CONVERGED),
        status=shaped(statuses(solved)),
        n_iter=shaped(result.n_iter.clone()),
        barycenters=cast(outputs.barycenters),
        marginal_a=cast(clouds.flatten(clouds.a) * outputs.sizes),
        marginal_b=cast(
            clouds.flatten(clouds.b) if outputs.marginal_b is None else outputs.marginal_b
        ),
        sizes=cast(outputs.sizes),
        potential_a=cast(_as_given(solved, outputs.potential_a)),
        potential_b=cast(_as_given(solved, outputs.potential_b)),
        _plan=None if outputs.plan is None else cast(outputs.plan),
        _log_plan=None if log_plan is None else cast(log_plan),
        _trace=Trace(problem.a, problem.b, *start, dual, result.warm_state, result.history),
        _setting=None,
        _listed=None if listed is None else cast(listed),
    )


def _with_log_plan(solved: Solved) -> tuple[Solved, Tensor | None]:
    """Under reg a plan's small entries mean something, so they are made right."""
    problem, result = solved.problem, solved.result
    if not (problem.reg and problem.storage.is_dense):
        return solved, None
    with torch.no_grad():
        point = solved.exact_point
        exact = point and with_exact_plan(problem, result.certificate, point)
        certificate, logs = exact or in_gibbs_form(problem, result, solved.criteria)
        logs += problem.a.log().to(logs.dtype).unsqueeze(2)
        logs += problem.b.log().to(logs.dtype).unsqueeze(1)
        logs.masked_fill_(per_problem(result.status == Status.INFEASIBLE, logs), torch.nan)
    return solved.with_certificate(certificate), logs


def merged(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    """Two values or two solutions of one batch, taken problem by problem."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return first.where(condition[(..., *(None,) * (first.ndim - condition.ndim))], second)

    if isinstance(chosen, Tensor):
        return pick(chosen, otherwise)
    if chosen._plan is None or otherwise._plan is None:
        raise ValueError(
            "these plans are too large to store, so a reg that mixes 0, or a reg_b that mixes "
            "infinity, with other values cannot share one Solution; solve them in separate calls"
        )
    traces = (replace(s._trace, warm_state=None) for s in (chosen, otherwise))
    chosen, otherwise = (replace(s, _log_plan=s.log_plan) for s in (chosen, otherwise))
    public = map_tensors(pick, replace(chosen, _trace=None), otherwise)
    return replace(public, _trace=choose(condition.flatten(), *traces))


def _as_given(solved: Solved, amount: Tensor) -> Tensor:
    """An amount of the magnified objective, in the caller's units."""
    factor = solved.magnification
    return amount if factor is None else amount / per_problem(factor, amount)


def _bracket(solved: Solved) -> tuple[Tensor, Tensor]:
    """Value and bound in the results' dtype, rounded outwards so that they still hold."""
    certificate, dtype = solved.result.certificate, solved.clouds.dtype
    both = torch.stack([certificate.primal.value, -certificate.dual.bound])
    if solved.magnification is not None:
        both = (both / solved.magnification).nextafter(torch.full_like(both, torch.inf))
    value, negated = _rounded_up(both, dtype)
    if solved.problem.has_hard_constraints:
        infeasible = solved.result.status == Status.INFEASIBLE
        value, negated = (
            value.masked_fill(infeasible, torch.inf),
            negated.masked_fill(infeasible, -torch.inf),
        )
    return solved.sign * value, -solved.sign * negated


def _rounded_up(exact: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = exact.to(dtype)
    return torch.where(
        nearest < exact, nearest.nextafter(torch.full_like(nearest, torch.inf)), nearest
    )


def _outputs(solved: Solved) -> Outputs:
    problem, primal = solved.problem, solved.result.certificate.primal
    a, b, y = problem.a, problem.b, solved.clouds.flatten(solved.clouds.y)
    present = a > 0
    sizes = problem.sizes(primal.plan)
    if solved.terms.features is solved.clouds.y:
        barycenters = primal.moments + problem.features.origin
    else:
        centre = dot(y.mT, b.unsqueeze(1)).unsqueeze(1)
        barycenters = primal.plan.times(b.unsqueeze(2) * (y - centre)) + sizes.unsqueeze(2) * centre
    u, v = solved.result.certificate.potentials(problem)
    if solved.clouds.padded:
        u, v = price_padding(solved, u, v, tight=False)
    plan = primal.plan.scaled(a, b).rows() if problem.storage.is_dense else None
    return Outputs(
        plan=plan,
        barycenters=barycenters * present.unsqueeze(2),
        sizes=sizes * present,
        divergence=primal.divergence.clone()
        if solved.reg is None
        else problem.divergence(primal.plan),
        potential_a=solved.sign * u,
        potential_b=solved.sign * v,
        marginal_b=b * primal.plan.column_sums(a) if problem.columns.is_soft else None,
    )
