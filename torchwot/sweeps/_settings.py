"""The keys of a grid, with their types and defaults."""

import math
import os
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

from torchwot._api.options import method_names
from torchwot._io.choices import COSTS, suggest
from torchwot._io.tables.options import OPTION_NAMES

MOST_POINTS = 10**6


class Key(NamedTuple):
    kind: type
    default: Any = None
    choices: tuple[str, ...] = ()


MARKET = {
    "scenario": Key(str, "A", ("A", "B")),
    "n": Key(int, 200),
    "m": Key(int),
    "productivity_spread": Key(float, 0.0),
    "seed": Key(int, 0),
}
TABLES = {"x": Key(str), "y": Key(str)}
CES = {"zeta": Key(float, 0.5), "sigma": Key(float, 0.5)}
SOLVER = {  # passed to `solve` as they are
    "unnormalized": Key(bool, False),
    "reg": Key(float, 0.0),
    "method": Key(str, "auto", method_names()),
    "tol": Key(float, 1e-4),
    "atol": Key(float),
    "max_iter": Key(int),
}
AXES = {**MARKET, **TABLES, "cost": Key(str, None, COSTS), **CES, **SOLVER, "plan": Key(bool, True)}
# A point has these only if its grid names them, and at their defaults they leave its key alone.
LATER_SOLVER = {"normalize": Key(bool, True), "reg_b": Key(float)}
WEIGHTS = {name: Key(str) for name in ("weight", "x_weight", "y_weight")}  # axes, if they are lists

_OPTION_KINDS = {
    "columns": list,
    "labels": list,
    "header_row": int,
    "first_row": int,
    "last_row": int,
    "missing": list,
    "where": list,
    "pivot": list,
    "drop_missing": bool,
}
TABLE_OPTIONS = {
    side + name: Key(_OPTION_KINDS.get(name, str))
    for side in ("", "x_", "y_")
    for name in OPTION_NAMES
} | {"productivity": Key(str)}
_SYNONYMS = {"wotuk": "unnormalized", "model": "unnormalized", "tolerance": "tol"}
_KIND_NAMES = {str: "text", int: "a whole number", float: "a finite number", bool: "true or false"}


def read_settings(given: Mapping[str, Any]) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """The values of each axis that was given, and the options for reading tables."""
    axes, options = {}, {}
    for name, value in given.items():
        if key := (AXES | LATER_SOLVER).get(name):
            axes[name] = _values(name, value, key)
        elif name in WEIGHTS and not isinstance(value, str):
            axes[name] = _values(name, value, WEIGHTS[name])
        elif name not in TABLE_OPTIONS:
            raise _unknown(str(name), value)
        elif TABLE_OPTIONS[name].kind is list:
            if name.endswith("missing"):  # a mark may be a number, such as -99
                value = [str(mark) for mark in (value if isinstance(value, list) else [value])]
            options[name] = _values(name, value, Key(str))
        else:
            is_sheet_number = name.endswith("sheet") and type(value) is int
            value = str(value) if is_sheet_number else value
            options[name] = _checked(name, value, TABLE_OPTIONS[name])
    return axes, options


def _unknown(name: str, value: Any) -> ValueError:
    if isinstance(value, Mapping) and "stop" not in value:
        return ValueError(f"unknown key {name!r}; a grid has no sections, so remove [{name}]")
    if name == "head_counts":
        return ValueError("unknown key 'head_counts'; for head counts, set normalize = false")
    hint = suggest(_SYNONYMS.get(name.casefold(), name), [*AXES, *LATER_SOLVER, *TABLE_OPTIONS])
    return ValueError(f"unknown key {name!r}; {hint}")


def _values(name: str, given: Any, key: Key) -> list[Any]:
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, Mapping):
        given = _range(name, given, key)
    values = given if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise ValueError(f"{name} has no values")
    return list(dict.fromkeys(_checked(name, value, key) for value in values))


def _range(name: str, given: Mapping[str, Any], key: Key) -> list[Any]:
    ends = {"step": 1, **given}
    if key.kind not in (int, float) or set(ends) != {"start", "stop", "step"}:
        form = "a value or a list" + ", or {start, stop, step}" * (key.kind in (int, float))
        raise ValueError(f"{name} must be {form}, got a section with the keys {list(given)}")
    # In decimals, 0.1 + 0.2 is the same point as a 0.3 that is typed later.
    start, stop, step = (
        Decimal(repr(_checked(f"{name}.{end}", ends[end], key)))
        for end in ("start", "stop", "step")
    )
    if step == 0 or not 0 <= (stop - start) / step < MOST_POINTS:
        raise ValueError(
            f"{name} must go from start to stop in under {MOST_POINTS:,} steps, got {dict(given)}"
        )
    return [key.kind(start + k * step) for k in range(int((stop - start) / step) + 1)]


def _checked(name: str, value: Any, key: Key) -> Any:
    """The value as a plain Python one, so that 1, 1.0 and NumPy's 1.0 are the same point."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if name == "reg_b" and value == math.inf:
        value = None  # JSON has no infinity
    if value is None and key.default is None and key.kind in (int, float):
        return None
    accepted = {int: Integral, float: Real}.get(key.kind, key.kind)
    is_right = isinstance(value, accepted) and isinstance(value, bool) == (key.kind is bool)
    if not is_right or (key.kind is float and not math.isfinite(value)):
        raise ValueError(f"{name} must be {_KIND_NAMES[key.kind]}, got {value!r}")
    if key.choices:
        for choice in key.choices:
            if choice.casefold() == value.casefold():
                return choice
        raise ValueError(f"there is no {name} {value!r}; {suggest(value, key.choices)}")
    return float(value) + 0.0 if key.kind is float else key.kind(value)  # adding 0 turns -0 into 0
