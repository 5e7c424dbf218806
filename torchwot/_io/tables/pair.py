"""Two tables as the weighted points of one problem."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchwot._io.tables.matching import WEIGHT_NAMES, match_columns, weight_column
from torchwot._io.tables.numbers import first_place, read_numbers
from torchwot._io.tables.table import Table, name_key


@dataclass(frozen=True, eq=False)
class Side:
    """One table, and the part that each of its columns plays."""

    table: Table
    columns: list[str]
    productivity: str | None
    weight: str | None
    numbers: pd.DataFrame  # of all the columns above

    @property
    def labels(self) -> list[str]:
        return [name for name in self.table.names if name not in self.numbers]

    def account(self) -> str:
        """How the table was read, for the user to check."""
        count = len(self.numbers)
        lines = [f"{self.table.path}: {count} row{'s' * (count > 1)}"]
        for role, names in (
            ("productivity", [self.productivity]),
            ("columns", self.columns),
            ("weight", [self.weight]),
            ("labels", self.labels),
        ):
            if shown := [name or "(unnamed)" for name in names if name is not None]:
                lines.append(f"  {role}: {', '.join(shown)}")
        return "\n".join(lines + [f"  note: {note}" for note in self.table.notes])

    def column_or_ones(self, name: str | None) -> np.ndarray:
        return np.ones(len(self.numbers)) if name is None else self.numbers[name].to_numpy()


@dataclass(frozen=True, eq=False)
class Pair:
    x: Side
    y: Side
    arrays: tuple[np.ndarray, ...]  # x, y, a and b, as `solve` takes them


def read_pair(x_table: Table, y_table: Table, cost: str) -> Pair:
    match = match_columns(x_table, y_table, cost)
    x = _read_side(x_table, match.x, match.productivity, cost)
    y = _read_side(y_table, match.y, None, cost)
    sources, targets = x.numbers[x.columns].to_numpy(), y.numbers[y.columns].to_numpy()
    if cost == "ces":
        sources = np.column_stack([x.column_or_ones(x.productivity), sources])
    arrays = sources, targets, x.column_or_ones(x.weight), y.column_or_ones(y.weight)
    return Pair(x, y, tuple(np.array(array, order="C") for array in arrays))


def _read_side(table: Table, columns: list[str], productivity: str | None, cost: str) -> Side:
    weight = weight_column(table)
    numbers = read_numbers(
        table, [name for name in (productivity, *columns, weight) if name is not None]
    )
    if weight is not None:
        if place := first_place(numbers[[weight]] < 0):
            raise table.error(*place, f"a weight cannot be negative, got {numbers.at[place]:g}")
        if not numbers[weight].any():
            raise ValueError(f"{table.path}, column {weight!r}: every weight is 0")
    if cost == "ces" and (place := first_place(numbers < 0)):
        raise table.error(*place, f"CES takes no negative number, got {numbers.at[place]:g}")
    for name in table.names:
        if weight is None and name_key(name) in WEIGHT_NAMES:
            option = table.options.spell("weight")
            table.notes.append(f"rows weigh the same; if {name!r} holds weights, set {option}")
    return Side(table, columns, productivity, weight, numbers)
