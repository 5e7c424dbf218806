"""Newton's steps to the exact plan under ``reg``, where it has no face to find.

With the slack ``S = C + ∇h·Φ − u − v``, every pair has ``S + reg log π = 0``. Steps are in log π.
A pair that is too light to matter takes no part in them, and simply follows its slack.
"""

import math
from dataclasses import replace

import torch

from torchwot._linalg import Step
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._refine.point import LEAST_DENSITY, Point, Violation, on_present, shares
from torchwot._runtime.shapes import PerPair

_MOST_UNFORESEEN = 0.1  # share that a step may give a pair, beyond what it predicted
_LIGHT = 1e-6  # a share; a heavier pair is better known from the plan than from the potentials
_MOST_LOG = 230.0  # of a density; a product of two stays finite
_LEAST_LOG = -690.0  # below it a density is 0; an exponential that underflows is far slower


def guess(problem: Problem, point: Point) -> Point:
    """Rounding has laid a little mass on every pair, far more than most should have."""
    gibbs = _exp(point.slack(problem).div_(-problem.reg))
    density = point.density.where(shares(problem, gibbs) > _LIGHT, gibbs)
    return replace(point, density=density, is_used=density > LEAST_DENSITY)


def examined(problem: Problem, point: Point) -> tuple[Point, Violation]:
    """With the gradient of its own moments, and the light pairs as their slacks ask."""
    z = problem.moments(Dense(point.density))
    point = replace(point, gradient=problem.convex.tangent(z, point.gradient).gradient)
    log_gibbs = point.slack(problem).div_(-problem.reg).clamp_(max=_MOST_LOG)
    gibbs = _exp(log_gibbs)
    density = point.density.where(point.is_used, gibbs.clamp(max=1))
    point = replace(point, density=density, is_used=density > LEAST_DENSITY)
    log_density = density.clamp(min=LEAST_DENSITY).log_()
    stationarity = log_gibbs.sub_(log_density).mul_(problem.reg).where(point.is_used, 0)
    # A light pair's residual matters by the mass that it would move, which may be much more.
    weight = shares(problem, gibbs.clamp_(min=density)).clamp_(max=1)
    worst = on_present(problem, weight.mul_(stationarity).abs_()).amax((1, 2))
    scale = problem.local_scale.clamp(min=problem.reg)
    return point, Violation.at(problem, point, z, stationarity, worst / scale)


def stepped(problem: Problem, point: Point, step: Step) -> Point:
    """A step in log π, except that no pair far outgrows the step's own linearisation."""
    growth = on_present(problem, step.density / point.density.clamp(min=LEAST_DENSITY))
    # From a share of reg / scale on, a pair's own curvature would have held it back.
    unit = (problem.reg / problem.scale).view(-1, 1, 1)
    unforeseen = (
        (growth * unit).clamp_(0, _MOST_UNFORESEEN).div_(shares(problem, unit.new_ones(())))
    )
    most = unforeseen.add_(point.density).add_(step.density.clamp(min=0))
    density = growth.exp_().mul_(point.density).clamp_(max=most)
    return point.moved(step, torch.ones_like(unit), density, density > LEAST_DENSITY)


def _exp(logs: PerPair) -> PerPair:
    return torch.threshold_(logs.clamp(min=_LEAST_LOG - 1).exp_(), math.exp(_LEAST_LOG), 0)
