"""From a cost on two clouds to a `Problem`: signs, centring, forbidden pairs and scale."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from torchwot._pairs import Storage, left_product, right_product, sum_over_pairs
from torchwot._problem.clouds import Clouds, fill_padding, padding_index, with_stand_in
from torchwot._problem.convex import (
    ConvexTerm,
    CostTerm,
    MomentConstraint,
    NormTerm,
    QuadraticTerm,
    Tangent,
)
from torchwot._problem.functions import ConvexFunction, QuadraticForm
from torchwot._problem.marginals import Exact, Free
from torchwot._problem.objective import Embedding, Features, Identity, LinearTerm
from torchwot._problem.problem import NEAR_ZERO, Problem
from torchwot._runtime.batch import dot, entries, map_tensors
from torchwot._runtime.checks import require
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget, Tall, Thin

_AVOIDED_ABOVE = 1e5  # times the typical cost; a higher limit lets one pair set the scale
_FORBIDDEN_COST = 1e30  # likewise: more than any plan would pay, and less than overflows
_SENTINEL_COST = 1e20  # a number this large stands for infinity, unless a plan must pay it
_GRAM_ROUNDINGS = 4  # allowed for in a bound; more is safer, and puts a floor under the gap
_LIGHT_WEIGHT = 1e-4  # lighter sources may stray from a martingale in proportion; less stalls more
_SAMPLED_ROWS = 5  # for the nearest pairs; more are a steadier guide, and cost a pass over y each
_SHARE_OF_NEAREST = 0.01  # of their cost that counts as 0; it trades as `NEAR_ZERO` does
_CONSTRAINT_SHARE = 1e-4  # of the costs, as a least scale; less holds light points too loosely
_CURVATURE_SHARE = 0.01  # enough to give a scale where the gradient is 0, too little to raise it


@dataclass(frozen=True, eq=False)
class Terms:
    """``c(x_i, K_i) = <C_i, K_i> + h_i(K_i Φ)`` on given points, in the cost's own sign."""

    pair_cost: Annotated[Tensor, "... n m"] | None = None
    features: Annotated[Tensor, "... m d"] | None = None  # without them h takes the row itself
    function: ConvexFunction | None = None
    required_moments: Annotated[Tensor, "... n d"] | None = None  # the constraint on K Φ
    maximize: bool = False
    is_nonnegative: bool = False  # which proves an optimum of 0 at once
    norm: float | None = None  # the p of a norm that charges for missing the required moments
    invalid: Annotated[Tensor, "..."] | None = None  # problems with a stand-in for their pair cost

    def without_invalid_pair_costs(self) -> "Terms":
        """With zeros for each matrix that holds a NaN, or an infinite gain."""
        if self.pair_cost is None or self.function is not None:
            return self
        cost = self.pair_cost
        best = cost.detach().amax((-2, -1)) if self.maximize else -cost.detach().amin((-2, -1))
        invalid = ~(best < torch.inf)
        stand_in = with_stand_in(cost, invalid[..., None, None], 0)
        return replace(self, pair_cost=stand_in, invalid=invalid)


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
    features: Features
    if terms.features is not None:
        features = _centred(flat(terms.features), b, unnormalized, is_padded=not measured)
    elif terms.function is not None:
        own = torch.arange(b.shape[1], device=b.device).expand_as(b)
        features = Identity(
            b.new_zeros(len(b), 1, 1), b, b, own if column_padding is None else column_padding
        )
    else:
        features = Embedding(
            b.new_zeros(len(b), 1, 1), b[:, :0], b[:, :0], b.new_empty(*b.shape, 0)
        )

    linear = LinearTerm()
    if terms.pair_cost is not None:
        matrix = flat(terms.pair_cost).to(storage.dtype)
        matrix = -matrix if terms.maximize else matrix
        linear = LinearTerm(matrix if measured else matrix.nan_to_num(torch.inf, torch.inf))
        if measured and terms.function is None:
            linear = _tame_pair_cost(matrix)

    convex = ConvexTerm()
    if terms.required_moments is not None and terms.norm is not None:
        convex = NormTerm(flat(terms.required_moments) - features.origin, terms.norm)
    elif terms.required_moments is not None:
        convex = _constraint(flat(terms.required_moments), features, a, b, clouds.dtype)
    if isinstance(terms.function, QuadraticForm):
        convex = _quadratic(map_tensors(flat, terms.function), features, terms.is_nonnegative)
    elif terms.function is not None:
        resting = features.mean.unsqueeze(1) + features.origin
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
    marginals = Free() if unnormalized else Exact(), Exact()
    options = reg, *marginals, storage, clouds.dtype, row_padding, column_padding
    problem = Problem(a, b, linear, features, convex, *options, a[:, 0], b)
    if not measured:
        return problem
    problem = _with_scale(problem)
    return replace(problem, near_zero=_near_zero(problem, flat(clouds.x), flat(clouds.y)))


def _centred(points: Thin, b: PerTarget, unnormalized: bool, is_padded: bool) -> Embedding:
    """Measured from the point of their bounding box nearest to 0, if the rows sum to 1.

    Clouds far from 0 then lose no digits to their offset, and moments near 0, where a production
    is steep, keep their relative accuracy.
    """
    origin = b.new_zeros(len(b), 1, 1)
    if not unnormalized:
        present = fill_padding(points, padding_index(b)) if is_padded else points
        origin = origin.clamp(present.amin(1, keepdim=True), present.amax(1, keepdim=True))
    return Embedding.of(points - origin, origin, b)


def _quadratic(form: QuadraticForm, features: Features, is_nonnegative: bool) -> QuadraticTerm:
    if form.centre is None:
        # A Gram matrix and its pair cost are sums of many products, which then cancel.
        resolution = _GRAM_ROUNDINGS * torch.finfo(form.matrix.dtype).eps
        return QuadraticTerm(form, form.matrix[:, :1, :0], is_nonnegative, resolution)
    centre = form.centre - features.origin
    form, slope = replace(form, centre=centre), -centre * form.matrix
    if form.linear is not None:
        shift, slope = dot(form.linear, features.origin), slope + form.linear
        form = replace(form, constant=shift if form.constant is None else form.constant + shift)
    return QuadraticTerm(form, slope, is_nonnegative, form.resolution)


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
    mismatch = (features.mean - left_product(a, required)).unsqueeze(1)
    required = required + mismatch * (mismatch.abs() <= slack)
    lightness = (_LIGHT_WEIGHT / a.where(a > 0, 1.0)).clamp(min=1).unsqueeze(2)
    return MomentConstraint(required, slack.maximum(1e-9 * spread * lightness))


def _with_scale(problem: Problem) -> Problem:
    """Measure the gradient at the product plan, less what the constraints absorb of it."""
    a, b, features, z = problem.a, problem.b, problem.features, problem.product_moments()
    is_gram = problem.convex.is_quadratic and features.is_identity  # one row then stands for all
    tangent = problem.convex.tangent(z[:, :1] if is_gram else z)
    if problem.linear.is_zero and not features.is_identity:
        mean_gradient = left_product(a, tangent.gradient)
        potential = right_product(features.matrix, mean_gradient)
        points = features.matrix - (0 if problem.unnormalized else features.mean.unsqueeze(1))
        spread = _root_mean_square(a, tangent.gradient - mean_gradient.unsqueeze(1), b, points)
    else:
        on_pairs = problem.reduced_costs(tangent.gradient).rows()
        if problem.linear.avoided is not None:
            ordinary = on_pairs.masked_fill(problem.linear.avoided, -torch.inf)
            on_pairs = on_pairs.minimum(ordinary.amax((1, 2), keepdim=True).nan_to_num(neginf=0))
        column_means = left_product(problem.working.a, on_pairs)
        on_pairs -= column_means.unsqueeze(1)
        if not problem.unnormalized:
            on_pairs -= right_product(on_pairs, problem.working.b).unsqueeze(2)
        potential, spread = column_means.double(), sum_over_pairs(a, on_pairs.abs_(), b)
    # With no spread the product plan is optimal, and any positive number will do.
    scale = spread.add(dot(b, potential.abs()) + dot(a, tangent.intercept.abs()), alpha=1e-9)
    if not scale.sum() < torch.inf:
        raise ValueError(
            "the cost or its gradient is NaN or infinite at the starting plan a ⊗ b; "
            "it must be finite for every mix of the points y"
        )
    if not problem.convex.is_linear:
        scale = scale.maximum(_CURVATURE_SHARE * _curvature(problem, tangent))
    if problem.convex.is_constraint:
        # It can force pairs of so little weight that the spread does not show their cost.
        scale = scale.maximum(_CONSTRAINT_SHARE * (potential.abs().amax(1) + problem.reg))
    return replace(problem, scale=scale.masked_fill(scale == 0, 1), initial_potential=potential)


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
        costs = torch.cdist(sample, y, compute_mode="donot_use_mm_for_euclid_dist").square_()
        costs /= costs.mean((1, 2), keepdim=True)
    # Points that differ by rounding errors alone are one point, and show nothing of the spacing.
    is_apart = costs > max((2 * torch.finfo(problem.result_dtype).eps) ** 2, 1e-20)
    nearest = costs.where(is_apart, 1.0).amin(2).sort().values[:, (costs.shape[1] - 1) // 2]
    level = problem.scale * (_SHARE_OF_NEAREST * nearest).clamp_(max=NEAR_ZERO)
    return level.clamp_(min=NEAR_ZERO**2 * problem.reg)  # the KL term has rounding errors too


def _root_mean_square(a: PerSource, left: Tall, b: PerTarget, right: Thin) -> PerProblem:
    """Of the entries of ``left rightᵀ``, which is never formed."""
    left, right = (left * a.unsqueeze(2)).mT @ left, (right * b.unsqueeze(2)).mT @ right
    return (left * right).sum((1, 2)).abs().sqrt()


def _curvature(problem: Problem, tangent: Tangent) -> PerProblem:
    """How far h rises above its tangent, halfway to a far target. The gradient can be 0."""
    centre, features = problem.product_moments()[:, :1], problem.features
    if isinstance(problem.convex, QuadraticTerm):  # the mean over the targets then costs less
        matrix = problem.convex.form.matrix
        if features.is_identity:
            return dot(problem.b, matrix.diagonal(dim1=1, dim2=2)) / 2
        return dot(problem.b, dot((features.matrix - centre).square(), matrix)) / 2
    if isinstance(problem.convex, NormTerm):  # it may be flat over all the targets
        return dot(problem.a, problem.convex.value(problem.product_moments()))
    if features.is_identity:
        far = torch.zeros_like(centre).scatter_(2, problem.b.argmax(1).view(-1, 1, 1), 1)
    else:
        remoteness = problem.b * (features.matrix - centre).square().sum(2)
        far = entries(features.matrix, remoteness.argmax(1, keepdim=True))
    z = centre.lerp(far, 0.5).expand_as(tangent.gradient)
    rise = problem.convex.value(z) - tangent.intercept - dot(tangent.gradient, z)
    return dot(problem.a, rise).nan_to_num(0, 0, 0)
