"""Passes over a list of pairs, row by row. Threads take a `Band` of rows each.

A vector's length comes as a tuple of zeros, so that the compiler knows it and unrolls the loops.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array

_PAIRS_A_BAND = 2**16  # at least; fewer take less time than starting a thread
_MOST_BANDS = 8  # more keep more threads busy, and each needs its own sums over columns

Length = tuple[int, ...]


class Band(NamedTuple):
    """Its indices are unsigned, which spares each look-up a test for a negative one."""

    first: int
    last: int
    starts: Array  # where each row's pairs begin
    column: Array


def bands_of(starts: Array, column: Array) -> list[Band]:
    """They do not depend on the number of threads, so neither does any sum."""
    count = 2 ** (min(max(len(column) // _PAIRS_A_BAND, 1), _MOST_BANDS).bit_length() - 1)
    inner = starts.searchsorted(np.arange(1, count) * len(column) // count).tolist()
    edges, arrays = [0, *inner, len(starts) - 1], (starts.view(np.uint32), column.view(np.uint32))
    return [Band(edges[k], edges[k + 1], *arrays) for k in range(count)]


def in_bands(bands: list[Band], loop: Callable[..., Any], *arguments: Any) -> list[Any]:
    """``loop(band, *arguments)`` for each band. A pass is so short that the caller works too."""
    helpers = min(len(bands), torch.get_num_threads()) - 1
    if not helpers:
        return [loop(band, *arguments) for band in bands]
    waiting, results = iter(range(len(bands))), [None] * len(bands)

    def work() -> None:
        for k in waiting:
            results[k] = loop(bands[k], *arguments)

    with ThreadPoolExecutor(helpers) as pool:
        started = [pool.submit(work) for _ in range(helpers)]
        work()
    for future in started:
        future.result()
    return results


@intrinsic
def local_zeros(_: Any, length: Any) -> Any:
    """A short vector on the stack, which the compiler can keep in registers."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), len(length)), zfill=True)
        return builder.bitcast(room, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(length), generate


@intrinsic
def lesser(_: Any, first: Any, second: Any) -> Any:
    """``min``, in the one form that the compiler turns into vector instructions in a reduction."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        least = cgutils.get_or_insert_function(builder.module, kind, "llvm.minnum.f64")
        return builder.call(least, values, fastmath=("fast",))

    return types.float64(types.float64, types.float64), generate


@compiled
def products(band: Band, length: Length, left: Array, right: Array, found: Array) -> None:
    """``left_i·right_j`` on each pair."""
    for i in range(band.first, band.last):
        for e in range(band.starts[i], band.starts[i + 1]):
            total = 0.0
            for k in range(len(length)):
                total += left[i, k] * right[band.column[e], k]
            found[e] = total


@compiled
def times(band: Band, length: Length, values: Array, thin: Array, found: Array) -> None:
    for i in range(band.first, band.last):
        total = local_zeros(length)
        for e in range(band.starts[i], band.starts[i + 1]):
            for k in range(len(length)):
                total[k] += values[e] * thin[band.column[e], k]
        for k in range(len(length)):
            found[i, k] = total[k]


@compiled
def sum_rows(band: Band, values: Array, sums: Array) -> None:
    for i in range(band.first, band.last):
        total = 0.0
        for e in range(band.starts[i], band.starts[i + 1]):
            total += values[e]
        sums[i] = total


@compiled
def add_to_columns(band: Band, values: Array, sums: Array) -> None:
    for e in range(band.starts[band.first], band.starts[band.last]):
        sums[band.column[e]] += values[e]


@compiled
def scale(band: Band, values: Array, row: Array, column: Array, scaled: Array) -> None:
    for i in range(band.first, band.last):
        for e in range(band.starts[i], band.starts[i + 1]):
            scaled[e] = values[e] * row[i] * column[band.column[e]]


@compiled
def rank(group: Array, mass: Array, tops: Array) -> None:
    """Keep the greatest masses of each group, in falling order."""
    for pair in range(len(group)):
        top, value = tops[group[pair]], mass[pair]
        for k in range(len(top) if value > top[-1] else 0):
            top[k], value = max(top[k], value), min(top[k], value)
