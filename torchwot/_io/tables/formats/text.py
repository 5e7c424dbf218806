"""From the bytes of a file to its text."""

import codecs
import re
from itertools import islice
from pathlib import Path

_MARKS = (  # UTF-32's mark starts with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What spreadsheets write. A table has few words, and each further candidate misleads on some.
_CODE_PAGES = {
    **{f"cp{number}": f"Windows-{number}" for number in range(1250, 1258)},
    "cp874": "Windows-874",
    "cp932": "Shift-JIS",
    "euc_jis_2004": "EUC-JP",
    "cp949": "CP949",
    "gb18030": "GBK",
    "big5hkscs": "Big5",
}
_WESTERN_ADVANTAGE = 1.2  # more takes Czech names for Western ones, and less the reverse
_SAMPLE_LINES = 2000


def decode(
    path: Path, data: bytes, encoding: str | None, option: str | None
) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was detected. ``option`` is how users can set it."""
    fix = "save the file as UTF-8"
    if option:
        fix += f", or give its encoding (cp1250, cp1251, gbk, ...) with {option}"
    # A mark outranks the option, which may have been meant for the other table.
    encoding = _marked_encoding(data) or encoding
    notes = []
    if encoding is None and not _is_mostly_utf8(data) and (encoding := _detect_code_page(data)):
        name = f"{_CODE_PAGES[encoding]} ({encoding})"
        notes.append(f"read as {name}, which was detected; if names look wrong, {fix}")
    encoding = encoding or "utf-8"
    try:
        return _unfenced(data.decode(encoding).lstrip("\ufeff")), notes
    except LookupError:
        raise ValueError(f"{path}: there is no encoding {encoding!r}; {fix}") from None
    except UnicodeDecodeError as error:
        lines = re.split(r"\r\n|\r|\n", data[: error.start].decode(encoding, "replace"))
        raise ValueError(
            f"{path}, row {len(lines)}, character {len(lines[-1]) + 1}: "
            f"the text is not {encoding}; {fix}"
        ) from None


def _unfenced(text: str) -> str:
    """Text copied from a chat or a README may bring its code fence. Line numbers stay."""
    if opening := re.match(r"```\w*(?=[\r\n])", text):
        return text[opening.end() :].rstrip().removesuffix("```")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every digit and separator.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 10 and max(even, odd) > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """A stray line in UTF-8 text must be reported, or every other name would be garbled."""
    words = [word.decode(errors="replace") for word in re.findall(rb"[\x80-\xff][^\0-@]*", data)]
    broken = sum("\ufffd" in word for word in words)
    return broken <= len(words) / 2


def _detect_code_page(data: bytes) -> str | None:
    import chardet  # its models take a while to load, and most files are UTF-8

    header, *lines = data.splitlines()
    sample = [header, *islice((line for line in lines if not line.isascii()), _SAMPLE_LINES)]
    guesses = chardet.detect_all(
        b"\n".join(sample).replace(b"\0", b"") + b"\n",
        ignore_threshold=True,
        include_encodings=_CODE_PAGES,
        compat_names=False,
    )
    scores = {
        name: guess["confidence"] * (_WESTERN_ADVANTAGE if name == "cp1252" else 1)
        for guess in guesses
        if (name := guess["encoding"]) in _CODE_PAGES
    }
    return max(scores, key=scores.__getitem__, default=None)
