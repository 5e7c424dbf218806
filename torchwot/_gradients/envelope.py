"""The gradient of the optimal value: that of the Lagrangian, with the solution held fixed."""

from typing import Any

import torch
from torch import Tensor

from torchwot._gradients.guards import first_order_only
from torchwot._gradients.inputs import Inputs, needed_gradients, tracked_inputs
from torchwot._gradients.padding import price_padding
from torchwot._gradients.solved import Solved
from torchwot._runtime.modes import full_precision
from torchwot._runtime.shapes import PerProblem


def with_envelope_gradient(solved: Solved, value: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """Attach the gradient of the optimum to the two numbers that bracket it."""
    inputs = tracked_inputs(solved, for_solution=False)
    return (value, bound) if inputs is None else _Envelope.apply(solved, (value, bound), *inputs)


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, bracket: tuple[Tensor, Tensor], *inputs: Any) -> Any:
        ctx.solved = solved
        ctx.save_for_backward(*inputs)
        return bracket[0].clone(), bracket[1].clone()

    @staticmethod
    def backward(ctx: Any, value_gradient: Tensor, bound_gradient: Tensor) -> Any:
        solved, inputs = ctx.solved, Inputs(*ctx.saved_tensors)
        with torch.no_grad(), full_precision(value_gradient.device):
            upstream = (value_gradient + bound_gradient).double().unsqueeze(1)
            gradients = needed_gradients(solved, inputs, _gradients(solved, inputs, upstream))
        return None, None, *first_order_only(gradients, (*inputs, value_gradient, bound_gradient))


def _gradients(solved: Solved, inputs: Inputs, upstream: PerProblem) -> Inputs:
    problem, certificate = solved.problem, solved.result.certificate
    plan, weight = certificate.primal.plan, upstream * problem.a
    gradients = Inputs(convex=weight)
    if inputs.a is not None or inputs.b is not None:
        u, v = certificate.potentials(problem)
        if solved.clouds.padded:
            u, v = price_padding(solved, u, v, tight=inputs.a is not None)
        gradients = gradients._replace(a=solved.sign * upstream * u, b=solved.sign * upstream * v)
    if inputs.pair_cost is not None:
        gradients = gradients._replace(pair_cost=plan.scaled(weight, problem.b).rows())
    if inputs.features is not None or inputs.required_moments is not None:
        pull = solved.sign * weight.unsqueeze(2) * certificate.convex_gradient(problem)
        features = problem.b.unsqueeze(2) * plan.transposed_times(pull)
        gradients = gradients._replace(features=features, required_moments=-pull)
    return gradients
