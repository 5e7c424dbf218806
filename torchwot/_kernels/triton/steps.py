"""The step of `mirror.reference`, in passes that each finish a block of rows or of columns.

A pass writes only to its own block. Its threads share that block in ways that the compiler chooses,
so a barrier stands between any two uses of the same memory of which one is a store.
"""

import triton.language as tl

from torchwot._kernels.mirror.rules import Evidence, Step, Stepping
from torchwot._kernels.triton.jit import Scalar, Vector, device, rules, separate
from torchwot._kernels.triton.records import (
    FEW,
    WHOLE,
    Range,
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
from torchwot._kernels.triton.terms import CALLBACK, evaluate
from torchwot._kernels.triton.tiles import (
    LOG2_E,
    add_product,
    coarse,
    gibbs_tile,
    lerp,
    logits,
    mix,
    pair_values,
)

_planned, _reviewed, _demand, _level = rules.planned, rules.reviewed, rules.demand, rules.level
_rescaled, _column_divergence = rules.rescaled, rules.column_divergence


@separate
def extrapolate(batch: Work, step: Step, start: Scalar, layout: tl.constexpr) -> None:
    """The query and the gradient there, and the guess at the columns' factor."""
    work = member(batch, layout)
    rows, columns = own_rows(work, start, layout), own_columns(work, start, layout)
    _, state, trial, scratch, _, _ = work
    mix(work, state.query, state.mean_moments, state.moments, step.share, rows, layout)
    tl.debug_barrier()
    evaluate(work, state.query, trial.gradient, rows, layout)

    guess = get(state.potential, columns) + step.inertia * get(state.potential_step, columns)
    offset = step.weight * guess
    rounded = (offset * LOG2_E).to(scratch.offset.dtype.element_ty)
    put(trial.offset, columns, offset)
    put(scratch.offset, columns, rounded)
    put(scratch.fine_offset, columns, offset * LOG2_E - rounded)
    put(trial.column_peaks, columns, 0.0)
    put(state.scaling, columns, 1.0)
    put(trial.fit, columns, 1.0)


@separate
def sweep_rows(
    batch: Work, stepping: Stepping, start: Scalar, count: Scalar, layout: tl.constexpr
) -> None:
    """Fit the rows. The first sweep forms their exponents, and the last their moments."""
    work = member(batch, layout)
    rows = own_rows(work, start, layout)
    settings, m = settings_of(work), work.shape.m
    fits_rows = settings.has_exact_rows > 0
    if count == 1:
        _tilt(work, _planned(settings, stepping), start, fits_rows, layout)
    scaling = tl.full((layout.own,), 1, work.state.scaling.dtype.element_ty)
    if fits_rows:
        sums = tl.full((layout.own, layout.other), 0, scaling.dtype)
        for first in range(0, m, layout.other):
            columns = indices(first, layout.other, m)
            tile = gibbs_tile(work, rows, columns, count == 1, layout)
            sums += tile * _mass(work, columns)[None, :]
        scaling = 1 / tl.where(rows.is_inside, tl.sum(sums, 1), 1.0)
    put(work.state.row_scaling, rows, scaling)
    if count == settings.sweeps:
        tl.debug_barrier()
        _take_moments(work, rows, scaling, layout)
        tl.debug_barrier()
        _compare_rows(work, stepping, _planned(settings, stepping), start, layout)


@device
def _mass(work: Work, columns: Range) -> Vector:
    return get(work.model.b, columns) * get(work.state.scaling, columns)


@separate
def _tilt(work: Work, step: Step, start: Scalar, fits_rows: Scalar, layout: tl.constexpr) -> None:
    """The new exponent, as the rows' factor of the logits, and the rows' peaks."""
    rows = own_rows(work, start, layout)
    model, state, trial, scratch, _, shape = work
    real: tl.constexpr = scratch.left.dtype.element_ty
    size, factor = step.size.to(real), (step.decay * -LOG2_E).to(real)
    length = shape.m if layout.form == WHOLE else shape.d
    for first in range(0, length, layout.moments):
        at, in_gradient = (
            indices(first, layout.moments, length),
            indices(first, layout.moments, shape.d),
        )
        exponent = get_tile(state.exponent, shape.d, rows, in_gradient)
        left = factor * (exponent + size * get_tile(trial.gradient, shape.d, rows, in_gradient))
        if layout.form == WHOLE:
            left += (step.weight * -LOG2_E).to(real) * get_tile(model.pair_cost, shape.m, rows, at)
        put_tile(scratch.left, length, rows, at, left)
    tl.debug_barrier()

    peaks = tl.full((layout.own,), 0, real)
    if fits_rows:
        highest = tl.full((layout.own, layout.other), -1e38, real)
        for first in range(0, shape.m, layout.other):
            columns = indices(first, layout.other, shape.m)
            values = pair_values(work, rows, columns, layout)
            highest = tl.where(columns.is_inside[None, :], tl.maximum(highest, values), highest)
        peaks = tl.max(highest, 1)
    put(state.row_peaks, rows, peaks)
    if layout.form == FEW:
        few = indices(0, layout.moments, shape.d)
        whole, extents = (
            get_tile(scratch.left, shape.d, rows, few),
            get(model.extents, few)[None, :],
        )
        row_size = tl.sum(tl.abs(whole) * extents, 1) + tl.abs(peaks)
        sizes = row_size[:, None] / tl.where(extents > 0, extents, 1.0)
        put_tile(scratch.coarse_left, shape.d, rows, few, coarse(whole, sizes))
        put(scratch.coarse_peaks, rows, coarse(peaks, row_size))
    tl.debug_barrier()


@device
def _take_moments(work: Work, rows: Range, scaling: Vector, layout: tl.constexpr) -> None:
    model, state, trial, _, _, shape = work
    paid, is_new = tl.full((layout.own,), 0, scaling.dtype), shape.m < 0
    # In a Gram form, the product with the Gram matrix follows the kernel's row.
    matrix, products = model.features, trial.moments
    if layout.form == WHOLE:
        matrix, products = model.gram, trial.moments + shape.d
        for first in range(0, shape.m, layout.other):
            columns = indices(first, layout.other, shape.m)
            tile = gibbs_tile(work, rows, columns, is_new, layout)
            kernel = tile * _mass(work, columns)[None, :] * scaling[:, None]
            paid += tl.sum(kernel * get_tile(model.pair_cost, shape.m, rows, columns), 1)
            put_tile(
                trial.moments, shape.width, rows, indices(first, layout.other, shape.d), kernel
            )
    put(state.paid, rows, paid)
    for outer in range(0, shape.d, layout.moments):
        at = indices(outer, layout.moments, shape.d)
        z = tl.full((layout.own, layout.moments), 0, scaling.dtype)
        for inner in range(0, shape.m, layout.depth):
            some = indices(inner, layout.depth, shape.m)
            weights = gibbs_tile(work, rows, some, is_new, layout) * _mass(work, some)[None, :]
            z = add_product(z, weights, get_tile(matrix, shape.d, some, at))
        put_tile(products, shape.width, rows, at, z * scaling[:, None])


@separate
def _compare_rows(
    work: Work, stepping: Stepping, step: Step, start: Scalar, layout: tl.constexpr
) -> None:
    """The new mean, and what each row shows of the curvature and of the divergence."""
    rows = own_rows(work, start, layout)
    model, state, trial, scratch, _, shape = work
    real: tl.constexpr = trial.moments.dtype.element_ty
    mix(work, trial.mean_moments, state.mean_moments, trial.moments, step.share, rows, layout)
    tl.debug_barrier()
    evaluate(work, trial.mean_moments, scratch.new_gradient, rows, layout)
    tl.debug_barrier()

    of_gradient, of_exponent = (step.decay * step.size).to(real), (step.decay - 1).to(real)
    curvature = tl.full((layout.own, layout.moments), 0, real)
    tilt = curvature
    for first in range(0, shape.d, layout.moments):
        at = indices(first, layout.moments, shape.d)
        move = get_tile(trial.moments, shape.width, rows, at) - get_tile(
            state.moments, shape.width, rows, at
        )
        gradient = get_tile(trial.gradient, shape.d, rows, at)
        change = of_gradient * gradient + of_exponent * get_tile(state.exponent, shape.d, rows, at)
        if layout.form == WHOLE:
            change += (step.weight - stepping.weight).to(real) * get_tile(
                model.pair_cost, shape.m, rows, at
            )
        tilt += change * move
        if shape.kind != CALLBACK:
            curvature += (get_tile(scratch.new_gradient, shape.d, rows, at) - gradient) * move
    put(trial.curvature, rows, tl.sum(curvature, 1))
    put(trial.tilt, rows, tl.sum(tilt, 1))


@separate
def sweep_columns(
    batch: Work, stepping: Stepping, start: Scalar, count: Scalar, layout: tl.constexpr
) -> None:
    """Find the columns' supply, and scale them. After the last sweep, weigh them instead."""
    work = member(batch, layout)
    columns = own_columns(work, start, layout)
    model, state, trial, _, _, shape = work
    settings = settings_of(work)
    real: tl.constexpr = state.scaling.dtype.element_ty
    # Free rows keep their sizes, so the peaks come out of the columns.
    is_new = (count == 1) & (settings.has_exact_rows == 0)
    if is_new:
        highest = tl.full((layout.other, layout.own), -1e38, real)
        for first in range(0, shape.n, layout.other):
            rows = indices(first, layout.other, shape.n)
            values = logits(work, rows, columns, layout)
            highest = tl.where(rows.is_inside[:, None], tl.maximum(highest, values), highest)
        put(trial.column_peaks, columns, tl.max(highest, 0))
        tl.debug_barrier()

    sums = tl.full((layout.other, layout.own), 0, real)
    for first in range(0, shape.n, layout.other):
        rows = indices(first, layout.other, shape.n)
        weights = get(model.a, rows) * get(state.row_scaling, rows)
        sums += gibbs_tile(work, rows, columns, is_new, layout) * weights[:, None]
    supply = tl.sum(sums, 0)
    if count < settings.sweeps:
        if settings.has_soft_columns > 0:
            supply /= _demands(work, _planned(settings, stepping), columns, supply).to(real)
        scaling, fit = _rescaled(
            settings, supply, tl.where(columns.is_inside, get(trial.fit, columns), 1.0)
        )
        tl.debug_barrier()
        put(state.scaling, columns, scaling)
        put(trial.fit, columns, fit)
    else:
        put(trial.supply, columns, supply)
        _compare_columns(work, _planned(settings, stepping), columns, supply)


@device
def _unscaled_factor(work: Work, columns: Range) -> Vector:
    peaks = get(work.trial.column_peaks, columns).to(tl.float64)
    return get(work.trial.offset, columns) - peaks / LOG2_E


@device
def _demands(work: Work, step: Step, columns: Range, supply: Vector) -> Vector:
    supply = tl.where(columns.is_inside, supply, 1.0)
    return _demand(sizes_of(work), step.weight, _unscaled_factor(work, columns), supply)


@device
def _new_columns(work: Work, step: Step, columns: Range, supply: Vector) -> Vector:
    """The new plan's factor, ratio, demand and potential."""
    scaling = tl.where(columns.is_inside, get(work.state.scaling, columns), 1.0)
    factor = _unscaled_factor(work, columns) + tl.log(scaling)
    ratio = tl.where(columns.is_inside, supply * scaling, 1.0).to(tl.float64)
    demand = tl.full(ratio.shape, 1, tl.float64)
    if settings_of(work).has_soft_columns > 0:
        demand = _demands(work, step, columns, supply)
    return factor, ratio, demand, (factor - tl.log(ratio / demand)) / step.weight


@device
def _compare_columns(work: Work, step: Step, columns: Range, supply: Vector) -> None:
    state, terms, m = work.state, work.scratch.column_terms, work.shape.m
    factor, ratio, demand, potential = _new_columns(work, step, columns, supply)
    b, change = get(work.model.b, columns), potential - get(state.potential, columns)
    moves = factor - get(state.factor, columns), ratio - get(state.ratio, columns)
    put(terms, columns, b * _column_divergence(settings_of(work), *moves))
    put(terms + m, columns, b * tl.abs(ratio - demand))
    put(terms + 3 * m, columns, b * (demand - 1))
    put(
        terms + 2 * m,
        columns,
        b * (change - step.inertia * get(state.potential_step, columns)) * change,
    )


@separate
def review(batch: Work, stepping: Stepping, step: Step, layout: tl.constexpr) -> Stepping:
    """Weigh the evidence. Each program of a problem does so, to the same bits."""
    work = member(batch, layout)
    terms, m = work.scratch.column_terms, work.shape.m
    evidence = Evidence(
        weighted_total(work, work.trial.curvature),
        total(terms, m) - weighted_total(work, work.trial.tilt),
        total(terms + m, m),
        total(terms + 2 * m, m),
    )
    found = _reviewed(settings_of(work), sizes_of(work), stepping, step, evidence)
    return Stepping(*[number.to(tl.float64) for number in found])


@separate
def commit(batch: Work, step: Step, start: Scalar, layout: tl.constexpr) -> None:
    """Make the new plan the latest."""
    work = member(batch, layout)
    rows, columns = own_rows(work, start, layout), own_columns(work, start, layout)
    _, state, trial, _, _, shape = work
    real: tl.constexpr = state.exponent.dtype.element_ty
    for first in range(0, shape.width, layout.moments):
        at, in_gradient = (
            indices(first, layout.moments, shape.width),
            indices(first, layout.moments, shape.d),
        )
        exponent = get_tile(state.exponent, shape.d, rows, in_gradient)
        exponent += step.size.to(real) * get_tile(trial.gradient, shape.d, rows, in_gradient)
        mean_query = get_tile(state.mean_query, shape.width, rows, at)
        mean_query = lerp(mean_query, get_tile(state.query, shape.width, rows, at), step.newest)
        tl.debug_barrier()
        put_tile(state.exponent, shape.d, rows, in_gradient, step.decay.to(real) * exponent)
        put_tile(state.mean_query, shape.width, rows, at, mean_query)
        put_tile(
            state.moments, shape.width, rows, at, get_tile(trial.moments, shape.width, rows, at)
        )
        put_tile(
            state.mean_moments,
            shape.width,
            rows,
            at,
            get_tile(trial.mean_moments, shape.width, rows, at),
        )

    factor, ratio, _demanded, potential = _new_columns(
        work, step, columns, get(trial.supply, columns)
    )
    settings = settings_of(work)
    if settings.has_soft_columns > 0:
        excess_demand = total(work.scratch.column_terms + 3 * shape.m, shape.m)
        potential -= _level(settings, sizes_of(work), excess_demand)
    change = potential - get(state.potential, columns)
    tl.debug_barrier()
    put(state.factor, columns, factor)
    put(state.ratio, columns, ratio)
    put(state.potential, columns, potential)
    put(state.potential_step, columns, change)
