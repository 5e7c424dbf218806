"""A user's two tables, with the solution's columns added."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchwot._io.choices import name_key
from torchwot._io.tables.pair import Side

X_SOLVED, Y_SOLVED = "x_solved.csv", "y_solved.csv"


class SolvedColumns(NamedTuple):
    x: dict[str, np.ndarray]
    y: dict[str, np.ndarray]


def solved_columns(solution: Any, skills: list[str], is_elastic: bool) -> SolvedColumns:
    """``solution`` is one problem's, live or stored."""
    aggregates = zip(skills, solution.barycenters.T, strict=True)
    firms = {"profit": solution.potential_a, "size": solution.sizes}
    firms |= {f"aggregate_{name}": values for name, values in aggregates}
    workers = {"wage": solution.potential_b}
    if is_elastic:
        workers["employed"] = solution.marginal_b
    return SolvedColumns(
        *({k: v.cpu().numpy() for k, v in side.items()} for side in (firms, workers))
    )


def own_columns(side: Side) -> pd.DataFrame:
    return pd.DataFrame(dict(side.table.cells.items()) | dict(side.numbers.items()))


def free_names(wanted: list[str], taken: list[str], suffix: str = "_solved") -> dict[str, str]:
    """A name for each new column that replaces none of the user's."""
    keys, names = set(map(name_key, taken)), {}
    for name in wanted:
        names[name] = name
        while name_key(names[name]) in keys:
            names[name] += suffix
        keys.add(name_key(names[name]))
    return names


def extended(frame: pd.DataFrame, added: dict[str, np.ndarray]) -> pd.DataFrame:
    names = free_names(list(added), list(frame.columns))
    new = pd.DataFrame({names[name]: values for name, values in added.items()}, index=frame.index)
    return pd.concat([frame, new], axis=1)
