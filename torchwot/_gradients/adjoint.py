"""The linear solve of a backward pass, by one factorisation or by conjugate gradients."""

from dataclasses import replace

import torch

from torchwot._certify import Certificate, StoppingCriteria
from torchwot._gradients.conjugate import conjugate_gradients
from torchwot._gradients.solved import Solved
from torchwot._pairs import Dense, sum_over_pairs
from torchwot._problem import Problem, build_problem
from torchwot._problem.kkt import KKTStep, curvature_root, factored, stiffness_floor
from torchwot._runtime.batch import choose, dot, map_tensors, per_problem, widened
from torchwot._runtime.memory import newton_bytes, require_memory
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerTarget
from torchwot._runtime.status import GradientWarning, Status, name_problems, warn
from torchwot.solvers import SemismoothNewton
from torchwot.solvers._choice import resuming, solve_with

_FINEST_TOL = 1e-10  # tighter is past what the linear solve keeps of it
_MOST_SHARPENING_STEPS = 1000  # more would help only a cost with a kink, at great length
_FEW_MOMENTS = 8  # with so few, conjugate gradients take hundreds of steps, and lose at any size
_SMALL_SYSTEM = 2**26  # multiplications; one factorisation then beats the overhead of many steps
_NOT_UNIQUE = (
    "without reg, its plan or its potentials are not unique, so they have no derivative. "
    "Pass reg > 0, or use the value or the barycenters."
)


def in_float64(solved: Solved) -> Solved:
    """A Gram matrix that was rounded to float32 is formed again, or it could not be refined."""
    old = solved.problem
    if old.convex.dtype == torch.float64:
        return solved
    storage, terms = replace(old.storage, dtype=torch.float64), solved.terms_on(solved.clouds)
    problem = build_problem(solved.clouds, terms, storage, old.unnormalized, old.reg)
    return replace(solved, problem=problem)


def refined(solved: Solved) -> Certificate:
    """The solution, solved on to ``tol²``: a derivative's error is about the root of the gap."""
    certificate = map_tensors(widened, solved.result.certificate)
    problem = replace(solved.problem.to(torch.float64), result_dtype=torch.float64)
    tol = max(solved.criteria.tol**2, _FINEST_TOL)
    criteria = StoppingCriteria(tol, None, _MOST_SHARPENING_STEPS, ignores_offset=True)
    is_sharp = (certificate.gap <= criteria.threshold(problem, certificate)).all()
    if is_sharp or SemismoothNewton()._for(problem)._refusal(problem):
        return certificate
    warm = resuming(problem, certificate, map_tensors(widened, solved.result.warm_state))
    sharper = solve_with(None, problem, criteria, warm).certificate
    return choose(sharper.gap < certificate.gap, sharper, certificate)


def solve_adjoint(
    solved: Solved, certificate: Certificate, rhs: PerPair, column_residual: PerTarget
) -> KKTStep:
    """Solve the system of `KKTSystem` at the solution, or say why that gives no derivative."""
    problem = solved.problem.to(torch.float64)
    advice = "Differentiate the value alone, or use fewer points"
    require_memory(newton_bytes(problem.shape, 0), rhs.device, "this backward pass", advice)
    density, dual = certificate.primal.plan.rows(), certificate.dual
    resistance = stiffness_floor(problem) * density
    if problem.reg:
        resistance += problem.reg
    else:
        # A slack as small as the gap cannot be told from none.
        blur = 0.01 * certificate.gap.nan_to_num(0, 0) + 1e-16 * problem.scale
        slack = problem.reduced_costs(dual.tangent.gradient, dual.row, dual.column).rows()
        resistance += slack.clamp_(min=per_problem(blur, slack))
    scaling = (density / resistance).nan_to_num_(0, 0, 0)

    z, failed = certificate.primal.moments, None
    if _prefers_conjugate_gradients(problem):
        tol = min(max(solved.criteria.tol, 1e-9), 1e-3)
        adjoint, failed = conjugate_gradients(problem, z, scaling, rhs, column_residual, tol)
    if failed is None or (failed.any() and _fits_directly(problem)):
        adjoint, failed = _solve_directly(problem, z, scaling, rhs, column_residual)

    # What came in as NaN goes out as NaN, as anywhere in torch.
    given = rhs.sum((1, 2)).isfinite() & column_residual.sum(1).isfinite()
    wanted = given & (solved.result.status != Status.INFEASIBLE)
    failed = wanted & (failed | ~adjoint.density.sum((1, 2)).isfinite())
    if failed.any():
        subject = name_problems(failed, solved.clouds.batch_shape)
        raise RuntimeError(
            f"the backward solve failed for {subject}: its linear system is too badly conditioned. "
            "A larger reg, or a smoother cost, helps."
        )
    doubts = {"the solve did not converge. Raise max_iter.": _is_unconverged(solved, certificate)}
    if not problem.reg:
        # At a unique solution the barrier does almost no work. Along a face of equally good
        # solutions it alone resists, and its work grows as 1 / gap.
        a, b, scale = problem.a, problem.b, problem.scale
        barrier_work = sum_over_pairs(a, (adjoint.density.square() / scaling).nan_to_num_(0, 0), b)
        load = sum_over_pairs(a, rhs.square().mul_(density), b) / scale
        load = load + scale * dot(b, column_residual.square())
        sharpness = scale / (certificate.gap + 1e-9 * scale)
        doubts[_NOT_UNIQUE] = barrier_work > load * sharpness.sqrt().clamp(min=100)
    for reason, chosen in doubts.items():
        if (chosen & wanted).any():
            subject = name_problems(chosen & wanted, solved.clouds.batch_shape)
            warn(f"the gradient is not reliable for {subject}: {reason}", GradientWarning)
    return adjoint


def _is_unconverged(solved: Solved, certificate: Certificate) -> PerProblem:
    criteria = replace(solved.criteria, tol=max(solved.criteria.tol, 1e-6))
    is_near = certificate.gap <= criteria.threshold(solved.problem, certificate)
    return (solved.result.status != Status.CONVERGED) & ~is_near


def _fits_directly(problem: Problem) -> bool:
    return problem.storage.has_room(newton_bytes(problem.shape, problem.features.count))


def _prefers_conjugate_gradients(problem: Problem) -> bool:
    (_, n, m), d = problem.shape, problem.features.count
    is_large = d > _FEW_MOMENTS and n * m * m * d > _SMALL_SYSTEM
    return not problem.convex.is_linear and (is_large or not _fits_directly(problem))


def _solve_directly(
    problem: Problem, z: Moments, scaling: PerPair, rhs: PerPair, column_residual: PerTarget
) -> tuple[KKTStep, PerProblem]:
    """Solve, then solve again for what rounding and the ridge left of the marginals."""
    system = factored(problem, scaling, curvature_root(problem, z))
    step = system.solve(rhs, torch.zeros_like(problem.a), column_residual)
    shift = Dense(step.density)
    residuals = -shift.row_sums(problem.b), column_residual - shift.column_sums(problem.a)
    correction = system.solve(torch.zeros_like(rhs), *residuals)
    return map_tensors(torch.add, step, correction), ~system.factored
