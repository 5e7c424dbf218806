"""The bytes of a file, decompressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchwot._io.tables.formats import sheet
from torchwot._io.tables.formats.sheet import check_size, opening

ZIP_START = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_CLUTTER = re.compile(r"__MACOSX/.*|(.*/)?(\.DS_Store|)")  # and folders


def read_expanded(path: Path) -> bytes:
    """A workbook is a zip archive too. It is measured, and stays as it is."""
    data = path.read_bytes()
    for start, open_stream in _STREAMS.items():
        if re.match(start, data):
            with opening(path, "a compressed file"), open_stream(io.BytesIO(data)) as stream:
                data = stream.read(sheet.MOST_BYTES + 1)
            check_size(path, len(data))
    if data.startswith(ZIP_START) and not _is_workbook(archive := _measured(path, data)):
        data = _only_member(path, archive)
    if data.startswith(ZIP_START):
        archive = _measured(path, data)
        with opening(path, "a workbook"):  # this also shows that the sizes it states are true
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
    return data


def _measured(path: Path, data: bytes) -> zipfile.ZipFile:
    with opening(path, "a workbook or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(path, sum(member.file_size for member in archive.infolist()))
    return archive


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())


def _only_member(path: Path, archive: zipfile.ZipFile) -> bytes:
    names = [name for name in archive.namelist() if not _CLUTTER.fullmatch(name)]
    if len(names) != 1 or names[0].lower().endswith(".zip"):
        raise ValueError(f"{path} holds {names[:5]}; unpack it, and name the table that you want")
    with opening(path, "a zip archive"):
        return archive.read(names[0])
