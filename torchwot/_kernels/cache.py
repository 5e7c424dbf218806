"""The folder in which Numba's machine code is kept. Any trouble with it is only a miss.

It lies outside the package, so that an uninstall leaves nothing there, and is named for the
kernels' sources, so that no other version's code can run. This module does not import Numba.
"""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4

from platformdirs import user_cache_dir

_DIGEST_BYTES = 32

_lost_writes: set[str] = set()


def folder() -> Path:
    chosen = os.environ.get("TORCHWOT_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or user_cache_dir("torchwot")) / f"torchwot-{_fingerprint()}"


@cache
def _fingerprint() -> str:
    from llvmlite.binding import get_host_cpu_name  # a GPU's user need not load it

    processor = os.environ.get("NUMBA_CPU_NAME") or get_host_cpu_name()
    tools = version("numba"), version("llvmlite"), sys.version, processor
    digest = hashlib.sha256(repr(tools).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        if source.parent.name != "triton":
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def read(name: str) -> bytes | None:
    """None, unless the file is there and whole: damaged machine code could crash the process."""
    try:
        stored = (folder() / name).read_bytes()
    except OSError:
        return None
    content = stored[_DIGEST_BYTES:]
    return content if stored[:_DIGEST_BYTES] == hashlib.sha256(content).digest() else None


def write(name: str, content: bytes) -> bool:
    """Whole or not at all. It returns whether the content was kept."""
    temporary = folder() / f"{uuid4().hex}.tmp"
    try:
        temporary.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(folder() / name)
    except OSError:
        with suppress(OSError):
            temporary.unlink()
        _lost_writes.add(name)
        return False
    _lost_writes.discard(name)
    return True


def has_lost_a_write() -> bool:
    return bool(_lost_writes)
