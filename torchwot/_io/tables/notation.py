"""How numbers are written, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

MARKS = (".", ",")

_SPACERS = "'’ \u00a0\u2009\u202f"
_SEPARATORS = {".": ",，" + _SPACERS, ",": ".．" + _SPACERS}
_DECIMALS = {".": ".．", ",": ",，"}  # East Asian keyboards type the full-width forms
_SIGN = "[-+−－＋]?"
_PATTERNS = {
    mark: re.compile(
        rf"{_SIGN}(?=[{_DECIMALS[mark]}]?\d)"
        rf"(?:\d*|(?![0０])\d{{1,3}}(?P<separator>[{separators}])\d{{3}}(?:(?P=separator)\d{{3}})*)"
        rf"(?:[{_DECIMALS[mark]}]\d*)?(?:[eE]{_SIGN}\d+|[{_SPACERS[2:]}]?[%％])?"
    )
    for mark, separators in _SEPARATORS.items()
}
_TO_PLAIN = {
    mark: str.maketrans(
        dict.fromkeys(separators)
        | dict.fromkeys(_DECIMALS[mark], ".")
        | dict.fromkeys("−－", "-")
        | dict.fromkeys("%％", "e-2")
        | {"＋": "+"}
    )
    for mark, separators in _SEPARATORS.items()
}
_MISSING = re.compile(
    r"|[-–—.…?:]+|\.[a-z]|n[/.]?a\.?|<na>|nan|null|none|[-+]?inf(inity)?|#.+", re.IGNORECASE
)
_IDLE_ENDING = re.compile(r"(?<=\d)[.,]00?$|(?<=\w)\.$")


class StoredNumber(str):
    """A number that the file held as a number, so that no decimal mark has a say in it."""

    __slots__ = ()


class MissingMark(str):
    """What the user has declared to stand for a missing number, such as ``*`` or ``-99``."""

    __slots__ = ()


def matcher(wanted: Iterable[str]) -> Callable[[str], bool]:
    """Whether a cell is one of these. Case and a full stop do not count, and 2020.0 is 2020."""

    def key(text: str) -> str:
        return _IDLE_ENDING.sub("", unicodedata.normalize("NFKC", text).strip().casefold())

    keys = set(map(key, wanted))
    return lambda cell: key(cell) in keys


def fits(cell: str, mark: str) -> bool:
    """Whether the cell is a number if ``mark`` is the decimal mark."""
    if type(cell) is MissingMark:
        return False
    return type(cell) is StoredNumber or _PATTERNS[mark].fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return fits(cell, ".") or fits(cell, ",")


def is_missing(cell: str) -> bool:
    """Whether the cell is blank, or what programs and people write in place of a number."""
    return type(cell) is MissingMark or _MISSING.fullmatch(cell) is not None


def has_mark(cell: str, mark: str) -> bool:
    return (mark in cell or _DECIMALS[mark][1] in cell) and type(cell) is not StoredNumber


def to_float(cell: str, mark: str) -> float:
    return float(_plain(cell, mark))


def last_place(cell: str, mark: str) -> float:
    """The value of a unit in the last digit shown: 0.01 for ``0.62`` and for ``62%``."""
    return float(f"1e{Decimal(_plain(cell, mark)).as_tuple().exponent}")


def _plain(cell: str, mark: str) -> str:
    return cell if type(cell) is StoredNumber else cell.translate(_TO_PLAIN[mark])
