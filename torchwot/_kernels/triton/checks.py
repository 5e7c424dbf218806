"""The check of `mirror.reference`, in passes like those of a step.

The trial is over by then, so its arrays hold the dual point: the query in ``moments``, the
potential in ``offset``, and the rows' potential in ``tilt``.
"""

import triton.language as tl

from torchwot._kernels.mirror.records import RECORDED_CHECKS
from torchwot._kernels.mirror.rules import Progress, Settings, Stepping
from torchwot._kernels.triton.jit import Scalar, Tile, constant, device, minimum, rules, separate
from torchwot._kernels.triton.records import (
    WHOLE,
    Work,
    get,
    get_tile,
    indices,
    member,
    own_columns,
    own_rows,
    put,
    put_tile,
    settings_of,
    sizes_of,
    total,
    weighted_total,
)
from torchwot._kernels.triton.terms import evaluate
from torchwot._kernels.triton.tiles import LOG2_E, clamped_exp2, mix, pair_values

_checked, _dual_share, _potential_lead = rules.checked, rules.dual_share, rules.potential_lead
_column_bound, _column_terms = rules.column_bound, rules.column_terms
_LAST_RECORD = constant(RECORDED_CHECKS - 1)


@separate
def place_dual_point(
    batch: Work,
    stepping: Stepping,
    progress: Progress,
    start: Scalar,
    layout: tl.constexpr,
) -> None:
    """Also each row's own part of the value and of the bound, and the factors of the slacks."""
    work = member(batch, layout)
    rows, columns = own_rows(work, start, layout), own_columns(work, start, layout)
    model, state, trial, scratch, _, shape = work
    settings, share = settings_of(work), _dual_share(sizes_of(work), progress)
    lead = (1 - share) * _potential_lead(settings, stepping)
    potential = get(state.potential, columns) + lead * get(state.potential_step, columns)
    put(trial.offset, columns, potential)
    put(scratch.offset, columns, -potential)
    mix(work, trial.moments, state.query, state.mean_query, share, rows, layout)
    tl.debug_barrier()
    paid = get(state.paid, rows)
    value = evaluate(work, state.moments, scratch.new_gradient, rows, layout) + paid
    intercept = evaluate(work, trial.moments, trial.gradient, rows, layout)
    tl.debug_barrier()

    tilt, length = stepping.weight * paid, shape.m if layout.form == WHOLE else shape.d
    for first in range(0, length, layout.moments):
        at, in_gradient = (
            indices(first, layout.moments, length),
            indices(first, layout.moments, shape.d),
        )
        gradient = get_tile(trial.gradient, shape.d, rows, in_gradient)
        intercept -= tl.sum(gradient * get_tile(trial.moments, shape.width, rows, in_gradient), 1)
        exponent = get_tile(state.exponent, shape.d, rows, in_gradient)
        tilt += tl.sum(exponent * get_tile(state.moments, shape.width, rows, in_gradient), 1)
        if layout.form == WHOLE:
            gradient += get_tile(model.pair_cost, shape.m, rows, at)
        put_tile(scratch.left, length, rows, at, gradient)
    # Σ P log π, from the factors. A row's own is 0 wherever its sum is not 1.
    scaling = tl.where(rows.is_inside, get(state.row_scaling, rows), 1.0)
    row_factor = tl.log(scaling) - get(state.row_peaks, rows) / LOG2_E
    a = get(model.a, rows)
    put(scratch.row_terms, rows, a * (value + settings.reg * (row_factor - tilt)))
    put(scratch.row_terms + shape.n, rows, a * intercept)


@separate
def bound_rows(batch: Work, start: Scalar, layout: tl.constexpr) -> None:
    """The rows' potential: the (soft) c-transform of the columns'."""
    work = member(batch, layout)
    rows = own_rows(work, start, layout)
    settings, m = settings_of(work), work.shape.m
    row = tl.full((layout.own,), 0, work.trial.tilt.dtype.element_ty)
    if settings.has_exact_rows > 0:
        row, weights = row + 1e38, row
        for first in range(0, m, layout.other):
            columns = indices(first, layout.other, m)
            slack = tl.where(
                columns.is_inside[None, :], pair_values(work, rows, columns, layout), 1e38
            )
            lower = tl.minimum(row, tl.min(slack, 1))
            if settings.reg > 0:  # measured from the least so far
                added = (
                    _boltzmann(settings, slack - lower[:, None])
                    * get(work.model.b, columns)[None, :]
                )
                weights = weights * _boltzmann(settings, row - lower) + tl.sum(added, 1)
            row = lower
        if settings.reg > 0:
            row -= (settings.reg * tl.log(weights)).to(row.dtype)
    put(work.trial.tilt, rows, row)


@separate
def bound_columns(batch: Work, start: Scalar, layout: tl.constexpr) -> None:
    """Each column's part of the value and of the bound."""
    work = member(batch, layout)
    columns = own_columns(work, start, layout)
    model, state, trial, scratch, _, shape = work
    settings = settings_of(work)
    weights = tl.full((layout.own,), 0, trial.tilt.dtype.element_ty)
    least, mean = weights + 1e38, weights
    for first in range(0, shape.n, layout.other):
        rows = indices(first, layout.other, shape.n)
        a = get(model.a, rows)[:, None]
        slack = pair_values(work, rows, columns, layout) - get(trial.tilt, rows)[:, None]
        least = tl.minimum(least, tl.min(tl.where(rows.is_inside[:, None], slack, 1e38), 0))
        mean += tl.sum(a * slack, 0)
        if settings.reg > 0:
            weights += tl.sum(a * _boltzmann(settings, slack), 0)
    b, potential = get(model.b, columns), get(trial.offset, columns)
    factor = get(state.factor, columns)
    ratio = tl.where(columns.is_inside, get(state.ratio, columns), 1.0)
    least = _column_bound(settings, least.to(tl.float64), weights)
    value, bound = _column_terms(settings, sizes_of(work), factor, ratio, potential, least, mean)
    put(scratch.column_terms, columns, b * value)
    put(scratch.column_terms + shape.m, columns, b * bound)


@device
def _boltzmann(settings: Settings, slack: Tile) -> Tile:
    # Clamped first, since the product could overflow.
    limit = tl.cast(settings.reg * 1e3, slack.dtype)
    sharpness = minimum(LOG2_E / settings.reg, 1e38).to(slack.dtype)
    return clamped_exp2(-sharpness * tl.minimum(tl.maximum(slack, -limit), limit))


@separate
def judge(batch: Work, stepping: Stepping, progress: Progress, layout: tl.constexpr) -> Progress:
    """Each program of a problem does so, to the same bits."""
    work = member(batch, layout)
    rows, columns, n, m = (
        work.scratch.row_terms,
        work.scratch.column_terms,
        work.shape.n,
        work.shape.m,
    )
    value = total(rows, n) + total(columns, m)
    bound = total(rows + n, n) + weighted_total(work, work.trial.tilt) + total(columns + m, m)
    found = _checked(settings_of(work), sizes_of(work), stepping, progress, value, bound)
    if tl.program_id(1) == 0:
        place = work.state.history + 2 * minimum(progress.checks, _LAST_RECORD).to(tl.int32)
        tl.store(place, stepping.steps)
        tl.store(place + 1, found.relative_gap)
    return Progress(*[number.to(tl.float64) for number in found])


@separate
def keep_dual_point(batch: Work, start: Scalar, layout: tl.constexpr) -> None:
    work = member(batch, layout)
    rows, columns = own_rows(work, start, layout), own_columns(work, start, layout)
    width = work.shape.width
    for first in range(0, width, layout.moments):
        at = indices(first, layout.moments, width)
        put_tile(
            work.state.best_query, width, rows, at, get_tile(work.trial.moments, width, rows, at)
        )
    put(work.state.best_potential, columns, get(work.trial.offset, columns))
