"""The gradient of the optimal value: that of the Lagrangian, with the solution held fixed."""

from typing import Any

import torch
from torch import Tensor

from torchwot._api.run import Run
from torchwot._gradients.guards import first_order_only
from torchwot._gradients.inputs import Inputs, needed_gradients, tracked_inputs
from torchwot._gradients.padding import price_padding
from torchwot._runtime.modes import full_precision


def with_envelope_gradient(run: Run, value: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """Attach the gradient of the optimum to the two numbers that bracket it."""
    inputs = tracked_inputs(run, with_slope=False)
    return (value, bound) if inputs is None else _Envelope.apply(run, (value, bound), *inputs)


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, bracket: tuple[Tensor, Tensor], *inputs: Any) -> Any:
        ctx.run = run
        ctx.save_for_backward(*inputs)
        return bracket[0].clone(), bracket[1].clone()

    @staticmethod
    def backward(ctx: Any, value_gradient: Tensor, bound_gradient: Tensor) -> Any:
        run, inputs = ctx.run, Inputs(*ctx.saved_tensors)
        with torch.no_grad(), full_precision(value_gradient.device):
            upstream = (value_gradient + bound_gradient).double().unsqueeze(1)
            gradients = needed_gradients(run, inputs, _gradients(run, inputs, upstream))
        return None, None, *first_order_only(gradients, (*inputs, value_gradient, bound_gradient))


def _gradients(run: Run, inputs: Inputs, upstream: Tensor) -> Inputs:
    problem, certificate = run.problem, run.outcome.certificate
    plan, weight = certificate.primal.plan, upstream * problem.a
    gradients = Inputs(outer=weight)
    if inputs.a is not None or inputs.b is not None:
        u, v = certificate.potentials(problem)
        if run.clouds.padded:
            u, v = price_padding(run, u, v, tight=inputs.a is not None)
        gradients = gradients._replace(a=run.sign * upstream * u, b=run.sign * upstream * v)
    if inputs.pair_cost is not None:
        gradients = gradients._replace(pair_cost=plan.scaled(weight, problem.b).block())
    if inputs.features is not None or inputs.target is not None:
        tangent = certificate.dual.tangent
        if problem.curve is not None:
            tangent = problem.tangent(certificate.primal.moments)
        pull = run.sign * weight.unsqueeze(2) * tangent.slope
        features = problem.b.unsqueeze(2) * plan.transposed_times(pull)
        gradients = gradients._replace(features=features, target=-pull)
    return gradients
