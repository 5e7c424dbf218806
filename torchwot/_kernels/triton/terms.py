"""The convex terms of `Kind`, for a block of rows."""

import triton.language as tl

from torchwot._kernels.mirror import records
from torchwot._kernels.triton.jit import Pointer, Tile, Vector, constant, device, maximum, minimum
from torchwot._kernels.triton.records import (
    WHOLE,
    Range,
    Work,
    get,
    get_tile,
    indices,
    put_tile,
)

GRAM, CES, CALLBACK = (constant(int(records.Kind[name])) for name in ("GRAM", "CES", "CALLBACK"))
_DIAGONAL, _SEPARABLE = constant(int(records.Kind.DIAGONAL)), constant(int(records.Kind.SEPARABLE))
_LEAST_SKILL, _SERIES_BELOW = constant(records.CES_LEAST_SKILL), constant(records.CES_SERIES_BELOW)
_SKILLS = constant(8)  # taken at a time; in float64, more would not fit in the registers


@device
def evaluate(
    work: Work, z: Pointer, gradient: Pointer, rows: Range, layout: tl.constexpr
) -> Vector:
    """Store the gradients at z, and return the values. The caller puts a barrier on either side."""
    model, shape = work.model, work.shape
    value = tl.full((layout.own,), 0, tl.float64)
    if layout.form == WHOLE:
        if shape.kind == GRAM:
            value = get(model.levels, rows)
            for first in range(0, shape.d, layout.moments):
                at = indices(first, layout.moments, shape.d)
                slope = get_tile(z + shape.d, shape.width, rows, at)
                put_tile(gradient, shape.d, rows, at, slope)
                value += tl.sum(slope * get_tile(z, shape.width, rows, at), 1) / 2
    elif (shape.kind == _DIAGONAL) | (shape.kind == _SEPARABLE):
        diagonals, stride = model.per_moment, 0 * shape.d
        if shape.kind == _SEPARABLE:
            diagonals, stride = model.diagonals, shape.d
        value = get(model.levels, rows)
        for first in range(0, shape.d, layout.moments):
            at = indices(first, layout.moments, shape.d)
            own, slope = (
                get_tile(z, shape.d, rows, at),
                get_tile(model.per_entry, shape.d, rows, at),
            )
            bend = get_tile(diagonals, stride, rows, at) * own
            put_tile(gradient, shape.d, rows, at, slope + bend)
            value += tl.sum((slope + bend / 2) * own, 1)
    elif shape.kind == CES:
        value = -_ces(work, z, gradient, rows, layout)
    return value


@device
def _ces(work: Work, z: Pointer, gradient: Pointer, rows: Range, layout: tl.constexpr) -> Vector:
    """Each firm's output. It stores the gradient of its negative."""
    model, d = work.model, work.shape.d
    zeta, sigma = tl.load(model.per_problem), tl.load(model.per_problem + 1)
    # Measured from the largest so far, no power overflows.
    total = tl.full((layout.own,), 0, tl.float64)
    top, mean, second = total - 1e300, total, total
    for first in range(0, d, _SKILLS):
        at = indices(first, _SKILLS, d)
        intensity, log_skill = (
            get_tile(model.per_entry, d, rows, at),
            tl.log(_skills(work, z, rows, at)),
        )
        power = tl.where(intensity > 0, sigma * log_skill, -1e300)
        higher = maximum(top, tl.max(power, 1))
        total = total * tl.exp(top - higher) + tl.sum(
            intensity * tl.exp(power - higher[:, None]), 1
        )
        top = higher
        mean += tl.sum(intensity * log_skill, 1)
        second += tl.sum(intensity * log_skill * log_skill, 1)
    log_total = tl.where(rows.is_inside, top + tl.log(maximum(total, 1e-300)), 0.0)
    is_near_zero = tl.abs(sigma) < _SERIES_BELOW
    series = mean + sigma / 2 * (second - mean * mean)
    log_mean = tl.where(is_near_zero, series, log_total / tl.where(is_near_zero, 1.0, sigma))
    output = get(model.levels, rows) * tl.exp(zeta * log_mean)
    for first in range(0, d, _SKILLS):
        at = indices(first, _SKILLS, d)
        skill = _skills(work, z, rows, at)
        ratio = tl.exp(minimum(sigma * tl.log(skill) - log_total[:, None], 300.0))
        share = get_tile(model.per_entry, d, rows, at) * ratio
        put_tile(gradient, d, rows, at, -zeta * output[:, None] * share / skill)
    return output


@device
def _skills(work: Work, z: Pointer, rows: Range, at: Range) -> Tile:
    origin = get(work.model.per_moment, at)[None, :]
    return maximum(get_tile(z, work.shape.d, rows, at) + origin, _LEAST_SKILL)
