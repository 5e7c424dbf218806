"""The gradient of the optimal value: that of the Lagrangian, with the solution held fixed.

That gradient is a function of the solution, so its `Variation` gives the second derivatives.
"""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchwot._gradients.implicit import Rule, with_variation
from torchwot._gradients.inputs import Inputs, zero_where
from torchwot._gradients.padding import price_padding
from torchwot._gradients.solved import Solved
from torchwot._problem.marginals import relative_entropy
from torchwot._runtime.batch import dot, per_problem
from torchwot._runtime.memory import first_order_bytes, require_memory
from torchwot._runtime.modes import full_precision
from torchwot._runtime.status import Status
from torchwot._runtime.transforms import one_at_a_time

_GRAPH_OVER_SOLVE = 1.25  # in memory, as measured


def with_envelope_gradient(
    solved: Solved, inputs: Inputs | None, value: Tensor, bound: Tensor
) -> tuple[Tensor, Tensor]:
    """Attach the gradient of the optimum to the two numbers that bracket it."""
    if inputs is None:
        return value, bound
    inputs = inputs._replace(y=None)  # it enters through the other inputs
    if all(tensor is None for tensor in inputs):
        return value, bound
    return _Envelope.apply(solved, (value, bound), *inputs)


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, bracket: tuple[Tensor, Tensor], *inputs: Any) -> Any:
        ctx.solved = solved
        ctx.save_for_backward(*inputs)
        return bracket[0].clone(), bracket[1].clone()

    @staticmethod
    def backward(ctx: Any, value_gradient: Tensor, bound_gradient: Tensor) -> Any:
        solved, inputs = ctx.solved, Inputs(*ctx.saved_tensors)
        rates = _differentiable_rates(solved, inputs) if torch.is_grad_enabled() else None

        def pulled_back(upstream: Tensor) -> list[Tensor | None]:
            if solved.magnification is not None:
                upstream = upstream / solved.magnification
            if rates is None:
                found = list(_gradients(solved, inputs, upstream.unsqueeze(1)))
            else:
                found = [
                    r if r is None else r * per_problem(upstream, r).to(r.dtype) for r in rates
                ]
            if solved.problem.has_hard_constraints:
                infeasible = solved.result.status == Status.INFEASIBLE
                found = [g if g is None else zero_where(infeasible, g) for g in found]
            return [None if t is None else g for t, g in zip(inputs, found, strict=True)]

        return None, None, *one_at_a_time(pulled_back, [(value_gradient + bound_gradient).double()])


def _gradients(solved: Solved, inputs: Inputs, upstream: Tensor) -> Inputs:
    problem, certificate, sign = solved.problem, solved.result.certificate, solved.sign
    plan, weight = certificate.primal.plan, upstream * problem.a
    gradients = Inputs(convex=weight)
    with full_precision(upstream.device):
        if inputs.a is not None or inputs.b is not None:
            u, v = certificate.potentials(problem)
            if solved.clouds.padded:
                u, v = price_padding(solved, u, v, tight=inputs.a is not None)
            worth = problem.columns.dual_term(v)
            gradients = gradients._replace(a=sign * upstream * u, b=sign * upstream * worth)
        if inputs.pair_cost is not None:
            gradients = gradients._replace(
                pair_cost=plan.scaled(weight, problem.b).stored_entries()
            )
        if inputs.features is not None or inputs.required_moments is not None:
            pull = sign * weight.unsqueeze(2) * certificate.convex_gradient(problem)
            features = problem.b.unsqueeze(2) * plan.transposed_times(pull)
            gradients = gradients._replace(features=features, required_moments=-pull)
        if inputs.reg is not None:
            gradients = gradients._replace(reg=sign * upstream[:, 0] * problem.divergence(plan))
        if inputs.reg_b is not None:
            divergence = dot(problem.b, relative_entropy(plan.column_sums(problem.a)))
            gradients = gradients._replace(reg_b=sign * upstream[:, 0] * divergence)
    return gradients


def _differentiable_rates(solved: Solved, inputs: Inputs) -> Inputs:
    """The value's derivative in each input, as a function of the inputs in its turn."""
    problem = solved.problem
    if inputs.pair_cost is not None and not solved.is_sparse:  # its rate's graph is n × m too
        needed = _GRAPH_OVER_SOLVE * first_order_bytes(problem.shape, problem.storage.dtype, False)
        require_memory(needed, problem.a.device, "the graph of this gradient", "Use fewer points")
    with torch.no_grad():
        rates = _gradients(solved, inputs, torch.ones_like(problem.a[:, :1]))
        if inputs.gradient is not None:
            # The derivative of h in x is taken at moments that move, and that passes through ∇h.
            rates = rates._replace(gradient=torch.zeros_like(inputs.gradient))
    rules: dict[str, Rule] = {
        "a": lambda variation: variation.potential_a,
        "b": attrgetter("dual_term" if problem.columns.is_soft else "potential_b"),
        "pair_cost": lambda variation: variation.plan,
        "features": lambda variation: variation.pull_on_targets,
        "required_moments": lambda variation: -variation.weighted_gradient,
        "convex": lambda variation: variation.mass,
        "gradient": lambda variation: variation.weighted_moments,
        "reg": lambda variation: solved.sign * variation.divergence,
        "reg_b": lambda variation: solved.sign * variation.column_divergence,
    }
    names = [name for name in rules if getattr(inputs, name) is not None]
    values = [getattr(rates, name) for name in names]
    attached = with_variation(solved, inputs, values, [rules[name] for name in names])
    return Inputs(**dict(zip(names, attached, strict=True)))
