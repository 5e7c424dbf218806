"""The barycenters of best replies, with their derivative in the sources, v and the rest.

A reply meets the optimality conditions of a solution, less the column sums, so the same `Variation`
differentiates it.
"""

import torch

from torchwot._gradients.implicit import linearised
from torchwot._gradients.inputs import Inputs, tracked
from torchwot._gradients.optimum import Optimum
from torchwot._gradients.variation import Variation
from torchwot._problem import Clouds, Problem, Terms
from torchwot._refine.point import Point
from torchwot._refine.replies import Reply, best_reply, for_new_sources
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerProblem, PerSource, PerTarget, Tall

_TOL = 1e-7  # on a reply's last step, which is far above its error; tighter meets rounding errors
_UNSETTLED = "the best reply of a new source was not found."


def reply_barycenters(
    clouds: Clouds, terms: Terms, problem: Problem, potential: PerTarget, reg: PerProblem | None
) -> tuple[Tall, PerSource]:
    """Also whether each reply was found. The potential is in the cost's own sign."""
    sign, y = -1 if terms.maximize else 1, clouds.flatten(clouds.y.detach())
    with torch.no_grad():
        column = (sign * potential).where(problem.b > 0, 0)
        problem = for_new_sources(problem, column)
        reply = best_reply(problem, column, _TOL)
        barycenters = reply.average(problem.b, y)
    inputs = tracked(clouds, terms, problem, reply.moments, reg, potential)
    if inputs is None:
        return barycenters, reply.is_settled

    def vary(delta: Inputs, is_sensitive: bool) -> Variation:
        with torch.no_grad():
            optimum = _as_optimum(problem, reply, column, clouds.batch_shape)
        return Variation(optimum, delta, y, sign)

    nothing = torch.zeros_like(problem.scale, dtype=torch.bool)
    (attached,) = linearised(vary, inputs, [barycenters], [lambda v: v.barycenters], nothing)
    return attached, reply.is_settled


def _as_optimum(
    problem: Problem, reply: Reply, column: PerTarget, batch_shape: tuple[int, ...]
) -> Optimum:
    density, gradient = reply.plan(problem.b).rows(), problem.convex.gradient(reply.moments)

    def mean_cost() -> PerSource:
        costs = problem.reduced_costs(gradient, column=column).rows()
        return dot(density * costs, problem.b.unsqueeze(1))

    # The rows' potential serves only to find ties, and under reg there are none.
    row = (
        torch.zeros_like(problem.a) if problem.reg else problem.rows.potential(problem.a, mean_cost)
    )
    is_found = reply.is_settled.all(1)
    point = Point(density, density > 0, gradient, row, column, is_found)
    doubts = {_UNSETTLED: ~is_found}
    diagonal = point.diagonal(problem)
    return Optimum.at(problem, point, diagonal, batch_shape, doubts)
