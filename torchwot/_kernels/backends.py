"""Who runs an algorithm that has several versions. This is the one place that chooses.

Numba's loops take many seconds to compile. Until they are in the cache, ``"auto"`` therefore runs
the tensor version, and compiles once that has taken as long as the compiler would. As in the
ski-rental problem, this never costs more than twice the better of the two choices.
"""

import atexit
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import torch

from torchwot._kernels import cache as disk

NAMES = ("auto", "torch", "numba", "triton")
_FEWEST_PAIRS = 2000  # fewer are quick anyway, and need not wait for Numba to load

_setting: str | None = None


class Algorithm(NamedTuple):
    versions: dict[str, str]  # the module of each backend that has one
    compile_seconds: float  # about Numba's, for one dtype


MIRROR = Algorithm({"torch": "mirror.reference", "numba": "numba.mirror"}, 15.0)
ACTIVE_SETS = Algorithm({"torch": "active_sets", "numba": "numba.active_sets"}, 4.0)


def set_backend(name: str) -> str:
    """Choose who runs the algorithms that have several versions, for the whole process.

    All versions take the same steps, and every answer is certified in the same way. A named
    backend is used wherever it supports the problem, and the tensor version elsewhere. Until this
    is called, the environment variable ``TORCHWOT_BACKEND`` decides.

    Args:
        name: ``"auto"``, ``"torch"`` for tensor operations, ``"numba"`` for compiled loops on a
            CPU, or ``"triton"`` for kernels on a GPU.

    Returns:
        The previous setting.
    """
    global _setting
    previous = _setting or _environment_setting()
    _setting = _checked(name, "the backend")
    return previous if previous in NAMES else "auto"


def _current() -> str:
    return _setting or _checked(_environment_setting(), "TORCHWOT_BACKEND")


def _environment_setting() -> str:
    return os.environ.get("TORCHWOT_BACKEND") or "auto"


def _checked(name: str, subject: str) -> str:
    if not isinstance(name, str) or name not in NAMES:
        error = ValueError if isinstance(name, str) else TypeError
        raise error(f"{subject} must be one of {', '.join(map(repr, NAMES))}, got {name!r}")
    return name


def chosen(algorithm: Algorithm, device: torch.device, pairs: int) -> str:
    """The backend for a problem that all of the algorithm's versions support."""
    name = _current()
    if name == "auto":
        name = "numba" if pairs >= _FEWEST_PAIRS else "torch"
    return name if name in algorithm.versions and device.type == "cpu" else "torch"


@contextmanager
def kernel(
    algorithm: Algorithm, name: str, dtype: torch.dtype, may_rent: bool = True
) -> Iterator[ModuleType]:
    """The module of that backend, or of the tensor version while the loops are not worth having."""
    if name != "numba":
        yield _module(algorithm, name)
        return
    rent = _rent(f"{algorithm.versions[name]}-{dtype}")
    is_pinned = _current() != "auto" or torch.are_deterministic_algorithms_enabled()
    if is_pinned or not may_rent or rent.seconds >= algorithm.compile_seconds:
        yield _module(algorithm, name)
        rent.settle(algorithm.compile_seconds)
        return
    start = time.perf_counter()
    yield _module(algorithm, "torch")
    rent.seconds += time.perf_counter() - start


def _module(algorithm: Algorithm, name: str) -> ModuleType:
    return import_module(f"torchwot._kernels.{algorithm.versions[name]}")


class _Rent:
    """The seconds that the tensor version has run in place of some loops, over all processes."""

    def __init__(self, name: str) -> None:
        self._file = f"rent-{name}"
        self.seconds = self._saved = self._stored()
        atexit.register(self.save)

    def settle(self, price: float) -> None:
        """The loops have been compiled, so later processes need not rent."""
        self.seconds = max(self.seconds, price)
        self.save()

    def save(self) -> None:
        # Where the machine code could not be kept, each process has to pay for its own.
        if self.seconds > self._saved and not disk.has_lost_a_write():
            by_others = max(self._stored() - self._saved, 0.0)
            self.seconds = self._saved = self.seconds + by_others
            disk.write(self._file, repr(self.seconds).encode())

    def _stored(self) -> float:
        return float(disk.read(self._file) or 0)


_rent = cache(_Rent)
