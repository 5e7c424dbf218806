"""A file as named columns of text."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from torchwot._io.choices import name_key, suggest
from torchwot._io.tables.formats import read_sheet
from torchwot._io.tables.formats.sheet import Row
from torchwot._io.tables.header import join_two_rows, split_at_footnotes, split_at_header
from torchwot._io.tables.notation import MissingMark, matcher
from torchwot._io.tables.options import OPTION_NAMES, TableOptions


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    sheet: str | None
    options: TableOptions
    cells: pd.DataFrame  # text, indexed by the rows' numbers in the file
    delimiter: str | None
    notes: list[str]  # what was assumed or left out, for the user to see
    warnings: list[str]  # guesses that change the answer if they are wrong
    origins: pd.DataFrame | None = None  # after a pivot, the row that each number came from
    skipped: dict[str, ValueError] = field(default_factory=dict)  # see `applies`

    @property
    def source(self) -> str:
        return _source(self.path, self.sheet)

    def copy(self) -> "Table":
        return replace(
            self, notes=[*self.notes], warnings=[*self.warnings], skipped={**self.skipped}
        )

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def lookup(self, name: str) -> str | None:
        return next((own for own in self.names if name_key(own) == name_key(name)), None)

    def find(self, name: str, option: str) -> str:
        """The column that the user meant by ``name`` in an option."""
        found = self.lookup(name)
        if found is None:
            raise self._no_column(name, option)
        return found

    def applies(self, option: str, given: str, column: str) -> bool:
        """A condition or a pivot that was given for both tables may be meant for the other."""
        if given in self.options.shared and self.lookup(column) is None:
            self.skipped[given] = self._no_column(column, option)
            self.notes.append(f"it has no column {column!r}, so {given!r} does not apply")
        return given not in self.skipped

    def _no_column(self, name: str, option: str) -> ValueError:
        hint = suggest(name, self.names)
        for own in self.names:
            if "," in own and name_key(name) in map(name_key, own.split(",")):
                hint = f"""a name with a comma needs double quotes of its own, as in '"{own}"'"""
        if option in OPTION_NAMES:
            hint += f" ({self.options.spell_both(option)})"
        elif option != "productivity":
            hint += f" (name it with {self.options.style(option)})"
        return ValueError(f"{self.source} has no column {name!r}; {hint}")

    def error(self, row: int, column: str, problem: str) -> ValueError:
        if self.origins is not None and column in self.origins:
            row = int(self.origins[column].fillna(row)[row])
        return ValueError(f"{self.source}, row {row}, column {column!r}: {problem}")


def read_table(path: Path, options: TableOptions) -> Table:
    sheet = read_sheet(path, options)
    source, notes = _source(path, sheet.name), sheet.notes
    if not sheet.rows:
        raise ValueError(f"{source} is empty")
    if sheet.starts_with_names:
        options = replace(options, header_row=1)
    above, header, body = split_at_header(source, sheet.rows, options)
    if not sheet.starts_with_names and (joined := join_two_rows(above, header, body)):
        above, header, body = joined
        notes.append(
            f"the names of the columns are in rows {header.number - 1} and {header.number}"
        )
    if options.first_row is not None:
        if options.first_row <= header.number:
            raise ValueError(
                f"{source}: {options.spell('first_row')} is the first row of data, which must be "
                f"below the names in row {header.number}; check {options.spell('header_row')}"
            )
        body = [row for row in body if row.number >= options.first_row]
        notes.append(f"no data above row {options.first_row} were read")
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
    values = [[row.cells[place] for place in places] for row in body]
    if options.missing:
        is_mark = matcher(options.missing)
        values = [[MissingMark(cell) if is_mark(cell) else cell for cell in row] for row in values]
    cells = pd.DataFrame(
        values,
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
            if row is body[0]:
                fix += f", or start it below with {options.spell('first_row')}"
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
