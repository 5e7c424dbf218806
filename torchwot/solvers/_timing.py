"""What "auto" assumes of a machine. Each solver's ``_forecast`` counts its work in these units.

They are microseconds on one CPU core. Only their ratios matter, and only to speed: every method is
held to the same certificate. ``python -m experiments.benchmarks.auto`` checks the choices.
"""

import math
from typing import NamedTuple

from torchwot._problem import Problem, QuadraticTerm

_CALL = 6.0  # a tensor operation, however small
_VISIT = 1e-3  # to one float64 number in memory
_PRODUCT = 4e-5  # a multiplication within a product of matrices
_CALLS_OF_A_COST = 20  # for the value or a derivative of one that is not quadratic


class Forecast(NamedTuple):
    steps: float
    step_time: float

    @property
    def time(self) -> float:
        return self.steps * self.step_time


def step_time(
    problem: Problem, *, calls: float, visits: float, products: float = 0, evaluations: float = 0
) -> float:
    """Calls and evaluations of the cost serve the whole batch. The rest is for each problem."""
    calls += _CALLS_OF_A_COST * evaluations * (not problem.convex.is_quadratic)
    return _CALL * calls + problem.shape[0] * (_VISIT * visits + _PRODUCT * products)


def is_curved(problem: Problem) -> bool:
    """Whether the cost spreads a row. `WeakQuadratic` at γ = 0 is a linear program in disguise."""
    convex = problem.convex
    if isinstance(convex, QuadraticTerm) and convex.form.is_diagonal:
        return bool(convex.form.matrix.any())
    return not convex.is_linear


def digits(tol: float) -> float:
    """Those that are asked for. With ``tol=0`` it is ``atol`` that decides, most often on many."""
    return max(1.0, -math.log10(tol or 1e-8))
