"""Every row's quadratic program at once, by the version of the kernel that suits the problem."""

from types import ModuleType

from torchwot._kernels import active_sets
from torchwot._kernels.active_sets import Minima, QuadraticModel, SparseRows
from torchwot._problem import Problem
from torchwot._runtime.shapes import PerProblem, PerTarget

_MARGIN = 1e-12  # over the scale; a smaller one lets in pairs for their rounding errors


def _runs_loops(problem: Problem) -> bool:
    return problem.storage.runs_compiled_loops


def kernel_for(problem: Problem) -> ModuleType:
    if _runs_loops(problem):
        from torchwot._kernels.numba import active_sets as loops  # Numba is slow to load

        return loops
    return active_sets


def kernel_bytes(problem: Problem, width: int) -> float:
    """For lists of this width. It does not load Numba."""
    return 0.0 if _runs_loops(problem) else active_sets.padding_bytes(problem.shape, width)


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
    minimise, m = kernel_for(problem).minimise, problem.shape[2]
    margin = _MARGIN * problem.scale if margin is None else margin
    while True:
        minima: Minima = minimise(model, problem.b, potential, ridge, centre, start, margin)
        if start.width == m or not minima.is_cramped:
            return minima
        start = minima.rows.widened(min(2 * start.width, m))
