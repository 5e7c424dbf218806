"""Totals and groups that stand among their own members, as in official statistics.

Their numbers seldom add up, since small cells are withheld, so they are only warned of.
"""

import re

import pandas as pd

from torchwot._io.tables.table import Table

_TOTAL = re.compile(
    r"(grand |sub-?)?totals?\b.*|.*[,:(-] ?totals?\)?|all( \w+)?|insgesamt|ensemble", re.IGNORECASE
)
_SURE_TOTAL = re.compile(r"totals?([,:].*| all\b.*)?|all (occupations|workers|industries)", re.I)
_LEVELS = {"total", "major", "minor", "broad"}  # of the US classification, above "detailed"
_WITHHELD = 0.03  # of a total; more finds groups in sparser tables, and more that are chance
_ROUNDED = 0.002  # the same, where no column marks the groups
_FEWEST_ROWS = 6  # for the numbers alone to be evidence
_MOST_LEVELS = 6


def warn_of_groups(table: Table, numbers: pd.DataFrame, weight: str | None) -> None:
    labels = table.cells.loc[numbers.index].drop(columns=numbers.columns)
    counts = None if weight is None else numbers[weight]
    condition = _finest_level(labels, counts)
    row = _labelled_total(labels, counts)
    if row is None and counts is not None and len(counts) >= _FEWEST_ROWS:
        row = _sum_of_levels(counts, is_marked=condition is not None)
    if row == table.options.last_row:
        row = None  # the user has asked for it
    if row is None and not (condition or "").lower().endswith("=detailed"):
        return
    if condition is None and any(" kept" in warning for warning in table.warnings):
        return  # the check of totals has spoken
    found = "it mixes groups with their members"
    if row is not None:
        found = f"row {row} was kept, though it looks like a total, and others may be groups"
    table.warnings.append(
        f"{found}, so people would count more than once; keep one level with "
        f'{table.options.style("where")} "{condition or "COLUMN=VALUE"}"'
        + ", or leave a row out with COLUMN!=VALUE"
        * (condition is None)
    )


def _labelled_total(labels: pd.DataFrame, counts: pd.Series | None) -> int | None:
    for _, cells in labels.items():
        for pattern in (_SURE_TOTAL, _TOTAL):
            rows = [row for row, cell in cells.items() if pattern.fullmatch(cell)]
            # In every row, such a word is a category that was already chosen.
            for row in rows if len(rows) < len(cells) else ():
                if pattern is _SURE_TOTAL or (counts is not None and counts[row] == counts.max()):
                    return row
    return None


def _sum_of_levels(counts: pd.Series, is_marked: bool) -> int | None:
    """A row at either end that the others add up to once for each level of a hierarchy."""
    row = int(counts.idxmax())
    others = counts.drop(row)
    if row not in counts.index[[0, -1]] or not counts[row] > others.max():
        return None
    levels = others.sum() / counts[row]
    is_whole = 2 <= round(levels) <= _MOST_LEVELS and abs(levels - round(levels)) <= _ROUNDED
    is_sorted = counts.is_monotonic_decreasing or counts.is_monotonic_increasing
    return row if is_marked or (is_whole and not is_sorted) else None


def _finest_level(labels: pd.DataFrame, counts: pd.Series | None) -> str | None:
    """As ``COLUMN=VALUE``, if a column's values split the rows into levels of one total."""
    for name, cells in labels.items():
        values = {value.lower(): value for value in cells.unique()}
        if "detailed" in values and values.keys() & _LEVELS:
            return f"{name}={values['detailed']}"
        if counts is not None and 3 <= len(values) <= _MOST_LEVELS:
            is_whole = (counts.groupby(cells).sum() / counts.max() - 1).abs() <= _WITHHELD
            if is_whole.sum() >= 3:
                return f"{name}={cells.value_counts().idxmax()}"
    return None
