"""Wages and sizes that are right to the digits written.

A gap proves the value alone. The other results settle later, so by default the command solves to
the limit of float64, and estimates their errors by how far they are from a looser solve's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchwot import ConvergenceWarning, Solution, Status
from torchwot._io.tables.solved import SolvedColumns, solved_columns
from torchwot._runtime.status import silenced

DEFAULT_TOL = 1e-4  # what counts as converged

_TIGHTEST_TOL = 1e-13
_MOST_STEPS = 200  # a Newton method needs far fewer, and no other method gets there
# Past these the last digits take gigabytes or minutes: pairs, and pairs times the shorter side.
_MOST_PAIRS, _MOST_WORK = 2**24, 2**33
_FEWEST_DIGITS, _MOST_DIGITS = 4, 12


class Answer(NamedTuple):
    solution: Solution
    columns: SolvedColumns
    errors: dict[str, float] | None  # the largest of each column, if they were estimated


def is_affordable(n: int, m: int) -> bool:
    return n * m <= _MOST_PAIRS and n * m * min(n, m) <= _MOST_WORK


def plain_answer(solution: Solution, skills: list[str]) -> Answer:
    return Answer(solution, solved_columns(solution, skills), None)


def refined_answer(solve: Callable[..., Solution], skills: list[str]) -> Answer:
    with silenced(ConvergenceWarning):
        best = solve(tol=_TIGHTEST_TOL, max_iter=_MOST_STEPS)
    if not best.gap <= DEFAULT_TOL * best.value.abs() and not best.converged:
        # The value may be 0, so let the usual rule decide. It starts from the plan so far.
        usual = solve(tol=DEFAULT_TOL, init=best if best.gap.isfinite() else None)
        if not usual.converged or usual.gap < best.gap:
            return plain_answer(usual, skills)
    best = replace(
        best,
        converged=torch.ones_like(best.converged),
        status=torch.full_like(best.status, Status.CONVERGED),
    )
    columns, others = solved_columns(best, skills), solved_columns(_looser(solve, best), skills)
    found, other = columns.x | columns.y, others.x | others.y
    scales = {name: float(np.abs(values).max()) for name, values in found.items()}
    # Profits are what wages leave, so where they are all 0 they hold the wages' rounding error.
    scales["profit"] = max(scales["profit"], scales["wage"])
    errors = {
        name: max(float(np.abs(values - other[name]).max()), _unit(scales[name], _MOST_DIGITS) / 2)
        for name, values in found.items()
    }
    rounded = (
        {name: _rounded(values, errors[name], scales[name]) for name, values in side.items()}
        for side in columns
    )
    return Answer(best, SolvedColumns(*rounded), errors)


def _looser(solve: Callable[..., Solution], best: Solution) -> Solution:
    """One step can gain many digits, so it may take a few tries to stop short of ``best``."""
    for factor in (1e2, 1e4, 1e6):
        with silenced(ConvergenceWarning):
            looser = solve(tol=0, atol=factor * best.gap.item(), max_iter=_MOST_STEPS)
        if looser.gap > 10 * best.gap:
            break
    return looser


def _unit(scale: float, digits: int) -> float:
    """The last place of a number of this size, if it is written with so many digits."""
    return 10.0 ** (math.floor(math.log10(scale or 1)) + 1 - digits)


def _rounded(values: np.ndarray, error: float, scale: float) -> np.ndarray:
    unit = min(2 * error, _unit(scale, _FEWEST_DIGITS))
    decimals = math.floor(-math.log10(unit) + 1e-9)
    return np.array([round(value, decimals) + 0.0 for value in values.tolist()])
