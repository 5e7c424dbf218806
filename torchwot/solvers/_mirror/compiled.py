"""Mirror ascent on a CPU, through the loop of `compiled_steps`."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._kernels.numba import jit
from torchwot._pairs import Dense
from torchwot._problem import Problem, QuadraticTerm
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerPair, PerProblem, PerSource, PerTarget
from torchwot.solvers import _timing
from torchwot.solvers._mirror import accelerated, step_length
from torchwot.solvers._mirror import compiled_steps as loop
from torchwot.solvers._mirror.accelerated import WarmState
from torchwot.solvers._mirror.sinkhorn import least_supply
from torchwot.solvers._solver import Forecast, Report, Solver, WarmStart

_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 20  # more let steps grow on a sharp plan, and cost a pass each
_SWEEPS_A_TARGET = 3  # over the steps so far: the sweeps that may be added to twice the fewest
_STEPS_A_REVIEW = 2  # a review is cheap here, but it is still a pass over the moments
_WANTED_LAG = 0.03  # lower takes more sweeps, and fewer steps
_FEWEST_PAIRS_A_THREAD = 25_000  # with fewer, threads spend a sweep waiting for each other
_WORK_BEFORE_SHARING = 6e7  # more spares short solves the threads, and starts long ones slower
_WORK_A_CALL = 2e10  # multiplications; between calls, progress shows and an interrupt is seen


@dataclass(frozen=True, eq=False)
class CompiledState:
    """The `Iterates` of each problem. The loop writes to them in place."""

    rows: Annotated[Tensor, "B 8 n d"]
    columns: Annotated[Tensor, "B 7 m"]
    numbers: Annotated[Tensor, "B 12"]
    gibbs: PerPair
    row_sums: PerSource
    scaling: PerTarget


@dataclass(frozen=True)
class CompiledAscent(Solver[CompiledState]):
    sweeps: int | None
    safety_factor: float

    def _forecast(self, problem: Problem, accuracy: float, warm: WarmStart | None) -> Forecast:
        # Its first steps cost little, show how far there is to go, and start the next solver.
        # An earlier solution does that already, and helps it less than it helps Newton's method.
        steps = _timing.mirror_steps(problem, accuracy)
        return Forecast(steps * (8 if warm else 1 / 3), _timing.compiled_step_time(problem))

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: min(max(10, done // 8), 200), follows_power_law=True)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> CompiledState:
        (size, n, m), convex = problem.shape, problem.working.convex
        assert isinstance(convex, QuadraticTerm)
        rows = problem.a.new_empty(size, 8, n, problem.features.count, dtype=convex.dtype)
        columns, numbers = problem.b.new_zeros(size, 7, m), problem.b.new_zeros(size, 12)
        if warm is None:
            numbers[:, loop.SHARE_OF_MEAN] = accelerated.SHARE_OF_MEAN
            z = mean_query = problem.product_moments()[:, :1].to(convex.dtype)
            rows[:, loop.EXPONENT], columns[:, loop.POTENTIAL] = 0, problem.initial_potential
            numbers[:, loop.LENGTH], numbers[:, loop.SPAN] = problem.scale.reciprocal(), 1
        else:
            start = accelerated.start(problem, warm, None)
            exponent, z = start.iterate.exponent, start.iterate.moments
            mean_query, gradient = z, exponent.gradient
            # An old exponent proves a bound only where some point has its gradient.
            if convex.has_conjugate:
                mean_query = accelerated.mean_query(problem, start)
                gradient = exponent.weight.view(-1, 1, 1) * convex.gradient(mean_query)
                numbers[:, loop.SHARE_OF_MEAN] = accelerated.SHARE_OF_MEAN
            rows[:, loop.EXPONENT], columns[:, loop.FACTOR] = gradient, exponent.column
            columns[:, :2] = torch.stack([exponent.potential, start.iterate.potential_step], 1)
            numbers[:, :3] = torch.stack([exponent.weight, start.length, start.iterate.span], 1)
        rows[:, loop.MOMENTS : loop.MEAN_QUERY : 2] = z.unsqueeze(1)
        rows[:, loop.GRADIENT : loop.MEAN_QUERY : 2] = convex.gradient(z).unsqueeze(1)
        rows[:, loop.MEAN_QUERY], columns[:, loop.RATIO] = mean_query, 1
        first_check, bound = 8 if warm is None else 2, -1e300
        numbers[:, loop.NEXT_CHECK : loop.RECORD_STEPS] = numbers.new_tensor(
            [first_check, bound, 0, 1e300]
        )
        empty = rows.new_empty
        return CompiledState(
            rows, columns, numbers, empty(size, n, m), empty(size, n), empty(size, m)
        )

    def _approach(
        self,
        problem: Problem,
        state: CompiledState,
        criteria: StoppingCriteria,
        most: int,
        report: Report,
    ) -> tuple[CompiledState, PerProblem]:
        numbers, done = state.numbers.numpy(), 0
        while done < most and not numbers[:, loop.IS_DONE].all():
            work = _WORK_A_CALL if done or len(numbers) > 1 else _WORK_BEFORE_SHARING
            steps = min(most - done, max(2, int(work / _work(problem))))
            gaps, done = self._run(problem, state, criteria, steps), done + steps
            left = int((numbers[:, loop.IS_DONE] == 0).sum())
            for ahead in np.flatnonzero(gaps >= 0)[::-1]:
                report(done - int(ahead), left, float(gaps[ahead]))
        return state, state.numbers[:, loop.STEPS].long()

    def _step(self, problem: Problem, state: CompiledState) -> CompiledState:
        return self._advance(problem, state, 1)

    def _advance(self, problem: Problem, state: CompiledState, steps: int) -> CompiledState:
        state.numbers[
            :, loop.BOUND
        ] = -1e300  # the certificate keeps the best, and has seen this one
        self._run(problem, state, None, steps)
        return state

    def _run(
        self, problem: Problem, state: CompiledState, criteria: StoppingCriteria | None, steps: int
    ) -> Any:
        """Take these steps, or with criteria fewer. Entry k is the worst gap k steps short."""
        (size, n, m), rules = problem.shape, self._rules(problem)
        limits = criteria or StoppingCriteria(0.0, 0.0, None)
        tol = max(limits.tol, 2 * torch.finfo(problem.result_dtype).eps)  # results hold no more
        tolerances = tol, limits.atol or 0.0, limits.most_steps_ahead or 1e300
        models, iterates = (
            jit.as_arrays(*_model(problem, limits)),
            jit.as_arrays(*vars(state).values()),
        )
        histories, queue = np.full((size, steps), -1.0), iter(range(size))
        work, sharing = _work(problem) * steps, 1
        threads = jit.thread_count(work) if work > _WORK_BEFORE_SHARING or size > 1 else 1
        if size < threads and jit.CAN_FORM_TEAMS:
            sharing, threads = max(1, min(threads, n * m // _FEWEST_PAIRS_A_THREAD)), 1

        def run(_: int) -> None:
            scratches = loop.Scratch.for_team(sharing, iterates[0], m)
            for k in queue:
                model = loop.Model(*[array[k] for array in models])
                own = loop.Iterates(*[array[k] for array in iterates])
                stop = loop.Limits(
                    *tolerances, int(own.numbers[loop.STEPS]) + steps, criteria is not None
                )
                loop.advance_as_team(model, own, rules, stop, scratches, histories[k])

        jit.in_threads(run, min(threads, size))
        return histories.max(0)

    def _rules(self, problem: Problem) -> loop.Rules:
        dtype = problem.storage.dtype
        return loop.Rules(
            friction=accelerated.FRICTION,
            potential_friction=accelerated.POTENTIAL_FRICTION,
            safety_factor=self.safety_factor,
            growth=step_length.GROWTH,
            early_growth=step_length.EARLY_GROWTH,
            most_lag=step_length.MOST_LAG,
            longest=step_length.LONGEST,
            deepest_cut=step_length.DEEPEST_CUT,
            deepest_cut_on_rejection=step_length.DEEPEST_CUT_ON_REJECTION,
            steps_all_reviewed=step_length.STEPS_ALL_REVIEWED,
            steps_a_review=_STEPS_A_REVIEW,
            fewest_sweeps=self.sweeps or _FEWEST_SWEEPS,
            most_sweeps=self.sweeps or _MOST_SWEEPS,
            sweep_budget=_SWEEPS_A_TARGET * max(problem.shape[2], 200),
            wanted_lag=_WANTED_LAG,
            eps=torch.finfo(dtype).eps,
            least_supply=least_supply(dtype),
        )

    def _candidates(self, problem: Problem, state: CompiledState) -> Candidates:
        tangent = problem.convex.tangent(state.rows[:, loop.BEST_QUERY])
        plan = Dense(state.gibbs).scaled(state.row_sums.reciprocal(), state.scaling)
        return Candidates([plan], [DualPoint(tangent, state.columns[:, loop.BEST_POTENTIAL])])

    def _warm_state(self, problem: Problem, state: CompiledState) -> WarmState:
        weight, length, span = state.numbers[:, :3].clone().unbind(1)
        potential, potential_step = state.columns[:, :2].clone().unbind(1)
        temperature, exponent = weight.clamp(min=1e-30).reciprocal(), state.rows[:, loop.EXPONENT]
        gradient = exponent * temperature.to(exponent.dtype).view(-1, 1, 1)
        age = accelerated.FRICTION * (span - 1)
        return WarmState(gradient, potential, temperature, length, potential_step, age)


def _work(problem: Problem) -> int:
    size, n, m = problem.shape
    return size * n * m * (20 + min(problem.features.count, 200))


def _model(problem: Problem, criteria: StoppingCriteria) -> tuple[Tensor, ...]:
    """The `Model` of each problem."""
    working, convex = problem.working, problem.working.convex
    assert isinstance(convex, QuadraticTerm) and isinstance(problem.convex, QuadraticTerm)
    matrix, points = convex.form.matrix, working.lifted[..., 1:]
    if problem.linear.matrix is None:
        parts = points.mT, points, matrix[:, 0], convex.slope
    else:
        parts = points.mT, matrix, matrix[:, 0, :0], problem.linear.matrix
    offset = dot(problem.a, problem.convex.value_at_zero)
    cancelling = offset.abs() + problem.convex.hidden_size(problem.b)
    numbers = torch.stack([problem.scale, offset, *criteria.size_limits(problem), cancelling], 1)
    return working.a, working.b, *parts, numbers
