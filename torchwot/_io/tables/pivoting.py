"""Long tables, which have a row for each skill of each worker."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from torchwot._io.choices import name_key
from torchwot._io.tables.numbers import is_numeric, is_row_counter
from torchwot._io.tables.table import Table

_MOST_DISTINCT = 0.75  # of the rows; a column that repeats less is a measurement, and names no one


def pivoted(table: Table) -> Table:
    """Columns that are the same in all of a worker's rows are carried along."""
    pivot = table.options.pivot
    if pivot is None or not table.applies("pivot", ",".join(pivot), pivot[0]):
        return table
    names, values = (table.find(name, "pivot") for name in pivot)
    cells = table.cells
    if (is_blank := cells[names] == "").any():
        raise table.error(int(is_blank.idxmax()), names, "expected a name, got a blank")
    others = [name for name in table.names if name not in (names, values)]
    keys = _identifying(table, names, others)
    rows = cells.index.to_series()
    first_rows = rows.groupby([cells[key] for key in keys]).transform("min")
    carried = [name for name in others if _follows(cells[name], first_rows)]
    long = pd.DataFrame({"first": first_rows, "name": cells[names], "row": rows})
    skills = list(cells[names].unique())
    origins = long.pivot(index="first", columns="name", values="row")[skills]
    # Looked up by row, since pandas would turn our kinds of text into its own.
    by_row = dict(cells[values].items())
    texts = [[by_row.get(row, "") for row in rows] for rows in origins.to_numpy()]
    wide = pd.DataFrame(texts, origins.index, skills, dtype=object)
    _check_names(table, names, [*carried, *skills], [n for n in others if n not in carried])
    table.notes.append(
        f"{len(cells)} rows became {len(wide)}, one for each {' and '.join(keys)}, with a column "
        f"of {values!r} for each {names!r}"
    )
    cells = pd.concat([cells.loc[wide.index, carried], wide], axis=1)
    return replace(table, cells=cells.rename_axis(index=None, columns=None), origins=origins)


def refuse_if_long(table: Table, wanted: Iterable[str]) -> None:
    """Raise if the skills that are wanted as columns stand in the rows of one."""
    keys = set(map(name_key, wanted))
    if table.origins is not None:
        return
    for name, cells in table.cells.items():
        if 2 * cells.nunique() <= len(cells) and keys & set(map(name_key, cells.unique())):
            raise ValueError(f"{table.source} names the skills in {name!r}; {_advice(table, name)}")


def hint_if_long(table: Table) -> str:
    """The end of an error message, if no column of words tells the rows apart."""
    words = [name for name in table.names if not is_numeric(table, name)]
    if table.origins is not None or len(words) < 2:
        return ""
    if any(table.cells[name].is_unique and not is_row_counter(table, name) for name in words):
        return ""
    return f"; if {table.source} has a row for each skill, {_advice(table, None)}"


def _advice(table: Table, names: str | None) -> str:
    after = table.names[table.names.index(names) + 1 :] if names else []
    values = next((name for name in after if is_numeric(table, name)), "VALUES")
    pivot, where = table.options.style("pivot"), table.options.style("where")
    return (
        f'turn them into columns with {pivot} "{names or "NAMES"},{values}", and if there are '
        f"several scales or years, keep one with {where} COLUMN=VALUE"
    )


def _identifying(table: Table, names: str, others: list[str]) -> list[str]:
    """One column, with any ``labels``. A second is never guessed, as it could be the scale."""
    cells, spell = table.cells, table.options.spell
    labels = [name for name in map(table.lookup, table.options.labels or ()) if name in others]
    most = len(cells) * (_MOST_DISTINCT if cells[names].nunique() > 1 else 1)
    # A skill's own code follows from its name.
    varied = [name for name in others if not _follows(cells[name], cells[names])] or others
    candidates = [name for name in varied if cells[name].nunique() <= most] or varied
    words = [name for name in candidates if not is_numeric(table, name)] or candidates[:1]
    if not words:
        raise ValueError(f"{table.source} has no column that says whose {names!r} a row gives")
    choices = [list(dict.fromkeys([name, *labels])) for name in words]
    for keys in choices:
        if not cells.duplicated([*keys, names]).any():
            return keys
    keys = [*choices[0], names]
    second = cells[cells.duplicated(keys)].iloc[0]
    first = cells[(cells[keys] == second[keys]).all(axis=1)].iloc[0]
    differing = [name for name in others if first[name] != second[name]]
    fix = "delete one"
    if name := next((n for n in differing if n in words), next(iter(differing), None)):
        fix = (
            f'keep one with {table.options.style("where")} "{name}={first[name]}", or if they are '
            f"different workers or firms, list {name!r} in {spell('labels')}"
        )
    raise ValueError(
        f"{table.source}: rows {first.name} and {second.name} both give {first[names]!r} "
        f"for {first[keys[0]]!r}; {fix}"
    )


def _follows(column: pd.Series, groups: pd.Series) -> bool:
    return bool((column.groupby(groups).nunique() <= 1).all())


def _check_names(table: Table, names: str, columns: list[str], dropped: list[str]) -> None:
    keys = pd.Index(map(name_key, columns))
    if keys.has_duplicates:
        repeated = columns[int(keys.duplicated().argmax())]
        raise ValueError(
            f"{table.source}: {repeated!r} in {names!r} is also the name of another column or "
            "skill; spell it one way, or rename the column"
        )
    for name in filter(None, (table.options.weight, table.options.productivity)):
        if table.lookup(name) in dropped:
            raise ValueError(f"{table.source}: {name!r} must be the same in all rows of one point")
