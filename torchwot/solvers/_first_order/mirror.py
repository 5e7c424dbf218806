"""Mirror ascent on the plan: Algorithm 1 of Paty, Choné and Kramarz (2022).

    P ← Proj_KL(P ⊙ exp(γ ∇f(P)))

for a production f. The projection is onto the marginals: Sinkhorn's in WOT, one scaling in WOTUK.
"""

from dataclasses import dataclass

from torchwot._certify import Candidates, Schedule
from torchwot._problem import Problem
from torchwot._runtime.checks import as_count, as_flag, as_number
from torchwot.solvers import _timing
from torchwot.solvers._first_order import accelerated
from torchwot.solvers._first_order.accelerated import AcceleratedState, WarmState
from torchwot.solvers._first_order.sinkhorn import NEWTON_UP_TO, project
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_LINEAR_SWEEPS = 20  # a linear cost needs no new gradient, so more sweeps beat more steps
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
    """

    step: float | None = None
    accelerate: bool = True
    sweeps: int | None = None
    streaming: bool | None = None

    def __post_init__(self) -> None:
        as_flag("accelerate", self.accelerate)
        if self.step is not None:
            as_number("step", self.step, positive=True)
        if self.sweeps is not None:
            as_count("sweeps", self.sweeps)
        if self.streaming is not None:
            as_flag("streaming", self.streaming)

    def _streaming(self) -> bool | None:
        return self.streaming

    def _forecast(self, problem: Problem, accuracy: float, is_warm: bool) -> Forecast:
        return Forecast(_timing.mirror_steps(problem, accuracy), _timing.mirror_step_time(problem))

    def _schedule(self, problem: Problem) -> Schedule:
        if problem.convex.is_linear:  # its steps are few, and long
            return Schedule(lambda done: min(max(3, done), max(10, done // 8)))
        return Schedule(
            lambda done: min(max(10, done // (3 * problem.storage.sweeps + 1)), 50),
            follows_power_law=self.accelerate and self.step is None and not problem.reg,
        )

    def _init(self, problem: Problem, warm: WarmStart | None) -> AcceleratedState:
        return accelerated.start(problem, warm, self.step)

    def _step(self, problem: Problem, state: AcceleratedState) -> AcceleratedState:
        sweeps = self._sweeps(problem)
        safety_factor = min(_SAFETY_FACTOR, (sweeps or 4) / 5)
        return accelerated.advance(
            problem,
            state,
            lambda exponent: project(problem, exponent, sweeps),
            momentum=self.accelerate,
            safety_factor=safety_factor if self.step is None else None,
        )

    def _sweeps(self, problem: Problem) -> int | None:
        if self.sweeps is not None or self.step is not None:
            return self.sweeps
        is_cheap_to_sweep = problem.convex.is_linear and problem.shape[2] > NEWTON_UP_TO
        return _LINEAR_SWEEPS if is_cheap_to_sweep else problem.storage.sweeps

    def _candidates(self, problem: Problem, state: AcceleratedState) -> Candidates:
        return accelerated.candidates(problem, state)

    def _warm_state(self, problem: Problem, state: AcceleratedState) -> WarmState:
        return accelerated.warm_state(state)
