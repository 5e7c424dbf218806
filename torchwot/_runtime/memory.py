"""How much memory a dense solve needs, and how much it may have."""

import functools
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchwot._runtime.checks import as_number

MORE_MEMORY = "more memory"  # what a solver says that it lacks
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_limit: float | None = None


class MemoryLimitError(MemoryError, ValueError):
    """A request needs more memory than `set_memory_limit` allows. Nothing was allocated."""


def set_memory_limit(limit: float | None) -> float | None:
    """Set the most memory, in bytes, that one solve or its derivative may use for n × m arrays.

    ``None``, the default, means half of the memory of the inputs' device, or of the container,
    and on a GPU no more than is free.

    Returns:
        The previous setting.
    """
    global _limit
    previous, _limit = _limit, None if limit is None else as_number("limit", limit, positive=True)
    return previous


def memory_limit(device: torch.device) -> float:
    if _limit is not None:
        return _limit
    if device.type == "cuda":
        free, total = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return min(total / 2, free + cached)
    return _host_memory() / 2


@functools.cache
def _host_memory() -> float:
    """The machine's, or the least limit of a control group that holds this process."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            folder, name = (
                ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            )
            # A container sees its own group at the root.
            for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
                with suppress(OSError, ValueError):
                    if not controllers or "memory" in controllers:
                        limits.append(int((_GROUPS / folder / group / name).read_text()))
    return min(limits)


def require_memory(needed: float, device: torch.device, request: str, advice: str) -> None:
    limit = memory_limit(device)
    if needed > limit:
        raise MemoryLimitError(
            f"{request} needs about {_size(needed)} of memory, over the limit of {_size(limit)}. "
            f"{advice}, or raise the limit with torchwot.set_memory_limit(bytes)."
        )


def first_order_bytes(shape: tuple[int, int, int], dtype: torch.dtype, whole_kernel: bool) -> float:
    """The peak of a dense first-order solve. A cost of the whole kernel has m × m arrays too."""
    size, n, m = shape
    return size * m * (10 * n * dtype.itemsize + 8 * (40 * n + 8 * m) * whole_kernel)


def newton_bytes(shape: tuple[int, int, int], moments: int) -> float:
    """The peak of an interior-point solve, which is float64 throughout."""
    size, n, m = shape
    side = min(m, n * (moments + 1))
    return 8 * size * (n * m * (24 + 3 * moments) + 3 * side**2 + 8 * n * moments**2)


def sparse_newton_bytes(shape: tuple[int, int, int], moments: int) -> float:
    """The peak of a semismooth Newton solve, with a Hessian in this many moments for each row."""
    size, n, m = shape
    return 8 * size * (12 * n * m + 3 * min(m, 4 * n) ** 2 + 6 * n * moments**2)


def derivative_bytes(shape: tuple[int, int, int], whole_kernel: bool) -> float:
    """What a derivative holds beside a Newton system: the solution, its changes, and the graph."""
    size, n, m = shape
    return 8 * size * m * (12 * n + (16 * n + 16 * m) * whole_kernel)


def keep_freed_memory() -> None:
    """Have glibc reuse freed blocks, which saves a page fault for every 4 kB of each temporary.

    It hands large blocks back to the system until it has seen a larger one freed. This block is
    never touched, so it costs no memory.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _size(count: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= factor:
            return f"{count / factor:.1f} {unit}"
    return f"{count / 1e3:.1f} kB"
