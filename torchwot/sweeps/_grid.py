"""From a sweep file, or a dictionary, to its points."""

import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from torchwot._io.tables.formats.text import decode
from torchwot._io.tables.options import options_for
from torchwot._io.tables.pair import Pair, read_pair
from torchwot._io.tables.table import Table, read_table
from torchwot.sweeps._point import Point, digest_arrays, inputs_of, point_key
from torchwot.sweeps._settings import AXES, CES, MARKET, MOST_POINTS, TABLES, WEIGHTS, read_settings

GridSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Grid:
    points: list[Point]
    pairs: dict[tuple[str, ...], Pair]  # by `inputs_of`; none for built-in markets

    @property
    def tables(self) -> list[Path]:
        return [side.table.path for pair in self.pairs.values() for side in (pair.x, pair.y)]


def read_grid(source: GridSource) -> Grid:
    if isinstance(source, Mapping):
        return _expand(*_complete(source), Path())
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"grid must be a dictionary or the path of a TOML file, got {source!r}")
    path = Path(source)
    text, _ = decode(path, path.read_bytes(), None, None)
    try:
        axes, options = _complete(tomllib.loads(_plain_spaces("\n".join(text.splitlines()))))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return _expand(axes, options, path.parent)


def _plain_spaces(text: str) -> str:
    """TOML refuses the no-break spaces that a web page leaves around a key."""
    return re.sub(r"(?m)^[^\S\n]*(\w+)[^\S\n]*=[^\S\n]*", r"\1 = ", text)


def _complete(given: Mapping[str, Any]) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """Fill in the defaults, and refuse keys that would have no effect."""
    if not given:
        raise ValueError("the grid is empty; give at least one key, such as sigma = [0.2, 0.5]")
    axes, options = read_settings(given)
    has_tables = any(name in axes for name in TABLES)
    cost = axes.setdefault("cost", ["quadratic" if has_tables else "ces"])
    if has_tables and not all(name in axes for name in TABLES):
        raise ValueError("x and y go together: give both tables, or neither for a built-in market")
    for name in given:
        if has_tables and name in MARKET:
            raise ValueError(f"{name} is for the built-in markets, but x and y name tables")
        if not has_tables and name in options | WEIGHTS:
            raise ValueError(f"{name} is for reading tables, but x and y name none")
        if name in (*CES, "productivity") and "ces" not in cost:
            raise ValueError(f'{name} needs cost = "ces"')
    if not has_tables and cost != ["ces"]:
        raise ValueError('the built-in markets need cost = "ces"; give tables as x and y')
    if len(axes.get("seed", ())) > 1 and not any(axes.get("productivity_spread", ())):
        raise ValueError("every seed gives the same market unless productivity_spread is above 0")
    if (count := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise ValueError(f"the grid has {count:,} points, and the most is {MOST_POINTS:,}")
    unused = MARKET if has_tables else TABLES
    names = [name for name in AXES if name not in unused]
    later = {name: values for name, values in axes.items() if name not in AXES}
    return {name: axes.get(name, [AXES[name].default]) for name in names} | later, options


def _combinations(axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    seen = set()
    for values in product(*axes.values()):
        parameters = dict(zip(axes, values, strict=True))
        if parameters["cost"] != "ces":
            parameters |= dict.fromkeys(CES)
        if "m" in parameters and parameters["m"] is None:
            parameters["m"] = parameters["n"]
        if (identity := tuple(parameters.values())) not in seen:
            seen.add(identity)
            yield parameters


def _expand(axes: dict[str, list[Any]], options: dict[str, Any], folder: Path) -> Grid:
    if "x" not in axes:
        return Grid([Point(point_key(p), p, None) for p in _combinations(axes)], {})

    @cache
    def table(side: str, name: str) -> Table:
        return read_table(folder / name, options_for(side, options))

    def side(name: str, parameters: dict[str, Any]) -> Table:
        # Notes depend on the pairing, so each one starts from its own copy.
        found = table(name, parameters[name]).copy()
        key = f"{name}_weight" if f"{name}_weight" in axes | options else "weight"
        if key not in axes:
            return found
        # The columns of weights that this point does not use are no skills either.
        unused = [column for column in axes[key] if column != parameters[key]]
        labels = [*(found.options.labels or ()), *unused]
        return replace(found, options=replace(found.options, weight=parameters[key], labels=labels))

    points, pairs, digests = [], {}, {}
    for parameters in _combinations(axes):
        if (inputs := inputs_of(parameters)) not in pairs:
            pairs[inputs] = read_pair(
                side("x", parameters), side("y", parameters), parameters["cost"]
            )
            digests[inputs] = digest_arrays(pairs[inputs].arrays)
        key = point_key(parameters, digests[inputs])
        points.append(Point(key, parameters, pairs[inputs].arrays))
    return Grid(points, pairs)
