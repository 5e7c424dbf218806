"""Algorithm 1 of the paper: mirror ascent on the plan."""

from dataclasses import dataclass

from torchwot._pairs.plans import Plan
from torchwot._problem.problem import Problem
from torchwot._runtime.checks import as_count, as_flag, as_number
from torchwot.solvers._first_order import accelerated
from torchwot.solvers._first_order.accelerated import AcceleratedState
from torchwot.solvers._first_order.sinkhorn import NEWTON_UP_TO, project
from torchwot.solvers._solver import Footing, Method, Prices, WarmStart

_DENSE_SWEEPS = 5
_LINEAR_SWEEPS = 20
_STREAMING_SWEEPS = 2
_CAUTION = 0.9  # the share of the longest stable step; less if the projection is rough


@dataclass(frozen=True)
class MirrorAscent(Method[AcceleratedState]):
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

    _max_iter = 20_000
    _patience = 200
    _stalls_only_on_precision = True

    def __post_init__(self) -> None:
        as_flag("accelerate", self.accelerate)
        if self.step is not None:
            as_number("step", self.step, positive=True)
        if self.sweeps is not None:
            as_count("sweeps", self.sweeps)
        if self.streaming is not None:
            as_flag("streaming", self.streaming)

    def _steps_between_checks(self, problem: Problem, done: int) -> int:
        if problem.curve is None:
            return min(max(3, done), max(10, done // 8))  # its steps are few, and long
        return min(max(10, done // (8 if problem.streaming else 16)), 50)

    def _follows_power_law(self, problem: Problem) -> bool:
        is_adaptive = self.accelerate and self.step is None
        return is_adaptive and problem.curve is not None and not problem.reg

    def _start(self, problem: Problem, warm: WarmStart | None) -> AcceleratedState:
        return accelerated.start(problem, warm, self.step)

    def _step(self, problem: Problem, state: AcceleratedState) -> AcceleratedState:
        sweeps = self._sweeps(problem)
        caution = min(_CAUTION, (sweeps or 4) / 5)
        return accelerated.advance(
            problem,
            state,
            lambda exponent: project(problem, exponent, sweeps),
            momentum=self.accelerate,
            caution=caution if self.step is None else None,
        )

    def _sweeps(self, problem: Problem) -> int | None:
        if self.sweeps is not None or self.step is not None:
            return self.sweeps
        if problem.streaming:
            return _STREAMING_SWEEPS
        is_cheap_to_sweep = problem.curve is None and problem.shape[2] > NEWTON_UP_TO
        return _LINEAR_SWEEPS if is_cheap_to_sweep else _DENSE_SWEEPS

    def _footing(self, problem: Problem, state: AcceleratedState) -> Footing:
        return accelerated.footing(state)

    def _plans(self, problem: Problem, state: AcceleratedState) -> list[Plan]:
        return accelerated.plans(problem, state)

    def _prices(self, problem: Problem, state: AcceleratedState) -> list[Prices]:
        return accelerated.prices(problem, state)
