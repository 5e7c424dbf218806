"""Every point's firms and workers, as two long tables."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from torchwot._io.tables.solved import (
    X_SOLVED,
    Y_SOLVED,
    extended,
    free_names,
    own_columns,
    solved_columns,
)
from torchwot._io.tables.writing import write_blocks
from torchwot.sweeps._grid import Grid
from torchwot.sweeps._results import Sweep

FILES = {"x": Path("tables", X_SOLVED), "y": Path("tables", Y_SOLVED)}

_MARKET_SKILLS = ["skill_1", "skill_2"]
_MARKET_COLUMNS = {"x": ["productivity", "alpha_1", "alpha_2"], "y": _MARKET_SKILLS}


def export_tables(grid: Grid, sweep: Sweep) -> None:
    """A point that failed has no rows."""
    solved = [row for row, point in enumerate(grid.points) if point.key in sweep._stored]
    for side, file in FILES.items() if solved else ():
        (sweep.folder / file).parent.mkdir(exist_ok=True)
        _export(grid, sweep, solved, side)


def _export(grid: Grid, sweep: Sweep, solved: list[int], side: str) -> None:
    pairs = {grid.points[row].inputs: row for row in solved}  # one point for each pair of tables
    own = cache(lambda inputs: own_columns(getattr(grid.pairs[inputs], side)))

    def block(row: int) -> pd.DataFrame:
        solution, inputs = sweep._solution(row, with_plan=False), grid.points[row].inputs
        if grid.pairs:
            frame, skills = own(inputs), grid.pairs[inputs].y.columns
        else:
            points, weights = (solution.x, solution.a) if side == "x" else (solution.y, solution.b)
            values = np.column_stack([points.numpy(), weights.numpy()])
            frame = pd.DataFrame(values, columns=[*_MARKET_COLUMNS[side], "weight"])
            skills = _MARKET_SKILLS
        is_elastic = "reg_b" in grid.points[row].parameters
        return extended(frame, getattr(solved_columns(solution, skills, is_elastic), side))

    samples = pd.concat(map(block, pairs.values()))  # tables may differ in their columns
    varied = [name for name in grid.points[0].parameters if sweep.table[name].nunique(False) > 1]
    names = free_names([*varied, "converged", "key"], list(samples.columns), "_of_point")

    def blocks() -> Iterator[pd.DataFrame]:
        for row in solved:
            frame = block(row).reindex(columns=samples.columns)
            for place, (name, column) in enumerate(names.items()):
                frame.insert(place, column, sweep.table.at[row, name])
            yield frame

    labels = (frame.select_dtypes(exclude="number") for frame in (samples, sweep.table[varied]))
    texts = [cell for frame in labels for cell in frame.to_numpy().flat]
    write_blocks(sweep.folder / FILES[side], blocks(), texts)
