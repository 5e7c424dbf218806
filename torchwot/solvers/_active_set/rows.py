"""Every row's quadratic program at once, by the version of the kernel that suits the problem."""

import math
from contextlib import AbstractContextManager
from types import ModuleType

import torch

from torchwot._kernels import active_sets, backends
from torchwot._kernels.active_sets import Minima, QuadraticModel, SparseRows
from torchwot._problem import Problem
from torchwot._runtime.shapes import PerProblem, PerTarget

_MARGIN = 1e-12  # over the scale; a smaller one lets in pairs for their rounding errors


def _backend(problem: Problem) -> str:
    return backends.chosen(backends.ACTIVE_SETS, problem.a.device, math.prod(problem.shape))


def kernel_for(problem: Problem, width: int) -> AbstractContextManager[ModuleType]:
    """For lists of this width, which the tensor version pads."""
    may_rent = problem.storage.has_room(2 * active_sets.padding_bytes(problem.shape, width))
    return backends.kernel(backends.ACTIVE_SETS, _backend(problem), torch.float64, may_rent)


def kernel_bytes(problem: Problem, width: int) -> float:
    """For lists of this width. It does not load Numba."""
    return 0.0 if _backend(problem) == "numba" else active_sets.padding_bytes(problem.shape, width)


def minimise_rows(
    problem: Problem,
    model: QuadraticModel,
    potential: PerTarget,
    ridge: PerTarget,
    centre: SparseRows,
    start: SparseRows,
    margin: PerProblem | None = None,
) -> Minima:
    """The lists grow until they hold every support. A pair enters if it saves over ``margin``."""
    m = problem.shape[2]
    margin = _MARGIN * problem.scale if margin is None else margin
    while True:
        with kernel_for(problem, start.width) as kernel:
            minima: Minima = kernel.minimise(
                model, problem.b, potential, ridge, centre, start, margin
            )
        if start.width == m or not minima.is_cramped:
            return minima
        start = minima.rows.widened(min(2 * start.width, m))
