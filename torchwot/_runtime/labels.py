"""Inputs from pandas, whose names must not be matched by position. This does not import pandas."""

from collections.abc import Hashable, Sequence
from typing import Any


def column_names(table: Any) -> tuple[Hashable, ...] | None:
    """Those of a DataFrame, if each is its own."""
    has_names = hasattr(table, "columns") and hasattr(table, "loc") and table.columns.is_unique
    return tuple(table.columns) if has_names else None


def with_columns_as_in(names: Sequence[Hashable] | None, table: Any) -> Any:
    """If all of a DataFrame's columns are among these names, in their order."""
    own = column_names(table)
    if names is None or own is None or not set(own) <= set(names):
        return table
    return table.loc[:, [name for name in names if name in own]]


def with_rows_as_in(table: Any, weights: Any) -> Any:
    """If a Series labels the rows of a DataFrame, in their order.

    Integers are not taken for labels, since pandas numbers the rows of anything that has none.
    """
    if not (hasattr(table, "loc") and hasattr(weights, "loc")) or weights.index.dtype.kind in "iu":
        return weights
    is_same_set = len(table) == len(weights) and set(table.index) == set(weights.index)
    return weights.loc[table.index] if is_same_set and table.index.is_unique else weights
