"""The tables that ``torchwot solve`` writes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchwot import Solution
from torchwot._io.files import protect_inputs, remove, require_writable
from torchwot._io.tables.pair import Pair
from torchwot._io.tables.solved import (
    X_SOLVED,
    Y_SOLVED,
    SolvedColumns,
    extended,
    free_names,
    own_columns,
)
from torchwot._io.tables.writing import write_blocks, write_table

SUMMARY, MATCHES, PLAN = "summary.json", "matches.csv", "plan.csv"
ALWAYS = (SUMMARY, X_SOLVED, Y_SOLVED, MATCHES)
SPREADSHEET_ROWS, SPREADSHEET_COLUMNS = 2**20, 2**14

_NEGLIGIBLE = 1e-6  # of the lighter point of a pair
_MATCHES_PER_POINT = 4  # a sparse plan has fewer, and is then written whole at any size


class Matches(NamedTuple):
    rows: int
    mass_left_out: float


def prepare(out: Path, files: list[str], inputs: list[Path]) -> None:
    """Whatever could stop the results from being written is tried before the work."""
    protect_inputs(inputs, [out / name for name in files])
    if out.is_file():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    require_writable(out / name for name in files)


def remove_earlier_results(out: Path, keep: list[Path]) -> None:
    """Remove what the last run here wrote, so that its plan cannot pass for this run's."""
    try:
        earlier = json.loads((out / SUMMARY).read_bytes())
        names = set(earlier["files"]) if "torchwot_version" in earlier else set()
    except (OSError, ValueError, KeyError, TypeError):
        return
    # The summary goes last, so that the next run still has the list if this stops halfway.
    for path in sorted(out.iterdir(), key=lambda path: path.name == SUMMARY):
        if path.name in names and not any(map(path.samefile, keep)):
            remove(path)


def write_tables(out: Path, pair: Pair, columns: SolvedColumns) -> list[str]:
    """Returns a note for each new column that had to take another name."""
    notes = []
    for file, side, added in zip((X_SOLVED, Y_SOLVED), (pair.x, pair.y), columns, strict=True):
        write_table(out / file, extended(own_columns(side), added))
        notes += [
            f"{side.table.source} has a column {wanted!r}, so the new one is {name!r}"
            for wanted, name in free_names(list(added), side.table.names).items()
            if name != wanted
        ]
    return notes


def write_matches(out: Path, pair: Pair, solution: Solution, head_counts: bool) -> Matches:
    """A row for each pair that matters. Of a plan that is too dense, the largest are kept."""
    total = pair.arrays[3].sum() if head_counts else 1
    a, b = (total * weights / weights.sum() for weights in pair.arrays[2:])
    most = max(SPREADSHEET_ROWS - 1, _MATCHES_PER_POINT * (len(a) + len(b)))
    parts: list[pd.DataFrame] = []
    least, left_out = _NEGLIGIBLE, 0.0

    def largest() -> pd.DataFrame:
        nonlocal left_out, least
        found = pd.concat(parts, ignore_index=True).sort_values("share", ascending=False)
        if len(found) > most:
            left_out += found["mass"].iloc[most:].sum()
            least = found["share"].iloc[most]
        return found.iloc[:most]

    for part in solution._matches():
        i, j, mass = (tensor.numpy() for tensor in part)
        share = mass / np.minimum(a[i], b[j])
        left_out += mass[share <= least].sum()
        entries = pd.DataFrame({"source": i, "target": j, "mass": mass, "share": share})
        parts.append(entries[share > least])
        if sum(map(len, parts)) > 2 * most:
            parts = [largest()]
    found = largest().sort_values(["source", "mass", "target"], ascending=[True, False, True])
    names = {
        column: np.array(side.row_names(), dtype=object)[found[column]]
        for column, side in (("source", pair.x), ("target", pair.y))
    }
    write_table(out / MATCHES, pd.DataFrame(names | {"mass": found["mass"].to_numpy()}))
    return Matches(len(found), float(left_out))


def write_plan(out: Path, pair: Pair, solution: Solution) -> None:
    firms, workers = pair.x.row_names(), pair.y.row_names()

    def frames() -> Iterator[pd.DataFrame]:
        for rows, block in solution._row_blocks():
            frame = pd.DataFrame(block.numpy(), columns=workers)
            frame.insert(0, "", firms[rows])
            yield frame

    write_blocks(out / PLAN, frames(), texts=firms)
