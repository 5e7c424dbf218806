"""A file as named columns of text."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from torchwot._io.choices import name_key, suggest
from torchwot._io.tables.formats import read_sheet
from torchwot._io.tables.formats.sheet import Row
from torchwot._io.tables.header import split_at_footnotes, split_at_header
from torchwot._io.tables.options import TableOptions


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    sheet: str | None
    options: TableOptions
    cells: pd.DataFrame  # text, indexed by the rows' numbers in the file
    delimiter: str | None
    notes: list[str]  # what was assumed or left out, for the user to see
    warnings: list[str]  # guesses that change the answer if they are wrong

    @property
    def source(self) -> str:
        return _source(self.path, self.sheet)

    def copy(self) -> "Table":
        return replace(self, notes=[*self.notes], warnings=[*self.warnings])

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def lookup(self, name: str) -> str | None:
        return next((own for own in self.names if name_key(own) == name_key(name)), None)

    def find(self, name: str, option: str) -> str:
        """The column that the user meant by ``name`` in an option."""
        found = self.lookup(name)
        if found is None:
            hint = f" ({self.options.spell_both(option)})" * (option != "productivity")
            raise ValueError(
                f"{self.source} has no column {name!r}; {suggest(name, self.names)}{hint}"
            )
        return found

    def error(self, row: int, column: str, problem: str) -> ValueError:
        return ValueError(f"{self.source}, row {row}, column {column!r}: {problem}")


def read_table(path: Path, options: TableOptions) -> Table:
    sheet = read_sheet(path, options)
    source, notes = _source(path, sheet.name), sheet.notes
    if not sheet.rows:
        raise ValueError(f"{source} is empty")
    if sheet.starts_with_names:
        options = replace(options, header_row=1)
    above, header, body = split_at_header(source, sheet.rows, options)
    if not body:
        raise ValueError(f"{source} has no rows of data below its header, row {header.number}")
    notes += [_skipped(row, "above the header") for row in above]
    if options.last_row is None:
        body, footnotes = split_at_footnotes(header, body)
        notes += [_skipped(row, "below the table") for row in footnotes]
    else:
        notes.append(f"nothing below row {options.last_row} was read")
    _check_lengths(source, header, body, options)
    places = _named_places(source, header, body, options)
    if len(places) == 1:  # here an empty row may be a missing value
        empty = set(range(header.number + 1, body[-1].number)) - {row.number for row in body}
        if empty:
            notes.append(f"empty rows were skipped: {len(empty)}, from row {min(empty)} on")
    cells = pd.DataFrame(
        [[row.cells[place] for place in places] for row in body],
        index=[row.number for row in body],
        columns=[header.cells[place] for place in places],
        dtype=object,
    )
    return Table(path, sheet.name, options, cells, sheet.delimiter, notes, sheet.warnings)


def _source(path: Path, sheet: str | None) -> str:
    return str(path) if sheet is None else f"{path}, sheet {sheet!r}"


def _skipped(row: Row, place: str) -> str:
    text = " ".join(filter(None, row.cells))
    return f"row {row.number} is {place} and was skipped: {text[:60]!r}"


def _check_lengths(source: str, header: Row, body: list[Row], options: TableOptions) -> None:
    width = max(place + 1 for place, name in enumerate(header.cells) if name)
    # Spare separators are harmless if the header or every row has them.
    longest = max(len(header.cells), min(len(row.cells) for row in body))
    for row in body:
        count = len(row.cells)
        if count < width:
            fix = (
                f"add the missing cells, or end the table above it with {options.spell('last_row')}"
            )
            column = repr(header.cells[count])
        elif count > longest or any(row.cells[len(header.cells) :]):
            fix = (
                "quote any cell that holds the delimiter, "
                f"or set {options.spell('delimiter')} or {options.spell('header_row')}"
            )
            column = str(len(header.cells) + 1)
        else:
            continue
        raise ValueError(
            f"{source}, row {row.number}, column {column}: this row has {count} "
            f"cell{'s' * (count > 1)} and the header has {width}; {fix}"
        )


def _named_places(source: str, header: Row, body: list[Row], options: TableOptions) -> list[int]:
    """The columns that hold anything. The first may lack a name, as pandas' index does."""
    places: dict[str, int] = {}
    fix = f"or give the row of the names with {options.spell('header_row')}"
    for place, name in enumerate(header.cells):
        where = f"{source}, row {header.number}, column {place + 1}"
        if not name and not any(place < len(row.cells) and row.cells[place] for row in body):
            continue
        if not name and place > 0:
            raise ValueError(f"{where}: this column has values but no name; name it, {fix}")
        first = places.setdefault(name_key(name), place)
        if first != place:
            raise ValueError(
                f"{where}: {name!r} is also the name of column {first + 1}; rename one, {fix}"
            )
    return list(places.values())
