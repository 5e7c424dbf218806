"""Sinkhorn's algorithm, on any matrix that can be swept."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchwot._runtime.shapes import Array

Columns = TypeVar("Columns", Tensor, Array)  # one number a column

_SWEEPS_BETWEEN_TESTS = 10  # more read the device less often, and overshoot further


def sinkhorn(
    sweep: Callable[[Columns, bool], Columns],
    scaling: Columns,
    sweeps: int,
    rescaled: Callable[[Columns, Columns], tuple[Columns, Columns]] | None = None,
    fits: Callable[[Columns], bool] | None = None,
) -> tuple[Columns, Columns]:
    """The columns' scaling in the last sweep, and their supply after it.

    Args:
        sweep: scales the columns, fits the rows, and returns the supply: each column's sum over
            its weight and its scaling. Its flag marks the last sweep.
        scaling: the first.
        sweeps: the most.
        rescaled: from the supply and the last ``1 / supply``, the next scaling and ``1 / supply``.
            By default those are the same.
        fits: whether the columns' sums over their weights are near enough to 1 to stop early.
    """
    fit = scaling
    for count in range(1, sweeps):
        supply = sweep(scaling, False)
        if fits and count % _SWEEPS_BETWEEN_TESTS == 0 and fits(supply * scaling):
            break
        scaling, fit = rescaled(supply, fit) if rescaled else (1 / supply, fit)
    return scaling, sweep(scaling, True)
