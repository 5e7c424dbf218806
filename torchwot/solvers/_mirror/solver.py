"""Mirror ascent on the plan: Algorithm 1 of Paty, Choné and Kramarz (2022).

    P ← Proj_KL(P ⊙ exp(γ ∇f(P)))

for a production f. The projection is onto the marginals: Sinkhorn's in WOT, one scaling in WOTUK.
"""

import math
from dataclasses import dataclass

import torch

from torchwot._certify import Schedule
from torchwot._kernels.mirror.records import Kind
from torchwot._kernels.mirror.rules import STEPS_BEFORE_A_FORECAST
from torchwot._problem import Problem
from torchwot._runtime.checks import as_count, as_flag, as_number
from torchwot.solvers import _timing
from torchwot.solvers._mirror.ascent import Ascent
from torchwot.solvers._mirror.secants import POOR_MISFIT, first_misfit
from torchwot.solvers._mirror.task import Recipe, backend_for, is_resident, kind_of
from torchwot.solvers._solver import Forecast, WarmStart

_SWEEPS = 5  # more let steps grow on a sharp plan, and cost a pass each
_GRAM_SWEEPS = 8  # beside a product with a Gram matrix they cost little, unless each is 2 launches
_STREAMED_SWEEPS = 3  # each then costs an exponential too
_EXACT_SWEEPS = 2  # with free rows, one finds the column sums and the next has them right
_SAFETY_FACTOR = 0.9  # the share of the longest stable step; less if the projection is rough


@dataclass(frozen=True)
class MirrorAscent(Ascent, name="mirror"):
    """Multiply the plan by the exponential of the gradient, then project it onto the marginals.

    ``MirrorAscent(step=γ, accelerate=False)`` is Algorithm 1 as printed.

    Args:
        step: a fixed γ. By default each problem finds its own by backtracking.
        accelerate: use momentum.
        sweeps: Sinkhorn sweeps in a projection. By default there are a few, or with a fixed
            step as many as it takes to converge.
        streaming: recompute the plan in blocks and store no n × m array. By default this is
            done when the plan is large.
        compile: has no effect. `torchwot.set_backend` chooses what runs the steps.
    """

    step: float | None = None
    accelerate: bool = True
    sweeps: int | None = None
    streaming: bool | None = None
    compile: bool = False

    _takes_soft_columns = True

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

    def _recipe(self, problem: Problem) -> Recipe:
        usual = _SWEEPS if problem.storage.is_dense else _STREAMED_SWEEPS
        is_triton, kind = backend_for(problem, Recipe(usual, 0.0)) == "triton", kind_of(problem)
        if kind == Kind.GRAM and (is_resident(problem, kind) or not is_triton):
            usual = _GRAM_SWEEPS
        sweeps = self.sweeps or (usual if self.step is None else 0)
        safety_factor = min(_SAFETY_FACTOR, sweeps / _SWEEPS) if self.step is None else 0.0
        if not problem.rows.sinkhorn_power:
            sweeps = _EXACT_SWEEPS
        return Recipe(sweeps, safety_factor, least_share=0.0 if self.accelerate else 1.0)

    def _fixed_length(self) -> float | None:
        return self.step

    def _is_first_choice(self, problem: Problem) -> bool:
        # Most GPUs run Newton's float64 30 to 60 times slower, and its step is 100 launches.
        is_smooth = not (problem.convex.has_kinks or problem.convex.is_constraint)
        is_single = problem.storage.dtype == torch.float32
        return is_smooth and is_single and backend_for(problem, self._recipe(problem)) == "triton"

    def _forecast(self, problem: Problem, digits: float, warm: WarmStart | None) -> Forecast:
        """The steps are those of an easy problem. A trial shows whether this is one."""
        (_, n, m), d, kind = problem.shape, problem.features.count, kind_of(problem)
        if problem.linear.avoided is not None:
            steps = math.inf
        elif problem.convex.has_kinks:
            steps = max(40, 30 ** (digits - 2))  # few, while no row is at its kink
        elif problem.reg:
            steps = 5 * digits
        else:
            # The gap falls as 1 / steps², or on a linear program faster.
            steps = 20 * digits if problem.convex.is_linear else 10 ** (digits / 2)
            steps *= 8 if warm else 1  # an earlier solution helps Newton's method far more
        is_compiled = backend_for(problem, self._recipe(problem)) != "torch"
        is_compiled &= not problem.convex.has_kinks
        calls_back = kind == Kind.CALLBACK and first_misfit(problem) >= POOR_MISFIT
        calls = (30 if calls_back else 0.5) if is_compiled else 120
        passes = (1.6 if is_compiled else 5) * problem.storage.dtype.itemsize / 8
        passes *= 1 if problem.rows.is_exact else 0.6  # free rows need one sweep
        passes *= 1.8 if problem.convex.has_kinks else 1.3 if problem.convex.is_linear else 1
        per_row = 100 * (d + 1 if kind == Kind.CES else 1)  # logarithms and exponentials
        time = _timing.step_time(
            problem,
            calls=calls,
            visits=n * (passes * m + per_row) + 100 * max(0, m - n),
            products=n * m * d * problem.storage.dtype.itemsize / 8,
            evaluations=calls > 1,
        )
        return Forecast(max(steps, STEPS_BEFORE_A_FORECAST), time)

    def _schedule(self, problem: Problem) -> Schedule:
        is_plain = self.accelerate and self.step is None and not problem.reg
        return Schedule(
            lambda done: min(max(10, done // 8), 200),
            follows_power_law=is_plain and not problem.convex.is_linear,
        )
