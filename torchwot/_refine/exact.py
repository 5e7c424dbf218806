"""From a solver's result to the exact solution: solve on, finish on the face, and certify that."""

from dataclasses import replace

import torch

from torchwot._certify import Candidates, Certificate, DualPoint, SolverResult, StoppingCriteria
from torchwot._certify.certificate import certify
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._refine import face
from torchwot._refine.face import Point
from torchwot._runtime.batch import choose, map_tensors, put, take, widened
from torchwot._runtime.status import Status
from torchwot.solvers import SemismoothNewton
from torchwot.solvers._auto import resuming, solve_with

# Relative gaps from which the face is sought, in turn. A tighter one costs steps of a solver, and a
# looser one steps on the face.
_FIRST_GAP, _LAST_GAP = 1e-10, 1e-12
_GAP_OVER_REG = 1e-6  # likewise; with reg a digit costs a few mirror steps, and the face is plain
_MOST_SHARPENING_STEPS = 1000  # more would help only a cost with a kink, at great length


def refusal(problem: Problem) -> str | None:
    """What the problem lacks for its face to be sought."""
    return SemismoothNewton()._for(problem)._refusal(problem)


def exact_solution(problem: Problem, result: SolverResult) -> tuple[Certificate, Point]:
    """For a float64 problem. Where no point is found, the certificate is the best one known."""
    certificate = map_tensors(widened, result.certificate)
    point = face.guess(problem, certificate)
    if refusal(problem):
        return certificate, point
    state = map_tensors(widened, result.warm_state)
    first = min(max(_FIRST_GAP, _GAP_OVER_REG * problem.reg / float(problem.scale.amax())), 1e-3)
    for gap in (first, _LAST_GAP):
        members = (~point.is_found & (result.status != Status.INFEASIBLE)).nonzero().squeeze(1)
        if len(members) == len(point.is_found):
            certificate, point = _sought_from(problem, certificate, state, gap)
        elif len(members):
            parts = take(problem, members), take(certificate, members), take(state, members)
            sharper, found = _sought_from(*parts, gap)
            certificate, point = put(certificate, members, sharper), put(point, members, found)
    return certificate, point


def _sought_from(
    problem: Problem, certificate: Certificate, state: object, gap: float
) -> tuple[Certificate, Point]:
    """Solve on to this share of the scale, and then finish on the face."""
    problem = replace(problem, result_dtype=torch.float64)
    criteria = StoppingCriteria(gap, None, _MOST_SHARPENING_STEPS, ignores_offset=True)
    if not (certificate.gap <= criteria.threshold(problem, certificate)).all():
        sharper = solve_with(None, problem, criteria, resuming(problem, certificate, state))
        is_better = sharper.certificate.gap < certificate.gap
        certificate = choose(is_better, sharper.certificate, certificate)
    point = face.finish(problem, face.guess(problem, certificate))
    plan = Dense(point.density)
    dual = DualPoint(problem.convex.tangent(problem.moments(plan), point.gradient), point.column)
    exact = certify(problem, Candidates([plan], [dual], are_rough=False))
    noise = 4 * exact.noise + 1e-14 * exact.primal.value.abs() + 1e-9 * problem.local_scale
    is_found = point.is_found & (exact.gap <= certificate.gap + noise)
    return choose(is_found, exact, certificate), replace(point, is_found=is_found)
