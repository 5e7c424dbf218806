"""The steps of `solvers._interior.newton`, as compiled loops over one problem at a time.

The names and the formulas are that module's. A point or a growth is ``(2, n, m)``, for π and for S.
Threads may share a problem: each has a band of its rows, and its own copy of dv and the numbers.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba import normal_equations
from torchwot._kernels.numba.jit import compiled, inlined, inner
from torchwot._kernels.numba.normal_equations import Equations, Rows
from torchwot._kernels.numba.records import member, pack
from torchwot._kernels.numba.rows import (
    add_multiple,
    copy,
    dot,
    few_dots,
    few_products,
    greater,
    largest,
    take_largest,
)
from torchwot._kernels.numba.threads import (
    Team,
    is_stopped,
    largest_of_all,
    sums_of_two,
    wait_for_all,
)
from torchwot._runtime.shapes import Array

_EXPONENT_BITS = 0x7FF << 52


class Settings(NamedTuple):
    """The method's constants. All are floats, so that one compilation serves."""

    has_exact_rows: float
    has_affine_gradient: float  # if not, the caller moves, as only it can evaluate h
    power: float
    least_sigma: float
    overcorrection: float
    recentring: float
    look_ahead: float
    least_product: float
    mu_over_violation: float
    safe_share: float
    bold_share: float
    row_ridge: float
    ridge_growth: float
    most_ridge: float
    tol: float


class Model(NamedTuple):
    """What stays as it is. The gradient of h is ``slope + z hessian``."""

    b: Array
    slope: Array
    hessian: Array
    proximal: Array
    barrier_weights: Array
    limits: Array  # the least μ; the value at z = 0; `size_limits`; a gap that is always enough


class State(NamedTuple):
    point: Array
    multipliers: Array
    column: Array
    moments: Array
    numbers: Array  # μ, the ridge, and the steps taken
    gaps: Array  # after each step, μ over the value


class Direction(NamedTuple):
    growth: Array
    multipliers: Array
    column: Array
    lengths: Array  # 0 if the factorisation broke down


class Scratch(NamedTuple):
    equations: Equations
    # A team shares these.
    residual: Array  # f, for a factor of 0
    inverse: Array  # 1 / (S + ρ π)
    corrected: Array  # the corrector's factor
    centred: Array  # the factor that leads to the path, and then the centring's
    t: Array
    # Each thread has its own.
    dv: Array
    lines: Array  # (1, m)
    short: Array  # (1, d + 2)

    @staticmethod
    def of(teams: list[Team], n: int, m: int, count: int, unknowns: int) -> list["Scratch"]:
        shared = *np.empty((4, n, m)), np.empty((n, unknowns))
        shapes = (m,), (1, m), (1, count + 1)
        return [
            Scratch._make([equations, *shared, *map(np.empty, shapes)])
            for equations in Equations.of(teams, n, m, count, unknowns)
        ]


@compiled
def advance(
    settings: Settings,
    all_rows: Rows,
    models: Model,
    states: State,
    directions: Direction,
    scratch: Scratch,
    k: int,
    steps: int,
) -> bool:
    """Problem k takes these steps, or fewer if its check falls due. It returns whether to stop."""
    rows, model, state = member(all_rows, k), member(models, k), member(states, k)
    found = member(directions, k if len(directions.lengths) > 1 else 0)
    team, (mu, ridge, taken), is_due = scratch.equations.team, state.numbers, False
    least_mu, value_at_zero, least_size, most_size, enough = model.limits
    for _ in range(steps):
        if is_due or is_stopped(team):
            break
        lengths = _search(settings, rows, model, state, found, scratch, mu, ridge)
        if not settings.has_affine_gradient:
            found.lengths[0], found.lengths[1] = lengths
            return True
        reach, rise = min(lengths), 0.0
        if reach * mu > least_mu:
            share = settings.safe_share + settings.bold_share * reach**2
            mu, rise = _move(
                rows, model, state, found, scratch, share * lengths[0], share * lengths[1]
            )
        else:  # stay put, and try again with a larger ridge
            ridge = min(ridge * settings.ridge_growth, settings.most_ridge)
        size = abs(value_at_zero + rise)
        is_due = mu <= settings.tol * min(max(size, least_size), most_size) + enough
        state.gaps[int(taken)], taken = mu / max(size, 1e-300), taken + 1
    if team.rank == 0:
        pack(state.numbers, (mu, ridge, taken))
    if steps:
        wait_for_all(team)
    return is_due or is_stopped(team)


@inlined
def _search(
    settings: Settings,
    rows: Rows,
    model: Model,
    state: State,
    found: Direction,
    scratch: Scratch,
    mu: float,
    ridge: float,
) -> tuple[float, float]:
    """Predictor, corrector and centring. It returns the lengths of the direction that it finds."""
    violation = _linearise(settings, rows, model, state, scratch)
    if not normal_equations.factor(rows, scratch.equations, ridge, settings.row_ridge * ridge):
        return 0.0, 0.0
    system = settings, rows, model, state, found, scratch

    predicted = _direction(*system, scratch.corrected)
    ratio = _moved_mu(rows, model, state, found, scratch, predicted) / mu
    target = mu * max(min(ratio, 1.0) ** settings.power, settings.least_sigma)
    target = max(target, min(mu, settings.mu_over_violation * violation))
    _aim(settings, model, state, found, scratch, target)

    corrected = _direction(*system, scratch.corrected)
    _push_up(settings, found, scratch, corrected)
    centred = _direction(*system, scratch.centred)
    if settings.has_affine_gradient or sum(centred) > sum(corrected):
        return centred
    return _direction(*system, scratch.corrected)


@inlined
def _linearise(
    settings: Settings, rows: Rows, model: Model, state: State, scratch: Scratch
) -> float:
    """Find f and W. It returns how far a potential would have to fall, if h is not quadratic."""
    team, (count, m) = scratch.equations.team, rows.basis.shape
    row_violation, column_violations = 0.0, scratch.lines[0]
    column_violations[:] = 0
    for i in range(team.first, team.last):
        negated = scratch.short[0]
        negated[0] = -state.multipliers[i, 0]
        for c in range(1, count):
            negated[c] = -_gradient(model, state, i, c - 1)
        few_products(scratch.residual[i : i + 1], scratch.short, rows.basis, state.column)

        density, slack, proximal = state.point[0, i], state.point[1, i], model.proximal[i]
        inverse, weights = scratch.inverse[i], scratch.equations.weights[i]
        for j in range(m):
            inverse[j] = 1 / (slack[j] + proximal[j] * density[j])
        for j in range(m):
            weights[j] = density[j] * model.b[j] * inverse[j]
        scratch.corrected[i] = 0  # the predictor's factor
        if not settings.has_affine_gradient:
            row_violation += rows.a[i] * max(largest(scratch.residual[i]), 0.0)
            take_largest(column_violations, scratch.residual[i])
    largest_of_all(team, column_violations)
    row_violation = sums_of_two(team, scratch.short[0], row_violation, 0.0)[0]
    return row_violation if settings.has_exact_rows else dot(model.b, column_violations)


@inner
def _direction(
    settings: Settings,
    rows: Rows,
    model: Model,
    state: State,
    found: Direction,
    scratch: Scratch,
    factors: Array,
) -> tuple[float, float]:
    """It returns the lengths at which π and S reach zero, or 1."""
    equations, dv, (count, m) = scratch.equations, scratch.dv, rows.basis.shape
    team, line, short = equations.team, scratch.lines[0], scratch.short[0]
    dv[:] = 0
    for i in range(team.first, team.last):
        density, slack, weights = state.point[0, i], state.point[1, i], equations.weights[i]
        stationarity, residual, factor = found.growth[1, i], scratch.residual[i], factors[i]
        for j in range(m):
            stationarity[j] = residual[j] + factor[j] * slack[j]
        for j in range(m):
            line[j] = density[j] * model.b[j] + weights[j] * stationarity[j]
        short[0] = -1
        copy(short[1:count], state.moments[i])
        normal_equations.eliminate_row(rows, equations, i, line, short, scratch.t[i], dv)
    normal_equations.solve_columns(equations, model.b, dv)

    primal_fall = dual_fall = 1.0
    for i in range(team.first, team.last):
        y, inverse, factor = found.multipliers[i], scratch.inverse[i], factors[i]
        normal_equations.solve_row(rows, equations, i, dv, scratch.t[i], y)
        for c in range(count):
            short[c] = -y[c]
        few_products(scratch.lines, scratch.short, rows.basis, dv)
        primal, dual = found.growth[0, i], found.growth[1, i]
        for j in range(m):
            primal[j] = (dual[j] + line[j]) * inverse[j]  # S's place still holds f
        for j in range(m):
            dual[j] = factor[j] - 1 - primal[j]
            primal_fall, dual_fall = greater(primal_fall, -primal[j]), greater(dual_fall, -dual[j])
    short[0], short[1] = primal_fall, dual_fall
    largest_of_all(team, short[:2])
    if not _is_finite(dv):
        return 0.0, 0.0
    copy(found.column[: m * (team.rank == 0)], dv)
    common = 1 / max(short[0], short[1])
    return (1 / short[0], 1 / short[1]) if settings.has_affine_gradient else (common, common)


@inlined
def _moved_mu(
    rows: Rows,
    model: Model,
    state: State,
    found: Direction,
    scratch: Scratch,
    lengths: tuple[float, float],
) -> float:
    team, total = scratch.equations.team, 0.0
    for i in range(team.first, team.last):
        density, slack = state.point[0, i], state.point[1, i]
        primal, dual, mean = found.growth[0, i], found.growth[1, i], 0.0
        for j in range(len(model.b)):
            ratio = (1 + lengths[0] * primal[j]) * (1 + lengths[1] * dual[j])
            mean += model.b[j] * density[j] * slack[j] * ratio
        total += rows.a[i] * mean
    return sums_of_two(team, scratch.short[0], total, 0.0)[0]


@inlined
def _aim(
    settings: Settings,
    model: Model,
    state: State,
    predictor: Direction,
    scratch: Scratch,
    target: float,
) -> None:
    """The factor that leads to the path, and the same less the predictor's second order."""
    team = scratch.equations.team
    for i in range(team.first, team.last):
        density, slack, weights = state.point[0, i], state.point[1, i], model.barrier_weights[i]
        primal, dual = predictor.growth[0, i], predictor.growth[1, i]
        to_path, corrected = scratch.centred[i], scratch.corrected[i]
        for j in range(len(weights)):
            to_path[j] = target * weights[j] / (density[j] * slack[j])
        for j in range(len(weights)):
            corrected[j] = to_path[j] - settings.overcorrection * primal[j] * dual[j]


@inlined
def _push_up(
    settings: Settings, corrector: Direction, scratch: Scratch, lengths: tuple[float, float]
) -> None:
    """Raise the factor where a longer step would leave a product too small."""
    team, ahead = scratch.equations.team, settings.look_ahead
    longer = min(lengths[0] + ahead, 1.0), min(lengths[1] + ahead, 1.0)
    for i in range(team.first, team.last):
        primal, dual = corrector.growth[0, i], corrector.growth[1, i]
        factor, corrected = scratch.centred[i], scratch.corrected[i]
        for j in range(len(factor)):
            ratio = (1 + longer[0] * primal[j]) * (1 + longer[1] * dual[j])
            deficit = max(settings.least_product * factor[j] - ratio, 0.0)
            factor[j] = corrected[j] + settings.recentring * deficit


@inlined
def _move(
    rows: Rows,
    model: Model,
    state: State,
    found: Direction,
    scratch: Scratch,
    primal_length: float,
    dual_length: float,
) -> tuple[float, float]:
    """It returns the new μ, and the objective's rise from moments of 0."""
    team, kernel, mu, rise = scratch.equations.team, scratch.lines[0], 0.0, 0.0
    for i in range(team.first, team.last):
        density, slack, z = state.point[0, i], state.point[1, i], state.moments[i]
        primal, dual = found.growth[0, i], found.growth[1, i]
        for j in range(len(kernel)):
            density[j] += primal_length * primal[j] * density[j]
            kernel[j] = density[j] * model.b[j]
        for j in range(len(kernel)):
            slack[j] += dual_length * dual[j] * slack[j]
        mu += rows.a[i] * dot(kernel, slack)
        multipliers = state.multipliers[i]
        for c in range(len(z)):  # dλ starts from the gradient, and not from λ
            multipliers[c + 1] += dual_length * (_gradient(model, state, i, c) - multipliers[c + 1])
        add_multiple(multipliers, dual_length, found.multipliers[i])
        few_dots(z, kernel, rows.basis[1:])
        for c in range(len(z)):
            rise += rows.a[i] * z[c] * (model.slope[i, c] + dot(z, model.hessian[c]) / 2)
    if team.rank == 0:
        add_multiple(state.column, dual_length, scratch.dv)
    return sums_of_two(team, scratch.short[0], mu, rise)


@inlined
def _gradient(model: Model, state: State, i: int, c: int) -> float:
    return model.slope[i, c] + dot(state.moments[i], model.hessian[c])


@inner
def _is_finite(vector: Array) -> bool:
    """From its bits in memory. The compiler assumes it of any number that it has worked out."""
    faults = 0
    for bits in vector.view(np.int64):
        faults += bits & _EXPONENT_BITS == _EXPONENT_BITS
    return faults == 0
