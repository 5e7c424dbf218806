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
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import NamedTuple

import torch

from torchwot._kernels import cache as disk
from torchwot._runtime.status import warn

NAMES = ("auto", "torch", "numba", "triton")
_FEWEST_PAIRS = 2000  # fewer are quick anyway, and need not wait for Numba to load

_setting: str | None = None
_has_failed = False  # Triton, since the backend was last set
_is_avoided = ContextVar("is_avoided", default=False)  # likewise, for one solve


class KernelError(RuntimeError):
    """The Triton kernel failed. The message says how, as the rest of a sentence about it."""


class Algorithm(NamedTuple):
    versions: dict[str, str]  # the module of each backend that has one
    compile_seconds: float  # about Numba's, for one dtype


MIRROR = Algorithm(
    {"torch": "mirror.reference", "numba": "numba.mirror", "triton": "triton.mirror"}, 15.0
)
ACTIVE_SETS = Algorithm({"torch": "active_sets", "numba": "numba.active_sets"}, 4.0)
INTERIOR = Algorithm({"numba": "numba.interior"}, 8.0)  # its tensor version is the solver itself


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
    global _setting, _has_failed
    previous = _setting or _environment_setting()
    _setting, _has_failed = _checked(name, "the backend"), False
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
    name, is_cpu = _current(), device.type == "cpu"
    if name == "auto":
        name = "triton" if not is_cpu else "numba" if pairs >= _FEWEST_PAIRS else "torch"
    can_run = _can_run_triton(device) if name == "triton" else is_cpu
    return name if can_run and name in algorithm.versions else "torch"


def _can_run_triton(device: torch.device) -> bool:
    is_interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    has_device = device.type == "cuda" or (device.type == "cpu" and is_interpreted)
    return has_device and not (_has_failed or _is_avoided.get()) and has_triton()


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


@contextmanager
def without_triton() -> Iterator[None]:
    """For this thread alone."""
    token = _is_avoided.set(True)
    try:
        yield
    finally:
        _is_avoided.reset(token)


def give_up_triton(error: KernelError) -> None:
    global _has_failed
    if not _has_failed:
        _has_failed = True
        warn(
            f"torchwot's Triton kernel {error}. The slower tensor version runs from now on, and "
            "its answers are certified as always. set_backend('torch') chooses it in silence.",
            RuntimeWarning,
        )


@contextmanager
def kernel(
    algorithm: Algorithm, name: str, dtype: torch.dtype, may_rent: bool = True
) -> Iterator[ModuleType]:
    """The module of that backend, or of the tensor version while the loops are not worth having."""
    with running(algorithm, name, dtype, may_rent) as backend:
        yield _module(algorithm, backend)


@contextmanager
def running(
    algorithm: Algorithm, name: str, dtype: torch.dtype, may_rent: bool = True
) -> Iterator[str]:
    """The name of the backend that `kernel` would give."""
    if name != "numba":
        yield name
        return
    rent = _rent(f"{algorithm.versions[name]}-{dtype}")
    is_pinned = _current() != "auto" or torch.are_deterministic_algorithms_enabled()
    if is_pinned or not may_rent or rent.seconds >= algorithm.compile_seconds:
        yield name
        rent.settle(algorithm.compile_seconds)
        return
    start = time.perf_counter()
    yield "torch"
    rent.seconds += time.perf_counter() - start


def _module(algorithm: Algorithm, name: str) -> ModuleType:
    try:
        return import_module(f"torchwot._kernels.{algorithm.versions[name]}")
    except Exception as error:
        if name != "triton":
            raise
        raise KernelError(f"could not be loaded ({type(error).__name__}: {error})") from error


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
