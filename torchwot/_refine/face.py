"""Newton's steps to the exact plan without ``reg``, on its optimal face.

With the slack ``S = C + ∇h·Φ − u − v``, an optimal plan has ``π >= 0``, ``S >= 0`` and ``π S = 0``.
A pair starts in use if its mass outweighs its slack. A step solves for ``S = 0`` on those pairs and
for the marginals, and stops where another mass or slack would turn negative. That pair then changes
sides. This is the parametric active-set method of Best (1996), which takes about one step for each
pair that was guessed wrong.
"""

from dataclasses import replace

import torch

from torchwot._linalg import Step
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._refine.point import Point, Violation, on_present, shares
from torchwot._runtime.batch import per_problem
from torchwot._runtime.shapes import PerPair

_SLACK_UNIT = 1e-2  # the slack, over the scale, that outweighs all of a point's mass
_TIE = 1e-9  # a mass and a slack that are both below this show a kink; higher warns further off
_AT_ONCE = 0.1  # of a step; all pairs that block so soon change sides together, and at 1 they cycle
_STEEP = 1e-2  # a slack this far below 0, over the scale, is not the error of a good guess


def guess(problem: Problem, point: Point) -> Point:
    unit = _SLACK_UNIT * problem.local_scale.view(-1, 1, 1)
    is_used = shares(problem, point.density).mul_(unit) > point.slack(problem)
    return replace(point, is_used=is_used).with_copies(problem)


def examined(problem: Problem, point: Point) -> tuple[Point, Violation]:
    """With the unused pairs emptied, and the gradient that then holds."""
    density = point.density * point.is_used
    z = problem.moments(Dense(density))
    gradient = problem.convex.tangent(z, point.gradient).gradient
    emptied = replace(point, density=density, gradient=gradient)
    shortfall = emptied.slack(problem).neg_()
    if not problem.convex.is_quadratic:
        # Where h is infinitely steep at 0, a pair is in use however little it holds.
        is_steep = ~(shortfall < per_problem(_STEEP * problem.local_scale, shortfall))
        if (is_steep := is_steep & (density < point.density)).any():
            return examined(problem, replace(point, is_used=point.is_used | is_steep))
    stationarity = shortfall.where(point.is_used, 0)
    worst = on_present(problem, stationarity.abs().maximum(shortfall)).amax((1, 2))
    return emptied, Violation.at(problem, emptied, z, stationarity, worst / problem.local_scale)


def stepped(problem: Problem, point: Point, step: Step) -> Point:
    """As far along the step as masses and slacks stay >= 0, with the pairs that block it moved."""
    slack_shift = problem.features.on_pairs(step.gradient) - step.row.unsqueeze(2)
    slack_shift -= step.column.unsqueeze(1)
    unit, noise = problem.local_scale.view(-1, 1, 1), point.noise(problem).view(-1, 1, 1)
    room = shares(problem, point.density).where(point.is_used, point.slack(problem).div_(unit))
    shift = shares(problem, step.density).where(point.is_used, slack_shift.div_(unit))
    blocks = on_present(problem, room + shift < -noise / 2)
    room = room.clamp_(min=0)
    reach = (room / shift.neg_().maximum(room).clamp_(min=1e-300)).where(blocks, torch.inf)
    length = reach.amin((1, 2), keepdim=True).clamp(max=1)
    is_used = point.is_used ^ (reach <= (length * (1 + 1e-9)).clamp(min=_AT_ONCE))
    # A pair that leaves keeps a little, in case it has to come back.
    density = point.density.addcmul(length, step.density).clamp_(min=0)
    return point.moved(step, length, density.where(is_used, 0.1 * point.density), is_used)


def ties(problem: Problem, point: Point) -> PerPair:
    """The pairs with neither mass nor slack, which may enter one way and leave the other."""
    limit = point.noise(problem).clamp(min=_TIE) * problem.local_scale
    is_tight = point.slack(problem) <= limit.view(-1, 1, 1)
    return on_present(problem, is_tight & (shares(problem, point.density) <= _TIE))
