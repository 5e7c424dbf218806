"""The one kernel, which runs some passes of a step on some blocks of each problem.

Resident, a problem has one program, which runs all passes on all blocks until the problem is done.
Tiled, it has a program for each block, and a launch ends wherever one needs another's results.
"""

from enum import IntFlag

import triton
import triton.language as tl

from torchwot._kernels.mirror.records import Model, State, Trial
from torchwot._kernels.mirror.rules import Progress, Stepping
from torchwot._kernels.triton import checks, steps
from torchwot._kernels.triton.jit import Pointer, Scalar, constant, rules
from torchwot._kernels.triton.records import (
    PROGRESS,
    STEPPING,
    Scratch,
    Shape,
    Work,
    load_numbers,
    settings_of,
    store_numbers,
)


class Pass(IntFlag):
    """In the order in which a round runs them. A round ends by starting the next step."""

    SWEEP_ROWS = 1
    SWEEP_COLUMNS = 2
    REVIEW = 4
    PLACE_DUAL_POINT = 8
    BOUND_ROWS = 16
    BOUND_COLUMNS = 32
    JUDGE = 64
    EXTRAPOLATE = 128


(
    _SWEEP_ROWS,
    _SWEEP_COLUMNS,
    _REVIEW,
    _PLACE_DUAL_POINT,
    _BOUND_ROWS,
    _BOUND_COLUMNS,
    _JUDGE,
    _EXTRAPOLATE,
) = (constant(int(one)) for one in Pass)
_ALL = constant(sum(Pass))
_planned = rules.planned
_NUMBERS = ("n", "m", "d", "width", "kind", "keeps_gibbs", "passes", "first_sweep", "last_sweep")


# A new shape must compile nothing.
@triton.jit(do_not_specialize=[*_NUMBERS, "rounds", "is_last"])
def advance(
    model: Model,
    state: State,
    trial: Trial,
    scratch: Scratch,
    settings: Pointer,
    new_stepping: Pointer,
    new_progress: Pointer,
    n: Scalar,
    m: Scalar,
    d: Scalar,
    width: Scalar,
    kind: Scalar,
    keeps_gibbs: Scalar,
    passes: Scalar,
    first_sweep: Scalar,
    last_sweep: Scalar,
    rounds: Scalar,
    is_last: Scalar,
    layout: tl.constexpr,
) -> None:
    """Run these passes, and then so many whole rounds.

    A problem's numbers go to new arrays, since its other programs may not have read the old ones.
    """
    k, shape = tl.program_id(0).to(tl.int64), Shape(n, m, d, width, kind, keeps_gibbs)
    batch = Work(model, state, trial, scratch, settings, shape)
    stepping = Stepping(*load_numbers(state.stepping + k * STEPPING, STEPPING))
    progress = Progress(*load_numbers(state.progress + k * PROGRESS, PROGRESS))
    start, stride, size = (
        tl.program_id(1) * layout.own,
        tl.num_programs(1) * layout.own,
        tl.maximum(n, m),
    )

    while (rounds >= 0) & (progress.verdict == 0):
        for count in range(first_sweep, last_sweep + 1):
            if (passes & _SWEEP_ROWS) != 0:
                for first in range(start, n, stride):
                    steps.sweep_rows(batch, stepping, first, count, layout)
                tl.debug_barrier()
            if (passes & _SWEEP_COLUMNS) != 0:
                for first in range(start, m, stride):
                    steps.sweep_columns(batch, stepping, first, count, layout)
                tl.debug_barrier()

        if (passes & _REVIEW) != 0:
            step = _planned(settings_of(batch), stepping)
            stepping = steps.review(batch, stepping, step, layout)
            if stepping.is_accepted > 0:
                for first in range(start, size, stride):
                    steps.commit(batch, step, first, layout)
            tl.debug_barrier()

        if (stepping.steps >= progress.next_check) | ((is_last != 0) & (rounds == 0)):
            if (passes & _PLACE_DUAL_POINT) != 0:
                for first in range(start, size, stride):
                    checks.place_dual_point(batch, stepping, progress, first, layout)
                tl.debug_barrier()
            if (passes & _BOUND_ROWS) != 0:
                for first in range(start, n, stride):
                    checks.bound_rows(batch, first, layout)
                tl.debug_barrier()
            if (passes & _BOUND_COLUMNS) != 0:
                for first in range(start, m, stride):
                    checks.bound_columns(batch, first, layout)
                tl.debug_barrier()
            if (passes & _JUDGE) != 0:
                earlier_bound, progress = (
                    progress.bound,
                    checks.judge(batch, stepping, progress, layout),
                )
                if progress.bound > earlier_bound:
                    for first in range(start, size, stride):
                        checks.keep_dual_point(batch, first, layout)
                tl.debug_barrier()

        # The last plan's scaling must stay, so a step that will not be taken is not started.
        is_wanted = (rounds > 0) | (passes != _ALL)
        if ((passes & _EXTRAPOLATE) != 0) & is_wanted & (progress.verdict == 0):
            coming = _planned(settings_of(batch), stepping)
            for first in range(start, size, stride):
                steps.extrapolate(batch, coming, first, layout)
            tl.debug_barrier()
        passes, rounds = passes | _ALL, rounds - 1

    if tl.program_id(1) == 0:
        store_numbers(new_stepping + k * STEPPING, stepping)
        store_numbers(new_progress + k * PROGRESS, progress)
