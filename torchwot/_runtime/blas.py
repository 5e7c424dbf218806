"""Keep the BLAS of NumPy and SciPy on one thread for a while.

After each call its workers spin for tens of milliseconds, on cores that other threads then need.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), ExitStack()
_holders = 0  # the limit belongs to the whole process, so the last one lifts it


@contextmanager
def serial_blas() -> Iterator[None]:
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # only a loaded library is found

    return ThreadpoolController().select(user_api="blas")
