"""Tables that open safely in a spreadsheet."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchwot._io.files import replacing
from torchwot._io.tables.notation import is_missing, is_number

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: Path, frame: pd.DataFrame) -> None:
    write_blocks(path, [frame], texts=frame.select_dtypes(exclude="number").to_numpy().flat)


def write_blocks(path: Path, blocks: Iterable[pd.DataFrame], texts: Iterable[Any]) -> None:
    """Write blocks of rows as one CSV file. ``texts`` are all the labels in their cells."""
    with replacing(path) as file:
        for number, block in enumerate(blocks):
            header = [_as_text(name) for name in block.columns]
            block = block.copy(deep=False)
            for place in np.flatnonzero(~block.dtypes.map(pd.api.types.is_numeric_dtype)):
                block.isetitem(place, _without_formulas(block.iloc[:, place]))
            text = block.to_csv(header=number == 0 and header, index=False, lineterminator="\r\n")
            # Excel needs the mark to read UTF-8. It trips other readers, so ASCII goes without.
            if number == 0 and not all(str(cell).isascii() for cell in (*header, *texts)):
                text = "\ufeff" + text
            file.write(text.encode(errors="backslashreplace"))


def _without_formulas(column: pd.Series) -> pd.Series:
    texts = (cell for cell in column if isinstance(cell, str) and not is_missing(cell))
    if all(map(is_number, texts)):  # an unused column of numbers keeps its negative ones
        return column.map(lambda cell: cell if _is_negative_number(cell) else _as_text(cell))
    return column.map(_as_text)


def _is_negative_number(cell: Any) -> bool:
    return isinstance(cell, str) and cell.startswith("-") and is_number(cell)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
