"""Gradients of the plan and the potentials, by the implicit function theorem.

The optimality conditions are symmetric, so the backward pass solves the interior-point method's
own linear system once, with the incoming gradients as its right-hand side.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwot._certify import Certificate
from torchwot._gradients.adjoint import in_float64, refined, solve_adjoint
from torchwot._gradients.guards import first_order_only
from torchwot._gradients.inputs import Inputs, needed_gradients, tracked_inputs
from torchwot._gradients.solved import Solved
from torchwot._pairs import Dense, left_product, right_product
from torchwot._runtime.batch import per_problem
from torchwot._runtime.modes import full_precision
from torchwot._runtime.status import GradientWarning, Status, warn


class Outputs(NamedTuple):
    """Flat parts of a solution. The same record holds their gradients, with None for zero."""

    plan: Any
    barycenters: Any
    sizes: Any
    divergence: Any
    potential_a: Any
    potential_b: Any


def with_implicit_gradient(solved: Solved, outputs: Outputs) -> Outputs:
    inputs = tracked_inputs(solved, for_solution=True)
    return outputs if inputs is None else Outputs(*_Implicit.apply(solved, list(outputs), *inputs))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, outputs: list[Tensor], *inputs: Any) -> Any:
        ctx.solved, ctx.certificate = solved, None
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> Any:
        solved, inputs = ctx.solved, Inputs(*ctx.saved_tensors)
        with torch.no_grad(), full_precision(solved.problem.a.device):
            ctx.solved = solved = in_float64(solved)
            ctx.certificate = ctx.certificate or refined(solved)
            incoming = _incoming(solved, inputs, Outputs(*upstream))
            found = _gradients(solved, ctx.certificate, inputs, incoming)
            gradients = needed_gradients(solved, inputs, found)
        return None, None, *first_order_only(gradients, (*inputs, *upstream))


def _incoming(solved: Solved, inputs: Inputs, upstream: Outputs) -> Outputs:
    """Float64 gradients for the minimised problem, zero for padding and infeasible problems."""
    problem = solved.problem
    a, b = problem.a, problem.b
    infeasible = solved.result.status == Status.INFEASIBLE

    def cleaned(gradient: Tensor | None, like: Tensor) -> Tensor:
        if gradient is None:
            return torch.zeros_like(like)
        return gradient.double().masked_fill(per_problem(infeasible, gradient), 0)

    u, v = cleaned(upstream.potential_a, a), cleaned(upstream.potential_b, b)
    if solved.clouds.padded:
        moves_potentials = (u * (a == 0)).any() or (v * (b == 0)).any()
        moves_a = inputs.a is not None and solved.clouds.row_padding is not None
        moves_b = inputs.b is not None and solved.clouds.column_padding is not None
        if moves_potentials or moves_a or moves_b:
            warn(
                "padded points are held fixed in this backward pass: weights of 0 get no gradient, "
                "and none flows through their potentials",
                GradientWarning,
            )
    y = solved.clouds.flatten(solved.clouds.y)
    barycenters = cleaned(upstream.barycenters, a.unsqueeze(2).expand(-1, -1, y.shape[2]))
    return Outputs(
        plan=None if upstream.plan is None else cleaned(upstream.plan, upstream.plan),
        barycenters=barycenters * (a > 0).unsqueeze(2),
        sizes=cleaned(upstream.sizes if problem.unnormalized else None, a) * (a > 0),
        divergence=None if upstream.divergence is None else cleaned(upstream.divergence, a),
        potential_a=solved.sign * u * (a > 0),
        potential_b=solved.sign * v * (b > 0),
    )


def _gradients(
    solved: Solved, certificate: Certificate, inputs: Inputs, incoming: Outputs
) -> Inputs:
    problem = solved.problem.to(torch.float64)
    a, b, y = problem.a, problem.b, solved.clouds.flatten(solved.clouds.y)
    density = certificate.primal.plan.rows().double()
    gradient = certificate.convex_gradient(problem)
    _, v = certificate.potentials(problem)

    # The outputs as explicit functions of the density and of v. A profit is its firm's optimum,
    # c(x, K) − v·K, so by the envelope theorem K does not enter.
    profit = incoming.potential_a
    hired = left_product(profit, density)
    wage = incoming.potential_b - b * hired
    grad_b = -problem.reg * hired
    if not problem.unnormalized:
        level = wage.sum(1, keepdim=True)
        wage, grad_b = wage - b * level, grad_b - v * level
    per_pair = torch.baddbmm(incoming.sizes.unsqueeze(2), incoming.barycenters, y.mT)
    rhs = per_pair / torch.where(a > 0, a, 1.0).unsqueeze(2)
    grad_a = torch.zeros_like(a)
    if incoming.plan is not None:
        rhs += incoming.plan
        grad_a += right_product(incoming.plan * density, b)
    if incoming.divergence is not None:
        weight = per_problem(incoming.divergence, density)
        entropy_rhs = weight * density.clamp(min=1e-300).log()
        rhs += entropy_rhs
        # That omits the 1 in log π + 1: it moves no mass, and only lowers the adjoint's v.
        grad_a += right_product((entropy_rhs - weight) * density, b)
    if inputs.b is not None:
        grad_b = grad_b + left_product(a, rhs * density)

    # How the density and v move with the inputs.
    adjoint = solve_adjoint(solved, certificate, rhs, -wage / torch.where(b > 0, b, 1.0))
    shift = adjoint.density
    grad_a += right_product(density, b * adjoint.column)
    grad_b = grad_b + left_product(a * adjoint.row, density)
    pull = a.unsqueeze(2) * adjoint.gradient
    grad_b = grad_b - (density * problem.features.on_pairs(pull)).sum(1)
    moment_shift, grad_features = problem.moments(Dense(shift)), None
    if inputs.features is not None:
        grad_features = b.unsqueeze(2) * (
            density.mT @ (profit.unsqueeze(2) * gradient - pull)
            - shift.mT @ (a.unsqueeze(2) * gradient)
        )
    grad_pair_cost = None
    if inputs.pair_cost is not None:
        grad_pair_cost = profit.unsqueeze(2) * density - a.unsqueeze(2) * shift
        grad_pair_cost *= solved.sign * b.unsqueeze(1)
        if problem.linear.forbidden is not None:
            grad_pair_cost.masked_fill_(problem.linear.forbidden, 0)
    return Inputs(
        a=grad_a * (a > 0),
        b=grad_b * (b > 0),
        y=b.unsqueeze(2) * (density.mT @ incoming.barycenters),
        pair_cost=grad_pair_cost,
        features=grad_features,
        required_moments=pull - profit.unsqueeze(2) * gradient,
        convex=solved.sign * profit,
        gradient=-solved.sign * a.unsqueeze(2) * moment_shift,
    )
