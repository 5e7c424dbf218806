"""A sweep's folder. docs/sweeps.md describes the format."""

import errno
import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from filelock import FileLock, Timeout

from torchwot._io.files import UNFINISHED, replacing, write_json
from torchwot._runtime.status import warn
from torchwot.economics import _inequality
from torchwot.sweeps._measures import MEASURES
from torchwot.sweeps._point import digest
from torchwot.sweeps._solving import SCALARS, Arrays

MANIFEST, RESULTS, BATCHES = "sweep.json", "results.csv", "batches"
FORMAT, VERSION = "torchwot-sweep", 1
_STORED_FIELDS = (*SCALARS, "status", *MEASURES)
ROW_FIELDS = (*_STORED_FIELDS, *_inequality.MEASURES)

_DAMAGE = (ValueError, KeyError, EOFError, zipfile.BadZipFile)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


class Stored(NamedTuple):
    path: Path
    place: int
    row: dict[str, Any]


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold a new or existing sweep folder, as its only writer."""
    # The check comes first, so that nothing is left in a folder that is not ours.
    if folder.exists() and (folder.is_file() or any(folder.glob("[!.]*"))):
        read_manifest(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # A lock file in place of the system's lock would outlive a job that a cluster kills.
    lock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another sweep is running in {folder}; let it finish") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        warn(f"the disk of {folder} has no locks, so run one sweep at a time there", UserWarning)
    try:
        if lock.is_locked:  # or else these could be another sweep's
            for leftover in (*folder.glob(UNFINISHED), *(folder / BATCHES).glob(UNFINISHED)):
                leftover.unlink()
        yield
    finally:
        lock.release()


def read_manifest(folder: Path) -> list[dict[str, Any]]:
    """The points of the latest grid: each has a key, parameters, and an error if it failed."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(
            f"{folder} is not a sweep's folder, as it has no valid {MANIFEST}; "
            "a new sweep needs a new or empty folder"
        )
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{folder} holds a sweep of format version {manifest.get('version')!r}, and this "
            f"torchwot reads version {VERSION}; upgrade it, or use a new folder"
        )
    return manifest["points"]


def write_manifest(folder: Path, points: list[dict[str, Any]]) -> None:
    write_json(folder / MANIFEST, {"format": FORMAT, "version": VERSION, "points": points})


def write_batch(folder: Path, arrays: Arrays) -> None:
    (folder / BATCHES).mkdir(exist_ok=True)
    name = digest(key.encode() for key in arrays["key"])
    with replacing(folder / BATCHES / f"{name}.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_stored(folder: Path, *, remove_damaged: bool = False) -> dict[str, Stored]:
    """Every finished point, of this grid or an earlier one, by key."""
    stored = {}
    for path in sorted((folder / BATCHES).glob("[!.]*.npz")):
        try:
            _verify(path)
            arrays = _read(path, ("key", *_STORED_FIELDS, "potential_b", "marginal_b"))
            # Found on reading, so that the batches of earlier releases have them too.
            wages, people = (
                torch.from_numpy(arrays.pop(name)) for name in ("potential_b", "marginal_b")
            )
            measures = _inequality.measures_where_defined(wages, people)
            columns = {k: v.tolist() for k, v in (arrays | measures).items()}
            rows = [{k: columns[k][i] for k in ROW_FIELDS} for i in range(len(columns["key"]))]
        except _DAMAGE:
            warn(f"{path} is damaged, so its points count as unsolved", UserWarning)
            if remove_damaged:
                path.unlink()
            continue
        for place, (key, row) in enumerate(zip(columns["key"], rows, strict=True)):
            stored[key] = Stored(path, place, row)
    return stored


def read_point(stored: Stored, names: Iterable[str]) -> Arrays:
    try:
        return {k: np.array(v[stored.place]) for k, v in _read(stored.path, names).items()}
    except _DAMAGE as error:
        raise ValueError(f"{stored.path} is damaged; delete it and run the sweep again") from error


def _verify(path: Path) -> None:
    """Reading a few arrays checks only their own checksums."""
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise zipfile.BadZipFile(path)


def _read(path: Path, names: Iterable[str]) -> Arrays:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        # Earlier releases had no elastic supply, and did not store the column sums.
        stand_ins = {} if "marginal_b" in archive else {"marginal_b": "b"}
        return {name: archive[stand_ins.get(name, name)] for name in names}
