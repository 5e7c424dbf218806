"""A proximal method of multipliers, with semismooth Newton steps (Li, Sun and Toh, 2020).

It adds ``(ε/2) ‖K − centre‖²`` to the objective, and maximises the dual function of that problem,

    D(v) = b·v + Σ_i a_i min_K [c(x_i, K) − v·K + (ε/2) ‖K − centre_i‖²].

Each row's minimum is a small quadratic program, whose answer is sparse. The gradient of D is the
residual ``b − Pᵀ1``, and a step is ``v ← v − (∇²D)⁻¹ ∇D``. Once the residual is small beside the
plan's move, the centre goes to the plan and ε falls. A convex term that is not quadratic is
replaced by its second-order model, which is renewed with the centre.

∇²D knows only the pairs in use, so a plain step overshoots wherever others are about to enter. The
nearest of those therefore join it, with the scaling ``mass / slack`` of an interior-point method,
and the residual for their mass.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._certify.certificate import certify
from torchwot._certify.convexity import has_hessian
from torchwot._kernels.active_sets import Minima, QuadraticModel, SparseRows, at_pairs
from torchwot._linalg.line_search import last_accepted
from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem, Tangent, fill_padding
from torchwot._problem.curvature import expansion_at
from torchwot._problem.scale import SHARE_OF_NEAREST
from torchwot._runtime.batch import choose, dot, totals
from torchwot._runtime.memory import MORE_MEMORY, sparse_newton_bytes
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget
from torchwot.solvers import _timing
from torchwot.solvers._active_set.rows import kernel_bytes, kernel_for, minimise_rows
from torchwot.solvers._interior.solver import InteriorPoint
from torchwot.solvers._mirror.solver import MirrorAscent
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_FIRST_ORDER_STEPS = 20  # of mirror ascent; more cost passes, and narrow the first supports
_SHARE_OF_THE_MEAN = 1e-6  # in the first model's moments; more moves them off the start
_FIRST_WIDTH = 24  # slots a row; wider lists cost memory, and narrower ones a second solve
_FIRST_PROXIMAL = 3.0  # ε over the first gap; larger is smoother, and has further to fall
_PROXIMAL_RANGE = 1e-4, 0.1  # for that ε, over the scale
_PROXIMAL_CUT = 0.3  # deeper cuts need fewer centres, and more steps for each
_LEAST_PROXIMAL = 1e-6  # over the scale; a smaller ε loses the rows' digits
_RESIDUAL_OVER_MOVE = 0.2  # higher moves the centre sooner, and at 0.5 it wanders
_DAMPING = 0.1  # of each potential on its own; more is safer, and slows the smooth modes
_LEAST_WEIGHT = 0.1  # of the mean, in the damping; higher is slower to fill the light targets
_FEW_MOMENTS = 8  # with more, looking up a Gram matrix is cheaper than products of features
_EVEN = 0.1  # orders of magnitude among the weights
_NARROW = 7  # pairs a row; from a matching, wider rows take seconds to fill
_SAMPLED_ROWS = 256  # for their width; all of them would take several copies of a large plan
_MODEL_SHARES = (0.05, 0.2, 0.5, 1.0)  # of a row's move; finer ones cost more values of h


@dataclass(frozen=True, eq=False)
class _Point:
    """The rows' minima at one potential."""

    potential: PerTarget
    minima: Minima
    residual: PerTarget
    dual_value: PerProblem


@dataclass(frozen=True, eq=False)
class NewtonState:
    point: _Point
    centre: SparseRows
    proximal: PerProblem  # ε
    damping: PerProblem  # it rises when a step overshoots
    model: QuadraticModel
    expansion: Moments  # where the model was made,
    offset: PerProblem  # and its value at K = 0
    criteria: StoppingCriteria


@dataclass(frozen=True)
class SemismoothNewton(Solver[NewtonState], name="newton"):
    """Newton's method on the potentials, with a few pairs in each row of the plan.

    It suits tight tolerances where the plan is sparse, at any number of coordinates. It starts from
    a few steps of mirror ascent, and its own are in float64. The cost must be twice differentiable.
    With ``reg``, forbidden pairs or `Norm`, the Newton steps are the dense ones of `InteriorPoint`.
    """

    _starts_from_mirror_ascent = True

    def _for(self, problem: Problem) -> Solver[Any]:
        is_dense = problem.reg or problem.linear.avoided is not None or problem.convex.has_kinks
        return InteriorPoint() if is_dense or problem.columns.is_soft else self

    def _dense_bytes(self, shape: tuple[int, int, int], moments: int, dtype: torch.dtype) -> float:
        return max(sparse_newton_bytes(shape, 0), super()._dense_bytes(shape, moments, dtype))

    def _refusal(self, problem: Problem) -> str | None:
        own_hessians = 0 if problem.convex.is_quadratic else problem.features.count
        needed = sparse_newton_bytes(problem.shape, own_hessians)
        if not problem.storage.has_room(needed + kernel_bytes(problem, _first_width(problem))):
            return MORE_MEMORY
        return None if has_hessian(problem) else "a cost that autograd can differentiate twice"

    def _forecast(self, problem: Problem, digits: float, warm: WarmStart | None) -> Forecast:
        """A row of w pairs costs w³. With few moments its pairs are near ties, and settle late."""
        (_, n, m), d = problem.shape, problem.features.count
        width = _expected_width(problem)
        if warm is not None and warm.plan is not None:
            width = max(width, _seen_width(problem, warm.plan))
        steps = digits * (2 + min(width / 2, 12) * (d <= _FEW_MOMENTS))
        if d <= _FEW_MOMENTS and _timing.is_curved(problem):  # each digit then brings more ties
            steps = max(steps, 6 * digits**2 / max(d, 3))
        # A light target's potential is slow to settle, unless `_lifted_weights` damps it.
        steps *= 1 + min(problem.weight_orders, 1 if problem.features.is_identity else math.inf)
        hessians = 0 if problem.convex.is_quadratic else n * d**2
        time = _timing.step_time(
            problem,
            calls=300,
            visits=n * (6 * m + 1500) + 50 * hessians,
            products=10 * n * width**3 + n * m * d * problem.features.is_identity,  # a Gram matrix
            evaluations=8,
        )
        return Forecast(steps + 2, time)  # the start costs two

    def _has_narrow_rows(self, problem: Problem) -> bool:
        """Whether that is known with no plan to go by. Uneven weights make long chains of rows."""
        is_foreseen = problem.features.count <= _FEW_MOMENTS and not problem.features.is_identity
        is_even = problem.weight_orders < _EVEN
        # The first ε spreads a row over all the neighbours that cost less.
        is_spaced = problem.zero_level >= SHARE_OF_NEAREST * _PROXIMAL_RANGE[0] * problem.scale
        is_plain = is_foreseen and is_even and bool(is_spaced.all())
        return is_plain and _expected_width(problem) <= _NARROW

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 1, 500, 60, True, estimate_slack=1.5, first_certificate_by=40)

    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> NewtonState:
        potential, z, gap = _start(problem, warm, criteria)
        least, most = _PROXIMAL_RANGE
        proximal = (_FIRST_PROXIMAL * gap).clamp(least * problem.scale, most * problem.scale)
        model, offset = _model(problem, z)
        costs = problem.reduced_costs(problem.convex.gradient(z), column=potential).rows()
        index = costs.masked_fill_(problem.b.unsqueeze(1) == 0, torch.inf).argmin(2, keepdim=True)
        width = _first_width(problem)
        centre = SparseRows.single(index, 0.0, width)
        start = SparseRows.single(index, problem.rows.least_sum, width)
        point = _point(problem, model, potential, proximal, centre, start)
        centre = centre.widened(point.minima.rows.width)
        return NewtonState(
            point, centre, proximal, torch.ones_like(gap), model, z, offset, criteria
        )

    def _step(self, problem: Problem, state: NewtonState) -> NewtonState:
        old, rows = state.point, state.point.minima.rows
        value, proximal_gap, rounding_gap = _gaps(problem, state)
        # On the support, a slack is ε times the distance from the centre, in the kernel's units.
        scaled_moves = (rows.slack * at_pairs(_unit(problem), rows.index)).where(rows.mass > 0, 0.0)
        move = dot(problem.a, scaled_moves.abs().sum(2))
        is_solved = old.residual.abs().sum(1) <= _RESIDUAL_OVER_MOVE * move / state.proximal
        # Once the proximal term costs little enough, it only remains to meet the marginals.
        wanted = state.criteria.wanted(problem, value)
        is_coarse = (proximal_gap > wanted / 2) | (rounding_gap < wanted / 10)
        moves_centre = is_solved & is_coarse if problem.convex.is_quadratic else is_solved
        state = _recentred(problem, state, moves_centre, is_coarse)

        residual = old.residual * ~moves_centre.unsqueeze(1)
        step = _direction(problem, state, residual)
        new = _point(problem, state.model, old.potential + step, state.proximal, state.centre, rows)
        # The slope of D along the step, at its end over at its start: 0 for a perfect step.
        slope = dot(new.residual, step) / dot(residual, step)
        stands = moves_centre | (new.dual_value > old.dual_value) | (slope > -0.3)
        factor = (2 ** (-3 * slope)).clamp(0.3, 2).nan_to_num(1).where(stands, 6.0)
        width = new.minima.rows.width
        old = replace(old, minima=replace(old.minima, rows=rows.widened(width)))
        damping = (state.damping * factor).clamp(1e-3, 1e8)
        return replace(
            state,
            point=choose(stands, new, old),
            centre=state.centre.widened(width),
            damping=damping,
        )

    def _estimate(self, problem: Problem, state: NewtonState) -> tuple[PerProblem, PerProblem]:
        value, proximal_gap, rounding_gap = _gaps(problem, state)
        return value, proximal_gap + rounding_gap

    def _candidates(self, problem: Problem, state: NewtonState) -> Candidates:
        plan = _plan(problem, state.point.minima.rows)
        z = [problem.moments(plan)] + ([] if problem.convex.is_quadratic else [state.expansion])
        potential = fill_padding(state.point.potential, problem.column_padding)
        return Candidates([plan], [DualPoint(problem.convex.tangent(one), potential) for one in z])


def _expected_width(problem: Problem) -> float:
    """How many pairs a row of the solution will use. It is curvature that spreads a row."""
    (_, n, m), convex, d = problem.shape, problem.convex, problem.features.count
    least = min(m, 2 + m / n)
    if not convex.is_quadratic:
        return max(least, m / 4)  # a production is often linear over many targets
    if convex.is_linear or d > _FEW_MOMENTS or problem.features.is_identity:
        return least
    z = problem.product_moments()
    rise = convex.typical_rise(problem.a, problem.b, problem.features, z, Tangent(z, problem.a))
    # Between two samples of one law, this is the γ of `WeakQuadratic`.
    gamma = min(1.0, 2 * float((rise / problem.scale).amax()) / math.sqrt(d))
    return least + 4 * gamma**4 * math.sqrt(m) / d


def _seen_width(problem: Problem, plan: Plan) -> float:
    """That of a rough plan's rows, in a mean that weighs each as its cost does."""
    sample = slice(None, None, -(-problem.shape[1] // _SAMPLED_ROWS))
    a, density = problem.a[:, sample], plan.rows(sample)
    kernel = density * problem.b.to(density.dtype).unsqueeze(1)
    # A row spread evenly over k targets has Σ K² = 1 / k. It must also serve its light targets.
    spread = (kernel.sum(2).square() / kernel.square().sum(2)).nan_to_num(0, 0)
    return float(spread.maximum(a * density.sum(2)).pow(3).mean()) ** (1 / 3)


def _first_width(problem: Problem) -> int:
    _, n, m = problem.shape
    return min(m, _FIRST_WIDTH + 2 * m // n)


def _start(
    problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
) -> tuple[PerTarget, Moments, PerProblem]:
    """A potential, moments and their gap: from the warm start if it is near, or else afresh."""
    if warm is not None and (warm.gap < _PROXIMAL_RANGE[1] * problem.scale).all():
        return warm.dual.potential, warm.moments.to(problem.convex.dtype), warm.gap
    mirror = MirrorAscent()._for(problem)
    state = mirror._advance(problem, mirror._init(problem, None, criteria), _FIRST_ORDER_STEPS)
    found = certify(problem, mirror._candidates(problem, state))
    z = found.primal.moments
    if not problem.convex.is_quadratic:  # a production's Hessian explodes at an all but empty row
        z = z.lerp(problem.product_moments(), _SHARE_OF_THE_MEAN)
    return found.dual.column, z, found.gap


def _model(problem: Problem, z: Moments) -> tuple[QuadraticModel, PerProblem]:
    """The objective to second order around z, as a function of the kernel, and its value at 0."""
    (size, n, m), expansion = problem.shape, expansion_at(problem, z)
    linear = problem.to(torch.float64).reduced_costs(expansion.slope).rows()
    linear.masked_fill_(problem.b.unsqueeze(1) == 0, 1e100)
    basis, hessians = problem.features.thin.mT.contiguous(), expansion.hessians
    if problem.features.count == 0:
        basis, hessians = basis.new_zeros(size, 1, m), basis.new_zeros(size, 1, 1, 1)
    elif problem.convex.is_quadratic and basis.shape[1] > _FEW_MOMENTS and m <= 4 * n:
        basis, hessians = basis[:, :0], (basis.mT @ hessians[:, 0] @ basis).unsqueeze(1)
    model = QuadraticModel(linear, hessians.contiguous(), basis, problem.rows.is_exact)
    return model, dot(problem.a, expansion.constant)


def _unit(problem: Problem) -> PerTarget:
    """The size of an entry of a sparse kernel, which the proximal term measures moves against."""
    return _lifted_weights(problem) * min(problem.shape[1:])


def _lifted_weights(problem: Problem) -> PerTarget:
    """Undamped, a light target's potential swings wildly. With few moments it must be free to."""
    least = _LEAST_WEIGHT / problem.shape[2] if problem.features.is_identity else 1e-100
    return problem.b.clamp(min=least)


def _point(
    problem: Problem,
    model: QuadraticModel,
    potential: PerTarget,
    proximal: PerProblem,
    centre: SparseRows,
    start: SparseRows,
) -> _Point:
    ridge = proximal.unsqueeze(1) / _unit(problem)
    minima = minimise_rows(problem, model, potential, ridge, centre, start)
    plan = (minima.rows.mass * problem.a.unsqueeze(2)).flatten(1)
    residual = problem.b - totals(plan, minima.rows.index.flatten(1), problem.shape[2])
    return _Point(
        potential, minima, residual, dot(problem.a, minima.value) + dot(problem.b, potential)
    )


def _direction(problem: Problem, state: NewtonState, residual: PerTarget) -> PerTarget:
    """Newton's, where a listed pair that is not in use has the scaling ``mass / slack``."""
    rows, unit = state.point.minima.rows, _unit(problem)
    residual_size = (residual.square() / unit).sum(1).mul_(min(problem.shape[1:])).sqrt_()
    mass = (state.damping * residual_size).clamp(min=1e-30).view(-1, 1, 1)
    slack = rows.slack.clamp(0, 1e100).masked_fill_(rows.mass > 0, 0)
    ridge = slack.div_(mass).add_(state.proximal.view(-1, 1, 1)).div_(at_pairs(unit, rows.index))
    per_weight = (_DAMPING * mass[:, 0] + 1e-10) / problem.scale.unsqueeze(1)
    damping = per_weight * _lifted_weights(problem)
    with kernel_for(problem, rows.width) as kernel:
        return kernel.newton_step(state.model, problem.a, rows, ridge, damping, residual)


def _gaps(problem: Problem, state: NewtonState) -> tuple[PerProblem, PerProblem, PerProblem]:
    """About the value, and the parts of the gap that ε and the residual leave."""
    point, rows = state.point, state.point.minima.rows
    pull = rows.slack.where(rows.mass > 0, 0.0)
    proximal_gap = dot(problem.a, dot(rows.mass, pull - pull.amin(2, keepdim=True)))
    rounding_gap = dot(problem.a, point.minima.mean_slack).abs() * point.residual.abs().sum(1) / 2
    return point.dual_value + state.offset, proximal_gap, rounding_gap


def _recentred(
    problem: Problem, state: NewtonState, moves: PerProblem, is_coarse: PerProblem
) -> NewtonState:
    least = max(_LEAST_PROXIMAL, 30 * problem.convex.resolution) * problem.scale
    proximal = (
        (_PROXIMAL_CUT * state.proximal).maximum(least).where(moves & is_coarse, state.proximal)
    )
    state = replace(
        state, centre=choose(moves, state.point.minima.rows, state.centre), proximal=proximal
    )
    if problem.convex.is_quadratic:
        return state
    z = choose(moves, _trusted(problem, state), state.expansion)
    model, offset = _model(problem, z)
    return replace(state, model=model, expansion=z, offset=offset)


def _trusted(problem: Problem, state: NewtonState) -> Moments:
    """As far towards the plan's moments as h stays near its model, row by row."""
    convex, old = problem.convex, state.expansion
    move = problem.moments(_plan(problem, state.point.minima.rows)) - old
    tangent = convex.tangent(old)
    curvature = dot(move, (state.model.hessians @ move.unsqueeze(3)).squeeze(3))

    def is_near(share: float) -> PerSource:
        z = old + share * move
        linear = tangent.at(z)
        noise = 100 * convex.resolution * linear.abs()
        return convex.value(z) - linear <= share**2 * curvature + noise

    share = last_accepted(torch.full_like(curvature, _MODEL_SHARES[0]), _MODEL_SHARES[1:], is_near)
    return old + share.unsqueeze(2) * move


def _plan(problem: Problem, rows: SparseRows) -> Dense:
    density = rows.dense(problem.shape[2]).div_(problem.b.clamp(min=1e-30).unsqueeze(1))
    return Dense(density.to(problem.storage.dtype))
