"""The host's part of mirror ascent: it calls a backend, and reads how far each problem has come."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch

from torchwot._kernels import backends
from torchwot._kernels.mirror.records import RECORDED_CHECKS, State, Task
from torchwot._kernels.mirror.rules import HUGE, Progress
from torchwot._runtime.shapes import PerProblem

Report = Callable[[int, int, float], None]  # the steps done, the problems left, their worst gap


class StandIn(Protocol):
    """Tasks that take the place of a costlier one, each for a stretch of steps."""

    def next_task(self, done: int, misfit: float) -> tuple[Task, int]:
        """With the steps of its stretch. The misfit is the last stretch's."""

    def measured(self, state: State) -> tuple[State, PerProblem]:
        """After a stretch: the state without the verdicts that were not borne out, and misfits."""


def approach(
    task: Task, state: State, first_check: int, most: int, report: Report, stand_in: StandIn | None
) -> tuple[State, Progress]:
    """Step each problem until its estimate says to stop. It returns the host's copy of that."""
    running, done, due = list(range(task.shape[0])), 0, first_check
    until, misfit = most if stand_in is None else 0, 0.0
    while True:
        if stand_in is not None and done == until:
            task, stretch = stand_in.next_task(done, misfit)
            until = min(done + stretch, most)
        with backends.kernel(backends.MIRROR, task.backend, state.scaling.dtype) as kernel:
            steps = min(kernel.steps_a_call(task, done) or max(due - done, 1), until - done)
            state = kernel.advance(
                task, state, running, range(done, done + steps), done + steps == most
            )
        reported, done, misfits = done, done + steps, None
        if stand_in is not None and done == until:
            state, misfits = stand_in.measured(state)
        progress, history, misfit = _read(state, misfits)
        if stand_in is not None and progress.verdict.all() and done < until:  # it ends early
            state, misfits = stand_in.measured(state)
            progress, history, misfit = _read(state, misfits)
            done = until = int(progress.checked_at.max())

        running = np.flatnonzero(progress.verdict == 0).tolist()
        slowest = max(running or range(len(history)), key=lambda k: _standing(progress, k))
        for checked_at, gap in history[slowest, : int(progress.checks[slowest])].tolist():
            if checked_at > reported:
                report(int(checked_at), len(running), gap)
        if not running or done == most:
            return state, progress
        due = int(progress.next_check[running].min())


def advance(task: Task, state: State, steps: int) -> State:
    """Every problem takes these steps, and then offers the dual point of the last one."""
    progress = Progress(*state.progress.unbind(1))
    never = torch.full_like(progress.bound, HUGE)
    progress = progress._replace(bound=-never, next_check=never, verdict=0 * never)
    state = state._replace(progress=torch.stack(progress, 1))
    with backends.kernel(backends.MIRROR, task.backend, state.scaling.dtype) as kernel:
        return kernel.advance(task, state, list(range(task.shape[0])), range(steps), True)


def filled(like: torch.Tensor, numbers: tuple[float, ...]) -> torch.Tensor:
    """These numbers for each problem. A copy that blocked would wait for the device."""
    row = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return row.repeat(len(like), 1).to(like.device, non_blocking=True)


def _read(state: State, misfits: PerProblem | None) -> tuple[Progress, np.ndarray, float]:
    """In one copy. The misfit is the worst of the problems that are running."""
    parts = [state.progress, state.history.flatten(1)]
    parts += [] if misfits is None else [misfits.unsqueeze(1)]
    fields = len(Progress._fields)
    numbers = torch.cat(parts, 1).numpy(force=True)
    progress, history, rest = np.split(numbers, [fields, fields + 2 * RECORDED_CHECKS], 1)
    found = Progress(*progress.T)
    misfit = float(rest[found.verdict == 0].max(initial=0.0))
    return found, history.reshape(-1, RECORDED_CHECKS, 2), misfit


def _standing(progress: Progress, k: int) -> tuple[float, float]:
    return progress.checked_at[k] * (progress.verdict[k] != 0), progress.relative_gap[k]
