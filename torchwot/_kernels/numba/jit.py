"""Loops that Numba compiles for the CPU on first use, and keeps on disk."""

import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from torchwot._runtime.shapes import Array

_LEAST_WORK_A_THREAD = 5e6  # multiplications; fewer take less time than starting a thread
_SPINS_BEFORE_YIELDING = 2000  # more answer sooner on a free core, and waste a shared one


def compiled(function: Callable[..., Any]) -> Any:
    """Such a loop allocates nothing, meets no NaN or infinity, and may reorder its sums."""
    # Without the runtime, a view of a row costs no count of references.
    options = {"nogil": True, "error_model": "numpy", "fastmath": True, "_nrt": False}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is no folder to cache in
        return numba.njit(function, **options)


def as_arrays(*values: Any) -> tuple[Any, ...]:
    """Tensors as arrays. One that is contiguous shares its memory, so a loop can write to it."""
    return tuple(v.contiguous().numpy() if torch.is_tensor(v) else v for v in values)


def thread_count(work: float) -> int:
    """As many as torch uses, if this many multiplications keep them busy."""
    return max(1, min(torch.get_num_threads(), int(work / _LEAST_WORK_A_THREAD)))


def in_threads(task: Callable[[int], None], count: int) -> None:
    """Run ``task(rank)`` in each of some threads, or in none of them. None outlives the call."""
    if count == 1:
        return task(0)
    start, errors = threading.Barrier(count), []

    def guarded(rank: int) -> None:
        try:
            start.wait()
            task(rank)
        except Exception as error:
            errors.append(error)

    threads = []
    try:
        for rank in range(count):
            threads.append(threading.Thread(target=guarded, args=(rank,)))
            threads[-1].start()
    except BaseException:
        start.abort()
        raise
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


class Team(NamedTuple):
    """Threads that run the same loop, each on its own band of rows."""

    rank: int
    first: int
    last: int
    parts: Array  # (2, threads, length): two in turn, so that one barrier a reduction is enough
    arrivals: Array  # (threads, 16): how many barriers each has reached, on its own cache line

    @staticmethod
    def of(count: int, rows: int, length: int) -> list["Team"]:
        shared = np.empty((2, count, length)), np.zeros((count, 16), np.int64)
        return [Team(k, rows * k // count, rows * (k + 1) // count, *shared) for k in range(count)]


CAN_FORM_TEAMS = os.name == "posix"  # a waiting thread must be able to yield its core


@compiled
def all_reduce(team: Team, values: Array, takes_least: bool) -> None:
    """Leave every thread with the sum, or the least, of all their values, to the same bits."""
    if len(team.arrivals) == 1:
        return
    reached = team.arrivals[team.rank, 0] + 1
    parts = team.parts[reached % 2]
    for j in range(len(values)):
        parts[team.rank, j] = values[j]
    _publish(team.arrivals[team.rank], reached)
    for rank in range(len(parts)):
        spins = 0
        while _observe(team.arrivals[rank]) < reached:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _yield_core()
        part = parts[rank]
        for j in range(len(values)):
            combined = min(values[j], part[j]) if takes_least else values[j] + part[j]
            values[j] = combined if rank else part[j]


@intrinsic
def _publish(context: Any, array: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = context.make_array(array)(context, builder, values[0]).data
        builder.store_atomic(values[1], place, "release", 8)

    return numba.void(array, value), emit


@intrinsic
def _observe(context: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = context.make_array(array)(context, builder, values[0]).data
        return builder.load_atomic(place, "acquire", 8)

    return numba.int64(array), emit


@intrinsic
def _yield_core(context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if CAN_FORM_TEAMS:
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return numba.void(), emit
