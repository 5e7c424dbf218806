"""The numbers in a table's columns."""

import re

import numpy as np
import pandas as pd

from torchwot._io.tables.notation import MARKS, fits, is_missing, is_number, to_float
from torchwot._io.tables.table import Table

_IDENTIFIER_NAME = re.compile(r"|Unnamed: 0|(?i:(.*[\s_.-])?id)|.*[a-z]I[Dd]")
_ZERO_PADDED = re.compile(r"0\d+")
_TOTAL = re.compile(r"((grand|sub) ?)?(total[es]?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_MARK_NAMES = {".": "point", ",": "comma"}


def is_numeric(table: Table, name: str) -> bool:
    """Whether at least half of what a column holds is numbers, which are not identifiers."""
    cells = [cell for cell in table.cells[name] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= max(len(cells), 1) and not is_identifier(table, name)


def is_identifier(table: Table, name: str) -> bool:
    cells = table.cells[name]
    if _IDENTIFIER_NAME.fullmatch(name):
        return True
    return any(map(_ZERO_PADDED.fullmatch, cells)) and all(
        map(str.isdigit, filter(is_number, cells))
    )


def read_numbers(table: Table, names: list[str]) -> pd.DataFrame:
    """The columns as float64. Every cell must be a finite number with only one reading."""
    cells = table.cells[names]
    fitting = {mark: cells.map(fits, mark=mark).astype(bool) for mark in MARKS}
    unreadable = ~fitting["."] & ~fitting[","]
    if place := first_place(unreadable):
        raise _not_a_number(table, *place, [name for name in names if unreadable[name].any()])
    mark = table.options.decimal or _find_decimal_mark(table, cells, fitting)
    if place := first_place(~fitting[mark]):
        raise table.error(
            *place,
            f"{cells.at[place]!r} is not a number with a decimal {_MARK_NAMES[mark]}; write every "
            f"number the same way, or set {table.options.spell('decimal')}",
        )
    numbers = cells.map(to_float, mark=mark).astype(float)
    if place := first_place(~np.isfinite(numbers)):
        raise table.error(*place, f"{cells.at[place]!r} is too large for a number")
    separator = "," if mark == "." else "."
    if place := first_place(cells.map(lambda cell: separator in cell)):
        table.notes.append(
            f"{separator!r} separates thousands: {cells.at[place]!r} in row {place[0]} "
            f"is {numbers.at[place]:.15g}"
        )
    _refuse_totals(table, numbers)
    return numbers


def first_place(chosen: pd.DataFrame) -> tuple[int, str] | None:
    """The row and column of the first true cell, in reading order."""
    rows, columns = np.nonzero(chosen.to_numpy(dtype=bool))
    return (int(chosen.index[rows[0]]), chosen.columns[columns[0]]) if len(rows) else None


def _not_a_number(table: Table, row: int, name: str, spoilt: list[str]) -> ValueError:
    cell, spell = table.cells.at[row, name], table.options.spell
    fix = f"correct it, or leave the column out with {spell('labels')} or {spell('columns')}"
    if len(spoilt) > 1:
        fix += f" (all the columns with such cells: {','.join(spoilt)})"
    if not any(map(is_number, table.cells.loc[row])):
        if row == table.cells.index[0]:
            fix = f"delete this row, or if it holds the column names set {spell('header_row')}"
        elif row == table.cells.index[-1]:
            fix = f"correct it, or end the table above this row with {spell('last_row')}"
    found = repr(cell[:60]) if cell else "a blank"
    return table.error(row, name, f"expected a number, got {found}; {fix}")


def _find_decimal_mark(table: Table, cells: pd.DataFrame, fitting: dict[str, pd.DataFrame]) -> str:
    points, commas = (int(fitting[mark].to_numpy().sum()) for mark in MARKS)
    if points != commas or points < cells.size:
        return "." if points >= commas else ","
    # Every cell fits both marks, so any that has one is like 1.234 or 1,234.
    doubtful = "," if table.delimiter == "," else ".,"
    if place := first_place(cells.map(lambda cell: any(mark in cell for mark in doubtful))):
        cell = cells.at[place]
        raise table.error(
            *place,
            f"{cell!r} could be {to_float(cell, '.'):g} or {to_float(cell, ','):g}; "
            f"give the decimal mark, '.' or ',', with {table.options.spell('decimal')}",
        )
    return "."


def _refuse_totals(table: Table, numbers: pd.DataFrame) -> None:
    """A row of totals would pass for one more point, far from the others."""
    if table.options.last_row is not None or len(numbers) < 3:
        return
    row, above, last = int(numbers.index[-1]), numbers.iloc[:-1], numbers.iloc[-1]
    named = [name for name in table.names if _TOTAL.fullmatch(table.cells.at[row, name])]
    # In a few small integers, such as 1, 2, 3, the last is often the sum by chance.
    is_sum = len(above) > 3 and np.allclose(last, above.sum(), rtol=1e-6, atol=0)
    if named or (is_sum and (last.abs() > above.abs().max()).any()):
        raise table.error(
            row,
            (named or list(numbers.columns))[0],
            f"this looks like a row of totals; set {table.options.spell('last_row')} to "
            f"{row - 1} to leave it out, or to {row} to keep it",
        )
