"""The host's part of mirror ascent: it calls a backend, and reads how far each problem has come."""

from collections.abc import Callable

import numpy as np
import torch

from torchwot._kernels import backends
from torchwot._kernels.mirror.records import RECORDED_CHECKS, State, Task
from torchwot._kernels.mirror.rules import HUGE, Progress

Report = Callable[[int, int, float], None]  # the steps done, the problems left, their worst gap


def approach(
    task: Task, state: State, first_check: int, most: int, report: Report
) -> tuple[State, Progress]:
    """Step each problem until its estimate says to stop. It returns the host's copy of that."""
    running, done, due = list(range(task.shape[0])), 0, first_check
    while True:
        with backends.kernel(backends.MIRROR, task.backend, state.scaling.dtype) as kernel:
            steps = min(kernel.steps_a_call(task, done) or max(due - done, 1), most - done)
            state = kernel.advance(
                task, state, running, range(done, done + steps), done + steps == most
            )
        progress, history = _read(state)
        running = np.flatnonzero(progress.verdict == 0).tolist()
        slowest = max(running or range(len(history)), key=lambda k: _standing(progress, k))
        for checked_at, gap in history[slowest, : int(progress.checks[slowest])].tolist():
            if checked_at > done:
                report(int(checked_at), len(running), gap)
        done += steps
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


def _read(state: State) -> tuple[Progress, np.ndarray]:
    numbers = torch.cat([state.progress, state.history.flatten(1)], 1).numpy(force=True)
    progress, history = np.split(numbers, [len(Progress._fields)], 1)
    return Progress(*progress.T), history.reshape(-1, RECORDED_CHECKS, 2)


def _standing(progress: Progress, k: int) -> tuple[float, float]:
    return progress.checked_at[k] * (progress.verdict[k] != 0), progress.relative_gap[k]
