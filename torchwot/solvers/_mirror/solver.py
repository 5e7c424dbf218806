"""Mirror ascent on the plan: Algorithm 1 of Paty, Choné and Kramarz (2022).

    P ← Proj_KL(P ⊙ exp(γ ∇f(P)))

for a production f. The projection is onto the marginals: Sinkhorn's in WOT, one scaling in WOTUK.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from torchwot._certify import Candidates, Schedule, StoppingCriteria
from torchwot._problem import Problem, QuadraticTerm
from torchwot._runtime.checks import as_count, as_flag, as_number
from torchwot.solvers import _timing
from torchwot.solvers._mirror import accelerated
from torchwot.solvers._mirror.accelerated import AcceleratedState, WarmState
from torchwot.solvers._mirror.sinkhorn import NEWTON_UP_TO, project
from torchwot.solvers._mirror.step_length import STEPS_A_REVIEW
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_LINEAR_SWEEPS = 20  # a linear cost needs no new gradient, so more sweeps beat more steps
_FEWEST_COMPILED_PAIRS = 2000  # a smaller solve is quick anyway, and need not wait for a compiler
_GRAM_SWEEPS = 10  # beside a product with a Gram matrix they cost little, and save many steps
_SAFETY_FACTOR = 0.9  # the share of the longest stable step; less if the projection is rough


@dataclass(frozen=True)
class MirrorAscent(Solver[AcceleratedState], name="mirror"):
    """Multiply the plan by the exponential of the gradient, then project it onto the marginals.

    ``MirrorAscent(step=γ, accelerate=False)`` is Algorithm 1 as printed.

    Args:
        step: a fixed γ. By default each problem finds its own by backtracking.
        accelerate: use momentum.
        sweeps: Sinkhorn sweeps in a projection. By default there are a few, or with a fixed
            step as many as it takes to converge.
        streaming: recompute the plan in blocks and store no n × m array. By default this is
            done when the plan is large.
        compile: run blocks of steps through ``torch.compile``, which cuts the launches on a GPU.
            Each new shape or cost first takes many seconds to compile.
    """

    step: float | None = None
    accelerate: bool = True
    sweeps: int | None = None
    streaming: bool | None = None
    compile: bool = False

    def __post_init__(self) -> None:
        as_flag("accelerate", self.accelerate)
        as_flag("compile", self.compile)
        if self.step is not None:
            as_number("step", self.step, positive=True)
        if self.sweeps is not None:
            as_count("sweeps", self.sweeps)
        if self.streaming is not None:
            as_flag("streaming", self.streaming)

    def _streaming(self) -> bool | None:
        return self.streaming

    def _for(self, problem: Problem) -> Solver[Any]:
        is_plain = self.step is None and self.accelerate and not self.compile
        is_plain &= math.prod(problem.shape) >= _FEWEST_COMPILED_PAIRS
        is_quadratic = isinstance(problem.convex, QuadraticTerm) and not problem.reg
        if (
            is_plain
            and is_quadratic
            and problem.storage.runs_compiled_loops
            and not problem.unnormalized
        ):
            # Imported only now, as Numba is slow to load.
            from torchwot.solvers._mirror.compiled import CompiledAscent

            return CompiledAscent(self.sweeps, self._safety_factor(self.sweeps))
        return self

    @staticmethod
    def _safety_factor(sweeps: int | None) -> float:
        return min(_SAFETY_FACTOR, (sweeps or 5) / 5)

    def _forecast(self, problem: Problem, accuracy: float, warm: WarmStart | None) -> Forecast:
        return Forecast(_timing.mirror_steps(problem, accuracy), _timing.mirror_step_time(problem))

    def _schedule(self, problem: Problem) -> Schedule:
        if problem.convex.is_linear:  # its steps are few, and long
            return Schedule(lambda done: min(max(3, done), max(10, done // 8)))
        return Schedule(
            lambda done: STEPS_A_REVIEW * min(max(2, done // (24 * problem.storage.sweeps)), 6),
            follows_power_law=self.accelerate and self.step is None and not problem.reg,
        )

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> AcceleratedState:
        return accelerated.start(problem, warm, self.step)

    def _step(self, problem: Problem, state: AcceleratedState) -> AcceleratedState:
        sweeps = self._sweeps(problem)
        safety_factor = self._safety_factor(sweeps)
        return accelerated.advance(
            problem,
            state,
            lambda exponent: project(problem, exponent, sweeps),
            momentum=self.accelerate,
            safety_factor=safety_factor if self.step is None else None,
        )

    def _advance(self, problem: Problem, state: AcceleratedState, steps: int) -> AcceleratedState:
        last = state.steps + steps
        while state.steps < last:
            is_block = self.compile and state.steps > 0 and state.steps % STEPS_A_REVIEW == 0
            if is_block and state.steps + STEPS_A_REVIEW <= last:
                # With the same count each time, one graph serves every block.
                start = replace(state, steps=STEPS_A_REVIEW, projection=None)
                problem.working  # noqa: B018 (it is cached here, outside the graph)
                state = replace(
                    _compiled_block()(self, problem, start), steps=state.steps + STEPS_A_REVIEW
                )
            else:
                state = self._step(problem, state)
        return state

    def _sweeps(self, problem: Problem) -> int | None:
        if self.sweeps is not None or self.step is not None:
            return self.sweeps
        if problem.convex.is_quadratic and problem.features.is_identity:
            return _GRAM_SWEEPS
        is_cheap_to_sweep = problem.convex.is_linear and problem.shape[2] > NEWTON_UP_TO
        return _LINEAR_SWEEPS if is_cheap_to_sweep else problem.storage.sweeps

    def _candidates(self, problem: Problem, state: AcceleratedState) -> Candidates:
        return accelerated.candidates(problem, state)

    def _warm_state(self, problem: Problem, state: AcceleratedState) -> WarmState:
        return accelerated.warm_state(state)


def _block(solver: MirrorAscent, problem: Problem, state: AcceleratedState) -> AcceleratedState:
    for _ in range(STEPS_A_REVIEW):
        state = solver._step(problem, state)
    return state


@cache
def _compiled_block() -> Any:
    return torch.compile(_block)
