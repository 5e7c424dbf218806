"""How large a problem's costs are, which every tolerance and every ridge is measured against."""

from dataclasses import replace

import torch

from torchwot._pairs import left_product, pair_distances, right_product, sum_over_pairs
from torchwot._problem.problem import NEAR_ZERO, Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall, Thin

_SAMPLED_ROWS = 5  # for the nearest pairs; more are a steadier guide, and cost a pass over y each
SHARE_OF_NEAREST = 0.01  # of their cost that counts as 0; it trades as `NEAR_ZERO` does
_CONSTRAINT_SHARE = 1e-4  # of the costs, as a least scale; less holds light points too loosely
_CURVATURE_SHARE = 0.01  # enough to give a scale where the gradient is 0, too little to raise it


def with_scale(problem: Problem, x: Tall, y: Thin) -> Problem:
    """Measure the gradient at the product plan, less what the potentials absorb of it."""
    a, b, convex, z = problem.a, problem.b, problem.convex, problem.product_moments()
    is_gram = convex.is_quadratic and problem.features.is_identity  # one row then stands for all
    tangent = convex.tangent(z[:, :1] if is_gram else z)
    is_factored = problem.linear.is_zero and not problem.features.is_identity
    measure = _spread_of_factors if is_factored else _spread_over_pairs
    if problem.linear.matrix is None and problem.linear.line is not None:
        measure = _spread_on_line
    potential, spread = measure(problem, tangent.gradient)
    # With no spread the product plan is optimal, and any positive number will do.
    scale = spread.add(dot(b, potential.abs()) + dot(a, tangent.intercept.abs()), alpha=1e-9)
    is_formula = convex.is_quadratic and not convex.is_linear  # of finite points: no read is due
    if not (is_formula or scale.sum() < torch.inf):
        raise ValueError(
            "the cost or its gradient is NaN or infinite at the starting plan a ⊗ b; "
            "it must be finite for every mix of the points y"
        )
    if not convex.is_linear:
        rise = convex.typical_rise(a, b, problem.features, z, tangent)
        scale = scale.maximum(_CURVATURE_SHARE * rise)
    if convex.is_constraint:
        # It can force pairs of so little weight that the spread does not show their cost.
        scale = scale.maximum(_CONSTRAINT_SHARE * (potential.abs().amax(1) + problem.reg))
    problem = replace(problem, scale=scale.masked_fill(scale == 0, 1), initial_potential=potential)
    return replace(problem, near_zero=_near_zero(problem, x, y), sources=x, targets=y)


def _spread_of_factors(problem: Problem, gradient: Moments) -> tuple[PerTarget, PerProblem]:
    """The column means of ``gradient Φᵀ``, and the typical size of what is left."""
    a, b, features = problem.a, problem.b, problem.features
    mean_gradient = left_product(a, gradient)
    points = problem.rows.centred(features.matrix, lambda: features.mean.unsqueeze(1))
    spread = _root_mean_square(a, gradient - mean_gradient.unsqueeze(1), b, points)
    return right_product(features.matrix, mean_gradient), spread


def _spread_on_line(problem: Problem, gradient: Moments) -> tuple[PerTarget, PerProblem]:
    """A typical distance. Only sorting solves such a problem, and it needs no first potential."""
    line, a, b = problem.linear.line, problem.a, problem.b
    assert line is not None
    centre = dot(b, line.y).unsqueeze(1)
    spread = dot(a, line.between(line.x, centre)) + dot(b, line.between(line.y, centre))
    return torch.zeros_like(b), spread.abs()


def _spread_over_pairs(problem: Problem, gradient: Moments) -> tuple[PerTarget, PerProblem]:
    """The same with a pair cost. An avoided pair counts as the dearest of the others."""
    costs = problem.reduced_costs(gradient).rows()
    a, b = problem.a.to(costs.dtype), problem.b.to(costs.dtype)
    if problem.linear.avoided is not None:
        ordinary = costs.masked_fill(problem.linear.avoided, -torch.inf)
        costs = costs.minimum(ordinary.amax((1, 2), keepdim=True).nan_to_num(neginf=0))
    column_means = left_product(a, costs)
    costs -= column_means.unsqueeze(1)
    left = problem.rows.centred(costs, lambda: right_product(costs, b).unsqueeze(2))
    return column_means.double(), sum_over_pairs(problem.a, left.abs_(), b)


def _near_zero(problem: Problem, x: Tall, y: Thin) -> PerProblem:
    """A share of the scale, or of what a source's nearest pair costs, if that is less.

    Far clusters raise the scale with distances that no plan uses, but leave those pairs alone.
    """
    scale, matrix = problem.scale.view(-1, 1, 1), problem.linear.matrix
    if problem.convex.is_linear and matrix is not None:
        costs = matrix[:, :: -(-matrix.shape[1] // _SAMPLED_ROWS)].abs() / scale
    else:
        sources = x if x.shape[2] == y.shape[2] else y
        sample = sources[:, :: -(-sources.shape[1] // _SAMPLED_ROWS)]
        costs = pair_distances(sample, y, y.dtype).square_()
        costs /= costs.mean((1, 2), keepdim=True)
    # Points that differ by rounding errors alone are one point, and show nothing of the spacing.
    is_apart = costs > max((2 * torch.finfo(problem.result_dtype).eps) ** 2, 1e-20)
    nearest = costs.where(is_apart, 1.0).amin(2).sort().values[:, (costs.shape[1] - 1) // 2]
    level = problem.scale * (SHARE_OF_NEAREST * nearest).clamp_(max=NEAR_ZERO)
    return level.clamp_(min=NEAR_ZERO**2 * problem.reg)  # the KL term has rounding errors too


def _root_mean_square(a: PerSource, left: Tall, b: PerTarget, right: Thin) -> PerProblem:
    """Of the entries of ``left rightᵀ``, which is never formed."""
    left, right = (left * a.unsqueeze(2)).mT @ left, (right * b.unsqueeze(2)).mT @ right
    return (left * right).sum((1, 2)).abs().sqrt()
