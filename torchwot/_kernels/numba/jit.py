"""How loops are compiled on first use, and kept on disk.

Such a loop allocates nothing, meets no NaN or infinity, and may reorder its sums.
"""

import hashlib
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import torch
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from torchwot._kernels import cache
from torchwot._runtime.status import is_terminal

# Without the runtime, a view of a row costs no count of references.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": True, "_nrt": False}
_has_announced = threading.Event()


def compiled(function: Callable[..., Any]) -> Any:
    """A loop that Python calls."""
    dispatcher = numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS)
    dispatcher._cache = _Cache(f"{function.__module__}.{function.__name__}")
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """One that only other loops call. It needs no wrapper, and is kept as a part of theirs."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """An `inner` loop that calls others. Numba compiles each again for every level above it."""
    return numba.njit(function, inline="always", **_OPTIONS)


def as_arrays(*values: Any) -> tuple[Any, ...]:
    """Tensors as arrays. One that is contiguous shares its memory, so a loop can write to it."""
    return tuple(v.contiguous().numpy() if torch.is_tensor(v) else v for v in values)


class _Cache(NullCache):
    """Numba's own notices changes to one file alone, cannot be read-only, and raises its errors."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            stored = cache.read(self._file(signature, context.codegen()))
            if stored is not None:
                return CompileResult._rebuild(context, *pickle.loads(stored))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            cache.write(self._file(signature, result.codegen), dumps(result._reduce()))

    def _file(self, signature: Any, codegen: Any) -> str:
        key = repr((signature, codegen.magic_tuple()))  # the latter names the processor
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def _announce() -> None:
    if is_terminal() and not _has_announced.is_set():
        _has_announced.set()
        print(
            "torchwot: compiling faster loops for this CPU, which later runs will reuse. "
            "`torchwot compile` does this ahead of time.",
            file=sys.stderr,
        )
