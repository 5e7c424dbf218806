"""From a nearly optimal plan to the exact one, by Newton's method on the optimality conditions."""

from dataclasses import replace

import numpy as np
import torch

from torchwot._linalg import Step
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTSystem, factoring_dtype
from torchwot._refine import face, smooth
from torchwot._refine.point import Point, Violation
from torchwot._runtime.batch import put, take

_MOST_STEPS = 20  # each is a factorisation; more mend a worse guess, and delay giving up at a kink
_STEP_TOL = 1e-7  # of a step's linear solve; tighter refines it further, and looser adds steps
_DIVERGING = 10.0  # under reg, steps seldom return from an error that grows to this
_NEAR, _SLOW = 1e-5, 0.1  # below this error, a step that leaves such a share was solved too roughly


def finish(problem: Problem, point: Point, dtype: torch.dtype | None = None) -> Point:
    """Step each problem until its optimality conditions hold to rounding error.

    By default the steps are factored in float32 for as long as that serves.
    """
    conditions = smooth if problem.reg else face
    whole = point = conditions.guess(problem, point)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    dtype, previous = (
        dtype or factoring_dtype(problem, point.density),
        np.full(len(members), np.inf),
    )
    for taken in range(_MOST_STEPS + 1):
        point, violation = conditions.examined(problem, point)
        point = replace(point, is_found=violation.error <= violation.noise)
        whole = point if len(members) == len(whole.is_found) else put(whole, members, point)
        error, noise = np.array(torch.stack([violation.error, violation.noise]).tolist())
        is_lost = bool(problem.reg) & (error > np.maximum(previous, _DIVERGING))
        left = np.flatnonzero((error > noise) & ~is_lost)  # which leaves out a NaN
        if len(left) == 0 or taken == _MOST_STEPS:
            break
        if taken > 1 and ((_SLOW * previous < error) & (error < _NEAR))[left].any():
            dtype = torch.float64
        previous = error[left]
        if len(left) < len(members):
            index = members.new_tensor(left)
            problem, point = take(problem, index), take(point, index)
            violation, members = take(violation, index), members[index]
        step = _step(problem, point, violation, dtype)
        point = conditions.stepped(problem, point, step).with_copies(problem)
    return whole


def _step(problem: Problem, point: Point, violation: Violation, dtype: torch.dtype) -> Step:
    demand = problem.columns.demand(point.column)
    diagonal = point.diagonal(problem)
    system = KKTSystem(problem, violation.moments, point.density, diagonal, demand, dtype)
    if dtype == torch.float32:  # the next step refines this one
        return system.rough_step(violation.residual)
    return system.solve(violation.residual, _STEP_TOL)[0]
