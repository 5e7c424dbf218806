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
from torchwot._io.tables.solved import SolvedColumns
from torchwot._runtime.status import silenced
from torchwot.economics._optimal_plans import Freedom

DEFAULT_TOL = 1e-4  # what counts as converged

_TIGHTEST_TOL = 1e-13
_MOST_STEPS = 200  # a Newton method needs far fewer, and no other method gets there
# Past these the last digits take gigabytes or minutes: pairs, and pairs times the shorter side.
_MOST_PAIRS, _MOST_WORK = 2**24, 2**33
_MOST_DIGITS = 12
_DIGITS_OF_A_CHOICE = 4  # for a size that is one of many, and for the ends of its range


class Answer(NamedTuple):
    solution: Solution
    columns: SolvedColumns
    errors: dict[str, float] | None  # the largest of each column, if they were estimated
    freedom: Freedom


class Problem(NamedTuple):
    solve: Callable[..., Solution]  # takes the tolerances
    columns: Callable[[Solution], SolvedColumns]
    freedom: Callable[[Solution], Freedom]


def is_affordable(n: int, m: int) -> bool:
    return n * m <= _MOST_PAIRS and n * m * min(n, m) <= _MOST_WORK


def plain_answer(problem: Problem, solution: Solution) -> Answer:
    columns, freedom = problem.columns(solution), problem.freedom(solution)
    if freedom.size_range is not None:
        columns = _with_size_range(columns, freedom.size_range, np.zeros(len(freedom.size_range)))
    return Answer(solution, columns, None, freedom)


def refined_answer(problem: Problem) -> Answer:
    solve = problem.solve
    with silenced(ConvergenceWarning):
        best = solve(tol=_TIGHTEST_TOL, max_iter=_MOST_STEPS)
    if not best.gap <= DEFAULT_TOL * best.value.abs() and not best.converged:
        # The value may be 0, so let the usual rule decide. It starts from the plan so far.
        usual = solve(tol=DEFAULT_TOL, init=best if best.gap.isfinite() else None)
        if not usual.converged or usual.gap < best.gap:
            return plain_answer(problem, usual)
    best = replace(
        best,
        converged=torch.ones_like(best.converged),
        status=torch.full_like(best.status, Status.CONVERGED),
    )
    columns, others = problem.columns(best), problem.columns(_looser(solve, best))
    found, other = columns.x | columns.y, others.x | others.y
    scales = {name: float(np.abs(values).max()) for name, values in found.items()}
    # Profits are what wages leave, so where they are all 0 they hold the wages' rounding error.
    scales["profit"] = max(scales["profit"], scales["wage"])
    changes = {name: np.abs(values - other[name]) for name, values in found.items()}
    freedom, disagreement = problem.freedom(best), changes["size"]
    if (ends := freedom.size_range) is not None:
        # Two solves may choose different sizes, which is no error. A range follows the aggregates.
        aggregates = [name for name in columns.x if name.startswith("aggregate_")]
        drift = max(changes[name].max() / (scales[name] or 1) for name in aggregates)
        changes["size"] = np.where(ends[:, 0] == ends[:, 1], changes["size"], drift * found["size"])
    errors = {
        name: max(float(change.max()), _unit(scales[name], _MOST_DIGITS) / 2)
        for name, change in changes.items()
    }
    columns = SolvedColumns(
        *({name: rounded(values, errors[name]) for name, values in s.items()} for s in columns)
    )
    if ends is not None:
        # Where no range is known, a size keeps the digits on which the two solves agree.
        own_errors = np.where(np.isnan(ends[:, 0]), disagreement, 0).clip(min=errors["size"])
        columns = _with_size_range(columns, ends, own_errors)
    return Answer(best, columns, errors, freedom)


def _with_size_range(columns: SolvedColumns, ends: np.ndarray, errors: np.ndarray) -> SolvedColumns:
    sizes, is_unique = columns.x["size"], ends[:, 0] == ends[:, 1]
    errors = errors.clip(min=error_of_a_choice(sizes[~is_unique]))
    firms = {"profit": columns.x["profit"]}
    for name, values in {"size": sizes, "size_min": ends[:, 0], "size_max": ends[:, 1]}.items():
        firms[name] = np.where(is_unique, sizes, rounded(values, errors))
    return columns._replace(x=firms | {k: v for k, v in columns.x.items() if k not in firms})


def error_of_a_choice(sizes: np.ndarray) -> float:
    return 0.49 * _unit(sizes.max(initial=0), _DIGITS_OF_A_CHOICE)  # it leaves the last digit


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


def decimals(error: float) -> int:
    """The most whose last is not changed by such an error."""
    return math.floor(-math.log10(2 * error) + 1e-9)


def rounded(values: np.ndarray, errors: float | np.ndarray) -> np.ndarray:
    pairs = zip(values.tolist(), np.broadcast_to(errors, values.shape).tolist(), strict=True)
    return np.array([round(value, decimals(error)) + 0.0 for value, error in pairs])


def significant(value: float, error: float, most: int) -> str:
    """With the digits that the error leaves, and at least one."""
    if not (math.isfinite(value) and value and error > 0):
        return f"{value:.{most}g}"
    digits = decimals(min(error, abs(value))) + math.floor(math.log10(abs(value))) + 1
    return f"{float(f'{value:.{min(most, max(1, digits))}g}'):.{max(most, 12)}g}"
