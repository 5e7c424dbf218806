"""A primal-dual interior-point method that works with the structure of the problem.

With the slack ``S = G(π) − u − v``, it follows the central path ``π S = μ`` as μ falls. A step
linearises these conditions and the marginals, factors them once, and solves for three directions:

    predictor     π S → 0, which shows how far μ may fall, to σμ
    corrector     π S → σμ − dπ dS                                   (Mehrotra, 1992)
    centring      the same, with the smallest π S pushed up          (Gondzio, 1996)
"""

import math
from dataclasses import dataclass, replace

import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._certify.convexity import has_hessian
from torchwot._kernels import backends
from torchwot._pairs import Dense
from torchwot._problem import Problem, QuadraticTerm
from torchwot._runtime.batch import choose
from torchwot._runtime.memory import MORE_MEMORY, newton_bytes
from torchwot._runtime.shapes import PerProblem
from torchwot.solvers import _timing
from torchwot.solvers._interior.central_path import (
    InteriorState,
    cold_start,
    reweighted,
    warm_start,
)
from torchwot.solvers._interior.newton import DenseNewtonSystem
from torchwot.solvers._interior.nonquadratic import ConicNewtonSystem, DampedNewtonSystem
from torchwot.solvers._solver import Forecast, Report, Solver, WarmStart

_USEFUL_GAP = 0.02  # over the scale; a start that is further off is worse than none
_MOST_PAIRS_IN_LOOPS = 2**20  # on more, the threads of tensor operations gain more
_STEPS_OF_A_QUADRATIC = 24  # at most, as a rule; its estimate is sound, so no check comes sooner
_MOST_MOMENTS_IN_LOOPS = 8  # with more, matrix products do a row's work faster


@dataclass(frozen=True)
class InteriorPoint(Solver[InteriorState], name="interior"):
    """Mehrotra's predictor-corrector method, for high accuracy. It always runs in float64.

    A step costs one matrix product of ``n m² (d + 1)`` operations and one Cholesky factorisation,
    for d moments. The cost must be `Norm`, or twice differentiable.
    """

    _needs_float64 = True
    _holds_constraints = _takes_soft_columns = True

    def _refusal(self, problem: Problem) -> str | None:
        if not problem.storage.has_room(newton_bytes(problem.shape, problem.features.count)):
            return MORE_MEMORY
        return None if has_hessian(problem) else "a cost that autograd can differentiate twice"

    def _dense_bytes(self, shape: tuple[int, int, int], moments: int, dtype: torch.dtype) -> float:
        return newton_bytes(shape, moments)

    def _forecast(self, problem: Problem, digits: float, warm: WarmStart | None) -> Forecast:
        """A step for each digit and each doubling of the size, or half from a near start."""
        (_, n, m), d = problem.shape, problem.features.count
        is_compiled = _backend(problem) == "numba"
        steps = (digits + math.log2(n * m + 1) / 2) * (0.5 if warm else 1)
        rows = n * (d + 1)  # of the matrix whose Gram matrix is factored
        time = _timing.step_time(
            problem,
            calls=(50 if problem.convex.is_quadratic else 120) if is_compiled else 200,
            visits=n * m * (40 + 10 * d) / (3 if is_compiled else 1),
            products=rows * m * (min(rows, m) + 4 * d) + 30 * n * d**2,
            evaluations=8,
        )
        return Forecast(steps, time)

    def _schedule(self, problem: Problem) -> Schedule:
        schedule = Schedule(lambda done: 2 if done < 4 else 1, 300, 20, True, estimate_slack=3.0)
        if not isinstance(problem.convex, QuadraticTerm):
            return schedule
        return replace(schedule, first_certificate_by=_STEPS_OF_A_QUADRATIC, estimate_slack=1.0)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> InteriorState:
        if warm is None:
            return replace(cold_start(problem), criteria=criteria)
        if warm.plan is None or problem.convex.has_kinks:
            return cold_start(problem)
        resumed = replace(warm_start(problem, warm, warm.plan.rows().double()), is_warm=True)
        return choose(warm.gap < _USEFUL_GAP * problem.scale, resumed, cold_start(problem))

    def _step(self, problem: Problem, state: InteriorState) -> InteriorState:
        with backends.running(backends.INTERIOR, _backend(problem), torch.float64) as backend:
            if backend == "numba":
                from torchwot.solvers._interior import loops  # Numba is slow to load

                return loops.step(problem, state)
            system = _newton_system(problem, reweighted(problem, state))
            return system.move(system.search())

    def _approach(
        self, problem: Problem, state: InteriorState, most: int, report: Report
    ) -> tuple[InteriorState, list[int]] | None:
        if state.criteria is None or not problem.convex.is_quadratic:
            return None
        with backends.running(backends.INTERIOR, _backend(problem), torch.float64) as backend:
            if backend != "numba":
                return None
            from torchwot.solvers._interior import loops  # Numba is slow to load

            return loops.approach(problem, state, min(most, _STEPS_OF_A_QUADRATIC), report)

    def _candidates(self, problem: Problem, state: InteriorState) -> Candidates:
        """λ is feasible beside the potentials. The gradient at π is not, after unequal lengths."""
        convex, gradient = problem.convex, state.multipliers[..., 1:]
        if convex.has_conjugate:
            tangent = convex.tangent_with_gradient(gradient)
        else:
            tangent = convex.tangent(state.moments, gradient)
        point = DualPoint(tangent, state.column)
        return Candidates([Dense(state.point[:, 0])], [point], are_rough=False)

    def _estimate(self, problem: Problem, state: InteriorState) -> tuple[PerProblem, PerProblem]:
        return problem.unregularized_value(Dense(state.point[:, 0]), state.moments), state.mu


def _backend(problem: Problem) -> str:
    (size, n, m), d = problem.shape, problem.features.count
    is_smooth = not (problem.convex.is_linear or problem.convex.has_kinks)
    is_plain = problem.linear.is_zero and problem.columns.is_exact and not problem.reg
    is_full = problem.row_padding is None and problem.column_padding is None
    is_suited = n * m <= _MOST_PAIRS_IN_LOOPS and m <= n * (d + 1) and d <= _MOST_MOMENTS_IN_LOOPS
    if is_smooth and is_plain and is_full and is_suited:
        return backends.chosen(backends.INTERIOR, problem.a.device, size * n * m)
    return "torch"


def _newton_system(problem: Problem, state: InteriorState) -> DenseNewtonSystem:
    if problem.convex.is_quadratic:
        return DenseNewtonSystem(problem, state)
    return (ConicNewtonSystem if problem.convex.has_kinks else DampedNewtonSystem)(problem, state)
