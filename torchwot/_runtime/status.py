"""How a solve ended, and the warnings that report it."""

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

import numpy as np

from torchwot._runtime.shapes import PerProblem

_MOST_INDICES_SHOWN = 10
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class Status(IntEnum):
    """The entries of `Solution.status`."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    STALLED = 3  # the gap stopped shrinking, most often at the limit of precision
    INVALID = 4  # with check_finite=False: a NaN, an infinity or no weight


class ConvergenceWarning(UserWarning):
    """Some problems did not reach the tolerance, or have no feasible plan."""


class GradientWarning(UserWarning):
    """A backward pass met a point where the solution has no unique derivative."""


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """For this thread alone. The filters of `warnings` belong to the whole process."""
    token = _SILENCED.set(categories)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that is neither ours nor torch's."""
    if category in _SILENCED.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchwot", "torch"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # a program with no console, or a closed one
        return False


def name_problems(chosen: PerProblem, batch_shape: tuple[int, ...]) -> str:
    """Name the problems that a mask over the flat batch selects."""
    if not batch_shape:
        return "the problem"
    places = np.argwhere(np.reshape(chosen.tolist(), batch_shape)).tolist()
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_MOST_INDICES_SHOWN]]
    more = f" and {len(places) - len(names)} more" if len(places) > len(names) else ""
    subject = "problem at index" if len(places) == 1 else "problems at indices"
    return f"the {subject} {', '.join(names)}{more}"
