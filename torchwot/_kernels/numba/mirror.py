"""The Numba backend of mirror ascent: it hands the problems of a batch to threads."""

from typing import TypeVar

import numpy as np

from torchwot._kernels.mirror import reference
from torchwot._kernels.mirror.records import Kind, Model, State, Task, Trial
from torchwot._kernels.numba import steps as loops
from torchwot._kernels.numba.jit import as_arrays
from torchwot._kernels.numba.passes import Scratch
from torchwot._kernels.numba.steps import Part
from torchwot._kernels.numba.threads import CAN_FORM_TEAMS, Team, in_threads, thread_count

_FEWEST_PAIRS_A_THREAD = 25_000  # with fewer, threads spend a sweep waiting for each other
_WORK_BEFORE_SHARING = 6e7  # more spares short solves the threads, and starts long ones slower
_WORK_A_CALL = 5e9  # multiplications; between calls, progress shows and an interrupt is seen
# Each thread of a team has its own copy of these.
_OWN_STATE = (
    *("stepping", "progress", "history", "factor", "ratio", "potential", "potential_step"),
    *("best_potential", "scaling"),
)
_OWN_TRIAL = ("offset", "column_peaks", "supply", "fit")

Record = TypeVar("Record", State, Trial)


def steps_a_call(task: Task, done: int) -> int:
    if task.kind == Kind.CALLBACK:
        return reference.steps_a_call(task, done)
    size = task.shape[0]
    work = _WORK_A_CALL if done or size > 1 else _WORK_BEFORE_SHARING
    return max(2, int(work / (size * _work_a_step(task))))


def advance(task: Task, state: State, running: list[int], steps: range, is_last: bool) -> State:
    if not task.is_streamed and not state.gibbs.numel():
        state = state._replace(gibbs=state.scaling.new_empty(task.shape))
    state = State(*(part.contiguous() for part in state))
    trial = Trial.like(state, task.kind)
    batch = _Batch(task, state, trial, running, is_last)
    if task.kind != Kind.CALLBACK:
        batch.run(Part.EXTRAPOLATE, Part.CHECK, len(steps))
        return state
    batch.run(Part.EXTRAPOLATE, Part.EXTRAPOLATE)
    for count in steps:
        trial.ask_for_gradient(task.term, state)
        part = Part.PROJECT
        if task.measures_curvature(count):
            batch.run(Part.PROJECT, Part.PROJECT)
            trial.ask_for_curvature(task.term, state)
            part = Part.REVIEW
        if count == steps[-1]:
            batch.run(part, Part.PLACE_DUAL_POINT)
        else:
            batch.run(part, Part.EXTRAPOLATE, steps=2)
    trial.ask_for_values(task.term, state)
    batch.run(Part.CHECK, Part.CHECK)
    return state


class _Batch:
    def __init__(
        self, task: Task, state: State, trial: Trial, running: list[int], is_last: bool
    ) -> None:
        self._task, self._members, self._is_last = task, np.array(running), is_last
        self._model = Model(*as_arrays(*task.model))
        self._state, self._trial = State(*as_arrays(*state)), Trial(*as_arrays(*trial))
        self._stop = np.zeros(1, np.int64)
        (self._alone,) = self._scratches(1)

    def run(self, first: Part, last: Part, steps: int = 1) -> None:
        task, members, (_, n, m) = self._task, self._members, self._task.shape
        projections = steps - (first > Part.PROJECT) - (last < Part.PROJECT)
        work = len(members) * _work_a_step(task) * projections
        threads = thread_count(work) if work > _WORK_BEFORE_SHARING or len(members) > 1 else 1

        def advance(state: State, trial: Trial, scratch: Scratch, members: np.ndarray) -> None:
            rest = int(task.kind), scratch, members, int(first), int(last), steps, self._is_last
            loops.advance(self._model, task.settings, state, trial, *rest)

        if threads == 1:
            return advance(self._state, self._trial, self._alone, members)
        # A thread that compiled would keep the others waiting, and could not be interrupted.
        advance(self._state, self._trial, self._alone, members[:0])
        sharing = min(threads, n * m // _FEWEST_PAIRS_A_THREAD)
        if len(members) < threads and sharing > 1 and CAN_FORM_TEAMS:
            states = [self._state] + [_with_own(self._state, _OWN_STATE) for _ in range(1, sharing)]
            trials = [self._trial] + [_with_own(self._trial, _OWN_TRIAL) for _ in range(1, sharing)]
            teams = list(zip(states, trials, self._scratches(sharing), strict=True))
            return in_threads(lambda rank: advance(*teams[rank], members), sharing, self._stop)

        # Problems that stop by themselves take uneven times, so those are handed out one by one.
        threads = min(threads, len(members))
        queue = iter(np.array_split(members, len(members) if last == Part.CHECK else threads))

        def work_through(rank: int) -> None:
            (scratch,) = self._scratches(1)
            for chosen in queue:
                advance(self._state, self._trial, scratch, chosen)

        in_threads(work_through, threads, self._stop)

    def _scratches(self, count: int) -> list[Scratch]:
        (_, n, m), exponent = self._task.shape, self._state.exponent
        teams = Team.of(count, n, m + 1, self._stop)
        return [Scratch.of(team, m, exponent.shape[2], exponent.dtype) for team in teams]


def _with_own(record: Record, names: tuple[str, ...]) -> Record:
    return record._replace(**{name: getattr(record, name).copy() for name in names})


def _work_a_step(task: Task) -> int:
    _, n, m = task.shape
    moments = m if task.kind == Kind.GRAM else task.model.features.shape[2]
    return n * m * (20 + min(moments, 200))
