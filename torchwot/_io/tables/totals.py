"""Rows of totals or means, which would pass for one more point.

Their labels can be in any language, or absent, so they are told by their numbers.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchwot._io.tables.notation import fits, last_place, to_float
from torchwot._io.tables.table import Table

_LABEL = re.compile(r"((grand|sub) ?)?(total[es]?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_MOST_SUMMARY_ROWS = 3
_SAMPLE_ROWS = 20


class _Evidence(NamedTuple):
    sums: list[str]  # the columns in which the row is the sum of the others
    fits: bool  # whether each of its numbers is a sum or a mean
    is_certain: bool
    is_likely: bool


def find_totals(table: Table, numbers: pd.DataFrame, mark: str, weight: str | None) -> list[int]:
    """The rows to leave out, at either end of the table. A missing number is NaN."""
    numbers, option = numbers.dropna(how="all"), table.options.spell("last_row")
    if len(numbers) < 3:
        return []
    rows, is_bounded = list(numbers.index), table.options.last_row is not None
    labelled = _labelled_rows(table)
    marked = {*labelled, *_lone_unnamed_row(table)}

    def weigh(row: int, left_out: list[int]) -> _Evidence:
        return _weigh(table, numbers.loc[row], numbers.drop(left_out), mark, weight, row in marked)

    ends = [rows[-count:] for count in range(1, min(_MOST_SUMMARY_ROWS, len(rows) - 2) + 1)]
    for end in [] if is_bounded else [*ends, rows[:1]]:
        found = [weigh(row, end) for row in end]
        if all(e.fits for e in found) and any(e.is_certain for e in found):
            table.warnings.extend(
                f"row {row} was left out, as it holds the totals or means of the other rows; "
                f"to keep it, set {option} to {table.cells.index[-1]}"
                for row in end
            )
            return end

    if not is_bounded and (name := labelled.get(rows[-1])):
        raise table.error(
            rows[-1],
            name,
            f"this looks like a row of totals, but its numbers do not add up; set {option} to "
            f"{rows[-1] - 1} to leave it out, or to {rows[-1]} to keep it",
        )
    for row in rows[:1] if is_bounded else (rows[0], rows[-1]):
        evidence = weigh(row, [row])
        reason = f"its {evidence.sums[-1]!r} is the sum" if evidence.sums else "it is the mean"
        if row not in labelled and (evidence.is_likely or weight in evidence.sums):
            fix = f"set {option} to {row - 1}"
            if row == rows[0]:
                fix = f"set {table.options.spell('first_row')} to {row + 1}"
            table.warnings.append(
                f"row {row} was kept, though {reason} of the other rows; if it holds totals, {fix}"
            )
    if subtotals := [row for row in labelled if row in numbers.index[:-1]]:
        table.warnings.append(
            f"rows labelled as totals were kept: {subtotals[:10]}; delete them, or choose rows "
            f"with {table.options.style('where')} COLUMN=VALUE"
        )
    return []


def _weigh(
    table: Table,
    row: pd.Series,
    others: pd.DataFrame,
    mark: str,
    weight: str | None,
    is_marked: bool,
) -> _Evidence:
    number, given = row.name, list(row.dropna().index)
    columns = {name: others[name] for name in given}
    if weight is None:  # the counts that a mean was weighted by may be there, unused
        columns |= _spare_counts(table, number, others, mark)
    cells = table.cells.loc[number]
    sums = [name for name, column in columns.items() if _is_sum(cells[name], column, mark)]
    counts = [columns[name] for name in sums if weight in (None, name)]
    is_summary = all(
        name in sums or _is_average(cells[name], columns[name], counts, mark) for name in given
    )
    proofs = sum(name in sums or column.nunique() > 1 for name, column in columns.items())
    # In a few small numbers, such as weights of 1, 1 and 2, a sum comes about by chance.
    is_ample = len(others) >= 3 and len(others) + proofs >= 5
    is_proven = is_ample and (proofs > 1 or len(others) >= 8)
    is_certain = is_marked or (bool(sums) and (is_proven or len(given) < len(row)))
    return _Evidence(
        sums, is_summary, is_certain, is_summary and is_ample and (proofs > 1 or bool(sums))
    )


def _is_sum(cell: str, column: pd.Series, mark: str) -> bool:
    value, shown = to_float(cell, mark), last_place(cell, mark)
    slack = min(shown / 2, 0.02 * abs(value)) + 1e-6 * abs(value)
    return abs(value) > column.abs().max() and abs(value - column.sum()) <= slack


def _is_average(cell: str, column: pd.Series, counts: list[pd.Series], mark: str) -> bool:
    """Whether it is the mean, or the mean or sum weighted by one of ``counts``, as rounded.

    A sum of mixed signs counts here too. It lies among the other numbers, and so proves as little.
    """
    value = to_float(cell, mark)
    slack = min(0.51 * last_place(cell, mark), 0.1 * (column.max() - column.min()))
    candidates = [column.mean(), *[column.sum()] * bool(column.min() < 0 < column.max())]
    for count in counts:
        total, mass = (count * column).sum(), count[column.notna()].sum()
        candidates += [total, total / mass] if mass else []
    return bool(np.isclose(value, candidates, rtol=1e-6, atol=slack).any())


def _spare_counts(table: Table, row: int, others: pd.DataFrame, mark: str) -> dict[str, pd.Series]:
    def number(cell: str) -> float:
        return to_float(cell, mark) if fits(cell, mark) else np.nan

    counts: dict[str, pd.Series] = {}
    for name, cells in table.cells.drop(columns=others.columns).items():
        # A glance at a few rows spares reading every column of a wide file.
        if 1.1 * number(cells[row]) > cells[others.index[:_SAMPLE_ROWS]].map(number).sum() > 0:
            column = cells[others.index].map(number)
            counts |= {name: column} if _is_sum(cells[row], column, mark) else {}
    return counts


def _labelled_rows(table: Table) -> dict[int, str]:
    """With the column that says so. A word such as ``total`` in most rows is a category."""
    found: dict[int, str] = {}
    for name, cells in table.cells.items():
        rows = [row for row, cell in cells.items() if _LABEL.fullmatch(cell)]
        found |= dict.fromkeys(rows if len(rows) <= max(2, len(cells) / 4) else [], name)
    return found


def _lone_unnamed_row(table: Table) -> list[int]:
    unnamed = list(table.cells.index[table.cells.iloc[:, 0] == ""])
    return unnamed if len(unnamed) == 1 else []
