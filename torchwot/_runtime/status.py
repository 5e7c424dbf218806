"""How a solve ended, and the warnings that report it."""

from enum import IntEnum


class Status(IntEnum):
    """The entries of `Solution.status`."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    STALLED = 3  # the gap stopped shrinking, most often at the limit of precision


class ConvergenceWarning(UserWarning):
    """Some problems did not reach the tolerance, or have no feasible plan."""


class GradientWarning(UserWarning):
    """A backward pass met a point where the solution has no unique derivative."""
