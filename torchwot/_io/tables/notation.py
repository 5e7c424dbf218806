"""How numbers are written, with a decimal point or a decimal comma."""

import re

MARKS = (".", ",")

_SPACERS = "'’ \u00a0\u2009\u202f"
_SEPARATORS = {".": "," + _SPACERS, ",": "." + _SPACERS}
_PATTERNS = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?\d)"
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<separator>[{separators}])\d{{3}}(?:(?P=separator)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+−]?\d+)?"
    )
    for mark, separators in _SEPARATORS.items()
}
_TO_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(separators), mark: ".", "−": "-"})
    for mark, separators in _SEPARATORS.items()
}
_MISSING = re.compile(r"|[-–—.?]+|n[/.]?a\.?|nan|null|none|[-+]?inf(inity)?|#.+", re.IGNORECASE)


def fits(cell: str, mark: str) -> bool:
    """Whether the cell is a number if ``mark`` is the decimal mark."""
    return _PATTERNS[mark].fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",")


def is_missing(cell: str) -> bool:
    """Whether the cell is blank, or what programs and people write in place of a number."""
    return _MISSING.fullmatch(cell) is not None


def to_float(cell: str, mark: str) -> float:
    return float(cell.translate(_TO_PLAIN[mark]))
