"""The length of a plain mirror step: it grows while it can, and is cut when it proves unstable."""

from torchwot._problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerProblem, PerTarget

_EASY_WEIGHT = 15.0  # Sinkhorn is quick from scratch at temperatures down to scale / this
_EXACT_COOLING = 100.0  # a step, in WOTUK; more outruns the potential that keeps exponents small
# A review costs more operations than a step. Rarer ones let an unstable length last longer.
STEPS_A_REVIEW = 8
STEPS_ALL_REVIEWED = 6  # at the start, while the length is far off
_MOST_GROWTHS_A_REVIEW = 2  # more overshoot so far that the plan is thrown off before the next
GROWTH = 1.1  # of the length in a step; faster finds the limit sooner, and overshoots it
EARLY_GROWTH = 12.0  # likewise, for the first few steps, which may be far too short
MOST_LAG = 0.05  # the cost of misplaced mass, in temperatures, above which steps stop growing
LONGEST = 1e12  # over the scale; it only keeps the exponent finite
DEEPEST_CUT = 0.6  # a deeper one trusts a single, noisy estimate of the curvature
DEEPEST_CUT_ON_REJECTION = 0.1  # likewise, once a step has proved far too long


def first_with_reg(problem: Problem) -> PerProblem:
    """For a linear cost: straight to the temperature ``reg``, if that needs no annealing."""
    direct = _step_to(problem, _EASY_WEIGHT / problem.scale)
    return direct.where(problem.scale <= _EASY_WEIGHT * problem.reg, 1 / problem.scale)


def for_linear_cost(problem: Problem, weight: PerProblem, column_ratio: PerTarget) -> PerProblem:
    """Nothing else limits a linear cost: cool at whatever rate the projections can follow."""
    if problem.unnormalized:
        return _step_to(problem, _EXACT_COOLING * weight)
    lag = _lag(problem, weight, column_ratio)
    return (2 * MOST_LAG / lag).clamp(max=1).square() * _step_to(problem, weight)


def review(problem: Problem, steps: int) -> int:
    """How many steps' growth this step's review may grant, or 0 if none is due."""
    # A step that is too long does little harm only where many sweeps follow it.
    is_damped = (
        problem.convex.is_quadratic and not problem.unnormalized and problem.storage.sweeps > 2
    )
    if steps < STEPS_ALL_REVIEWED or not is_damped:
        return 1
    return _MOST_GROWTHS_A_REVIEW * ((steps + 1) % STEPS_A_REVIEW == 0)


def grown(
    problem: Problem,
    length: PerProblem,
    weight: PerProblem,
    column_ratio: PerTarget,
    span: PerProblem,
    waited: int,
) -> PerProblem:
    """A longer step, unless the projections are falling behind."""
    growth = span.pow(-8).mul_(EARLY_GROWTH).add_(GROWTH).pow_(waited)
    longer = (length * growth).minimum(LONGEST / problem.scale)
    return longer.where(_lag(problem, weight, column_ratio) < MOST_LAG, length)


def backtracked(
    taken: PerProblem, wanted: PerProblem, stable: PerProblem
) -> tuple[PerProblem, PerProblem]:
    """The next length, and whether the step just taken may stand."""
    accepted = taken <= 2 * stable
    least = (taken * DEEPEST_CUT).where(accepted, taken * DEEPEST_CUT_ON_REJECTION)
    return wanted.minimum(stable.maximum(least)), accepted


def _lag(problem: Problem, weight: PerProblem, column_ratio: PerTarget) -> PerProblem:
    return dot(problem.b, (column_ratio - 1).abs_()) * problem.scale * weight


def _step_to(problem: Problem, weight: PerProblem) -> PerProblem:
    """The step that gives the product plan this weight, or as near to it as reg allows."""
    return (weight / (1 - weight * problem.reg).clamp(min=1e-9)).minimum(LONGEST / problem.scale)
