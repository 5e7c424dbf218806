"""One problem as a kernel sees it, and loads and stores that keep within its arrays."""

from enum import IntEnum
from typing import Annotated, NamedTuple

import torch
import triton.language as tl

from torchwot._kernels.mirror.records import RECORDED_CHECKS, Buffer, Model, State, Task, Trial
from torchwot._kernels.mirror.rules import Progress, Settings, Sizes, Stepping
from torchwot._kernels.triton.jit import Pointer, Scalar, Tile, Vector, constant, device


class Form(IntEnum):
    """How a tile of ``left_i·Φ_j`` is found. It is a constant of the compiled kernel."""

    FEW = 0  # moment by moment
    MANY = 1  # by matrix products
    WHOLE = 2  # there are no features, and ``left`` holds it


class Layout(NamedTuple):
    """The constants of a compiled kernel, besides its dtype."""

    form: int
    own: int  # the rows, or the columns, that a pass finishes together
    other: int  # and how many of the other side it takes at a time
    moments: int  # likewise
    depth: int  # of a matrix product; a deeper one would not fit in the registers


class Scratch(NamedTuple):
    """What these kernels hand from pass to pass, besides a `Trial`."""

    new_gradient: Annotated[Buffer, "n d"]  # at the new mean
    left: Annotated[Buffer, "n k"]  # the rows' factor of a matrix over pairs
    coarse_left: Annotated[Buffer, "n k"]  # its leading bits, if the form is `Form.FEW`
    coarse_peaks: Annotated[Buffer, "n"]
    offset: Annotated[Buffer, "m"]  # the columns' term of that matrix,
    fine_offset: Annotated[Buffer, "m"]  # and what rounding took from it
    row_terms: Annotated[Buffer, "2 n"]  # in float64, for sums over the rows
    column_terms: Annotated[Buffer, "4 m"]

    @staticmethod
    def of(task: Task, state: State, form: Form) -> "Scratch":
        size, n, m = task.shape
        left = state.scaling.new_empty(
            size, n, m if form == Form.WHOLE else state.exponent.shape[2]
        )
        coarse = torch.empty_like(left if form == Form.FEW else state.paid)
        vectors = (torch.empty_like(like) for like in (state.paid, state.scaling, state.scaling))
        terms = state.factor.new_empty(size, 2, n), state.factor.new_empty(size, 4, m)
        return Scratch._make((torch.empty_like(state.exponent), left, coarse, *vectors, *terms))


class Shape(NamedTuple):
    n: Scalar
    m: Scalar
    d: Scalar  # the length of a gradient
    width: Scalar  # that of the moments, which is 2 d in a Gram form
    kind: Scalar
    keeps_gibbs: Scalar


class Work(NamedTuple):
    """Pointers to the arrays of a batch, or of one of its problems."""

    model: Model
    state: State
    trial: Trial
    scratch: Scratch
    settings: Pointer
    shape: Shape


FEW, MANY, WHOLE = (constant(int(form)) for form in Form)
SIZES, STEPPING, PROGRESS = (constant(len(kind._fields)) for kind in (Sizes, Stepping, Progress))
_SETTINGS, _HISTORY = constant(len(Settings._fields)), constant(2 * RECORDED_CHECKS)


@device
def member(batch: Work, layout: tl.constexpr) -> Work:
    """This program's problem. An empty array is never read, so its pointer may be anything."""
    model, state, trial, scratch, settings, shape = batch
    k = tl.program_id(0).to(tl.int64)
    n, m = k * shape.n, k * shape.m
    nd, nw, nm, md = n * shape.d, n * shape.width, n * shape.m, m * shape.d
    d, nk = k * shape.d, nm if layout.form == WHOLE else nd
    of_model = n, m, md, md, d, nm, m * shape.m, k * SIZES, n, nd, d, k * 2, nd
    of_numbers = k * STEPPING, k * PROGRESS, k * _HISTORY
    of_state = of_numbers + (nd, nw, nw, m, m, m, m, nw, nw, nw, m, nm, n, m, n, n)  # noqa: RUF005
    return Work(
        Model(*_shifted(model, of_model)),
        State(*_shifted(state, of_state)),
        Trial(*_shifted(trial, (nd, nw, nw, n, n, m, m, m, m))),
        Scratch(*_shifted(scratch, (nd, nk, nd, n, m, m, 2 * n, 4 * m))),
        settings,
        shape,
    )


@device
def _shifted(pointers: Pointer, offsets: Scalar) -> Pointer:
    tl.static_assert(len(pointers) == len(offsets))
    shifted = ()
    for k in tl.static_range(len(pointers)):
        shifted += (pointers[k] + offsets[k],)  # type: ignore[assignment]
    return shifted


@device
def load_numbers(pointer: Pointer, count: tl.constexpr) -> Scalar:
    numbers = ()
    for k in tl.static_range(count):
        numbers += (tl.load(pointer + k),)  # type: ignore[assignment]
    return numbers


@device
def store_numbers(pointer: Pointer, numbers: Scalar) -> None:
    for k in tl.static_range(len(numbers)):
        tl.store(pointer + k, numbers[k])


@device
def settings_of(work: Work) -> Settings:
    return Settings(*load_numbers(work.settings, _SETTINGS))


@device
def sizes_of(work: Work) -> Sizes:
    return Sizes(*load_numbers(work.model.sizes, SIZES))


class Range(NamedTuple):
    """Consecutive indices along one side, and which of them lie inside the array."""

    index: Vector
    is_inside: Vector


@device
def indices(first: Scalar, count: tl.constexpr, size: Scalar) -> Range:
    index = first + tl.arange(0, count)
    return Range(index, index < size)


@device
def own_rows(work: Work, start: Scalar, layout: tl.constexpr) -> Range:
    return indices(start, layout.own, work.shape.n)


@device
def own_columns(work: Work, start: Scalar, layout: tl.constexpr) -> Range:
    return indices(start, layout.own, work.shape.m)


@device
def get(pointer: Pointer, at: Range) -> Vector:
    return tl.load(pointer + at.index, at.is_inside, 0.0)


@device
def put(pointer: Pointer, at: Range, values: Vector) -> None:
    tl.store(pointer + at.index, values, at.is_inside)


@device
def get_tile(pointer: Pointer, stride: Scalar, rows: Range, columns: Range) -> Tile:
    places = (pointer + rows.index.to(tl.int64) * stride)[:, None] + columns.index[None, :]
    return tl.load(places, rows.is_inside[:, None] & columns.is_inside[None, :], 0.0)


@device
def put_tile(pointer: Pointer, stride: Scalar, rows: Range, columns: Range, values: Tile) -> None:
    places = (pointer + rows.index.to(tl.int64) * stride)[:, None] + columns.index[None, :]
    tl.store(places, values, rows.is_inside[:, None] & columns.is_inside[None, :])


@device
def total(pointer: Pointer, size: Scalar) -> Scalar:
    """Of a float64 vector."""
    sums = tl.full((256,), 0, tl.float64)
    for first in range(0, size, 256):
        sums += get(pointer, indices(first, 256, size))
    return tl.sum(sums, 0)


@device
def weighted_total(work: Work, per_row: Pointer) -> Scalar:
    """``Σ_i a_i per_row_i``."""
    sums = tl.full((256,), 0, tl.float64)
    for first in range(0, work.shape.n, 256):
        rows = indices(first, 256, work.shape.n)
        sums += get(work.model.a, rows) * get(per_row, rows)
    return tl.sum(sums, 0)
