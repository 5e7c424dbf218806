"""Accelerated mirror steps as tensor operations (Tseng, 2008, Algorithm 1).

With the latest plan P, the mean plan P̄, a share θ and a length γ, a step is

    G = ∇f((1 − θ) P̄ + θ P),    P ← Proj(P exp(−(γ / θ) G)),    P̄ ← (1 − θ) P̄ + θ P.

The projection exponentiates once, and then takes a few Sinkhorn sweeps (the absorption of
Schmitzer, 2019, section 3.1). Those can correct a good guess at the column potential, but cannot
find it from scratch, so the potential has momentum too.

This is the reference that the other backends follow. `rules` chooses θ and γ, and when to stop.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._kernels.exponential import LOG2_E, clamped_exp2_
from torchwot._kernels.mirror import rules
from torchwot._kernels.mirror.gibbs import Gibbs, has_features, pair_values
from torchwot._kernels.mirror.records import RECORDED_CHECKS, Kind, State, Task
from torchwot._kernels.mirror.rules import Evidence, Progress, Sizes, Stepping
from torchwot._kernels.products import left_product, right_product, thin_product
from torchwot._kernels.sinkhorn import sinkhorn
from torchwot._runtime.batch import choose, dot, put, take
from torchwot._runtime.modes import products_in_float32
from torchwot._runtime.shapes import Moments, PerSource, PerTarget

_FIT = 1e-9  # the misplaced mass of a projection that goes on until the columns fit
_MOST_SWEEPS = 2000  # of such a one; more make a cold step exact, at great length
_LOG2_RATIO_LIMIT = 43.0  # a wider range moves more in one step, but reaches the exp's floor


class Projection(NamedTuple):
    gibbs: Gibbs
    row_scaling: PerSource
    scaling: PerTarget
    factor: PerTarget
    ratio: PerTarget
    demand: PerTarget | float
    misfit: PerTarget  # the ratio over the demand
    moments: Moments
    paid: PerSource


def steps_a_call(task: Task, done: int) -> int:
    """0: a problem cannot stop by itself, so a call ends where a check is due."""
    return 0


def advance(task: Task, state: State, running: list[int], steps: range, is_last: bool) -> State:
    """These problems take the steps. Then those that are due are checked, or at last all are."""
    if len(running) < task.shape[0]:
        index = torch.tensor(running, device=state.factor.device)
        part = take(task, index), take(state, index), list(range(len(running)))
        return put(state, index, advance(*part, steps, is_last))
    for count in steps:
        state = step(task, state, task.measures_curvature(count))
    return check(task, state, is_last)


@products_in_float32()
def step(task: Task, state: State, measures_curvature: bool = True) -> State:
    model, settings, dtype = task.model, task.settings, state.exponent.dtype
    stepping = Stepping(*unpacked(state.stepping))
    planned = rules.planned(settings, stepping)
    size, share, decay, _, newest, _ = unpacked(torch.stack(planned, 1).to(dtype))

    query = state.mean_moments.lerp(state.moments, share)
    gradient = task.term.gradient(query)
    exponent = decay * state.exponent.addcmul(size, gradient)
    guess = state.potential.addcmul(planned.inertia, state.potential_step)
    new = project(task, exponent, planned.weight, planned.weight * guess)
    mean_moments = state.mean_moments.lerp(new.moments, share)
    sizes, demand = Sizes(*unpacked(model.sizes)), new.demand
    potential = (new.factor - new.misfit.log()) / planned.weight
    potential_step = potential - state.potential
    alignment = _total(model.b * (potential - guess) * potential_step)
    if settings.has_soft_columns:
        level = rules.level(settings, sizes, _total(model.b * (demand - 1)))
        potential, potential_step = potential - level, potential_step - level

    # log π changes by the column factor, less the tilt. Its row factors meet no change of a sum.
    move = _paired(new.moments - state.moments, gradient) * model.a.unsqueeze(2)
    tilt = exponent - state.exponent
    if task.kind == Kind.GRAM:
        tilt.addcmul_((planned.weight - stepping.weight).to(dtype).unsqueeze(2), model.pair_cost)
    columns = rules.column_divergence(settings, new.factor - state.factor, new.ratio - state.ratio)
    new_gradient = task.term.gradient(mean_moments) if measures_curvature else gradient
    evidence = Evidence(
        curvature=_total((new_gradient - gradient) * move),
        divergence=_total(model.b * columns) - _total(tilt * move),
        column_error=_total(model.b * (new.ratio - demand).abs()),
        alignment=alignment,
    )
    stepping = rules.reviewed(settings, sizes, stepping, planned, evidence)

    trial = {
        "exponent": exponent,
        "moments": new.moments,
        "mean_moments": mean_moments,
        "mean_query": state.mean_query.lerp(query, newest),
        "factor": new.factor,
        "ratio": new.ratio,
        "potential": potential,
        "potential_step": potential_step,
    }
    is_accepted = stepping.is_accepted.view(-1)
    return state._replace(
        **{name: choose(is_accepted, part, getattr(state, name)) for name, part in trial.items()},
        stepping=torch.cat(stepping, 1),
        query=query,
        gibbs=state.gibbs[:, :0, :0] if new.gibbs.whole is None else new.gibbs.whole,
        row_scaling=new.row_scaling,
        scaling=new.scaling,
        row_peaks=new.gibbs.row_peaks,
        paid=new.paid,
    )


def project(task: Task, exponent: Moments, weight: Tensor, offset: PerTarget) -> Projection:
    """Sinkhorn sweeps that end on the rows. With one sweep the columns stay as they are."""
    model, settings = task.model, task.settings
    gibbs = Gibbs(task, exponent, weight, offset)
    row_scaling, paid = torch.ones_like(model.a), torch.zeros_like(model.a)
    unscaled_factor, moments = offset.sub(gibbs.column_peaks, alpha=1 / LOG2_E), []
    demand: PerTarget | float = 1.0

    def sweep(scaling: PerTarget, is_last: bool) -> PerTarget:
        """Fit the rows, and return the column sums before their scaling, over their demand."""
        nonlocal demand
        mass, supplies = model.b * scaling, []
        for rows, block in gibbs.blocks():
            if settings.has_exact_rows:
                torch.reciprocal(right_product(block, mass), out=row_scaling[:, rows])
            supplies.append(left_product(model.a[:, rows] * row_scaling[:, rows], block))
            if is_last:  # reaching an entry costs more than using it
                moments.append(_moments(task, block, mass) * row_scaling[:, rows, None])
                if model.pair_cost.numel():
                    paid[:] = right_product(block * model.pair_cost, mass) * row_scaling
        supply = sum(supplies[1:], supplies[0])
        if not settings.has_soft_columns:
            return supply
        demand = rules.demand(Sizes(*unpacked(model.sizes)), weight, unscaled_factor, supply)
        return (supply / demand).to(supply.dtype)

    def fits(ratio: PerTarget) -> bool:
        masses = (model.b * demand).to(ratio.dtype)  # whose total may not yet be 1
        error = ratio - (dot(masses, ratio) / masses.sum(1)).unsqueeze(1)
        return bool((dot(masses, error.abs()) <= max(_FIT, 20 * settings.eps)).all())

    start = torch.ones_like(model.b)
    if settings.sweeps == 1:
        start = gibbs.column_peaks.clamp(-_LOG2_RATIO_LIMIT, _LOG2_RATIO_LIMIT).exp2().to(start)
    sweeps, test = (int(settings.sweeps), None) if settings.sweeps else (_MOST_SWEEPS, fits)
    scaling, supply = sinkhorn(sweep, start, sweeps, partial(rules.rescaled, settings), test)
    misfit = (supply * scaling).double()
    ratio = misfit * demand if settings.has_soft_columns else misfit
    columns = unscaled_factor + scaling.log(), ratio, demand, misfit
    return Projection(gibbs, row_scaling, scaling, *columns, torch.cat(moments, 1), paid)


def _moments(task: Task, gibbs: Tensor, mass: PerTarget) -> Moments:
    if task.kind == Kind.LINEAR:
        return gibbs[..., :0]
    if has_features(task):
        return thin_product(gibbs, mass.unsqueeze(2) * task.model.features)
    kernel = gibbs * mass.unsqueeze(1)
    return torch.cat([kernel, kernel.bmm(task.model.gram)], 2) if task.kind == Kind.GRAM else kernel


@products_in_float32()
def check(task: Task, state: State, is_last: bool) -> State:
    """Estimate the gap of each problem that is due, or at last of each that is not done."""
    stepping, progress = Stepping(*unpacked(state.stepping)), Progress(*unpacked(state.progress))
    sizes = Sizes(*unpacked(task.model.sizes))
    share = rules.dual_share(sizes, progress)
    query = state.query.lerp(state.mean_query, share.to(state.query).unsqueeze(2))
    lead = (1 - share) * rules.potential_lead(task.settings, stepping)
    potential = state.potential.addcmul(lead, state.potential_step)
    value, bound = _estimate(task, state, stepping, query, potential)
    found = rules.checked(task.settings, sizes, stepping, progress, value, bound)

    is_due = (progress.verdict == 0) & ((stepping.steps >= progress.next_check) | is_last)
    is_best = (is_due & (bound > progress.bound)).view(-1)
    place = progress.checks.clamp(max=RECORDED_CHECKS - 1).long().unsqueeze(2).expand(-1, 1, 2)
    history = state.history.scatter(1, place, torch.stack([stepping.steps, found.relative_gap], 2))
    return state._replace(
        progress=torch.cat(found, 1).where(is_due, state.progress),
        history=choose(is_due.view(-1), history, state.history),
        best_query=choose(is_best, query, state.best_query),
        best_potential=choose(is_best, potential, state.best_potential),
    )


def _estimate(
    task: Task, state: State, stepping: Stepping, query: Moments, potential: PerTarget
) -> tuple[Tensor, Tensor]:
    """The value of the plan once it is rounded, and the bound that a dual point gives."""
    model, settings, term = task.model, task.settings, task.term
    gradient, row = term.gradient(query), torch.zeros_like(model.a)
    least, (total, mean) = torch.full_like(model.b, torch.inf), model.b.new_zeros(2, 1, 1)
    for rows, slack in pair_values(task, gradient, torch.ones_like(row[:, :1]), -potential.to(row)):
        if settings.has_exact_rows:
            row[:, rows] = _soft_minima(slack, model.b, settings.reg)
            slack -= row[:, rows, None]
        least, mean = least.minimum(slack.amin(1)), mean + left_product(model.a[:, rows], slack)
        if settings.reg:
            total = total + left_product(model.a[:, rows], _boltzmann_(slack, settings.reg))
    intercept = term.value(query) - dot(gradient, _paired(query, gradient))
    sizes, least = Sizes(*unpacked(model.sizes)), rules.column_bound(settings, least, total)
    per_column, column = rules.column_terms(
        settings, sizes, state.factor, state.ratio, potential, least, mean
    )
    bound = _total(model.a * (intercept + row)) + _total(model.b * column)

    per_row = term.value(state.moments) + state.paid
    if settings.reg:
        # Σ P log π, from the factors. A row's own is 0 wherever its sum is not 1.
        row_factor = state.row_scaling.log() - state.row_peaks / LOG2_E
        tilt = stepping.weight * state.paid + dot(state.exponent, _paired(state.moments, gradient))
        per_row = per_row + settings.reg * (row_factor - tilt)
    return _total(model.a * per_row) + _total(model.b * per_column), bound


def _soft_minima(slack: Tensor, b: PerTarget, reg: float) -> PerSource:
    least = slack.amin(2)
    if not reg:
        return least
    return least - reg * right_product(_boltzmann_(slack - least.unsqueeze(2), reg), b).log()


def _boltzmann_(slack: Tensor, reg: float) -> Tensor:
    return clamped_exp2_(slack.mul_(-min(LOG2_E / reg, torch.finfo(slack.dtype).max)))


def unpacked(numbers: Tensor) -> tuple[Tensor, ...]:
    """A record's fields, each of which keeps a dimension so that it broadcasts."""
    return numbers.unsqueeze(2).unbind(1)


def _paired(moments: Moments, gradient: Moments) -> Moments:
    """The moments that a gradient multiplies: those of a Gram form go on with the gradient."""
    return moments[..., : gradient.shape[2]]


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1, keepdim=True, dtype=torch.float64)
