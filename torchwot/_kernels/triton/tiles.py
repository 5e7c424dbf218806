"""Tiles of the matrices over pairs. A pass forms each where it is needed, in registers."""

import triton.language as tl

from torchwot._kernels import exponential
from torchwot._kernels.mirror import gibbs
from torchwot._kernels.triton.jit import Pointer, Scalar, Tile, constant, device
from torchwot._kernels.triton.records import (
    FEW,
    MANY,
    Range,
    Work,
    get,
    get_tile,
    indices,
    put_tile,
)

LOG2_E, _SPLIT = constant(exponential.LOG2_E), constant(gibbs.SPLIT)
_FLOAT32_REACH, _FLOAT64_REACH = (
    constant(exponential.FLOAT32_REACH),
    constant(exponential.FLOAT64_REACH),
)


@device
def pair_values(work: Work, rows: Range, columns: Range, layout: tl.constexpr) -> Tile:
    """``left_i·Φ_j + offset_j``."""
    left, basis, m, d = work.scratch.left, work.model.basis, work.shape.m, work.shape.d
    if layout.form == FEW or layout.form == MANY:
        values = tl.full((rows.index.shape[0], columns.index.shape[0]), 0, left.dtype.element_ty)
        if layout.form == FEW:
            for r in range(d):
                own = tl.load(left + rows.index * d + r, rows.is_inside, 0.0)
                values += own[:, None] * get(basis + r * m, columns)[None, :]
        else:
            for first in range(0, d, layout.depth):
                at = indices(first, layout.depth, d)
                values = add_product(
                    values, get_tile(left, d, rows, at), get_tile(basis, m, at, columns)
                )
    else:
        values = get_tile(left, m, rows, columns)
    return values + get(work.scratch.offset, columns)[None, :]


@device
def add_product(total: Tile, left: Tile, right: Tile) -> Tile:
    return tl.dot(left, right, total, input_precision="ieee", out_dtype=total.dtype)


@device
def logits(work: Work, rows: Range, columns: Range, layout: tl.constexpr) -> Tile:
    """`pair_values` less the rows' peaks, with the extra digits of `Gibbs` for few moments."""
    scratch, m, d = work.scratch, work.shape.m, work.shape.d
    peaks = get(work.state.row_peaks, rows)
    if layout.form == FEW and peaks.dtype == tl.float32:
        coarse_peaks = get(scratch.coarse_peaks, rows)
        small = (coarse_peaks - peaks)[:, None] + get(scratch.fine_offset, columns)[None, :]
        exact = tl.full(small.shape, 0, tl.float32) - coarse_peaks[:, None]
        for r in range(d):
            left = tl.load(scratch.left + rows.index * d + r, rows.is_inside, 0.0)[:, None]
            coarse_left = tl.load(scratch.coarse_left + rows.index * d + r, rows.is_inside, 0.0)[
                :, None
            ]
            right = get(work.model.basis + r * m, columns)[None, :]
            coarse_right = coarse(right, tl.load(work.model.extents + r))
            exact += coarse_left * coarse_right
            small += (left - coarse_left) * right + coarse_left * (right - coarse_right)
        values = (exact + get(scratch.offset, columns)[None, :]) + small
    else:
        values = pair_values(work, rows, columns, layout) - peaks[:, None]
    return values


@device
def coarse(values: Tile, size: Tile) -> Tile:
    return (values + size * _SPLIT) - size * _SPLIT


@device
def gibbs_tile(
    work: Work, rows: Range, columns: Range, is_new: Scalar, layout: tl.constexpr
) -> Tile:
    """Of the Gibbs matrix. If that is kept, the first pass to reach a tile stores it."""
    keeps = work.shape.keeps_gibbs != 0
    if keeps & ~is_new:
        tile = get_tile(work.state.gibbs, work.shape.m, rows, columns)
    else:
        peaks = get(work.trial.column_peaks, columns)
        tile = clamped_exp2(logits(work, rows, columns, layout) - peaks[None, :])
        if keeps:
            put_tile(work.state.gibbs, work.shape.m, rows, columns, tile)
    return tile


@device
def clamped_exp2(exponent: Tile) -> Tile:
    reach: tl.constexpr = _FLOAT32_REACH if exponent.dtype == tl.float32 else _FLOAT64_REACH
    return tl.exp2(tl.minimum(tl.maximum(exponent, -1.0 * reach), 1.0 * reach))


@device
def lerp(start: Tile, end: Tile, share: Scalar) -> Tile:
    """From the nearer end, as torch's is, so that a tiny moment does not round to 0."""
    near, far = share.to(start.dtype), (1 - share).to(start.dtype)
    return tl.where(share < 0.5, start + near * (end - start), end - far * (end - start))


@device
def mix(
    work: Work,
    out: Pointer,
    start: Pointer,
    end: Pointer,
    share: Scalar,
    rows: Range,
    layout: tl.constexpr,
) -> None:
    """`lerp` of two arrays of moments, on these rows."""
    width = work.shape.width
    for first in range(0, width, layout.moments):
        at = indices(first, layout.moments, width)
        mixed = lerp(get_tile(start, width, rows, at), get_tile(end, width, rows, at), share)
        put_tile(out, width, rows, at, mixed)
