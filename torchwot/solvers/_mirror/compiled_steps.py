"""The steps of `accelerated` as one compiled loop, for a quadratic convex term in WOT.

On a CPU, tensor operations spend most of a small step on their own overhead, and most of a large
one on moving n × m arrays. This loop finishes each row while it is in the cache. It can also stop
sweeping once the columns fit, and stop a problem once its own estimate of the gap is small enough.

Arrays are those of one problem. Threads may share it: each has a band of the rows, and its own copy
of the columns and numbers. The term is ``h(z) = h(0) + (opening + ½ H z)·z``, so the gradient
at a mix of moments is the same mix of their gradients, and a step needs one product with H.
"""

from typing import Any, NamedTuple

import numpy as np

from torchwot._certify.stopping import ORDER_OF_CONVERGENCE, STEPS_BEFORE_A_FORECAST
from torchwot._kernels.numba.jit import Team, all_reduce, compiled, in_threads
from torchwot._kernels.numba.rows import (
    BAND,
    add_multiple,
    add_rows,
    boltzmann,
    dot,
    least,
    product,
    sparse_product,
    sweep,
)
from torchwot._pairs import LOG2_E
from torchwot._runtime.shapes import Array

_FEW_MOMENTS = 8  # up to this many, products with a whole row beat a search for its support
_MANY_MOMENTS = 48  # from this many, exponents are quicker a band at a time than row by row
_MOST_NOISE = 3e-3  # in an exponent; less turns to float64 sooner, at a fifth more time a step


class Model(NamedTuple):
    a: Array
    b: Array
    basis: Array  # Φᵀ; empty for a Gram form
    factor: Array  # Φ, or the Gram matrix
    diagonal: Array  # of H, unless it is the Gram matrix
    opening: Array  # (n, d); for a Gram form, the pair cost
    numbers: Array  # the scale, Σ a h(0), two limits on the value's size, and what cancels in it


class Iterates(NamedTuple):
    rows: Array  # (8, n, d), named below
    columns: Array  # (7, m)
    numbers: Array
    gibbs: Array
    row_sums: Array
    scaling: Array


EXPONENT, MOMENTS, GRADIENT, MEAN_MOMENTS, MEAN_GRADIENT, MEAN_QUERY, QUERY, BEST_QUERY = range(8)
POTENTIAL, POTENTIAL_STEP, FACTOR, RATIO, BEST_POTENTIAL, NEW_FACTOR, NEW_RATIO = range(7)
WEIGHT, LENGTH, SPAN, STEP, STEPS, NEXT_CHECK, BOUND, GAP, RECORD, RECORD_STEPS = range(10)
IS_DONE, SHARE_OF_MEAN = 10, 11


class Rules(NamedTuple):
    """The constants of the tensor version. They are passed in, as compiled code is kept on disk."""

    friction: float
    potential_friction: float
    safety_factor: float
    growth: float
    early_growth: float
    most_lag: float
    longest: float
    deepest_cut: float
    deepest_cut_on_rejection: float
    steps_all_reviewed: int
    steps_a_review: int
    fewest_sweeps: int
    most_sweeps: int
    sweep_budget: int
    wanted_lag: float
    eps: float
    least_supply: float


class Limits(NamedTuple):
    tol: float
    atol: float
    most_steps_ahead: float
    last_step: int
    stops_early: bool


class Scratch(NamedTuple):
    rows: Array  # (3, n, d): the new moments and their gradient, and the query's gradient
    lines: Array  # (6, max(m, d))
    wide_lines: Array  # likewise, in float64
    band: Array  # (BAND, m): a few rows of the kernel, or of its exponent
    team: Team
    places: Array  # (2, max(m, d)); the second holds 0, 1, 2, ...

    @staticmethod
    def for_team(count: int, rows: Array, m: int) -> list["Scratch"]:
        n, d = rows.shape[-2:]
        shared, width = np.empty((3, n, d), rows.dtype), max(m, d) + 1
        index = np.tile(np.arange(width, dtype=np.uint32), (2, 1))
        return [
            Scratch(
                shared,
                np.empty((6, width), rows.dtype),
                np.empty((3, width + 1)),
                np.empty((BAND, m), rows.dtype),
                team,
                index.copy(),
            )
            for team in Team.of(count, n, m + 2)
        ]


def advance_as_team(
    model: Model,
    state: Iterates,
    rules: Rules,
    limits: Limits,
    scratches: list[Scratch],
    history: Array,
) -> None:
    own = ("columns", "numbers", "scaling")
    copies = [state._replace(**{k: getattr(state, k).copy() for k in own}) for _ in scratches[1:]]
    states = [state, *copies]
    in_threads(
        lambda k: _advance(model, states[k], rules, limits, scratches[k], history), len(states)
    )


@compiled
def _advance(
    model: Model, state: Iterates, rules: Rules, limits: Limits, scratch: Scratch, history: Array
) -> None:
    """Step until the last step allowed, or until done. ``history[k]`` gets the gap at step k."""
    numbers = state.numbers
    while numbers[STEPS] < limits.last_step and not (numbers[IS_DONE] and limits.stops_early):
        _step(model, state, rules, scratch)
        steps = numbers[STEPS]
        if steps < limits.last_step and not (limits.stops_early and steps >= numbers[NEXT_CHECK]):
            continue
        scale, _, smallest, largest, cancelling = model.numbers[:5]
        value = _estimate(model, state, rules, scratch)
        gap = numbers[GAP] = max(value - numbers[BOUND], 0.0)
        history[int(limits.last_step - steps)] = gap / max(abs(value), 1e-300)
        if gap < 0.8 * numbers[RECORD]:
            numbers[RECORD], numbers[RECORD_STEPS] = gap, steps
        # The margin is for the rounding errors that the certificate will allow for.
        noise = rules.eps * (scale / 4 if len(model.basis) else scale + 3 * cancelling)
        wanted = 0.97 * (limits.tol * min(max(abs(value), smallest), largest) + limits.atol)
        wanted = max(wanted - 4 * noise, wanted / 2, noise)
        # The latest plan can swing wide for a few steps, which says nothing of the rate.
        ahead = steps * ((min(gap, numbers[RECORD]) / wanted) ** (1 / ORDER_OF_CONVERGENCE) - 1)
        numbers[NEXT_CHECK] = steps + max(2, min(0.7 * ahead, max(steps / 2, 8)))
        if steps < STEPS_BEFORE_A_FORECAST < numbers[NEXT_CHECK] + 2:
            numbers[NEXT_CHECK] = STEPS_BEFORE_A_FORECAST
        is_hopeless = steps >= STEPS_BEFORE_A_FORECAST and ahead > limits.most_steps_ahead
        is_stuck = steps > 2 * numbers[RECORD_STEPS] + 200
        numbers[IS_DONE] = gap <= wanted or is_hopeless or is_stuck


@compiled
def _step(model: Model, state: Iterates, rules: Rules, scratch: Scratch) -> None:
    rows, columns, numbers = state.rows, state.columns, state.numbers
    real, m = rows.dtype.type, len(model.b)
    step, share = numbers[LENGTH] * numbers[SPAN], real(1 / numbers[SPAN])
    weight = numbers[WEIGHT] + step
    inertia = 1 - rules.potential_friction / rules.friction / numbers[SPAN]
    for j in range(m):
        columns[NEW_FACTOR, j] = weight * (
            columns[POTENTIAL, j] + inertia * columns[POTENTIAL_STEP, j]
        )
    # The terms of a cold exponent are large, and cancel. In float32 their noise stalls it.
    if rules.eps * weight * model.numbers[0] > _MOST_NOISE and 0 < len(model.basis) <= _FEW_MOMENTS:
        _exponentiate(model, state, step, share, scratch, scratch.wide_lines)
    else:
        _exponentiate(model, state, step, share, scratch, scratch.lines)
    lag = _project(model, state, rules, weight, scratch)

    steps = int(numbers[STEPS])
    waited = 1 if steps < rules.steps_all_reviewed else rules.steps_a_review
    numbers[STEPS], numbers[STEP] = steps + 1, step
    is_accepted = True
    if (steps + 1) % waited == 0:
        length, stable = (
            numbers[LENGTH],
            rules.safety_factor * _stable(model, state, rules, step, scratch),
        )
        longer = (
            length
            * (rules.growth + rules.early_growth / (numbers[SPAN] + 1 / rules.friction) ** 8)
            ** waited
        )
        wanted = min(longer, rules.longest / model.numbers[0]) if lag < rules.most_lag else length
        is_accepted = length <= 2 * stable
        cut = rules.deepest_cut if is_accepted else rules.deepest_cut_on_rejection
        numbers[LENGTH] = min(wanted, max(stable, cut * length))
    _commit(state, rules, scratch, step, share, is_accepted)


@compiled
def _exponentiate(
    model: Model, state: Iterates, step: float, share: Any, scratch: Scratch, lines: Array
) -> None:
    """The query's gradient, and the new Gibbs matrix from an exponent in the dtype of ``lines``."""
    rows, real, m = state.rows, lines.dtype.type, len(model.b)
    offsets, exponent, logits = lines[0, :m], lines[1, : rows.shape[2]], lines[2, :m]
    weight = LOG2_E * (state.numbers[WEIGHT] + step)
    for j in range(m):
        offsets[j] = -LOG2_E * state.columns[NEW_FACTOR, j]
    for first in range(scratch.team.first, scratch.team.last, BAND):
        last = min(first + BAND, scratch.team.last)
        for i in range(first, last):
            gradient, mean, latest = scratch.rows[2, i], rows[MEAN_GRADIENT, i], rows[GRADIENT, i]
            old = rows[EXPONENT, i]
            for r in range(len(exponent)):
                gradient[r] = mean[r] + share * (latest[r] - mean[r])
                exponent[r] = real(LOG2_E) * (old[r] + rows.dtype.type(step) * gradient[r])
            if len(model.basis) >= _MANY_MOMENTS:
                _copy(scratch.rows[0, i], exponent)  # the new moments have no need of it yet
            else:
                _on_pairs(logits, model, i, exponent, weight, offsets, scratch)
                boltzmann(state.gibbs[i], logits)
        if len(model.basis) >= _MANY_MOMENTS:
            product(scratch.band, scratch.rows[0, first:last], model.factor)
            for i in range(first, last):
                add_multiple(scratch.band[i - first], 1, offsets)
                boltzmann(state.gibbs[i], scratch.band[i - first])


@compiled
def _on_pairs(
    out: Array,
    model: Model,
    i: int,
    gradient: Array,
    weight: float,
    offsets: Array,
    scratch: Scratch,
) -> None:
    """``out = weight C_i + Φ gradient + offsets``."""
    if len(model.basis):
        first, factor = model.basis[0], gradient[0]
        for j in range(len(out)):
            out[j] = offsets[j] + factor * first[j]
        add_rows(out, model.basis, scratch.places[1, 1:], gradient[1:], len(gradient) - 1)
    else:
        cost, factor = model.opening[i], out.dtype.type(weight)
        for j in range(len(out)):
            out[j] = offsets[j] + gradient[j] + factor * cost[j]


@compiled
def _project(model: Model, state: Iterates, rules: Rules, weight: float, scratch: Scratch) -> float:
    """Sinkhorn sweeps, then the new moments and their gradient. It returns the lag."""
    m, real, scaling = len(model.b), state.gibbs.dtype.type, state.scaling
    mass, supply = scratch.lines[0, :m], scratch.lines[1, :m]
    scaling[:], lag, first, last = 1, 0.0, scratch.team.first, scratch.team.last
    # A solve that goes on is held back by its curvature, which more sweeps do not help.
    most = min(
        2 * rules.fewest_sweeps + rules.sweep_budget // int(state.numbers[STEPS] + 1),
        rules.most_sweeps,
    )
    for count in range(1, most + 1):
        for j in range(m):
            mass[j] = model.b[j] * scaling[j]
        sweep(
            state.gibbs[first:last], model.a[first:last], mass, state.row_sums[first:last], supply
        )
        all_reduce(scratch.team, supply, False)
        lag = real(0)
        for j in range(m):
            lag += abs(supply[j] * mass[j] - model.b[j])
        lag *= model.numbers[0] * weight
        if count == most or (count >= rules.fewest_sweeps and lag < rules.wanted_lag):
            break
        for j in range(m):
            scaling[j] = real(1) / max(supply[j], real(rules.least_supply))
    for j in range(m):
        state.columns[NEW_FACTOR, j] += np.log(scaling[j])
        state.columns[NEW_RATIO, j] = supply[j] * scaling[j]

    _take_moments(model, state, rules, mass, scratch)
    return lag


@compiled
def _take_moments(
    model: Model, state: Iterates, rules: Rules, mass: Array, scratch: Scratch
) -> None:
    """The new moments, and their gradient."""
    real, d, is_gram = state.gibbs.dtype.type, state.rows.shape[2], len(model.basis) == 0
    z, gradient, index, factors = (
        scratch.rows[0],
        scratch.rows[1],
        scratch.places[0],
        scratch.lines[3],
    )
    for first in range(scratch.team.first, scratch.team.last, BAND):
        last = min(first + BAND, scratch.team.last)
        for i in range(first, last):
            gibbs, inverse = state.gibbs[i], real(1) / state.row_sums[i]
            row = z[i] if is_gram else scratch.band[i - first]
            for j in range(len(mass)):
                row[j] = gibbs[j] * mass[j] * inverse
            if not is_gram and d <= _FEW_MOMENTS:
                for r in range(d):
                    z[i, r] = dot(row, model.basis[r])
        if is_gram:
            out, kernel, transposed = gradient[first:last], z[first:last], model.factor
            sparse_product(out, kernel, model.factor, transposed, real(rules.eps), index, factors)
            continue
        if d > _FEW_MOMENTS:
            out, kernel, transposed = z[first:last], scratch.band[: last - first], model.basis
            sparse_product(
                out, kernel, model.factor, transposed, real(rules.eps / 8), index, factors
            )
        for i in range(first, last):
            for r in range(d):
                gradient[i, r] = model.opening[i, r] + model.diagonal[r] * z[i, r]


@compiled
def _stable(model: Model, state: Iterates, rules: Rules, step: float, scratch: Scratch) -> float:
    """The longest stable length, as in `accelerated`."""
    rows, columns, real = state.rows, state.columns, state.rows.dtype.type
    curvature = divergence = 0.0
    for i in range(scratch.team.first, scratch.team.last):
        z, gradient, query_gradient = scratch.rows[0, i], scratch.rows[1, i], scratch.rows[2, i]
        old_z, old_gradient, cost = rows[MOMENTS, i], rows[GRADIENT, i], model.opening[i]
        bend, tilt, has_cost = real(0), real(0), real(len(model.basis) == 0)
        for r in range(len(z)):
            bend += (gradient[r] - old_gradient[r]) * (z[r] - old_z[r])
            tilt += (query_gradient[r] + has_cost * cost[r]) * (z[r] - old_z[r])
        curvature += model.a[i] * bend
        divergence -= model.a[i] * step * tilt
    curvature, divergence = _summed(scratch, curvature, divergence)
    for j in range(len(model.b)):
        lift = columns[NEW_FACTOR, j] - columns[FACTOR, j]
        growth = columns[NEW_RATIO, j] - columns[RATIO, j]
        divergence += model.b[j] * (lift * growth + 2 * rules.eps * abs(lift))
    return divergence / curvature if min(curvature, divergence) > 0 else 1e300


@compiled
def _commit(
    state: Iterates, rules: Rules, scratch: Scratch, step: float, share: Any, is_accepted: bool
) -> None:
    rows, columns, numbers = state.rows, state.columns, state.numbers
    real, weight = rows.dtype.type, numbers[WEIGHT] + step
    flat, new = rows.reshape(len(rows), -1), scratch.rows.reshape(3, -1)
    low, high = rows.shape[2] * scratch.team.first, rows.shape[2] * scratch.team.last
    query = flat[QUERY, low:high]
    _copy(query, flat[MEAN_MOMENTS, low:high])
    _mix(query, flat[MOMENTS, low:high], share)
    if not is_accepted:
        return
    add_multiple(flat[EXPONENT, low:high], step, new[2, low:high])
    _mix(flat[MEAN_QUERY, low:high], query, real(step / weight))
    for place, mean_place, fresh in ((MOMENTS, MEAN_MOMENTS, 0), (GRADIENT, MEAN_GRADIENT, 1)):
        _mix(flat[mean_place, low:high], new[fresh, low:high], share)
        _copy(flat[place, low:high], new[fresh, low:high])
    for j in range(columns.shape[1]):
        potential = (columns[NEW_FACTOR, j] - np.log(real(columns[NEW_RATIO, j]))) / weight
        columns[POTENTIAL_STEP, j], columns[POTENTIAL, j] = (
            potential - columns[POTENTIAL, j],
            potential,
        )
        columns[FACTOR, j], columns[RATIO, j] = columns[NEW_FACTOR, j], columns[NEW_RATIO, j]
    numbers[WEIGHT], numbers[SPAN] = weight, numbers[SPAN] + 1 / rules.friction


@compiled
def _summed(scratch: Scratch, first: float, second: float) -> tuple[float, float]:
    totals = scratch.wide_lines[0, :2]
    totals[0], totals[1] = first, second
    all_reduce(scratch.team, totals, False)
    return totals[0], totals[1]


@compiled
def _mix(values: Array, others: Array, share: Any) -> None:
    for k in range(len(values)):
        values[k] += share * (others[k] - values[k])


@compiled
def _copy(values: Array, others: Array) -> None:
    for k in range(len(values)):
        values[k] = others[k]


@compiled
def _estimate(model: Model, state: Iterates, rules: Rules, scratch: Scratch) -> float:
    """The value of the plan once it is rounded, to first order. It also keeps the best bound."""
    rows, columns, numbers, lines = state.rows, state.columns, state.numbers, scratch.lines
    m, d, real = len(model.b), rows.shape[2], rows.dtype.type
    offsets, gradient, costs, minima = lines[0, :m], lines[1, :d], lines[2, :m], lines[3, :m]
    removed, missing, is_gram = lines[4, :m], lines[5, :m], len(model.basis) == 0
    value, deficit, team = model.numbers[1], 1e-30, scratch.team
    for j in range(m):
        ratio = columns[NEW_RATIO, j]
        removed[j] = model.b[j] * state.scaling[j] * max(1 - 1 / ratio, 0.0)
        missing[j] = model.b[j] * max(1 - ratio, 0.0)
        deficit += missing[j]

    for share in (0.0, numbers[SHARE_OF_MEAN]):
        bound, spent, lead = 0.0, 0.0, (1 - share) * (numbers[WEIGHT] / numbers[STEP] - 1)
        for j in range(m):
            offsets[j] = -(columns[POTENTIAL, j] + lead * columns[POTENTIAL_STEP, j])
            minima[j] = 1e30
        of_query, of_mean = real(1 - share), real(share / max(numbers[WEIGHT], 1e-30))
        for i in range(scratch.team.first, scratch.team.last):
            query, mean, opening = rows[QUERY, i], rows[MEAN_QUERY, i], model.opening[i]
            own, exponent, bend, has_opening = (
                scratch.rows[2, i],
                rows[EXPONENT, i],
                real(0),
                real(not is_gram),
            )
            for r in range(d):
                gradient[r] = of_query * own[r] + of_mean * exponent[r]
                point = query[r] + real(share) * (mean[r] - query[r])
                bend += point * (gradient[r] - has_opening * opening[r])
            _on_pairs(costs, model, i, gradient, 1.0, offsets, scratch)
            lowest = least(costs)
            for j in range(m):
                minima[j] = min(minima[j], costs[j] - lowest)
            bound += model.a[i] * (lowest - bend / 2)
            if share == 0:
                z, gibbs, taken, saved = scratch.rows[0, i], state.gibbs[i], real(0), real(0)
                for j in range(m):
                    taken += gibbs[j] * removed[j]
                    saved += gibbs[j] * removed[j] * (costs[j] - offsets[j])
                paid = (dot(costs, missing) - dot(offsets, missing)) / deficit
                own_value = dot(z, scratch.rows[1, i]) / 2 + dot(z, opening) * (
                    1.0 if is_gram else 0.5
                )
                spent += model.a[i] * (own_value + (taken * paid - saved) / state.row_sums[i])
        all_reduce(team, minima, True)
        bound, spent = _summed(scratch, bound, spent)
        bound, value = bound + model.numbers[1], value + spent
        for j in range(m):
            bound += model.b[j] * (minima[j] - offsets[j])
        if bound > numbers[BOUND]:
            numbers[BOUND], flat = bound, rows.reshape(len(rows), -1)
            low, high = d * team.first, d * team.last
            _copy(flat[BEST_QUERY, low:high], flat[QUERY, low:high])
            _mix(flat[BEST_QUERY, low:high], flat[MEAN_QUERY, low:high], real(share))
            for j in range(m):
                columns[BEST_POTENTIAL, j] = -offsets[j]
    return value
