"""The step and the check of `mirror.reference`, as compiled loops over one problem at a time."""

import math
from enum import IntEnum

from torchwot._kernels.exponential import LOG2_E
from torchwot._kernels.mirror.records import RECORDED_CHECKS, Kind, Model, State, Trial
from torchwot._kernels.mirror.rules import Evidence, Progress, Settings, Sizes, Step, Stepping
from torchwot._kernels.numba.jit import compiled, inlined, inner
from torchwot._kernels.numba.passes import Scratch, pair_values, project, rules
from torchwot._kernels.numba.records import flat, member, pack, unpacked
from torchwot._kernels.numba.rows import (
    BAND,
    add_multiple,
    copy,
    dot,
    exp2,
    largest,
    lerp,
    move_towards,
    take_largest,
)
from torchwot._kernels.numba.terms import evaluate
from torchwot._kernels.numba.threads import is_stopped, largest_of_all, sum_of_all, sums_of_two
from torchwot._runtime.shapes import Array

_planned, _reviewed, _checked = rules.planned, rules.reviewed, rules.checked
_column_divergence, _column_bound = rules.column_divergence, rules.column_bound
_dual_share, _demand, _level = rules.dual_share, rules.demand, rules.level
_potential_lead, _column_terms = rules.potential_lead, rules.column_terms


class Part(IntEnum):
    """Of a step, in order. For a `Kind.CALLBACK` the host evaluates the cost between them."""

    EXTRAPOLATE = 0
    PROJECT = 1
    REVIEW = 2
    PLACE_DUAL_POINT = 3
    CHECK = 4


@compiled
def advance(
    models: Model,
    settings: Settings,
    states: State,
    trials: Trial,
    kind: int,
    scratch: Scratch,
    members: Array,
    first_part: int,
    last_part: int,
    steps: int,
    is_last: bool,
) -> None:
    """From this part of the first step, to that part of the last."""
    for k in members:
        model, state, trial = member(models, k), member(states, k), member(trials, k)
        for count in range(1, steps + 1):
            start = first_part if count == 1 else Part.EXTRAPOLATE.value
            end = last_part if count == steps else Part.CHECK.value
            stepping = unpacked(Stepping, state.stepping)
            step = _planned(settings, stepping)
            if start <= Part.EXTRAPOLATE.value:
                _extrapolate(model, state, trial, step, kind, scratch)
            if start <= Part.PROJECT.value <= end:
                project(model, settings, state, trial, step, kind, scratch)
                weight_change = step.weight - stepping.weight
                _compare_rows(model, state, trial, step, weight_change, kind, scratch)
            if start <= Part.REVIEW.value <= end:
                _review(model, settings, state, trial, step, scratch)

            taken = unpacked(Stepping, state.stepping).steps
            is_due = taken >= unpacked(Progress, state.progress).next_check
            is_due = (is_due or is_last) if count == steps else (is_due and kind != Kind.CALLBACK)
            if is_due and start <= Part.PLACE_DUAL_POINT.value <= end:
                _place_dual_point(model, settings, state, trial, scratch)
            if is_due and Part.CHECK.value <= end:
                _check(model, settings, state, trial, kind, scratch)
            if unpacked(Progress, state.progress).verdict or is_stopped(scratch.team):
                break


@inlined
def _extrapolate(
    model: Model, state: State, trial: Trial, step: Step, kind: int, scratch: Scratch
) -> None:
    """The query, and the gradient there."""
    for first in range(scratch.team.first, scratch.team.last, _ROWS):
        last = min(first + _ROWS, scratch.team.last)
        query = flat(state.query, first, last)
        lerp(
            query,
            flat(state.mean_moments, first, last),
            flat(state.moments, first, last),
            step.share,
        )
        evaluate(model, kind, first, state.query[first:last], trial.gradient[first:last])


_ROWS = 16


@inlined
def _compare_rows(
    model: Model,
    state: State,
    trial: Trial,
    step: Step,
    weight_change: float,
    kind: int,
    scratch: Scratch,
) -> None:
    """The new mean, and what each row shows of the curvature and of the divergence."""
    real, d = trial.moments.dtype.type, trial.gradient.shape[1]
    of_gradient, of_exponent = real(step.decay * step.size), real(step.decay - 1)
    for first in range(scratch.team.first, scratch.team.last, BAND):
        last = min(first + BAND, scratch.team.last)
        old_mean, new = flat(state.mean_moments, first, last), flat(trial.moments, first, last)
        lerp(flat(trial.mean_moments, first, last), old_mean, new, step.share)
        evaluate(model, kind, first, trial.mean_moments[first:last], scratch.gradients)
        for i in range(first, last):
            z, old_z, exponent = trial.moments[i], state.moments[i], state.exponent[i]
            gradient, new_gradient = trial.gradient[i], scratch.gradients[i - first]
            curvature = tilt = paid = real(0)
            for r in range(d):
                curvature += (new_gradient[r] - gradient[r]) * (z[r] - old_z[r])
                tilt += (of_gradient * gradient[r] + of_exponent * exponent[r]) * (z[r] - old_z[r])
            if kind == Kind.GRAM:
                cost = model.pair_cost[i]
                for j in range(d):
                    paid += cost[j] * (z[j] - old_z[j])
            trial.curvature[i] = 0 if kind == Kind.CALLBACK else curvature
            trial.tilt[i] = tilt + weight_change * paid


@inlined
def _review(
    model: Model, settings: Settings, state: State, trial: Trial, step: Step, scratch: Scratch
) -> None:
    """Weigh the evidence, and make the new plan the latest if it is accepted."""
    first, last, m = scratch.team.first, scratch.team.last, len(model.b)
    curvature, tilt = sums_of_two(
        scratch.team,
        scratch.wide_lines[0],
        dot(model.a[first:last], trial.curvature[first:last]),
        dot(model.a[first:last], trial.tilt[first:last]),
    )
    factor, potential = scratch.wide_lines[0], scratch.wide_lines[1]
    sizes = unpacked(Sizes, model.sizes)
    divergence, error, alignment, demand, excess_demand = -tilt, 0.0, 0.0, 1.0, 0.0
    for j in range(m):
        ratio = trial.supply[j] * state.scaling[j]
        factor[j] = trial.offset[j] - trial.column_peaks[j] / LOG2_E + math.log(state.scaling[j])
        if settings.has_soft_columns > 0:
            demand = _demand(sizes, step.weight, factor[j], ratio)
            excess_demand += model.b[j] * (demand - 1)
        potential[j] = (factor[j] - math.log(ratio / demand)) / step.weight
        change = potential[j] - state.potential[j]
        moves = factor[j] - state.factor[j], ratio - state.ratio[j]
        divergence += model.b[j] * _column_divergence(settings, *moves)
        error += model.b[j] * abs(ratio - demand)
        alignment += model.b[j] * (change - step.inertia * state.potential_step[j]) * change
    evidence = Evidence(curvature, divergence, error, alignment)
    stepping = _reviewed(settings, sizes, unpacked(Stepping, state.stepping), step, evidence)
    pack(state.stepping, stepping)
    if not stepping.is_accepted:
        return

    level = _level(settings, sizes, excess_demand)
    for j in range(m):
        potential[j] -= level
        state.factor[j], state.ratio[j] = factor[j], trial.supply[j] * state.scaling[j]
        state.potential_step[j] = potential[j] - state.potential[j]
        state.potential[j] = potential[j]
    exponent, gradient = flat(state.exponent, first, last), flat(trial.gradient, first, last)
    size, decay = exponent.dtype.type(step.size), exponent.dtype.type(step.decay)
    for k in range(len(exponent)):
        exponent[k] = decay * (exponent[k] + size * gradient[k])
    copy(flat(state.moments, first, last), flat(trial.moments, first, last))
    copy(flat(state.mean_moments, first, last), flat(trial.mean_moments, first, last))
    move_towards(flat(state.mean_query, first, last), flat(state.query, first, last), step.newest)


@inlined
def _place_dual_point(
    model: Model, settings: Settings, state: State, trial: Trial, scratch: Scratch
) -> None:
    """The trial is over, so its ``moments`` and ``offset`` are free to hold it."""
    first, last = scratch.team.first, scratch.team.last
    share = _dual_share(unpacked(Sizes, model.sizes), unpacked(Progress, state.progress))
    latest, mean = flat(state.query, first, last), flat(state.mean_query, first, last)
    lerp(flat(trial.moments, first, last), latest, mean, share)
    lead = (1 - share) * _potential_lead(settings, unpacked(Stepping, state.stepping))
    for j in range(len(trial.offset)):
        trial.offset[j] = state.potential[j] + lead * state.potential_step[j]


@inlined
def _check(
    model: Model, settings: Settings, state: State, trial: Trial, kind: int, scratch: Scratch
) -> None:
    stepping, progress = unpacked(Stepping, state.stepping), unpacked(Progress, state.progress)
    value, bound = _estimate(model, settings, state, trial, kind, scratch)
    found = _checked(settings, unpacked(Sizes, model.sizes), stepping, progress, value, bound)
    pack(state.progress, found)
    place = min(int(progress.checks), RECORDED_CHECKS - 1)
    pack(state.history[place], (stepping.steps, found.relative_gap))
    if bound > progress.bound:
        first, last = scratch.team.first, scratch.team.last
        copy(flat(state.best_query, first, last), flat(trial.moments, first, last))
        copy(state.best_potential, trial.offset)


@inlined
def _estimate(
    model: Model, settings: Settings, state: State, trial: Trial, kind: int, scratch: Scratch
) -> tuple[float, float]:
    """The value of the plan once it is rounded, and the bound that the trial's dual point gives."""
    m, team, potential, lines = len(model.b), scratch.team, trial.offset, scratch.lines
    # These are of each pair's gain, which is its slack negated.
    offset, most, total, mean = lines[0, :m], lines[1, :m], lines[2, :m], lines[3, :m]
    for j in range(m):
        offset[j], most[j], total[j], mean[j] = potential[j], -1e38, 0, 0
    value = bound = 0.0
    weight = unpacked(Stepping, state.stepping).weight
    for first in range(team.first, team.last, BAND):
        last = min(first + BAND, team.last)
        gradients, gains = scratch.gradients[: last - first], scratch.band[: last - first]
        value += evaluate(model, kind, first, state.moments[first:last], gradients)
        bound += evaluate(model, kind, first, trial.moments[first:last], gradients)
        negated = flat(gradients, 0, last - first)
        if kind == Kind.CALLBACK:  # see `Trial.ask_for_values`
            value += dot(model.a[first:last], trial.curvature[first:last])
            bound += dot(model.a[first:last], trial.tilt[first:last])
            copy(negated, flat(trial.gradient, first, last))
        for k in range(len(negated)):
            negated[k] = -negated[k]
        pair_values(gains, model, first, gradients, -1.0, offset)
        for i in range(first, last):
            gain = gains[i - first]
            row = _c_transform(settings, model.a[i], model.b, gain, scratch.block[0], total)
            take_largest(most, gain)
            add_multiple(mean, model.a[i], gain)
            bound += model.a[i] * (row + dot(gradients[i - first], trial.moments[i]))
            value += model.a[i] * state.paid[i]
            if settings.reg > 0:
                # Σ P log π, from the factors. A row's own is 0 wherever its sum is not 1.
                row_factor = math.log(state.row_scaling[i]) - state.row_peaks[i] / LOG2_E
                tilt = weight * state.paid[i] + dot(state.exponent[i], state.moments[i])
                value += model.a[i] * settings.reg * (row_factor - tilt)

    largest_of_all(team, most)
    sum_of_all(team, total)
    sum_of_all(team, mean)
    value, bound = sums_of_two(team, scratch.wide_lines[0], value, bound)
    sizes = unpacked(Sizes, model.sizes)
    for j in range(m):
        slacks = _column_bound(settings, -float(most[j]), total[j]), -float(mean[j])
        own = _column_terms(settings, sizes, state.factor[j], state.ratio[j], potential[j], *slacks)
        value += model.b[j] * own[0]
        bound += model.b[j] * own[1]
    return value, bound


@inner
def _c_transform(
    settings: Settings, a: float, b: Array, gain: Array, weights: Array, total: Array
) -> float:
    """A row's potential, which is added to its gains. With reg, their exponentials add up."""
    real, most = gain.dtype.type, largest(gain)
    row = -most if settings.has_exact_rows else real(0)
    if settings.reg > 0:
        sharpness = real(min(LOG2_E / settings.reg, 1e38))
        for j in range(len(gain)):
            weights[j] = exp2((gain[j] - most) * sharpness)
        if settings.has_exact_rows:
            row = real(-most - settings.reg * math.log(dot(weights, b)))
        add_multiple(total, real(a * math.exp(min((row + most) / settings.reg, 60.0))), weights)
    for j in range(len(gain)):
        gain[j] += row
    return row
