"""The step rule and the stopping rule of mirror ascent, with all their constants.

Every backend runs this very source, with its own `where`, `exp`, `log` and so on: torch on a batch
of numbers, Numba and Triton on those of one problem. So a function here uses nothing but those,
arithmetic, the records below, and branches on `Settings`.
"""

from typing import NamedTuple

from torchwot._kernels.elementary import Number, exp, floor, log, maximum, minimum, sqrt, where

FRICTION = 3.5  # c in θ = c / (k + c). Nesterov's is 2; more lets the latest plan settle too
POTENTIAL_FRICTION = 3.0  # less overshoots, and more falls behind: 4 takes twice the steps
SWEEP_MOMENTUM = 0.7  # more reaches the slow modes of Sinkhorn sooner, and leaves the fast ones
WIDEST_SWEEP_MOMENTUM = 1.5  # as a factor; beyond it a sweep is far from linear

WIDEST_LOG_DEMAND = 30.0  # of a soft column; the square of a larger one overflows float32

GROWTH = 1.07  # of the length in a step; faster finds the limit sooner, and overshoots it
EARLY_GROWTH = 8.0  # likewise, for the first few steps, which may be far too short
MOST_PROJECTION_ERROR = 0.05  # in temperatures; with more, steps grow past what sweeps can follow
RUNAWAY_PROJECTION_ERROR = 0.4  # likewise; with more, they are cut until the sweeps catch up
RUNAWAY_COLUMN_ERROR = 5e-4  # unless less mass than this is misplaced, which no cut would mend
RUNAWAY_CUT = 0.9  # a deeper one rescues a solve sooner, and slows those that only stumbled
DEEPEST_CUT = 0.6  # a deeper one trusts a single, noisy estimate of the curvature
DEEPEST_CUT_ON_REJECTION = 0.1  # likewise, once a step has proved far too long
LONGEST = 1e12  # over the scale; it only keeps the exponent finite
EXACT_COOLING = 100.0  # a step, if sweeps are exact; more outruns the potential

CHECK_INTERVAL = (
    4  # steps; a check costs about one, and a wider interval steps further past the goal
)
ORDER_OF_CONVERGENCE = 2.4  # the gap falls about as 1 / steps to this power
TRUST_IN_A_FORECAST = 0.7  # more skips checks, but steps on past the tolerance
LONGEST_WAIT = 0.35  # for a check, over the steps so far; likewise
STEPS_BEFORE_A_FORECAST = 16  # earlier gaps say little of the rate
SHARE_OF_TOLERANCE = 0.97  # that an estimate aims for; more may need a second certificate
ROUNDING_MARGIN = 1.4  # on the guess at what rounding costs; likewise
PROGRESS = 0.8  # of the least gap so far; higher takes a creeping gap for progress
PATIENCE = 200  # steps without progress, beyond as many again as led up to it

MET, GAVE_UP = 1.0, 2.0  # the verdicts
HUGE = 1e300  # stands for infinity, which compiled arithmetic may assume away


class Settings(NamedTuple):
    """What the whole batch shares. All are floats, so that a kernel reads them from one array."""

    reg: float
    is_linear: float
    has_exact_rows: float
    has_soft_columns: float
    sweeps: float  # 0 goes on until the columns fit
    least_share: float  # 1 takes the momentum away
    safety_factor: float  # the share of the longest stable step; 0 keeps the length fixed
    kink_allowance: float
    eps: float  # the rounding error of a pair
    least_supply: float
    tol: float
    atol: float
    most_steps_ahead: float  # give up once the gap points to more than these


class Sizes(NamedTuple):
    """The constants of one problem."""

    scale: Number
    least_value: Number  # `tol` applies to the value's size, kept between these two
    most_value: Number
    noise: Number  # what the certificate will allow for rounding error
    share_of_mean: Number  # in a dual point, beside the latest query and potential
    reg_b: Number  # ρ, if the columns are soft


class Stepping(NamedTuple):
    """Where one problem's steps stand."""

    weight: Number  # the sum of the accepted steps, an inverse temperature
    age: Number  # their number, k
    length: Number  # γ, that of a plain mirror step: about 1 / curvature
    last_size: Number  # of the last accepted step
    steps: Number  # accepted or not
    is_accepted: Number


class Step(NamedTuple):
    size: Number  # γ / θ
    share: Number  # θ, the new plan's share of the mean plan
    decay: Number  # of the exponent; the KL term is taken implicitly, and limits no step
    weight: Number
    newest: Number  # the new gradient's share of the exponent
    inertia: Number  # of the potential


class Evidence(NamedTuple):
    """What a step showed, summed over the rows and the columns."""

    curvature: Number  # <∇h(new mean) − ∇h(query), new moments − old moments>
    divergence: Number  # KL(new | old) + KL(old | new)
    column_error: Number  # Σ b |ratio − demand|
    alignment: Number  # of the sweeps' correction with the potential's step


class Progress(NamedTuple):
    """What the checks have found of one problem."""

    bound: Number  # the best
    relative_gap: Number
    record: Number  # the gap when it last shrank appreciably,
    record_steps: Number  # and when that was
    checks: Number
    checked_at: Number
    next_check: Number
    verdict: Number  # 0 while it runs


def planned(settings: Settings, stepping: Stepping) -> Step:
    momentum_share = FRICTION / (FRICTION + stepping.age)
    share = maximum(momentum_share, settings.least_share)
    if settings.reg > 0:
        # The objective is then strongly convex, and old plans may be forgotten faster.
        share = maximum(share, minimum(sqrt(stepping.length * settings.reg), 1.0))
    size = stepping.length / share
    decay, total = 1 / (1 + size * settings.reg), stepping.weight + size
    inertia = 1 - momentum_share * (POTENTIAL_FRICTION / FRICTION)
    return Step(size, share, decay, total * decay, size / total, inertia)


def demand(sizes: Sizes, weight: Number, factor: Number, ratio: Number) -> Number:
    """The sum that a soft column should have, if with this factor it has this one.

    It is ``exp(−potential / ρ)``, where the potential is the factor that gives it, over the weight.
    """
    exponent = (log(ratio) - factor) / (1 + weight * sizes.reg_b)
    return exp(minimum(maximum(exponent, -WIDEST_LOG_DEMAND), WIDEST_LOG_DEMAND))


def level(settings: Settings, sizes: Sizes, excess_demand: Number) -> Number:
    """The constant in the potential of soft columns that keeps their total demand from being 1.

    Exact rows absorb it, so sweeps hardly see it (Séjourné, Vialard and Peyré, 2022).
    """
    return -settings.has_exact_rows * sizes.reg_b * log(maximum(1 + excess_demand, 1e-15))


def rescaled(settings: Settings, supply: Number, last_fit: Number) -> tuple[Number, Number]:
    """Sinkhorn's update of a column's scaling, with momentum and without.

    The supply is the column's sum before its scaling, over its demand.
    """
    fit = 1 / maximum(supply, settings.least_supply)
    momentum = SWEEP_MOMENTUM * settings.has_exact_rows
    boost = (1 - momentum) + momentum * fit / last_fit
    return fit * minimum(maximum(boost, 1 / WIDEST_SWEEP_MOMENTUM), WIDEST_SWEEP_MOMENTUM), fit


def column_divergence(settings: Settings, factor_change: Number, ratio_change: Number) -> Number:
    """A column's part of `Evidence.divergence`.

    It is rounded up: once the plan hardly moves, a ratio's error could pass for a sharp curve.
    """
    return factor_change * ratio_change + 2 * settings.eps * abs(factor_change)


def reviewed(
    settings: Settings, sizes: Sizes, stepping: Stepping, step: Step, evidence: Evidence
) -> Stepping:
    """Accept or reject a step, and choose the next length."""
    length, age, is_accepted = stepping.length, stepping.age + 1, stepping.length > 0
    projection_error = evidence.column_error * sizes.scale * step.weight
    if settings.is_linear > 0:
        # The potential's momentum is then the only one, and is damped whenever it overshoots.
        age = where(evidence.alignment < 0, age / 2, age)
        if settings.safety_factor > 0:
            length = _cooling_length(settings, sizes, step.weight, projection_error)
    elif settings.safety_factor > 0:
        stable = _stable_length(settings, step, evidence)
        is_accepted = length <= 2 * stable
        shortest = where(is_accepted, DEEPEST_CUT * length, DEEPEST_CUT_ON_REJECTION * length)
        longest = _grown_length(sizes, length, age, projection_error, evidence.column_error)
        length = minimum(longest, maximum(stable, shortest))
    return Stepping(
        where(is_accepted, step.weight, stepping.weight),
        where(is_accepted, age, stepping.age),
        length,
        where(is_accepted, step.size, stepping.last_size),
        stepping.steps + 1,
        is_accepted,
    )


def _stable_length(settings: Settings, step: Step, evidence: Evidence) -> Number:
    """How far the plan moved, over how much the gradient changed on the way."""
    # At a kink no step is short enough. As in Nesterov's universal method, allow an error in
    # proportion to the share θ.
    divergence = evidence.divergence + settings.kink_allowance * step.share
    length = settings.safety_factor * step.share * divergence / evidence.curvature
    return where(minimum(evidence.curvature, divergence) > 0, length, HUGE)


def _grown_length(
    sizes: Sizes, length: Number, age: Number, projection_error: Number, column_error: Number
) -> Number:
    """A longer one, unless the sweeps are falling behind."""
    growth = GROWTH + EARLY_GROWTH * exp(-8 * log(1 + age / FRICTION))
    longer = minimum(length * growth, LONGEST / sizes.scale)
    is_runaway = (projection_error > RUNAWAY_PROJECTION_ERROR) & (
        column_error > RUNAWAY_COLUMN_ERROR
    )
    held = where(is_runaway, RUNAWAY_CUT * length, length)
    return where(projection_error < MOST_PROJECTION_ERROR, longer, held)


def _cooling_length(
    settings: Settings, sizes: Sizes, weight: Number, projection_error: Number
) -> Number:
    """Nothing else limits a linear cost: cool at whatever rate the sweeps can follow."""
    if settings.has_exact_rows > 0:
        pace = minimum(2 * MOST_PROJECTION_ERROR / maximum(projection_error, 1e-30), 1.0)
        length = pace * pace * length_to_reach(settings, sizes, weight)
    else:
        length = length_to_reach(settings, sizes, EXACT_COOLING * weight)
    return length


def length_to_reach(settings: Settings, sizes: Sizes, weight: Number) -> Number:
    """The step that gives the product plan this weight, or as near to it as reg allows."""
    return minimum(weight / maximum(1 - weight * settings.reg, 1e-9), LONGEST / sizes.scale)


def potential_lead(settings: Settings, stepping: Stepping) -> Number:
    """The potential is a mean over all steps. The last one's own is this many changes ahead."""
    size = stepping.last_size
    return maximum(stepping.weight * (1 + size * settings.reg) / size - 1, 0.0)


def dual_share(sizes: Sizes, progress: Progress) -> Number:
    """The mean's share of a check's dual point. It alternates with 0, which suits some."""
    is_odd = progress.checks > 2 * floor(progress.checks / 2)
    return where(is_odd, sizes.share_of_mean, 0.0)


def column_bound(settings: Settings, least: Number, total: Number) -> Number:
    """The soft-min of a column's slacks, from the least and from ``Σ_i a_i exp(−slack_i / reg)``.

    Where that sum has met the exponential's limits, the least is all that is known.
    """
    bound = least
    if settings.reg > 0:
        soft = -settings.reg * log(maximum(total, 1e-30))
        bound = where(least > -40 * settings.reg, maximum(soft, least), least)
    return bound


def column_terms(
    settings: Settings,
    sizes: Sizes,
    factor: Number,
    ratio: Number,
    potential: Number,
    least_slack: Number,
    mean_slack: Number,
) -> tuple[Number, Number]:
    """A column's part of the value, once it is rounded to first order, and of the bound."""
    rounding = ROUNDING_MARGIN * maximum(mean_slack, 0.0)  # for each unit that a column lacks
    bound = potential + least_slack
    if settings.has_soft_columns > 0:
        wanted = exp(minimum(-potential / sizes.reg_b, WIDEST_LOG_DEMAND))
        rounded = _saturated(potential, sizes.reg_b) - ratio * potential
        penalty = sizes.reg_b * (ratio * log(ratio) - (ratio - 1))
        misfit = abs(wanted - ratio)  # the first order says nothing of a large one
        value = where(misfit < 1, minimum(penalty, rounded + rounding * misfit / 2), penalty)
        value = value + settings.reg * (1 - ratio)
        bound = _saturated(bound, sizes.reg_b + settings.reg)
    else:
        value = (1 - ratio) * potential + rounding * maximum(1 - ratio, 0.0)
    return value + settings.reg * ratio * factor, bound


def _saturated(amount: Number, limit: Number) -> Number:
    """``limit (1 − exp(−amount / limit))``."""
    share = maximum(amount / limit, -300.0)
    return where(abs(share) < 1e-5, amount * (1 - share / 2), limit * (1 - exp(-share)))


def is_stuck(steps: Number, record_steps: Number) -> Number:
    return steps > 2 * record_steps + PATIENCE


def checked(
    settings: Settings,
    sizes: Sizes,
    stepping: Stepping,
    progress: Progress,
    value: Number,
    bound: Number,
) -> Progress:
    """From estimates of the value and of a bound, whether to stop, and when to look again."""
    steps, best = stepping.steps, maximum(bound, progress.bound)
    # The value is that of the last plan, which says nothing if it was rejected.
    gap = where(stepping.is_accepted > 0, maximum(value - best, 0.0), progress.record)
    is_record = gap < PROGRESS * progress.record
    record = where(is_record, gap, progress.record)
    record_steps = where(is_record, steps, progress.record_steps)

    size = minimum(maximum(abs(value), sizes.least_value), sizes.most_value)
    allowed = SHARE_OF_TOLERANCE * (settings.tol * size + settings.atol)
    wanted = maximum(maximum(allowed - 4 * sizes.noise, allowed / 2), sizes.noise)
    # The latest plan can swing wide for a few steps, which says nothing of the rate.
    excess = minimum(maximum(minimum(gap, record) / wanted, 1.0), HUGE)
    ahead = steps * (exp(log(excess) / ORDER_OF_CONVERGENCE) - 1)
    wait = minimum(TRUST_IN_A_FORECAST * ahead, maximum(steps * LONGEST_WAIT, 2.0 * CHECK_INTERVAL))
    later = CHECK_INTERVAL * floor((steps + maximum(wait, CHECK_INTERVAL)) / CHECK_INTERVAL)
    next_check = where(stepping.is_accepted > 0, later, steps + 1)

    is_hopeless = (steps >= STEPS_BEFORE_A_FORECAST) & (ahead > settings.most_steps_ahead)
    is_lost = is_hopeless | is_stuck(steps, record_steps) | (value != value)
    verdict = where(gap <= wanted, MET, where(is_lost, GAVE_UP, 0.0))
    relative_gap = gap / maximum(abs(value), 1 / HUGE)
    checks = progress.checks + 1
    return Progress(best, relative_gap, record, record_steps, checks, steps, next_check, verdict)
