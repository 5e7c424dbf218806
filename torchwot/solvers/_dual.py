"""Descent on the wages: Algorithm 2 of Paty, Choné and Kramarz (2022).

    P ← P ⊙ exp(γ1 (∇f(P) − φ)), with its rows rescaled in WOT;    φ ← φ ⊙ exp(−γ2 (b − Pᵀ1)).

Firms respond to wages, and wages to excess demand.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._kernels.mirror import reference, rules
from torchwot._kernels.mirror.records import State, Task
from torchwot._kernels.mirror.rules import Stepping
from torchwot._problem import Problem
from torchwot._runtime.checks import as_count, as_number
from torchwot._runtime.shapes import PerTarget
from torchwot.solvers._mirror.ascent import Ascent, latest_plan
from torchwot.solvers._mirror.start import WarmState
from torchwot.solvers._mirror.task import Recipe
from torchwot.solvers._solver import Solver, WarmStart

_SAFETY_FACTOR = 0.15  # wages trail the plan by a step, which leaves room for only a short one
_INNER_STEPS = 10  # more let firms answer the wages fully, for fewer wage updates


@dataclass(frozen=True)
class DualDescent(Ascent, name="dual"):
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

    def _for(self, problem: Problem) -> Solver[Any]:
        return self if self.plan_step is None else _Printed(self)

    def _recipe(self, problem: Problem) -> Recipe:
        """One sweep fits the rows, and leaves the columns to the wages."""
        if self.plan_step is None:
            return Recipe(sweeps=1, safety_factor=_SAFETY_FACTOR)
        return Recipe(sweeps=1, safety_factor=0.0, least_share=1.0)

    def _fixed_length(self) -> float | None:
        return self.plan_step


@dataclass(frozen=True, eq=False)
class _PrintedState:
    task: Task
    iterates: State
    wages: PerTarget  # φ; the column potential of the minimised problem is −φ


@dataclass(frozen=True)
class _Printed(Solver[_PrintedState]):
    options: DualDescent

    _needs_float64 = _is_first_order = True

    def _schedule(self, problem: Problem) -> Schedule:
        return self.options._schedule(problem)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> _PrintedState:
        start, wages = self.options._init(problem, warm, criteria), torch.ones_like(problem.b)
        if warm is not None:
            wages = -warm.dual.potential
            # Where the rows have sums, a constant in the wages changes nothing.
            level = problem.rows.sinkhorn_power * (1 - wages.amin(1, keepdim=True))
            wages = (wages + level).clamp(min=1e-6 * problem.scale.clamp(max=1).unsqueeze(1))
        return _PrintedState(start.task, start.iterates, wages)

    def _step(self, problem: Problem, state: _PrintedState) -> _PrintedState:
        task, iterates = state.task, state.iterates
        for _ in range(self.options.inner_steps or _INNER_STEPS):
            # The firms' step takes its potential from the wages, and not from its own sweep.
            step = rules.planned(task.settings, Stepping(*reference.unpacked(iterates.stepping)))
            potential = iterates.potential.lerp(-state.wages, step.newest)
            still = iterates._replace(potential=potential, potential_step=0 * potential)
            iterates = reference.step(task, still)._replace(potential=potential)
        excess_demand = problem.b * (iterates.ratio - 1)
        wages = state.wages * (self.options.wage_step * excess_demand).clamp(max=50).exp()
        # Steps that are too long make wages explode; that is a failure to converge, not a NaN.
        return replace(state, iterates=iterates, wages=wages.clamp(max=1e20))

    def _candidates(self, problem: Problem, state: _PrintedState) -> Candidates:
        z = state.iterates.moments[..., : problem.features.count]
        point = DualPoint(problem.convex.tangent(z), -state.wages)
        return Candidates([latest_plan(problem, state.task, state.iterates)], [point])

    def _warm_state(self, problem: Problem, state: _PrintedState) -> WarmState:
        stand = WarmState.of(state.iterates)
        return WarmState.at_rest(problem, stand.gradient, stand.potential, stand.temperature)
