"""Which row holds the names of the columns, and which rows are titles and footnotes."""

from collections import Counter
from itertools import takewhile, zip_longest

from torchwot._io.tables.formats.sheet import Row
from torchwot._io.tables.notation import is_missing, is_number
from torchwot._io.tables.options import TableOptions

_SEARCHED_ROWS = 200


def split_at_header(
    source: str, rows: list[Row], options: TableOptions
) -> tuple[list[Row], Row, list[Row]]:
    """The rows above the header, the header, and the rows of data."""
    if options.header_row == 0:
        width = max(map(_extent, rows))
        return [], Row(0, [f"column_{k + 1}" for k in range(width)]), rows
    numbers = [row.number for row in rows]
    if options.header_row is None:
        place = _find_header(source, rows[:_SEARCHED_ROWS], options)
    elif options.header_row in numbers:
        place = numbers.index(options.header_row)
    else:
        raise ValueError(
            f"{source}, row {options.header_row}: there are no column names here; "
            f"check {options.spell('header_row')}"
        )
    return rows[:place], rows[place], rows[place + 1 :]


def join_two_rows(
    above: list[Row], header: Row, body: list[Row]
) -> tuple[list[Row], Row, list[Row]] | None:
    """The same three parts, if merged cells leave the header without some of its names."""
    data = [row for row in body[:_SEARCHED_ROWS] if _number_places(row)]
    used = {place for row in data for place, cell in enumerate(row.cells) if cell}

    def faults(row: Row) -> int:
        return len(used) - len({cell for k, cell in enumerate(row.cells) if cell and k in used})

    if not faults(header):
        return None
    choices = [(above, header, row, body[1:]) for row in body[:1]]
    choices += [(above[:-1], row, header, body) for row in above[-1:]]
    for titles, upper, lower, rest in choices:
        is_data = bool(_number_places(lower)) and lower is not header
        is_title = _extent(upper) == 1
        if lower.number == upper.number + 1 and not (is_data or is_title):
            joined = Row(lower.number, _joined_names(upper.cells, lower.cells))
            # A first column with no name is pandas' index, and no sign of merged cells.
            if not faults(joined) and (lower is header or _has_gap(upper, used)):
                return titles, joined, rest
    return None


def _has_gap(row: Row, used: set[int]) -> bool:
    names = [row.cells[place] if place < len(row.cells) else "" for place in sorted(used)]
    return "" in names[1:] or len(set(names)) < len(names)


def _joined_names(upper: list[str], lower: list[str]) -> list[str]:
    """The lower name, with that of its group in front if it repeats."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    groups: list[str] = []
    for top, _ in pairs:  # a merged cell has its text at its left end
        groups.append(top or "".join(groups[-1:]))
    return [
        f"{group} {name}".strip() if name and lower.count(name) > 1 else name or top
        for group, (top, name) in zip(groups, pairs, strict=True)
    ]


def split_at_footnotes(header: Row, body: list[Row]) -> tuple[list[Row], list[Row]]:
    """Footnotes are the last rows, below an empty one, with words in the first column alone."""
    if _filled(header) < 2:
        return body, []
    first = min(place for place, name in enumerate(header.cells) if name)

    def is_remark(row: Row) -> bool:
        text = row.cells[_extent(row) - 1]
        is_alone = _filled(row) == 1 and _extent(row) <= first + 1
        return is_alone and not is_number(text) and not is_missing(text)

    start = len(body) - len(list(takewhile(is_remark, reversed(body))))
    for place in range(max(start, 1), len(body)):
        if body[place].number > body[place - 1].number + 1:
            return body[:place], body[place:]
    return body, []


def _find_header(source: str, rows: list[Row], options: TableOptions) -> int:
    """The first row of words that is as wide as the data. A title is narrower, or stands apart."""
    counts = Counter(_filled(row) for row in rows if _number_places(row))
    width = max(counts, key=lambda count: (counts[count], count), default=_filled(rows[-1]))
    best, best_rank = None, (0, False)
    for place, row in enumerate(rows):
        following = rows[place + 1] if place + 1 < len(rows) else None
        if not _number_places(row):
            touches_next = following is not None and following.number == row.number + 1
            rank = (min(_filled(row), width), touches_next)
            if rank > best_rank:
                best, best_rank = place, rank
        elif _filled(row) >= width and (following is None or _number_places(following)):
            break  # the data have begun
    if best is None:
        raise _no_header(source, rows[0], options)
    below = next(filter(None, map(_number_places, rows[best + 1 :])), None)
    for row in rows[:best]:
        if below and _filled(row) >= width and _number_places(row) >= below:
            raise _no_header(source, row, options)
    return best


def _no_header(source: str, row: Row, options: TableOptions) -> ValueError:
    column = min(_number_places(row))
    return ValueError(
        f"{source}, row {row.number}, column {column + 1}: expected a column name, got the number "
        f"{row.cells[column]!r}; give the row of the names with {options.spell('header_row')}, "
        "or 0 if there are none"
    )


def _number_places(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row.cells) if is_number(cell)}


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _extent(row: Row) -> int:
    return max(place + 1 for place, cell in enumerate(row.cells) if cell)
