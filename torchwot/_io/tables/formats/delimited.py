"""CSV, with any delimiter."""

import csv
import io
import re
from itertools import islice
from pathlib import Path

from torchwot._io.tables.formats.sheet import Row, Sheet, trimmed
from torchwot._io.tables.formats.text import decode
from torchwot._io.tables.notation import fits, is_number
from torchwot._io.tables.options import TableOptions

# A comma is the likeliest to appear inside a cell, so it is tried late.
_DELIMITERS = ("\t", ";", "|", ",", "，")
_SAMPLE_LINES = 200
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)


def read_delimited(path: Path, data: bytes, options: TableOptions) -> Sheet:
    text, notes = decode(path, data, options.encoding, options.spell("encoding"))
    lines = io.StringIO(text, newline="").readlines()[: options.last_row]
    delimiter = options.delimiter
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _find_delimiter(lines[max((options.header_row or 1) - 1, 0) :])
    # Strict parsing refuses spaces after a closing quote, which do no harm.
    spaces = re.compile(rf'(?<=[^"]") +(?={re.escape(delimiter)}|\r?$)')
    try:
        rows = _split(path, lines, delimiter)
    except ValueError:
        rows = _split(path, [spaces.sub("", line) for line in lines], delimiter)
    return Sheet(rows, delimiter=delimiter, notes=notes)


def _split(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, number = [], 1
    try:
        for cells in reader:
            cells = list(map(trimmed, cells))
            if any(cells):
                rows.append(Row(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, row {number}: a quoted cell does not end properly ({error}); "
            "close its quotes, and double any quote inside it"
        ) from None
    return rows


def _find_delimiter(lines: list[str]) -> str:
    sample = list(islice(filter(str.strip, lines), _SAMPLE_LINES))
    body = [line.strip() for line in sample[1:]]
    if any("," in line for line in body) and "," not in sample[0]:
        is_one_column = all(fits(line, ",") for line in body)
        if is_one_column and "\t" not in sample[0]:
            return ";"
    scores = {delimiter: _rows_with_numbers(sample, delimiter) for delimiter in _DELIMITERS}
    enough = max(1, max(scores.values()) / 2)
    return next((delimiter for delimiter in _DELIMITERS if scores[delimiter] >= enough), ",")


def _rows_with_numbers(lines: list[str], delimiter: str) -> int:
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0
    return sum(len(row) > 1 and any(is_number(cell.strip()) for cell in row) for row in rows)
