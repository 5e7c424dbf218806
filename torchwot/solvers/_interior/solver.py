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
from torchwot._linalg.predictor_corrector import Centring, predictor_corrector
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._runtime.batch import choose
from torchwot._runtime.memory import MORE_MEMORY, newton_bytes
from torchwot._runtime.shapes import PerProblem
from torchwot.solvers import _timing
from torchwot.solvers._interior.central_path import InteriorState, cold_start, warm_start
from torchwot.solvers._interior.newton import DenseNewtonSystem
from torchwot.solvers._interior.nonquadratic import ConicNewtonSystem, DampedNewtonSystem
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_USEFUL_GAP = 0.02  # over the scale; a start that is further off is worse than none
_CENTRING = Centring(power=8, least_sigma=1e-6)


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
        steps = (digits + math.log2(n * m + 1) / 2) * (0.5 if warm else 1)
        steps *= 1 + min(problem.weight_orders, 15) / 5  # light points cut steps short
        rows = n * (d + 1)  # of the matrix whose Gram matrix is factored
        time = _timing.step_time(
            problem,
            calls=200,
            visits=n * m * (40 + 10 * d),
            products=rows * m * (min(rows, m) + 4 * d) + 30 * n * d**2,
            evaluations=8,
        )
        return Forecast(steps, time)

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 2 if done < 4 else 1, 300, 20, True, estimate_slack=3.0)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> InteriorState:
        if warm is None or warm.plan is None or problem.convex.has_kinks:
            return cold_start(problem)
        resumed = replace(warm_start(problem, warm, warm.plan.rows().double()), is_warm=True)
        return choose(warm.gap < _USEFUL_GAP * problem.scale, resumed, cold_start(problem))

    def _step(self, problem: Problem, state: InteriorState) -> InteriorState:
        system = _newton_system(problem, state)
        corrector = predictor_corrector(system, _CENTRING)
        return system.move(system.recentred(corrector))

    def _candidates(self, problem: Problem, state: InteriorState) -> Candidates:
        tangent = problem.convex.tangent(state.moments, state.multipliers[..., 1:])
        point = DualPoint(tangent, state.column)
        return Candidates([Dense(state.point[:, 0])], [point], are_rough=False)

    def _estimate(self, problem: Problem, state: InteriorState) -> tuple[PerProblem, PerProblem]:
        return problem.unregularized_value(Dense(state.point[:, 0]), state.moments), state.mu


def _newton_system(problem: Problem, state: InteriorState) -> DenseNewtonSystem:
    if problem.convex.is_quadratic:
        return DenseNewtonSystem(problem, state)
    return (ConicNewtonSystem if problem.convex.has_kinks else DampedNewtonSystem)(problem, state)
