"""Threads for compiled loops, and the barrier at which a team of them adds up its results."""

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

from torchwot._kernels.numba.jit import inner
from torchwot._runtime.shapes import Array

CAN_FORM_TEAMS = os.name == "posix"  # a waiting thread must be able to yield its core

_LEAST_WORK_A_THREAD = 5e6  # multiplications; fewer take less time than starting a thread
_SECONDS_BETWEEN_LOOKS = 0.05  # for an interrupt, which on Windows ends no wait
_SPINS_BEFORE_YIELDING = 2000  # more answer sooner on a free core, and waste a shared one


def thread_count(work: float) -> int:
    """As many as torch uses, if this many multiplications keep them busy."""
    return max(1, min(torch.get_num_threads(), int(work / _LEAST_WORK_A_THREAD)))


def in_threads(task: Callable[[int], None], count: int, stop: Array | None = None) -> None:
    """Run ``task(rank)`` in each of some threads. None outlives the call.

    If one fails, or the caller is interrupted, ``stop[0]`` is set, which a long loop must watch.
    """
    if count == 1:
        return task(0)
    errors: list[BaseException] = []
    finished = [threading.Event() for _ in range(count)]

    def fail(error: BaseException) -> None:
        errors.append(error)
        if stop is not None:
            stop[0] = 1

    def guarded(rank: int) -> None:
        try:
            task(rank)
        except BaseException as error:
            fail(error)
        finally:
            finished[rank].set()

    threads = [threading.Thread(target=guarded, args=(rank,)) for rank in range(count)]
    try:
        for thread in threads:
            thread.start()
        for event in finished:  # an interrupted `join` would take a live thread for ended
            while not event.wait(_SECONDS_BETWEEN_LOOKS):
                pass
    except BaseException as error:
        fail(error)
    for thread in threads:
        if thread.is_alive():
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
    stop: Array  # see `in_threads`

    @staticmethod
    def of(count: int, rows: int, length: int, stop: Array) -> list["Team"]:
        shared = np.empty((2, count, length)), np.zeros((count, 16), np.int64), stop
        return [Team(k, rows * k // count, rows * (k + 1) // count, *shared) for k in range(count)]


@inner
def is_stopped(team: Team) -> bool:
    return _observe(team.stop) != 0


@inner
def sum_of_all(team: Team, values: Array) -> None:
    """Leave every thread with the sum of all their values, to the same bits."""
    if len(team.arrivals) > 1:
        parts = team.parts[_exchange(team, values)]
        for rank in range(len(parts)):
            for j in range(len(values)):
                values[j] = parts[rank, j] + (values[j] if rank else 0)


@inner
def sums_of_two(team: Team, room: Array, first: float, second: float) -> tuple[float, float]:
    """`sum_of_all` for two numbers, which pass through the start of a float64 vector."""
    room[0], room[1] = first, second
    sum_of_all(team, room[:2])
    return room[0], room[1]


@inner
def largest_of_all(team: Team, values: Array) -> None:
    if len(team.arrivals) > 1:
        parts = team.parts[_exchange(team, values)]
        for rank in range(len(parts)):
            for j in range(len(values)):
                values[j] = max(parts[rank, j], values[j])


@inner
def wait_for_all(team: Team) -> None:
    if len(team.arrivals) > 1:
        _exchange(team, team.parts[0, 0, :0])


@inner
def _exchange(team: Team, values: Array) -> int:
    """Show these values to the others, and wait for theirs. It returns where all are found."""
    reached = team.arrivals[team.rank, 0] + 1
    own = team.parts[reached % 2, team.rank]
    for j in range(len(values)):
        own[j] = values[j]
    _publish(team.arrivals[team.rank], reached)
    for rank in range(len(team.arrivals)):
        spins = 0
        while _observe(team.arrivals[rank]) < reached and not is_stopped(team):
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _yield_core()
    return reached % 2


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
