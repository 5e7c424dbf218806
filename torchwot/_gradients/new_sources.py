"""The barycenters of best replies, with their derivative in the sources, the wages and the rest.

A reply meets the optimality conditions of a solution, less the column sums, so the same `Variation`
differentiates it.
"""

from dataclasses import replace

import torch

from torchwot._gradients.face import Point
from torchwot._gradients.implicit import linearised
from torchwot._gradients.inputs import Inputs, tracked
from torchwot._gradients.linearisation import RowLinearisation
from torchwot._gradients.optimum import Optimum
from torchwot._gradients.replies import Reply, best_reply
from torchwot._gradients.variation import Variation
from torchwot._problem import Clouds, Problem, Terms
from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import PerProblem, PerSource, PerTarget, Tall

_TOL = 1e-7  # on a reply's last step, which is far above its error; tighter meets rounding errors
_FLAT = 1e-4  # of the slope, as the scale of a flat cost; more slows far sources, less loses digits
_SAMPLED_ROWS = 16  # for that slope; more are a steadier guide, and cost a sort each
_UNSETTLED = "the best reply of a new source was not found."


def reply_barycenters(
    clouds: Clouds, terms: Terms, problem: Problem, wages: PerTarget, reg: PerProblem | None
) -> tuple[Tall, PerSource]:
    """Also whether each reply was found. The wages are in the cost's own sign."""
    sign, y = -1 if terms.maximize else 1, clouds.flatten(clouds.y.detach())
    with torch.no_grad():
        column = (sign * wages).where(problem.b > 0, 0)
        problem = _with_scale(problem, column)
        reply = best_reply(problem, column, _TOL)
        barycenters = reply.average(problem.b, y)
    inputs = tracked(clouds, terms, problem, reply.moments, reg, wages)
    if inputs is None:
        return barycenters, reply.is_settled

    def vary(delta: Inputs) -> Variation:
        with torch.no_grad():
            optimum = _as_optimum(problem, reply, column, clouds.batch_shape)
        return Variation(optimum, delta, y, sign)

    nothing = torch.zeros_like(problem.scale, dtype=torch.bool)
    (attached,) = linearised(vary, inputs, [barycenters], [lambda v: v.barycenters], nothing)
    return attached, reply.is_settled


def _with_scale(problem: Problem, column: PerTarget) -> Problem:
    """The curvature that a typical source sees over the targets, whatever outliers there are."""
    z, b, points = problem.product_moments(), problem.b, problem.features.matrix
    net = problem.reduced_costs(problem.convex.gradient(z), column=column).rows()
    net = net[:, :: -(-problem.shape[1] // _SAMPLED_ROWS)]
    scale = _FLAT * (net - net[..., :1]).abs().median(2).values.median(1).values
    if not problem.convex.is_linear:
        far = entries(points, (b * (points - z[:, :1]).square().sum(2)).argmax(1, keepdim=True))
        times = problem.convex.hessian_operator(z)
        for share, direction in ((1.0, far - z), (_FLAT, z)):
            curvature = dot(direction, times(direction)).nan_to_num(0, 0, 0)
            scale = scale.maximum(share * curvature.median(1).values)
    return replace(problem, scale=scale.where(scale > 0, problem.scale), near_zero=None)


def _as_optimum(
    problem: Problem, reply: Reply, column: PerTarget, batch_shape: tuple[int, ...]
) -> Optimum:
    density, gradient = reply.plan(problem.b).rows(), problem.convex.gradient(reply.moments)
    is_found, row = reply.is_settled.all(1), torch.zeros_like(problem.a)
    if not problem.unnormalized and not problem.reg:
        slack = problem.reduced_costs(gradient, column=column).rows()
        row = dot(density * slack, problem.b.unsqueeze(1))
    point = Point(density, density > 0, gradient, row, column, is_found)
    doubts = {_UNSETTLED: ~is_found}
    resistance = point.resistance(problem)
    return Optimum.at(problem, point, resistance, batch_shape, doubts, RowLinearisation)
