"""Best replies without ``reg``, by sequential quadratic programming.

A step minimises the second-order model of h by active sets, and each row then goes as far towards
that minimum as pays. A small ridge around the last minimum makes the model strictly convex.
"""

from typing import NamedTuple

import torch
from torch.nn.functional import pad

from torchwot._kernels.active_sets import QuadraticModel, SparseRows, at_pairs
from torchwot._linalg.line_search import last_accepted
from torchwot._problem import Problem
from torchwot._problem.curvature import expansion_at
from torchwot._refine.replies.reply import MOST_STEPS, Reply, net_costs
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget
from torchwot.solvers._active_set.rows import minimise_rows

_RIDGE = 1e-7  # over the scale; a smaller one loses digits, and a larger one takes more steps
_LEAST_MARGIN = 1e-11  # over the scale; a smaller one lets in pairs for their rounding errors
_LARGEST = 1e30  # sum of a row; one that passes it is taken to grow without bound
_WIDTH = 12  # slots a row; wider lists cost memory, and narrower ones a second solve
_SHARES = (0.99, 0.9, 0.5, 0.1, 0.01, 1e-3, 0.0)  # of a step; each costs a value of h


class _Totals(NamedTuple):
    """All that the objective sees of a kernel row K. They are linear in it."""

    moments: Moments
    size: PerSource  # Σ K
    linear_cost: PerSource  # (C_i − v)·K

    def towards(self, goal: "_Totals", share: PerSource) -> "_Totals":
        return _Totals(
            self.moments.lerp(goal.moments, share.unsqueeze(2)),
            self.size.lerp(goal.size, share),
            self.linear_cost.lerp(goal.linear_cost, share),
        )


class _Model(NamedTuple):
    """The objective to second order, as a function of ``K / unit``."""

    quadratic: QuadraticModel
    unit: PerSource


def cheapest_target(problem: Problem, potential: PerTarget) -> Reply:
    """The reply under a linear cost."""
    z = problem.product_moments()
    value, index = net_costs(problem, z, potential).min(2)
    return Reply(value, z, value.isfinite(), SparseRows.single(index.unsqueeze(2), 1.0, 1))


def sparse_reply(problem: Problem, potential: PerTarget, tol: float) -> Reply:
    convex, (_, n, m) = problem.convex, problem.shape
    tol = max(tol, 100 * convex.resolution)
    heaviest = problem.b.argmax(1).view(-1, 1, 1).expand(-1, n, 1)
    rows = SparseRows.single(heaviest, problem.rows.least_sum, min(m, _WIDTH))
    at = _product_totals(problem, potential)
    model, move = None, torch.ones_like(problem.a)
    for _ in range(MOST_STEPS):
        if model is None or not convex.is_quadratic:
            model = _model(problem, potential, at)
        # A pair enters only for more than the ridge offers, or a row would spread over its ties.
        ridge_gradient = 2 * _RIDGE * (10 * move.nan_to_num(0, 0).amax(1)).clamp(max=1)
        rows = _minimum(problem, model, rows, ridge_gradient.clamp(min=_LEAST_MARGIN))
        goal = _totals(problem, potential, rows)

        move = _relative_move(problem, at.moments, goal.moments)
        is_settled = move <= tol
        share = _step_share(problem, at, goal, is_settled)
        at = at.towards(goal, share)

        is_at_a_kink, is_unbounded = share == 0, ~(goal.size < _LARGEST)
        is_lost = is_at_a_kink | is_unbounded
        move = move.masked_fill(is_lost, 0)
        if (is_settled | is_lost).all() & (ridge_gradient <= 1e-3 * tol).all():
            break
    return Reply(convex.value(at.moments) + at.linear_cost, at.moments, is_settled, rows)


def _product_totals(problem: Problem, potential: PerTarget) -> _Totals:
    """Those of K = b."""
    cost = -dot(problem.b, potential).unsqueeze(1).expand_as(problem.a)
    if problem.linear.matrix is not None:
        cost = cost + dot(problem.linear.matrix.nan_to_num(0, 0, 0), problem.b.unsqueeze(1))
    return _Totals(problem.product_moments(), torch.ones_like(problem.a), cost)


def _totals(problem: Problem, potential: PerTarget, rows: SparseRows) -> _Totals:
    if problem.features.is_identity:
        z = rows.dense(problem.shape[2])
    else:
        z = (rows.mass.unsqueeze(2) @ at_pairs(problem.features.matrix, rows.index)).squeeze(2)
    net = -at_pairs(potential, rows.index)
    if problem.linear.matrix is not None:
        net += problem.linear.matrix.gather(2, rows.index)
    return _Totals(z, rows.mass.sum(2), dot(rows.mass, net.where(rows.mass > 0, 0)))


def _model(problem: Problem, potential: PerTarget, at: _Totals) -> _Model:
    expansion, has_unit_rows = expansion_at(problem, at.moments), problem.rows.is_exact
    linear, hessians = net_costs(problem, expansion.slope, potential), expansion.hessians
    basis, unit = problem.features.thin.mT, torch.ones_like(at.size)
    if has_unit_rows:
        # A curvature in Σ K changes no answer, and spares the ridge from holding that direction.
        curvature = problem.scale.view(-1, 1, 1)
        if problem.features.is_identity:
            hessians = hessians + curvature.unsqueeze(3)
        else:
            basis, hessians = pad(basis, (0, 0, 0, 1), value=1.0), pad(hessians, (0, 1, 0, 1))
            hessians[..., -1, -1:] = curvature
    elif not problem.convex.is_quadratic:
        # All rows share the ridge and the margin, so each is brought to the same size and scale.
        unit = at.size
        magnitude = dot(expansion.tangent.gradient.abs(), at.moments.abs()) + at.linear_cost.abs()
        weight = (problem.scale.unsqueeze(1) * unit / magnitude).nan_to_num(1, 1)
        linear = linear * weight.unsqueeze(2)
        hessians = hessians * (weight * unit)[..., None, None]
    quadratic = QuadraticModel(linear, hessians.contiguous(), basis.contiguous(), has_unit_rows)
    return _Model(quadratic, unit)


def _minimum(problem: Problem, model: _Model, last: SparseRows, margin: PerProblem) -> SparseRows:
    """Of the model, with a ridge around the last one. The margin is over the scale."""
    ridge = (_RIDGE * problem.scale).unsqueeze(1).expand_as(problem.b).contiguous()
    centre, no_potential = last.scaled(1 / model.unit), torch.zeros_like(problem.b)
    rows = minimise_rows(
        problem, model.quadratic, no_potential, ridge, centre, centre, problem.scale * margin
    ).rows
    # So small a ridge leaves rounding errors in the sums.
    mending = problem.rows.sinkhorn_factor(torch.ones_like(model.unit), lambda: rows.mass.sum(2))
    return rows.scaled(model.unit * mending)


def _relative_move(problem: Problem, old: Moments, new: Moments) -> PerSource:
    if problem.convex.is_quadratic:  # what has no curvature drifts among ties, and is not counted
        times = problem.convex.hessian_operator(old)
        reach = problem.scale.unsqueeze(1) + dot(old, times(old))
        return (dot(new - old, times(new - old)).abs() / reach).sqrt()
    least_size = max(problem.rows.least_sum, 1 / _LARGEST)
    reach = old.abs().amax(2) + least_size * problem.features.magnitude.amax(1, keepdim=True)
    return (new - old).abs().amax(2) / reach.clamp(min=1e-300)


def _step_share(problem: Problem, at: _Totals, goal: _Totals, is_settled: PerSource) -> PerSource:
    """The best share of the way to the goal. The whole way wins a tie within rounding error."""
    convex, whole_way = problem.convex, torch.ones_like(at.size)
    if convex.is_quadratic:
        return whole_way
    at_goal = convex.value(goal.moments)
    noise = 100 * convex.resolution * (at_goal.abs() + goal.linear_cost.abs())
    least = at_goal + goal.linear_cost - noise

    def is_best_so_far(share: float) -> PerSource:
        nonlocal least
        value = convex.value(at.moments.lerp(goal.moments, share))
        value = value + at.linear_cost.lerp(goal.linear_cost, share)
        is_better = (value < least) | least.isnan()
        least = value.where(is_better, least)
        return is_better

    share = last_accepted(whole_way, _SHARES, is_best_so_far)
    # A production is infinitely steep at a size of 0, so a row only nears it.
    return share.where(goal.size > 0, share.clamp(max=_SHARES[0]) * ~is_settled)
