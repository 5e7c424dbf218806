"""The host's side of the Triton backend: which passes go into which launch."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import torch

from torchwot._kernels.backends import KernelError
from torchwot._kernels.mirror import reference
from torchwot._kernels.mirror.records import FEW_MOMENTS, Kind, Model, State, Task, Trial
from torchwot._kernels.triton import kernel
from torchwot._kernels.triton.jit import IS_INTERPRETED
from torchwot._kernels.triton.kernel import Pass
from torchwot._kernels.triton.records import Form, Layout, Scratch

OPTIONS = {"num_warps": 8, "num_stages": 1}  # more stages would buy little with shared memory
_RESIDENT_STEPS = 4096  # a launch; between launches, progress shows and an interrupt is seen
_MOST_PROGRAMS = 2048  # of a problem; more would fill no GPU further, and each repeats the review


def layout_for(form: Form, dtype: torch.dtype) -> Layout:
    if IS_INTERPRETED:  # its time goes by the number of tiles, whatever their size
        return Layout(int(form), 256, 256, 16 if form == Form.FEW else 256, 256)
    # Larger tiles spill from the registers.
    return Layout(int(form), 32, 64, 16 if form == Form.FEW else 256 // dtype.itemsize, 16)


def steps_a_call(task: Task, done: int) -> int:
    return _RESIDENT_STEPS if task.is_resident else reference.steps_a_call(task, done)


def advance(task: Task, state: State, running: list[int], steps: range, is_last: bool) -> State:
    """The programs of a problem that is done end at once, so the whole batch is launched."""
    batch = _Batch(task, state)
    if task.is_resident:
        batch.launch(Pass.EXTRAPOLATE, rounds=len(steps), is_last=is_last)
        return batch.state

    is_callback = task.kind == Kind.CALLBACK
    batch.launch(Pass.EXTRAPOLATE)
    for count in steps:
        left = steps[-1] - count
        if is_callback:
            batch.trial.ask_for_gradient(task.term, batch.state)
        for sweep in range(1, int(task.settings.sweeps) + 1):
            batch.launch(Pass.SWEEP_ROWS, sweep)
            batch.launch(Pass.SWEEP_COLUMNS, sweep)
        if is_callback and task.measures_curvature(count):
            batch.trial.ask_for_curvature(task.term, batch.state)
        if left or not is_callback:
            batch.launch(
                Pass.REVIEW | (Pass.EXTRAPOLATE if left else Pass.PLACE_DUAL_POINT), is_last=is_last
            )
    if is_callback:
        batch.launch(Pass.REVIEW)
        return reference.check(task, batch.state, is_last)
    for one in (Pass.BOUND_ROWS, Pass.BOUND_COLUMNS, Pass.JUDGE):
        batch.launch(one, is_last=is_last)
    return batch.state


class _Batch:
    def __init__(self, task: Task, state: State) -> None:
        (size, n, m), d = task.shape, task.model.features.shape[2]
        form = Form.WHOLE if d == 0 else Form.FEW if d <= FEW_MOMENTS else Form.MANY
        # Without features there are n × m arrays anyway.
        keeps_gibbs = form == Form.WHOLE or (task.is_resident and not task.is_streamed)
        shape = task.shape if keeps_gibbs else (size, 0, 0)
        if state.gibbs.shape != shape:
            state = state._replace(gibbs=state.scaling.new_empty(shape))
        self.state = State(*map(_aligned, state))
        self.trial, self._scratch = (
            Trial.like(self.state, task.kind),
            Scratch.of(task, self.state, form),
        )
        self._model, self._layout = (
            Model(*map(_aligned, task.model)),
            layout_for(form, state.scaling.dtype),
        )
        self._spare = torch.empty_like(self.state.stepping), torch.empty_like(self.state.progress)
        # A copy that blocked would wait for the device.
        settings = torch.tensor(task.settings, dtype=torch.float64, device="cpu")
        self._settings = settings.to(state.factor.device, non_blocking=True)
        lengths = state.exponent.shape[2], state.moments.shape[2]
        self._shape, self._sweeps = (
            (n, m, *lengths, int(task.kind), int(keeps_gibbs)),
            int(task.settings.sweeps),
        )
        blocks = -(-max(n, m) // self._layout.own)
        self._grid = size, 1 if task.is_resident else min(blocks, _MOST_PROGRAMS)

    def launch(self, passes: Pass, sweep: int = 0, rounds: int = 0, is_last: bool = False) -> None:
        """These passes of one sweep, or of all, and then so many whole steps."""
        old, sweeps = self.state, (sweep, sweep) if sweep else (1, self._sweeps)
        arrays = self._model, old, self.trial, self._scratch, self._settings, *self._spare
        numbers = *self._shape, int(passes), *sweeps, rounds, int(is_last)
        launch(self._grid, *arrays, *numbers, self._layout)
        self.state = old._replace(stepping=self._spare[0], progress=self._spare[1])
        self._spare = old.stepping, old.progress


def launch(grid: tuple[int, int], model: Model, *arguments: Any) -> None:
    # Lanes outside an array may overflow, harmlessly, which the interpreter would report.
    place: Any = torch.cuda.device(model.a.device) if model.a.is_cuda else nullcontext()
    try:
        with place, np.errstate(all="ignore"):
            kernel.advance[grid](model, *arguments, **OPTIONS)
    except Exception as error:
        raise KernelError(f"did not compile or launch ({type(error).__name__}: {error})") from error


def _aligned(tensor: torch.Tensor) -> torch.Tensor:
    """Triton would compile the kernel anew for a pointer that is no multiple of 16."""
    is_ready = tensor.is_contiguous() and tensor.data_ptr() % 16 == 0
    return tensor if is_ready else tensor.clone(memory_format=torch.contiguous_format)
