"""The tables that ``torchwot solve`` writes."""

import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from torch import Tensor

from torchwot import Solution
from torchwot._io.tables.pair import Pair, Side
from torchwot._io.tables.table import name_key
from torchwot._io.tables.writing import write_blocks, write_table

SUMMARY, X, Y, PLAN = "summary.json", "x_solved.csv", "y_solved.csv", "plan.csv"

_PLAN_CELLS_AT_ONCE = 2**20


def remove_earlier_results(out: Path, keep: list[Path]) -> None:
    """Remove what the last run here wrote, so that its plan cannot pass for this run's."""
    try:
        earlier = json.loads((out / SUMMARY).read_bytes())
        names = set(earlier["files"]) if "torchwot_version" in earlier else set()
    except (OSError, ValueError, KeyError, TypeError):
        return
    for path in out.iterdir():
        if path.name in names and not any(map(path.samefile, keep)):
            path.unlink()


def write_tables(out: Path, pair: Pair, solution: Solution) -> None:
    skills = zip(pair.y.columns, solution.barycenters.T, strict=True)
    firms = {"profit": solution.potential_a, "size": solution.sizes}
    firms |= {f"aggregate_{name}": values for name, values in skills}
    write_table(out / X, _extended(pair.x, firms))
    write_table(out / Y, _extended(pair.y, {"wage": solution.potential_b}))


def write_plan(out: Path, pair: Pair, solution: Solution) -> None:
    """Write it in blocks of rows, as a streamed solve has no whole plan in memory."""
    rows, columns = _row_names(pair.x), _row_names(pair.y)
    step = max(1, _PLAN_CELLS_AT_ONCE // len(columns))

    def blocks() -> Iterator[pd.DataFrame]:
        for start in range(0, len(rows), step):
            chosen = slice(start, start + step)
            block = pd.DataFrame(solution.plan_rows(chosen).cpu().numpy(), columns=columns)
            block.insert(0, "", rows[chosen])
            yield block

    write_blocks(out / PLAN, blocks(), texts=rows)


def _extended(side: Side, added: dict[str, Tensor]) -> pd.DataFrame:
    table = side.table
    columns = dict(table.cells.items()) | dict(side.numbers.items())
    for wanted, values in added.items():
        name, taken = wanted, set(map(name_key, columns))
        while name_key(name) in taken:
            name += "_solved"
        if name != wanted:
            table.notes.append(f"it has a column {wanted!r}, so the new one is {name!r}")
        columns[name] = pd.Series(values.cpu().numpy(), index=table.cells.index)
    return pd.DataFrame(columns)


def _row_names(side: Side) -> list[str]:
    """The first column of labels that tells the rows apart, or else their numbers in the file."""
    cells = side.table.cells
    for name in side.labels:
        if cells[name].is_unique and all(cells[name]):
            return list(cells[name])
    return [f"row {number}" for number in cells.index]
