"""From a solver's result to the exact solution: solve on, finish on the face, and certify that."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchwot._certify import Candidates, Certificate, DualPoint, SolverResult, StoppingCriteria
from torchwot._certify.certificate import certify
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._refine.newton import finish
from torchwot._refine.point import Point
from torchwot._refine.sparse import sparse_face
from torchwot._runtime.batch import cast, choose, put, take
from torchwot._runtime.memory import derivative_bytes, newton_bytes, require_memory
from torchwot._runtime.status import Status
from torchwot.solvers import Multiscale, SemismoothNewton
from torchwot.solvers._auto import resuming, solve_with
from torchwot.solvers._solver import Report, WarmStart

# Relative gaps from which Newton's method starts, in turn. A tighter one costs steps of a solver,
# and a looser one Newton's own.
_FIRST_GAP, _LAST_GAP = 1e-9, 1e-12
_GAPS_OVER_REG = 0.03, 1e-6  # likewise; they bound the plan's KL divergence from the optimum
_LOOSE = 1e-8  # a tolerance; from a tighter one there is little further to go
_MOST_SHARPENING_STEPS = 1000  # more would help only a cost with a kink, at great length
_SPARSE_PATH_FROM_PAIRS = (
    2**14
)  # fewer seldom have many near ties, and need not wait for a compiler

# From a certificate and its solver's state, to one that should be nearer the exact solution.
_Sharpener = Callable[[Problem, Certificate, object], Certificate]


def refusal(problem: Problem) -> str | None:
    """What the problem lacks for its face to be sought."""
    return SemismoothNewton()._for(problem)._refusal(problem)


def with_reserve(problem: Problem) -> Problem:
    """Its solvers and systems then leave room for a derivative."""
    reserved = derivative_bytes(problem.shape, problem.features.is_identity)
    return replace(problem, storage=replace(problem.storage, reserved=reserved))


def require_room(problem: Problem) -> None:
    needed = newton_bytes(problem.shape, 0) + with_reserve(problem).storage.reserved
    advice = "Differentiate the value alone, or use fewer points"
    require_memory(needed, problem.a.device, "this derivative", advice)


def can_be_finished(problem: Problem) -> bool:
    problem = with_reserve(problem)
    fits = problem.storage.has_room(newton_bytes(problem.shape, 0))
    return fits and not (problem.convex.has_kinks or refusal(problem))


def solve_for_finishing(
    problem: Problem,
    criteria: StoppingCriteria,
    warm: WarmStart | None,
    report: Report,
) -> SolverResult:
    """As ``"auto"`` does, but on past the tolerance: to stop and start again would cost more."""
    is_loose = criteria.tol > max(_LOOSE, 4 * torch.finfo(problem.result_dtype).eps)
    if is_loose and problem.reg:
        criteria = replace(criteria, overshoots=True)
    elif is_loose and problem.storage.dtype == torch.float64 and can_be_finished(problem):
        wide = replace(with_reserve(problem), result_dtype=torch.float64)
        result = solve_with(None, wide, _sharp_criteria(_FIRST_GAP), warm, report)
        # Half of the tolerance is left for the rounding of the results.
        if (result.certificate.gap < criteria.threshold(problem, result.certificate) / 2).all():
            status = torch.full_like(result.status, Status.CONVERGED)
            return replace(result, status=status, has_converged=True)
    return solve_with(None, problem, criteria, warm, report)


def exact_solution(problem: Problem, result: SolverResult) -> tuple[Certificate, Point]:
    """For a float64 problem. Where no point is found, the certificate is the best one known."""
    certificate = cast(result.certificate, torch.float64)
    point = Point.of(problem, certificate)
    if refusal(problem):
        return certificate, point
    is_sought = result.status != Status.INFEASIBLE
    for sharpened in _sharpeners(problem):
        members = (is_sought & ~point.is_found).nonzero().squeeze(1)
        if len(members) == 0:
            break
        if len(members) == len(is_sought):
            certificate, point = _finished(
                problem, sharpened(problem, certificate, result.warm_state)
            )
        else:
            part, start = take(problem, members), take([certificate, result.warm_state], members)
            sharper, found = _finished(part, sharpened(part, *start))
            certificate = put(certificate, members, sharper)
            point = replace(put(point, members, found), system=None)
    return certificate, point


def _sharpeners(problem: Problem) -> list[_Sharpener]:
    """Each is tried where Newton's method has failed after the one before."""
    first, last = _sharp_criteria(_FIRST_GAP), _sharp_criteria(_LAST_GAP)
    if problem.reg:
        near = [replace(first, atol=share * problem.reg) for share in _GAPS_OVER_REG]
        return [partial(_solved_on, criteria) for criteria in (*near, last)]
    if math.prod(problem.shape[1:]) >= _SPARSE_PATH_FROM_PAIRS and Multiscale()._suits(problem):
        return [partial(_solved_on, first), _by_the_sparse_path]
    return [partial(_solved_on, first), partial(_solved_on, last)]


def _sharp_criteria(gap: float) -> StoppingCriteria:
    return StoppingCriteria(gap, None, _MOST_SHARPENING_STEPS, ignores_offset=True)


def _solved_on(
    criteria: StoppingCriteria, problem: Problem, start: Certificate, state: object
) -> Certificate:
    if (start.gap <= criteria.threshold(problem, start)).all():
        return start
    warm = resuming(problem, start, cast(state, torch.float64))
    sharper = solve_with(None, replace(problem, result_dtype=torch.float64), criteria, warm)
    return choose(sharper.certificate.gap < start.gap, sharper.certificate, start)


def _by_the_sparse_path(problem: Problem, start: Certificate, state: object) -> Certificate:
    """Near neighbours are near ties. It goes on to a μ that parts them, as no dense solver can."""
    found = sparse_face(problem, start, torch.ones_like(start.gap, dtype=torch.bool))
    return choose(found.is_found, found.certificate, start)


def _finished(problem: Problem, certificate: Certificate) -> tuple[Certificate, Point]:
    """By Newton's method."""
    point = finish(problem, Point.of(problem, certificate))
    plan = Dense(point.density)
    dual = DualPoint(problem.convex.tangent(problem.moments(plan), point.gradient), point.column)
    exact = certify(problem, Candidates([plan], [dual], are_rough=False))
    noise = 4 * exact.noise + 1e-14 * exact.primal.value.abs() + 1e-9 * problem.local_scale
    is_found = point.is_found & (exact.gap <= certificate.gap + noise)
    return choose(is_found, exact, certificate), replace(point, is_found=is_found)
