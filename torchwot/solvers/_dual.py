"""Descent on the wages: Algorithm 2 of Paty, Choné and Kramarz (2022).

    P ← P ⊙ exp(γ1 (∇f(P) − φ)), with its rows rescaled in WOT;    φ ← φ ⊙ exp(−γ2 (b − Pᵀ1)).

Firms respond to wages, and wages to excess demand.
"""

from dataclasses import dataclass

import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._pairs import Plan
from torchwot._problem import Problem
from torchwot._runtime.checks import as_count, as_number
from torchwot._runtime.shapes import Moments, PerTarget
from torchwot.solvers._mirror import accelerated
from torchwot.solvers._mirror.accelerated import AcceleratedState, WarmState
from torchwot.solvers._mirror.sinkhorn import Exponent, respond
from torchwot.solvers._solver import Solver, WarmStart

_SAFETY_FACTOR = 0.15  # wages lag the plan by a step, which leaves room for only a short one
_INNER_STEPS = 10  # more let firms answer the wages fully, for fewer wage updates


@dataclass(frozen=True, eq=False)
class PrintedState:
    exponent: Exponent
    wages: PerTarget  # φ; the column potential of the minimised problem is −φ
    moments: Moments
    plan: Plan | None


@dataclass(frozen=True)
class DualDescent(Solver[AcceleratedState | PrintedState], name="dual"):
    """Descend on the wages φ. The plan is never projected onto the workers' weights.

    By default firms take one accelerated step, of a length found by backtracking, and each wage
    then moves by the logarithm of demand over supply. Wages may have either sign. It runs in
    float64, as one wage update a step cannot average out float32's noise.

    Giving ``plan_step`` and ``wage_step`` runs Algorithm 2 as printed, from φ = 1. Its update
    ``φ ← φ exp(−γ2 (b − Pᵀ1))`` keeps wages positive, which in WOTUK suits only an increasing
    production. Either way the solve ends as soon as the certificate meets the tolerance.

    Args:
        plan_step: γ1, the step of the firms' mirror ascent.
        wage_step: γ2, the step of the mirror descent on the wages.
        outer_steps: the most wage updates, K1 + 1 in the paper. ``max_iter`` overrides it.
        inner_steps: the firms' steps before each of those, K2 + 1 in the paper; 10 by default.
    """

    plan_step: float | None = None
    wage_step: float | None = None
    outer_steps: int | None = None
    inner_steps: int | None = None

    _needs_float64 = True

    def __post_init__(self) -> None:
        for name in ("plan_step", "wage_step"):
            if getattr(self, name) is not None:
                as_number(name, getattr(self, name), positive=True)
        for name in ("outer_steps", "inner_steps"):
            if getattr(self, name) is not None:
                as_count(name, getattr(self, name))
        printed = (self.plan_step, self.wage_step, self.inner_steps)
        if None in printed[:2] and printed != (None, None, None):
            raise ValueError(
                f"the printed algorithm needs both plan_step and wage_step, got {self!r}"
            )

    def _streaming(self) -> None:
        return None

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: min(max(10, done // 16), 50), self.outer_steps or 50_000, 400)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> AcceleratedState | PrintedState:
        state = accelerated.start(problem, warm, None, projects=False)
        if self.plan_step is None:
            return state
        wages = torch.ones_like(problem.b)
        if warm is not None and problem.unnormalized:
            wages = (-warm.dual.potential).clamp(min=1e-6 * problem.scale.unsqueeze(1))
        elif warm is not None:
            wages += warm.dual.potential.amax(1, keepdim=True) - warm.dual.potential
        return PrintedState(state.iterate.exponent, wages, state.iterate.moments, None)

    def _step(
        self, problem: Problem, state: AcceleratedState | PrintedState
    ) -> AcceleratedState | PrintedState:
        if isinstance(state, PrintedState):
            return self._printed_step(problem, state)
        return accelerated.advance(
            problem,
            state,
            lambda tilt: respond(problem, tilt),
            momentum=True,
            safety_factor=_SAFETY_FACTOR,
        )

    def _printed_step(self, problem: Problem, state: PrintedState) -> PrintedState:
        assert self.plan_step is not None and self.wage_step is not None
        exponent, z = state.exponent, state.moments
        step = torch.full_like(problem.scale, self.plan_step)
        for _ in range(self.inner_steps or _INNER_STEPS):
            newest = (step / (exponent.weight + step)).unsqueeze(1)
            potential = torch.lerp(exponent.potential, -state.wages, newest)
            exponent = exponent.tilted(
                step, problem.convex.tangent(z).gradient, potential, problem.reg
            )
            response = respond(problem, exponent)
            z = response.moments
        excess_demand = problem.b * (response.columns.ratio - 1)
        wages = state.wages * (self.wage_step * excess_demand).clamp(max=50).exp()
        # Steps that are too long make wages explode; that is a failure to converge, not a NaN.
        return PrintedState(exponent, wages.clamp(max=1e20), z, response.plan)

    def _candidates(self, problem: Problem, state: AcceleratedState | PrintedState) -> Candidates:
        if isinstance(state, AcceleratedState):
            return accelerated.candidates(problem, state)
        assert state.plan is not None
        point = DualPoint(problem.convex.tangent(state.moments), -state.wages)
        return Candidates([state.plan], [point])

    def _warm_state(self, problem: Problem, state: AcceleratedState | PrintedState) -> WarmState:
        if isinstance(state, AcceleratedState):
            return accelerated.warm_state(state)
        exponent = state.exponent
        stand = exponent.mean_gradient, exponent.potential, 1 / exponent.weight
        return WarmState.at_rest(problem, *stand)
