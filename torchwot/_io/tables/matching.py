"""Which columns of two tables are coordinates, and which goes with which."""

import re
from collections.abc import Callable
from typing import NamedTuple

from torchwot._io.choices import name_key
from torchwot._io.tables.numbers import is_identifier, is_numeric
from torchwot._io.tables.pivoting import hint_if_long, refuse_if_long
from torchwot._io.tables.table import Table

WEIGHT_NAMES = ("weight", "weights", "count", "headcount", "mass", "frequency")

_PRODUCTIVITY_NAMES = ("productivity", "tfp")
_AFFIX = re.compile(r"^(alpha|α|intensity|skill)+|(alpha|α|intensity|skill)+$")


class Match(NamedTuple):
    x: list[str]
    y: list[str]  # in the order of x
    productivity: str | None = None


def match_columns(x: Table, y: Table, cost: str) -> Match:
    for table, other in ((x, y), (y, x)):
        _refuse_if_long(table, other)
    x_names, y_names = _candidates(x), _candidates(y)
    if cost != "ces":
        return _match_coordinates(x, x_names, y, y_names)
    key = _skill_key
    if any(len(set(map(key, names))) < len(names) for names in (x_names, y_names)):
        key = name_key
    productivity = _find_productivity(x, x_names, y_names, key)
    intensities = [name for name in x_names if name != productivity]
    if not intensities and not any(map(x.lookup, y_names)):
        raise ValueError(
            f"{x.source}: CES needs each firm's intensity in each of the skills {y_names}; "
            "add a column for each, of ones if there is a single skill"
        )
    match = _pair(x, intensities, y, y_names, key)
    if productivity is None:
        if len(match.x) < len(x_names) or list(map(key, match.x)) != list(map(key, match.y)):
            raise ValueError(
                f"{x.source}: CES needs a productivity and one α for each of {y_names}, and the "
                f"columns are {x_names}; name it with {x.options.style('productivity')}, "
                f"and the α with {x.options.spell('columns')}{hint_if_long(y)}"
            )
        x.notes.append("no column is named 'productivity', so every firm's is 1")
    return match._replace(productivity=productivity)


def _refuse_if_long(table: Table, other: Table) -> None:
    wanted = table.options.columns or [name for name in other.names if is_numeric(other, name)]
    own = set(map(_skill_key, table.names)) - set(_PRODUCTIVITY_NAMES) - set(WEIGHT_NAMES)
    if not own & set(map(_skill_key, wanted)):
        refuse_if_long(table, [*wanted, *filter(None, map(_skill_key, wanted))])


def _match_coordinates(x: Table, x_names: list[str], y: Table, y_names: list[str]) -> Match:
    named = _named_productivity(x)
    if named is None or x.options.productivity:  # a sweep may name it for its other cost
        return _pair(x, [name for name in x_names if name != named], y, y_names, name_key)
    hint = f"a column {named!r}, so you probably want {x.options.style('cost')} ces"
    x.notes.append(f"it has {hint}; the quadratic cost only measures distances")
    try:
        return _pair(x, x_names, y, y_names, name_key)
    except ValueError as error:
        raise ValueError(f"{x.source} has {hint}; for the quadratic cost, {error}") from None


def weight_column(table: Table) -> str | None:
    weight = table.options.weight
    return None if weight is None else table.find(weight, "weight")


def _set_aside(table: Table) -> set[str | None]:
    labels = {table.find(name, "labels") for name in table.options.labels or ()}
    if observed := table.options.observed:
        labels.add(table.find(observed[1], observed[0]))
    return {weight_column(table), *labels}


def _candidates(table: Table) -> list[str]:
    aside, spell = _set_aside(table), table.options.spell
    if table.options.columns is None:
        names = [name for name in table.names if name not in aside and is_numeric(table, name)]
        if not names:
            raise ValueError(
                f"{table.source} has no column of numbers to use among {table.names}; "
                f"name them with {spell('columns')}, or set {spell('delimiter')}"
            )
        return names
    names = [table.find(name, "columns") for name in table.options.columns]
    for name in names:
        if name in aside or names.count(name) > 1:
            raise ValueError(
                f"{table.source}: the column {name!r} is named twice in {spell('columns')}, "
                f"{spell('labels')} and {spell('weight')}"
            )
    return names


def _skill_key(name: str) -> str:
    """Makes ``alpha_math`` go with ``math``, and ``α1`` with ``skill 1``."""
    return _AFFIX.sub("", name_key(name))


def _named_productivity(x: Table) -> str | None:
    if x.options.productivity is not None:
        name = x.find(x.options.productivity, "productivity")
        if name in _set_aside(x):
            raise ValueError(f"{x.source}: the productivity {name!r} is also a label or the weight")
        return name
    names = map(x.lookup, _PRODUCTIVITY_NAMES)
    return next((name for name in names if name and name not in _set_aside(x)), None)


def _find_productivity(
    x: Table, names: list[str], skills: list[str], key: Callable[[str], str]
) -> str | None:
    named, has_one_more = _named_productivity(x), len(names) == len(skills) + 1
    if named and (x.options.productivity or named in names or not has_one_more):
        return named
    if not has_one_more:
        return None
    skill_keys = set(map(key, skills))
    spare = next((name for name in names if key(name) not in skill_keys), None)
    if spare is None or x.options.columns:
        return spare
    if name_key(spare) in WEIGHT_NAMES:
        return None
    x.warnings.append(
        f"the column {spare!r} was taken for the productivity, as it matches no skill; name the "
        f"right one with {x.options.style('productivity')}, or if there is none list {spare!r} in "
        f"{x.options.spell('labels')}"
    )
    return spare


def _pair(
    x: Table, x_names: list[str], y: Table, y_names: list[str], key: Callable[[str], str]
) -> Match:
    if x.options.columns and y.options.columns:
        if len(x_names) == len(y_names):
            return Match(x_names, y_names)
        raise _mismatch(x, x_names, y, y_names)
    x_keys, y_keys = (
        _with_namesakes(x, x_names, y_names, key),
        _with_namesakes(y, y_names, x_names, key),
    )
    shared = [name for name in y_keys if name in x_keys]
    x_spare, y_spare = len(x_keys) > len(shared), len(y_keys) > len(shared)
    drops_chosen = (x_spare and x.options.columns) or (y_spare and y.options.columns)
    if shared and not (x_spare and y_spare) and not drops_chosen:
        for table, keys in ((x, x_keys), (y, y_keys)):
            if spare := [name for k, name in keys.items() if k not in shared]:
                table.notes.append(f"not used, as the other table has no match: {spare}")
        return Match([x_keys[name] for name in shared], [y_keys[name] for name in shared])
    if not shared and len(x_names) == len(y_names):
        x.notes.append("matched with the other table by position, as the column names differ")
        for table, names in ((x, x_names), (y, y_names)):
            if not table.options.columns and (hint := hint_if_long(table)):
                table.warnings.append(f"the columns {names} were taken for the skills{hint}")
        return Match(x_names, y_names)
    raise _mismatch(x, x_names, y, y_names)


def _with_namesakes(
    table: Table, names: list[str], others: list[str], key: Callable[[str], str]
) -> dict[str, str]:
    """Candidates by key. A column that holds numbers in the other table must hold them here too."""
    keys = {key(name): name for name in names}
    if table.options.columns is None:
        aside = _set_aside(table)
        for name in map(table.lookup, others):
            if name is not None and name not in aside and not is_identifier(table, name):
                keys.setdefault(key(name), name)
    return keys


def _mismatch(x: Table, x_names: list[str], y: Table, y_names: list[str]) -> ValueError:
    return ValueError(
        f"cannot match the columns {x_names} of {x.source} with {y_names} of {y.source}; list them "
        f"in matching order with {x.options.spell('columns')} and {y.options.spell('columns')}"
        f"{hint_if_long(y) or hint_if_long(x)}"
    )
