"""From a cost on two clouds to a `Problem`: signs, centring, forbidden pairs and scale."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._pairs import Storage, left_product, right_product, sum_over_pairs
from torchwot._problem.clouds import Clouds, padding_index
from torchwot._problem.convex import ConvexTerm, CostTerm, MomentConstraint, Tangent
from torchwot._problem.functions import ConvexFunction
from torchwot._problem.objective import Embedding, Features, Identity, LinearTerm
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot, map_tensors
from torchwot._runtime.checks import require
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerTarget, Thin

_AVOIDED_ABOVE = 1e5  # times the typical cost; a higher limit lets one pair set the scale
_FORBIDDEN_COST = 1e30  # likewise: more than any plan would pay, and less than overflows
_SENTINEL_COST = 1e20  # a number this large stands for infinity, unless a plan must pay it
_CURVATURE_SHARE = 0.01  # enough to give a scale where the gradient is 0, too little to raise it


@dataclass(frozen=True, eq=False)
class Terms:
    """``c(x_i, K_i) = <C_i, K_i> + h_i(K_i Φ)`` on given points, in the cost's own sign."""

    pair_cost: Annotated[Tensor, "... n m"] | None = None
    features: Annotated[Tensor, "... m d"] | None = None  # without them h takes the row itself
    function: ConvexFunction | None = None
    required_moments: Annotated[Tensor, "... n d"] | None = None  # the constraint on K Φ
    maximize: bool = False


def build_problem(
    clouds: Clouds,
    terms: Terms,
    storage: Storage,
    unnormalized: bool = False,
    reg: float = 0.0,
    *,
    measured: bool = True,
) -> Problem:
    """The problem as numbers alone, cut from the graph. Call it without grad mode.

    Unless ``measured``, the cost is neither checked nor given a scale, and cannot be solved.
    """

    def flat(tensor: Tensor) -> Tensor:
        return clouds.flatten(tensor.detach())

    a, b = flat(clouds.a), flat(clouds.b)
    row_padding = map_tensors(flat, clouds.row_padding)
    column_padding = map_tensors(flat, clouds.column_padding)
    features: Features = Embedding(b.new_zeros(len(b), 1, 1), b.new_empty(*b.shape, 0))
    if terms.features is not None:
        features = _centred(flat(terms.features), b, unnormalized)
    elif terms.function is not None:
        own = padding_index(torch.ones_like(b)) if column_padding is None else column_padding
        features = Identity(features.origin, own)

    linear = LinearTerm()
    if terms.pair_cost is not None:
        matrix = flat(terms.pair_cost).to(storage.dtype)
        matrix = -matrix if terms.maximize else matrix
        linear = LinearTerm(matrix.nan_to_num(nan=torch.inf, posinf=torch.inf))
        if measured and terms.function is None:
            linear = _tame_pair_cost(matrix)

    convex = ConvexTerm()
    if terms.required_moments is not None:
        convex = _constraint(flat(terms.required_moments), features, a, b, clouds.dtype)
    if terms.function is not None:
        resting = features.mean(b).unsqueeze(1) + features.origin
        convex = CostTerm(
            function=terms.function,
            maximize=terms.maximize,
            batch_shape=clouds.batch_shape,
            resting=lambda: resting.expand(-1, a.shape[1], -1),
            members=torch.arange(len(a), device=a.device),
            origin=features.origin,
            row_padding=row_padding,
            moment_padding=column_padding if features.is_identity else None,
        )
    options = reg, unnormalized, storage, clouds.dtype, row_padding, column_padding
    problem = Problem(a, b, linear, features, convex, *options, torch.ones_like(a[:, 0]), 0 * b)
    return _with_scale(problem) if measured else problem


def _centred(points: Thin, b: PerTarget, unnormalized: bool) -> Embedding:
    """Measured from the point of their bounding box nearest to 0, if the rows sum to 1.

    Clouds far from 0 then lose no digits to their offset, and moments near 0, where a production
    is steep, keep their relative accuracy.
    """
    origin, present = b.new_zeros(len(b), 1, 1), (b > 0).unsqueeze(2)
    if not unnormalized:
        lowest = torch.where(present, points, torch.inf).amin(1, keepdim=True)
        origin = origin.clamp(lowest, torch.where(present, points, -torch.inf).amax(1, True))
    return Embedding(origin, points - origin)


def _tame_pair_cost(cost: PerPair) -> LinearTerm:
    """Make C finite, and mark the pairs whose cost must not set the problem's scale."""
    cost = cost.clone(memory_format=torch.contiguous_format)
    row_least, column_least, most = cost.amin(2), cost.amin(1), cost.amax((1, 2))
    if not (row_least > -torch.inf).all():
        rule = "a number, or infinite to forbid a pair (inf in a cost, -inf in a production)"
        require(~cost.isnan(), "the cost of each pair", cost, "a number and not NaN")
        require(cost > -torch.inf, "the cost of each pair, as minimised,", cost, rule)

    # Every plan pays the cheapest entries of each row and column, so those are ordinary.
    unavoidable = torch.cat([row_least, column_least], 1).abs().nan_to_num(posinf=0).amax(1)
    _, n, m = cost.shape
    sample = cost[:, :: -(-n // 16), :: -(-m // 17)].flatten(1).abs()
    is_ordinary = (sample > 0) & (sample < _SENTINEL_COST)
    low_quartile = torch.where(is_ordinary, sample, torch.nan).nanquantile(
        0.25, 1, interpolation="lower"
    )
    typical = torch.fmax(unavoidable, low_quartile)
    if (most <= _AVOIDED_ABOVE * typical).all():
        return LinearTerm(cost)

    typical = torch.where(typical > 0, typical, 1.0).view(-1, 1, 1)
    forbidden = cost == torch.inf
    vast = (_FORBIDDEN_COST * typical).clamp(max=torch.finfo(cost.dtype).max / 4)
    avoided = cost > _AVOIDED_ABOVE * typical
    return LinearTerm(cost.where(~forbidden, vast), avoided, forbidden if forbidden.any() else None)


def _constraint(
    required: Moments, features: Features, a: Tensor, b: PerTarget, dtype: torch.dtype
) -> MomentConstraint:
    required, spread = required - features.origin, features.matrix.abs().amax((1, 2), keepdim=True)
    spread = torch.where(spread > 0, spread, 1.0)
    slack = 1e-9 * spread + 4 * torch.finfo(dtype).eps * (spread + features.origin.abs())
    # The two means must be equal, which rounded inputs almost never are.
    mismatch = (features.mean(b) - left_product(a, required)).unsqueeze(1)
    return MomentConstraint(required + mismatch * (mismatch.abs() <= slack), slack)


def _with_scale(problem: Problem) -> Problem:
    """Measure the gradient at the product plan, less what the constraints absorb of it."""
    a, b = problem.a, problem.b
    tangent = problem.convex.tangent(problem.product_moments())
    if not (tangent.intercept.isfinite().all() and tangent.gradient.isfinite().all()):
        raise ValueError(
            "the cost or its gradient is NaN or infinite at the starting plan a ⊗ b; "
            "it must be finite for every mix of the points y"
        )
    if problem.linear.is_zero and not problem.features.is_identity:
        mean_gradient = left_product(a, tangent.gradient)
        potential = right_product(problem.features.matrix, mean_gradient)
        gradient, features = tangent.gradient - mean_gradient.unsqueeze(1), problem.features.matrix
        if not problem.unnormalized:
            features = features - left_product(b, features).unsqueeze(1)
        variance = (_second_moment(a, gradient) * _second_moment(b, features)).sum((1, 2))
        spread = variance.clamp(min=0).sqrt()
    else:
        on_pairs = problem.reduced_costs(tangent.gradient).rows()
        if problem.linear.avoided is not None:
            ordinary = on_pairs.masked_fill(problem.linear.avoided, -torch.inf)
            on_pairs = on_pairs.minimum(ordinary.amax((1, 2), keepdim=True).nan_to_num(neginf=0))
        column_means = left_product(a.to(on_pairs.dtype), on_pairs)
        on_pairs = on_pairs - column_means.unsqueeze(1)
        if not problem.unnormalized:
            on_pairs -= right_product(on_pairs, b.to(on_pairs.dtype)).unsqueeze(2)
        potential, spread = column_means.double(), sum_over_pairs(a, on_pairs.abs_(), b)
    # With no spread the product plan is optimal, and any positive number will do.
    scale = spread + 1e-9 * (dot(b, potential.abs()) + dot(a, tangent.intercept.abs()))
    scale = scale.maximum(_CURVATURE_SHARE * _curvature(problem, tangent))
    return replace(problem, scale=torch.where(scale > 0, scale, 1.0), opening_potential=potential)


def _curvature(problem: Problem, tangent: Tangent) -> PerProblem:
    """How far h rises above its tangent, halfway to a far target. The gradient can be 0."""
    if problem.convex.is_linear:
        return torch.zeros_like(problem.scale)
    centre, features = problem.product_moments(), problem.features.matrix
    remoteness = problem.b
    if not problem.features.is_identity:
        remoteness = remoteness * (features - centre[:, :1]).square().sum(2)
    z = (centre + features.take_along_dim(remoteness.argmax(1).view(-1, 1, 1), 1)) / 2
    rise = problem.convex.value(z) - tangent.intercept - dot(tangent.gradient, z)
    return dot(problem.a, rise).nan_to_num(0, 0, 0)


def _second_moment(weights: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * weights.unsqueeze(2)).mT @ vectors
