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
_NEAR_FOR_REUSE = 3e-4  # an error; factors from further off cost more rounds than new ones would
_MARGIN = 1e-3  # of the noise, which is all that a last step need leave
_DIVERGING = 10.0  # under reg, steps seldom return from an error that grows to this
_NEAR, _SLOW = 1e-5, 0.1  # below this error, a step that leaves such a share was solved too roughly


def finish(problem: Problem, point: Point, dtype: torch.dtype | None = None) -> Point:
    """Step each problem until its optimality conditions hold to rounding error.

    By default the steps are factored in float32 for as long as that serves.
    """
    conditions = smooth if problem.reg else face
    whole = point = conditions.guess(problem, point)
    members = torch.arange(problem.shape[0], device=problem.a.device)
    steps = _Steps(dtype or factoring_dtype(problem, point.density))
    previous = np.full(len(members), np.inf)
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
            steps = _Steps(torch.float64)
        previous = error[left]
        if len(left) < len(members):
            index, steps = members.new_tensor(left), _Steps(steps.dtype)
            problem, point = take(problem, index), take(point, index)
            violation, members = take(violation, index), members[index]
        step = steps.at(problem, point, violation, previous.max(), noise.min())
        point = conditions.stepped(problem, point, step).with_copies(problem)
    is_whole = len(members) == len(whole.is_found)
    return replace(whole, system=steps.near_system if is_whole else None)


class _Steps:
    """Newton's, for one batch. The last may do without a factorisation of its own."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self._error_when_factored = dtype, np.inf
        self._system: KKTSystem | None = None

    @property
    def near_system(self) -> KKTSystem | None:
        """The last one, if it was factored near enough to the solution to serve there."""
        return self._system if self._error_when_factored < _NEAR_FOR_REUSE else None

    def at(
        self, problem: Problem, point: Point, violation: Violation, error: float, noise: float
    ) -> Step:
        is_narrow, near = self.dtype == torch.float32, self._system
        if not (is_narrow and self._error_when_factored * error <= noise):
            self._error_when_factored, self._system, near = error, None, None
        place = violation.moments, point.density, point.diagonal(problem)
        demand = problem.columns.demand(point.column)
        self._system = KKTSystem(problem, *place, demand, self.dtype, near)
        if is_narrow:  # the next step refines this one
            return self._system.rough_step(violation.residual)
        return self._system.solve(violation.residual, max(_STEP_TOL, _MARGIN * noise / error))[0]
