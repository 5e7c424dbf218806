"""Writing files so that a kill or a full disk never leaves half of one."""

import errno
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

UNFINISHED = ".torchwot-*.tmp"
_HELD_OPEN = (errno.EACCES, errno.EBUSY)  # what Windows and shared disks say of a file in use


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once it is whole and on the disk."""
    temporary = path.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise _about(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(path.parent)


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise _about(path, error) from error


def write_json(path: Path, content: dict[str, Any], indent: int | None = None) -> None:
    """Write strict JSON. A number that is not finite becomes null."""
    with replacing(path) as file:
        file.write(json.dumps(_finite(content), indent=indent).encode() + b"\n")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def require_writable(paths: Iterable[Path]) -> None:
    """Fail before the work is done, if a file that it would replace is in use."""
    for path in paths:
        try:
            with suppress(FileNotFoundError):
                path.open("r+b").close()
        except OSError as error:
            raise _about(path, error) from error


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    existing = [output for output in outputs if output.exists()]
    for given in inputs:
        if any(given.samefile(output) for output in existing):
            raise ValueError(f"{given} is an input and would be overwritten; write elsewhere")


def _about(path: Path, error: OSError) -> OSError:
    reason = error.strerror or str(error)
    if error.errno in _HELD_OPEN and path.exists():
        reason += "; if a spreadsheet or another program has it open, close it and run again"
    return OSError(error.errno, reason, str(path))


def _sync_folder(folder: Path) -> None:
    # This makes the rename durable. Windows and some network disks cannot do it.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
