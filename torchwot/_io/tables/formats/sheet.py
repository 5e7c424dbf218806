"""What every format is read into."""

import datetime
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchwot._io.tables.notation import StoredNumber

# A small file can expand to fill any memory. Within these limits it takes a few gigabytes.
MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000

_PADDING = re.compile(r"\A[\s\0\x1a\ufeff\u200b]+|[\s\0\x1a\ufeff\u200b]+\Z")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it, from 1
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]  # those that hold anything
    name: str | None = None  # in a workbook
    delimiter: str | None = None  # in text
    starts_with_names: bool = False  # whether the format itself says so
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def as_rows(values: Iterable[Iterable[Any]]) -> list[Row]:
    rows = (Row(number, list(map(_as_cell, row))) for number, row in enumerate(values, 1))
    return [row for row in rows if any(row.cells)]


def trimmed(cell: str) -> str:
    cell = cell.strip()
    return cell if cell.isprintable() else _PADDING.sub("", cell)


def check_size(path: Path, size: int = 0, cells: int = 0) -> None:
    if size > MOST_BYTES or cells > MOST_CELLS:
        limit = f"{MOST_BYTES / 1e6:g} MB" if size > MOST_BYTES else f"{MOST_CELLS:,} cells"
        raise ValueError(
            f"{path} expands to more than {limit}, which is the limit; "
            "save just the columns that you need, or save it as plain CSV"
        )


@contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Around another library's reader. A damaged file can make it raise almost anything."""
    try:
        yield
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(
            f"{path} cannot be opened as {kind} ({reason}); it may be damaged, cut short or "
            "protected by a password, so save it again"
        ) from error


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        return trimmed(value)
    if value is None:
        return ""
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        # A float32 prints as it was typed: 0.1, where its float64 is 0.10000000149.
        text = str(value).removesuffix(".0")
        return StoredNumber(text) if text[-1].isdigit() else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return trimmed(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
