"""The numbers in a table's columns."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchwot._io.choices import name_key
from torchwot._io.tables.groups import warn_of_groups
from torchwot._io.tables.notation import MARKS, fits, has_mark, is_missing, is_number, to_float
from torchwot._io.tables.table import Table
from torchwot._io.tables.totals import find_totals

_IDENTIFIER_NAME = re.compile(
    r"|Unnamed: 0|(?i:(.*[\s_.-])?id|id[\s_.-].*)|.*[a-z]I[Dd]"
    # Stata users run words together, but "paid" and "grid" are no identifiers.
    r"|(?i:(firm|plant|worker|person|employe[er]|hh|p)id|idcode)"
)
_COUNTER_NAMES = ("", "unnamed:0", "index", "level0", "row", "obs", "no", "no.", "nr", "nr.", "#")
_ZERO_PADDED = re.compile(r"0\d+")
_MOST_MARKS_SHOWN = 5
_MARK_NAMES = {".": "point", ",": "comma"}


class Numbers(NamedTuple):
    frame: pd.DataFrame  # float64, without the rows that were left out
    dropped: int  # rows with a missing number


def is_numeric(table: Table, name: str) -> bool:
    """Whether at least half of what a column holds is numbers, which are not identifiers."""
    cells = [cell for cell in table.cells[name] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) >= max(len(cells), 1) and not is_identifier(table, name)


def is_identifier(table: Table, name: str) -> bool:
    cells = table.cells[name]
    if _IDENTIFIER_NAME.fullmatch(name):
        return True
    if is_row_counter(table, name):
        return True
    return any(map(_ZERO_PADDED.fullmatch, cells)) and all(
        map(str.isdigit, filter(is_number, cells))
    )


def is_row_counter(table: Table, name: str) -> bool:
    cells = table.cells[name]
    is_named_so = name_key(name) in _COUNTER_NAMES
    return is_named_so and all(map(str.isdigit, cells.iloc[:-1])) and cells.is_unique


def read_numbers(table: Table, names: list[str], weight: str | None) -> Numbers:
    """Every cell must be a finite number with only one reading, or in a row that is left out."""
    numbers, mark = parse_numbers(table, names)
    found = _complete_rows(table, numbers.drop(find_totals(table, numbers, mark, weight)))
    warn_of_groups(table, found.frame, weight)
    return found


def parse_numbers(table: Table, names: list[str]) -> tuple[pd.DataFrame, str]:
    """With NaN for what is missing, and the decimal mark."""
    cells = table.cells[names]
    fitting = {mark: cells.map(fits, mark=mark).astype(bool) for mark in MARKS}
    present = fitting["."] | fitting[","]
    if not present.all(axis=None):
        _require_numbers(table, ~present & ~cells.where(~present, "").map(is_missing).astype(bool))
    cells = cells.where(present, "0")
    fitting = {mark: fit | ~present for mark, fit in fitting.items()}
    mark = table.options.decimal or _find_decimal_mark(table, cells, fitting)
    if place := first_place(~fitting[mark]):
        raise table.error(
            *place,
            f"{cells.at[place]!r} is not a number with a decimal {_MARK_NAMES[mark]}; write every "
            f"number the same way, or set {table.options.spell('decimal')}",
        )
    numbers = cells.map(to_float, mark=mark).astype(float).where(present)
    if place := first_place(np.isinf(numbers)):
        raise table.error(*place, f"{cells.at[place]!r} is too large for a number")
    separator = "," if mark == "." else "."
    if place := first_place(cells.map(has_mark, mark=separator)):
        table.notes.append(
            f"{separator!r} separates thousands: {cells.at[place]!r} in row {place[0]} "
            f"is {numbers.at[place]:.15g}"
        )
    return numbers, mark


def first_place(chosen: pd.DataFrame) -> tuple[int, str] | None:
    """The row and column of the first true cell, in reading order."""
    rows, columns = np.nonzero(chosen.to_numpy(dtype=bool))
    return (int(chosen.index[rows[0]]), chosen.columns[columns[0]]) if len(rows) else None


def _complete_rows(table: Table, numbers: pd.DataFrame) -> Numbers:
    if not table.options.drop_missing:
        _require_numbers(table, numbers.isna())
    complete = numbers.dropna()
    dropped = numbers.index.difference(complete.index).tolist()
    if complete.empty:
        gaps = list(numbers.columns[numbers.isna().any()])
        raise ValueError(f"{table.source}: every row lacks a number in one of the columns {gaps}")
    if dropped:
        shown = ", ".join(map(str, dropped[:10])) + ", …" * (len(dropped) > 10)
        table.notes.append(
            f"dropped {len(dropped)} of {len(numbers)} rows for a missing number: "
            f"row{'s' * (len(dropped) > 1)} {shown}"
        )
    return Numbers(complete, len(dropped))


def _require_numbers(table: Table, spoilt: pd.DataFrame) -> None:
    if not (place := first_place(spoilt)):
        return
    row, cell, spell = place[0], table.cells.at[place], table.options.spell
    fixes = ["correct it"]
    if is_missing(cell):
        fixes.append(f"leave out such rows with {table.options.style('drop_missing')}")
    else:
        marks = pd.unique(table.cells[spoilt.columns].to_numpy()[spoilt.to_numpy()])
        option = table.options.style("missing")
        declared = " ".join(f'{option} "{mark[:60]}"' for mark in marks[:_MOST_MARKS_SHOWN])
        fixes.append(f"if it stands for a missing number, say so with {declared}")
    if row == table.cells.index[0] and not any(map(is_number, table.cells.loc[row])):
        fixes[0] = f"delete this row, or start below it with {spell('first_row')} {row + 1}"
        fixes.append(f"if it holds the column names set {spell('header_row')}")
    elif row == table.cells.index[-1] and spoilt.loc[row].sum() > min(1, spoilt.shape[1] - 1):
        fixes.append(f"end the table above this row with {spell('last_row')} {row - 1}")
    else:
        fixes.append(f"leave the column out with {spell('labels')} or {spell('columns')}")
        if len(names := spoilt.columns[spoilt.any()]) > 1:
            fixes[-1] += f" (all the columns with such cells: {','.join(names)})"
    # In a workbook, an error such as #DIV/0! and a formula never computed both read as blanks.
    blank = "a blank" if table.sheet is None else "a blank, or a formula with no result"
    found = repr(cell[:60]) if cell else blank
    raise table.error(*place, f"expected a number, got {found}; {', or '.join(fixes)}")


def _find_decimal_mark(table: Table, cells: pd.DataFrame, fitting: dict[str, pd.DataFrame]) -> str:
    points, commas = (int(fitting[mark].to_numpy().sum()) for mark in MARKS)
    if points != commas or points < cells.size:
        return "." if points >= commas else ","
    # Every cell fits both marks, so any that has one is like 1.234 or 1,234.
    doubtful = "," if table.delimiter == "," else ".,"
    if place := first_place(cells.map(lambda cell: any(has_mark(cell, mark) for mark in doubtful))):
        cell = cells.at[place]
        raise table.error(
            *place,
            f"{cell!r} could be {to_float(cell, '.'):g} or {to_float(cell, ','):g}; "
            f"give the decimal mark, '.' or ',', with {table.options.spell('decimal')}",
        )
    return "."
