"""The passes of `mirror.reference` over one problem's pairs, as compiled loops.

On a CPU, tensor operations spend most of a small step on their own overhead, and most of a large
one on moving n × m arrays. These loops finish a few rows while they are in the cache. Threads may
share a problem: each has a band of its rows, and its own copy of the columns and the numbers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchwot._kernels.elementary import recompiled
from torchwot._kernels.exponential import LOG2_E
from torchwot._kernels.mirror import rules as shared_rules
from torchwot._kernels.mirror.records import FEW_MOMENTS, Kind, Model, State, Trial
from torchwot._kernels.mirror.rules import Settings, Sizes, Step
from torchwot._kernels.numba.jit import inlined, inner
from torchwot._kernels.numba.records import flat, unpacked
from torchwot._kernels.numba.rows import (
    BAND,
    dot,
    exp2_from,
    few_products,
    largest,
    product,
    sparse_product,
    sweep,
    take_largest,
)
from torchwot._kernels.numba.threads import Team, largest_of_all, sum_of_all
from torchwot._runtime.shapes import Array

_MANY_MOMENTS = 48  # from this many, exponents are quicker a band at a time than row by row
_WIDEST_SUPPLY = 1e4  # of a column without its peak; more nears the exponential's limits
_BLOCK_ENTRIES = 2**15  # more leave the cache between passes, and fewer cost calls


@inner
def _where(condition: bool, chosen: float, otherwise: float) -> float:
    return chosen if condition else otherwise


_ELEMENTARY = {"exp": math.exp, "floor": np.floor, "log": math.log, "sqrt": math.sqrt}
rules = recompiled(
    shared_rules, inner, _ELEMENTARY | {"where": _where, "minimum": min, "maximum": max}
)
_rescaled, _demand = rules.rescaled, rules.demand


class Scratch(NamedTuple):
    """A thread's own."""

    team: Team
    block: Array  # (rows, m): of the kernel, or of a Gibbs matrix that is not kept
    band: Array  # (BAND, m)
    wide_band: Array  # likewise, in float64
    weighted_basis: Array  # (FEW_MOMENTS, m)
    gradients: Array  # (BAND, d)
    lines: Array  # (4, m)
    wide_lines: Array  # (2, max(m, 2))
    support: Array  # (m + 1,): the columns that a row uses

    @staticmethod
    def of(team: Team, m: int, d: int, dtype: Any) -> "Scratch":
        height = BAND * max(1, _BLOCK_ENTRIES // (BAND * m))
        bands = np.empty((height, m), dtype), np.empty((BAND, m), dtype), np.empty((BAND, m))
        lines = np.empty((4, m + 1), dtype), np.empty((2, m + 1))
        return Scratch(
            team,
            *bands,
            np.empty((FEW_MOMENTS, m), dtype),
            np.empty((BAND, d), dtype),
            *lines,
            np.empty(m + 1, np.uint32),
        )


@inlined
def project(
    model: Model,
    settings: Settings,
    state: State,
    trial: Trial,
    step: Step,
    kind: int,
    scratch: Scratch,
) -> None:
    """Sinkhorn sweeps that end on the rows, and then the new moments."""
    team, m, fits_rows = scratch.team, len(model.b), settings.has_exact_rows > 0
    sizes = unpacked(Sizes, model.sizes)
    mass, height, is_kept = scratch.lines[0, :m], len(scratch.block), len(state.gibbs) > 0
    for j in range(m):
        guess = state.potential[j] + step.inertia * state.potential_step[j]
        trial.offset[j], trial.column_peaks[j] = step.weight * guess, 0
        scratch.lines[1, j] = scratch.wide_lines[1, j] = LOG2_E * trial.offset[j]
        state.scaling[j] = trial.fit[j] = 1
    # Free rows keep their sizes, so the peaks come out of the columns. That takes a pass, the 0th,
    # which is needed only if the guess proves far off.
    count, has_peaks = 1, False
    while count <= settings.sweeps:
        sums_columns = count == 1 or (count > 1 and (fits_rows or settings.has_soft_columns > 0))
        for j in range(m):
            mass[j] = model.b[j] * state.scaling[j]
        trial.supply[: m * sums_columns] = 0
        trial.column_peaks[: m * (count == 0)] = -1e38
        for first in range(team.first, team.last, height):
            last = min(first + height, team.last)
            gibbs = state.gibbs[first:last] if is_kept else scratch.block[: last - first]
            if count <= 1 or not is_kept:
                by = fits_rows, has_peaks, count == 0
                _exponentiate(model, state, trial, step, first, gibbs, by, scratch)
            if sums_columns:
                row_scaling = state.row_scaling[first:last]
                sweep(gibbs, model.a[first:last], mass, fits_rows, row_scaling, trial.supply)
            if count == settings.sweeps:
                _take_moments(model, settings, state, trial, kind, first, gibbs, mass, scratch)
        if count == 0:
            largest_of_all(team, trial.column_peaks)
        if sums_columns:
            sum_of_all(team, trial.supply)
        if count == 1 and not (fits_rows or has_peaks or _is_near_one(trial.supply)):
            count, has_peaks = 0, True
            continue
        for j in range(m if 0 < count < settings.sweeps else 0):
            if settings.has_soft_columns > 0:
                factor = trial.offset[j] - trial.column_peaks[j] / LOG2_E
                trial.supply[j] /= _demand(sizes, step.weight, factor, trial.supply[j])
            state.scaling[j], trial.fit[j] = _rescaled(settings, trial.supply[j], trial.fit[j])
        count += 1


@inner
def _is_near_one(supply: Array) -> bool:
    far = 0
    for total in supply:
        far += (total > _WIDEST_SUPPLY) | (total < 1 / _WIDEST_SUPPLY)
    return far == 0


@inlined
def _exponentiate(
    model: Model,
    state: State,
    trial: Trial,
    step: Step,
    first: int,
    gibbs: Array,
    by: tuple[bool, bool, bool],
    scratch: Scratch,
) -> None:
    """Rows of the Gibbs matrix, or only what they add to the columns' peaks."""
    real, d, peaks = gibbs.dtype.type, state.exponent.shape[1], trial.column_peaks
    size, factor, weight = real(step.size), real(-LOG2_E * step.decay), -LOG2_E * step.weight
    for top in range(0, len(gibbs), BAND):
        count, i = min(BAND, len(gibbs) - top), first + top
        old, gradient = flat(state.exponent, i, i + count), flat(trial.gradient, i, i + count)
        exponent = flat(scratch.gradients, 0, count)
        for k in range(count * d):
            exponent[k] = factor * (old[k] + size * gradient[k])
        rows, row_peaks = gibbs[top : top + count], state.row_peaks[i:]
        if 0 < len(model.basis) <= FEW_MOMENTS:
            # The terms of a cold exponent are large, and cancel. With few, float64 costs little.
            wide = scratch.wide_band[:count]
            few_products(wide, scratch.gradients, model.basis, scratch.wide_lines[1])
            _use_logits(wide, rows, row_peaks, peaks, *by)
        else:
            plain = scratch.band[:count]
            pair_values(plain, model, i, scratch.gradients, weight, scratch.lines[1])
            _use_logits(plain, rows, row_peaks, peaks, *by)


@inner
def _use_logits(
    logits: Array,
    gibbs: Array,
    row_peaks: Array,
    peaks: Array,
    by_rows: bool,
    by_columns: bool,
    seeks_peaks: bool,
) -> None:
    for k in range(len(logits)):
        row = logits[k]
        if seeks_peaks:
            take_largest(peaks, row)
            continue
        for j in range(len(row) if by_columns else 0):
            row[j] -= row.dtype.type(peaks[j])
        peak = largest(row) if by_rows else row.dtype.type(0)
        exp2_from(gibbs[k], row, peak)
        row_peaks[k] = peak


@inner
def pair_values(
    out: Array, model: Model, first: int, gradients: Array, cost_weight: float, offset: Array
) -> None:
    """``gradient_i·Φ_j + cost_weight C_ij + offset_j``, for some rows from the first on."""
    d, m, weight = len(model.basis), out.shape[1], out.dtype.type(cost_weight)
    if 0 < d < _MANY_MOMENTS:
        few_products(out, gradients, model.basis, offset)
        return
    if d > 0:
        product(out, np.intp(0), gradients[: len(out)], model.features)
    for k in range(len(out)):
        row, gradient = out[k], gradients[k]
        if d > 0:
            for j in range(m):
                row[j] += offset[j]
            continue
        cost = model.pair_cost[first + k]
        if len(gradient):
            for j in range(m):
                row[j] = offset[j] + gradient[j] + weight * cost[j]
        else:
            for j in range(m):
                row[j] = offset[j] + weight * cost[j]


@inlined
def _take_moments(
    model: Model,
    settings: Settings,
    state: State,
    trial: Trial,
    kind: int,
    first: int,
    gibbs: Array,
    mass: Array,
    scratch: Scratch,
) -> None:
    m, d, last = len(mass), len(model.basis), first + len(gibbs)
    z, row_scaling = trial.moments[first:last], state.row_scaling[first:last]
    if 0 < d <= FEW_MOMENTS:
        # The scalings go on the small sides, which saves a pass.
        weighted = scratch.weighted_basis
        for r in range(d if first == scratch.team.first else 0):
            for j in range(m):
                weighted[r, j] = mass[j] * model.basis[r, j]
        product(z, np.intp(0), gibbs, weighted[:d])
        for k in range(len(z)):
            state.paid[first + k] = 0
            for r in range(d):
                z[k, r] *= row_scaling[k]
        return

    kernel = scratch.block[: len(gibbs)]  # which may be the Gibbs matrix, whose work is done
    for k in range(len(gibbs)):
        row, entries, scaling, own = kernel[k], gibbs[k], row_scaling[k], z[k]
        for j in range(m):
            row[j] = entries[j] * mass[j] * scaling
        state.paid[first + k] = dot(row, model.pair_cost[first + k]) if len(model.pair_cost) else 0
        for j in range(m if kind == Kind.GRAM else 0):
            own[j] = row[j]
    negligible, factors = gibbs.dtype.type(settings.eps), scratch.lines[2]
    if kind == Kind.GRAM:
        sparse_product(z, m, kernel, model.gram, model.gram, negligible, scratch.support, factors)
    elif d > 0:
        sparse_product(
            z,
            np.intp(0),
            kernel,
            model.features,
            model.basis,
            negligible / gibbs.dtype.type(8),
            scratch.support,
            factors,
        )
