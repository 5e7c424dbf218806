"""From the bytes of a file to its text."""

import codecs
import re
from pathlib import Path

_MARKS = (  # UTF-32's mark starts with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x93NUMPY", b"%PDF")
# Western languages have accents here and there. In other scripts every letter is a high byte.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\x80-\xff]{3}(?![A-Za-z])")


def read_text(path: Path, encoding: str | None, option: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was assumed. ``option`` is how users can set it."""
    data = path.read_bytes()
    if data.startswith(_BINARY_STARTS):
        raise ValueError(f"{path} is a workbook or other binary file; save it as text (CSV)")
    fix = "save the file as UTF-8"
    if option:
        fix += f", or give its encoding (cp1250, cp1251, gbk, ...) with {option}"
    # A mark outranks the option, which may have been meant for the other table.
    encoding = _marked_encoding(data) or encoding
    notes = []
    if encoding is None and _is_western_code_page(data):
        encoding = "cp1252"
        notes.append(f"read as Windows-1252; if accents look wrong, {fix}")
    encoding = encoding or "utf-8"
    try:
        return data.decode(encoding).lstrip("\ufeff"), notes
    except LookupError:
        raise ValueError(f"{path}: there is no encoding {encoding!r}; {fix}") from None
    except UnicodeDecodeError as error:
        lines = re.split(r"\r\n|\r|\n", data[: error.start].decode(encoding, "replace"))
        raise ValueError(
            f"{path}, row {len(lines)}, character {len(lines[-1]) + 1}: "
            f"the text is not {encoding}; {fix}"
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every digit and separator.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 10 and max(even, odd) > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_western_code_page(data: bytes) -> bool:
    has_utf8_letters = not data.decode("utf-8", "ignore").isascii()
    return not (data.isascii() or has_utf8_letters or _OTHER_SCRIPT.search(data))
