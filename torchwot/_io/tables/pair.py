"""Two tables as the weighted points of one problem."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchwot._io.choices import name_key
from torchwot._io.tables.matching import WEIGHT_NAMES, match_columns, weight_column
from torchwot._io.tables.notation import is_number
from torchwot._io.tables.numbers import first_place, is_numeric, is_row_counter, read_numbers
from torchwot._io.tables.pivoting import pivoted
from torchwot._io.tables.selection import selected
from torchwot._io.tables.table import Table

_TIME_NAMES = ("year", "wave", "date", "period")
_SUM_TOLERANCE = 1e-4  # intensities that are off by less were rounded


@dataclass(frozen=True, eq=False)
class Side:
    """One table, and the part that each of its columns plays."""

    table: Table  # without the rows that were left out
    columns: list[str]
    productivity: str | None
    weight: str | None
    numbers: pd.DataFrame  # of all the columns above
    dropped: int  # rows with a missing number

    @property
    def labels(self) -> list[str]:
        return [name for name in self.table.names if name not in self.numbers]

    def account(self) -> str:
        """How the table was read, for the user to check."""
        count = len(self.numbers)
        lines = [f"{self.table.source}: {count} row{'s' * (count > 1)}"]
        for role, names in (
            ("productivity", [self.productivity]),
            ("columns", self.columns),
            ("weight", [self.weight]),
            ("labels", self.labels),
        ):
            if shown := [name or "(unnamed)" for name in names if name is not None]:
                lines.append(f"  {role}: {', '.join(shown)}")
        return "\n".join(lines + [f"  note: {note}" for note in self.table.notes])

    @property
    def warnings(self) -> list[str]:
        return [f"{self.table.source}: {warning}" for warning in self.table.warnings]

    def naming_columns(self) -> list[str]:
        """The columns of labels that tell the rows apart, from the best to the worst."""
        table, cells = self.table, self.table.cells
        unique = [name for name in self.labels if cells[name].is_unique and all(cells[name])]

        def rank(name: str) -> tuple[bool, ...]:
            # Words are best, then codes, a counter, and a measure that happens never to repeat.
            is_code = is_number(cells[name].iloc[0])
            return is_numeric(table, name), is_row_counter(table, name), is_code

        return sorted(unique, key=rank)

    def row_names(self) -> list[str]:
        cells, unique = self.table.cells, self.naming_columns()
        return list(cells[unique[0]]) if unique else [f"row {number}" for number in cells.index]

    def column_or_ones(self, name: str | None) -> np.ndarray:
        return np.ones(len(self.numbers)) if name is None else self.numbers[name].to_numpy()


@dataclass(frozen=True, eq=False)
class Pair:
    x: Side
    y: Side
    arrays: tuple[np.ndarray, ...]  # x, y, a and b, as `solve` takes them


def read_pair(x_table: Table, y_table: Table, cost: str) -> Pair:
    _refuse_same_sheet(x_table, y_table)
    x_table, y_table = (pivoted(selected(table)) for table in (x_table, y_table))
    for given in x_table.skipped.keys() & y_table.skipped.keys():
        raise y_table.skipped[given]
    match = match_columns(x_table, y_table, cost)
    x = _read_side(x_table, match.x, match.productivity, cost)
    y = _read_side(y_table, match.y, None, cost)
    sources, targets = x.numbers[x.columns].to_numpy(), y.numbers[y.columns].to_numpy()
    if cost == "ces":
        _note_intensities(x)
        sources = np.column_stack([x.column_or_ones(x.productivity), sources])
    arrays = sources, targets, x.column_or_ones(x.weight), y.column_or_ones(y.weight)
    return Pair(x, y, tuple(np.array(array, order="C") for array in arrays))


def _read_side(table: Table, columns: list[str], productivity: str | None, cost: str) -> Side:
    weight = weight_column(table)
    used = [name for name in (productivity, *columns, weight) if name is not None]
    numbers, dropped = read_numbers(table, used, weight)
    if weight is not None:
        if place := first_place(numbers[[weight]] < 0):
            raise table.error(*place, f"a weight cannot be negative, got {numbers.at[place]:g}")
        if not numbers[weight].any():
            raise ValueError(f"{table.source}, column {weight!r}: every weight is 0")
    if cost == "ces" and (place := first_place(numbers < 0)):
        raise table.error(*place, f"CES takes no negative number, got {numbers.at[place]:g}")
    for name in table.names:
        if weight is None and name_key(name) in WEIGHT_NAMES:
            option = table.options.spell("weight")
            table.notes.append(f"rows weigh the same; if {name!r} holds weights, set {option}")
        if name in columns and not table.options.columns and name_key(name) in _TIME_NAMES:
            table.warnings.append(
                f"the column {name!r} was taken for a coordinate, as both tables have it; "
                f"if it is not one, list it in {table.options.style('labels')}"
            )
    table = replace(table, cells=table.cells.loc[numbers.index])
    return Side(table, columns, productivity, weight, numbers, dropped)


def _refuse_same_sheet(x: Table, y: Table) -> None:
    """One workbook named twice is two of its sheets, and nothing says which is which."""
    is_guessed = x.sheet is not None and None in (x.options.sheet, y.options.sheet)
    if is_guessed and x.sheet == y.sheet and x.path.samefile(y.path):
        raise ValueError(
            f"both tables would be {x.source}; name the two sheets with "
            f"{x.options.spell('sheet')} and {y.options.spell('sheet')}"
        )


def _note_intensities(firms: Side) -> None:
    sums = firms.numbers[firms.columns].sum(axis=1)
    if len(off := sums[(sums - 1).abs() > _SUM_TOLERANCE]):
        firms.table.notes.append(
            f"the intensities of {len(off)} of {len(sums)} firms do not sum to 1 "
            f"(row {off.index[0]} sums to {off.iloc[0]:g}), which multiplies their output by the "
            "sum to the power ζ/σ; write shares as 0.9 or 90%"
        )
