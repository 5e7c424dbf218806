"""The rows that ``where`` keeps."""

import re
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from torchwot._io.choices import suggest
from torchwot._io.tables.notation import matcher
from torchwot._io.tables.table import Table

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|==?)\s*(.*?)\s*", re.DOTALL)


class _Condition(NamedTuple):
    column: str
    excludes: bool


def selected(table: Table) -> Table:
    """Values of one column are alternatives, and every column's condition must hold."""
    options, cells = table.options, table.cells
    conditions: dict[_Condition, list[str]] = {}
    for text in options.where or ():
        if not (parts := _CONDITION.fullmatch(text)):
            raise ValueError(f"{options.style('where')} takes COLUMN=VALUE, got {text!r}")
        name, sign, value = parts.groups()
        if table.applies("where", text, name):
            condition = _Condition(table.find(name, "where"), sign == "!=")
            conditions.setdefault(condition, []).append(value)
    if not conditions:
        return table
    is_kept = pd.Series(True, cells.index)
    for (column, excludes), values in conditions.items():
        for value in values:
            if not any(map(matcher([value]), cells[column].unique())):
                hint = suggest(value, cells[column].unique())
                raise ValueError(f"{table.source}: no row has {value!r} in {column!r}; {hint}")
        is_kept &= cells[column].map(matcher(values)).astype(bool) != excludes
    rule = " and ".join(
        f"{column} is {'not ' * excludes}{' or '.join(map(repr, values))}"
        for (column, excludes), values in conditions.items()
    )
    if not is_kept.any():
        raise ValueError(f"{table.source} has no row where {rule}; check {options.style('where')}")
    table.notes.append(f"kept {is_kept.sum()} of {len(cells)} rows, where {rule}")
    return replace(table, cells=cells[is_kept])
