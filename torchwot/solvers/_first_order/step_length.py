"""The length of a plain mirror step: it grows while it can, and is cut when it proves unstable."""

import torch

from torchwot._problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerProblem, PerTarget

_EASY_WEIGHT = 15.0  # Sinkhorn is quick from scratch at temperatures down to scale / this
_GROWTH = 1.1  # of the length in a step; faster finds the limit sooner, and overshoots it
_EARLY_GROWTH = 4.0  # likewise, while the first guess may be far too short
_MOST_LAG = 0.05  # the cost of misplaced mass, in temperatures, above which steps stop growing
_LONGEST = 1e12  # over the scale; it only keeps the exponent finite
_DEEPEST_CUT = 0.6  # a deeper one trusts a single, noisy estimate of the curvature
_DEEPEST_CUT_ON_REJECTION = 0.1  # likewise, once a step has proved far too long


def first_with_reg(problem: Problem) -> PerProblem:
    """For a linear cost: straight to the temperature ``reg``, if that needs no annealing."""
    direct = _step_to(problem, _EASY_WEIGHT / problem.scale)
    return direct.where(problem.scale <= _EASY_WEIGHT * problem.reg, 1 / problem.scale)


def grown(
    problem: Problem,
    length: PerProblem,
    weight: PerProblem,
    column_ratio: PerTarget,
    age: PerProblem,
) -> PerProblem:
    """A longer step, unless the projections are falling behind."""
    lag = dot(problem.b, (column_ratio - 1).abs()) * problem.scale * weight
    if problem.convex.is_linear:
        # Nothing else limits a linear cost: cool at whatever rate the projections can follow.
        return (2 * _MOST_LAG / lag).clamp(max=1).square() * _step_to(problem, weight)
    longer = length * (_GROWTH + _EARLY_GROWTH / age.square())
    return torch.where(lag < _MOST_LAG, longer.minimum(_LONGEST / problem.scale), length)


def backtracked(
    taken: PerProblem, wanted: PerProblem, stable: PerProblem
) -> tuple[PerProblem, PerProblem]:
    """The next length, and whether the step just taken may stand."""
    accepted = taken <= 2 * stable
    least = taken * torch.where(accepted, _DEEPEST_CUT, _DEEPEST_CUT_ON_REJECTION)
    return wanted.minimum(stable.maximum(least)), accepted


def _step_to(problem: Problem, weight: PerProblem) -> PerProblem:
    """The step that gives the product plan this weight, or as near to it as reg allows."""
    return (weight / (1 - weight * problem.reg).clamp(min=1e-9)).minimum(_LONGEST / problem.scale)
