"""From a cost on two clouds to a `Problem`: signs, centring, forbidden pairs and scale."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwot._pairs.products import left_product, right_product, sum_over_pairs
from torchwot._problem.clouds import Clouds
from torchwot._problem.convex import Curve, Tangent
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.checks import require
from torchwot.costs._base import Terms

_AVOIDED_ABOVE = 1e5  # times the typical cost
_FORBIDDEN_COST = 1e30  # likewise
_SENTINEL_COST = 1e20  # a number this large stands for infinity, unless a plan must pay it
_CURVATURE_SHARE = 0.01


def flatten(tensor: Tensor, clouds: Clouds) -> Tensor:
    """Merge the batch dimensions into one."""
    return tensor.reshape(clouds.a[..., 0].numel(), *tensor.shape[len(clouds.batch_shape) :])


def build_problem(
    clouds: Clouds,
    terms: Terms,
    *,
    maximize: bool,
    unnormalized: bool,
    reg: float,
    work_dtype: torch.dtype,
    streaming: bool,
    measured: bool = True,
) -> Problem:
    """The problem as numbers alone, cut from the graph. Call it without grad mode.

    Unless ``measured``, the cost is neither checked nor given a scale, and cannot be solved.
    """

    def flat(tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else flatten(tensor.detach(), clouds)

    a, b = flatten(clouds.a.detach(), clouds), flatten(clouds.b.detach(), clouds)
    features, target = flat(terms.features), flat(terms.target)
    if features is None and terms.outer is None:
        features = b.new_empty(*b.shape, 0)
    origin = b.new_zeros(len(b), 1, 1)
    if features is not None and not unnormalized:
        # The point of the bounding box nearest to 0. Clouds far from 0 lose no digits to their
        # offset, and moments near 0, where a production is steep, keep their relative accuracy.
        present = (b > 0).unsqueeze(2)
        lowest = torch.where(present, features, torch.inf).amin(1, keepdim=True)
        origin = origin.clamp(
            lowest, torch.where(present, features, -torch.inf).amax(1, keepdim=True)
        )
        features = features - origin

    pair_cost = avoided = forbidden = None
    if terms.pair_cost is not None:
        signed = flatten(terms.pair_cost.detach(), clouds).to(work_dtype)
        pair_cost = -signed if maximize else signed
        if measured:
            pair_cost, avoided, forbidden = _tame_pair_cost(pair_cost)
        else:
            pair_cost = pair_cost.nan_to_num(nan=torch.inf, posinf=torch.inf)

    problem = Problem(
        a=a,
        b=b,
        reg=reg,
        unnormalized=unnormalized,
        work_dtype=work_dtype,
        result_dtype=clouds.dtype,
        streaming=streaming,
        pair_cost=pair_cost,
        avoided=avoided,
        forbidden=forbidden,
        features=features,
        origin=origin,
        curve=None,
        target=None,
        target_slack=None,
        column_twin=flat(clouds.column_twin),
        scale=torch.ones_like(a[:, 0]),
        opening_potential=torch.zeros_like(b),
    )
    if terms.outer is not None:
        resting = problem.product_moments()[:, :1] + origin
        curve = Curve(
            outer=terms.outer,
            maximize=maximize,
            batch_shape=clouds.batch_shape,
            resting=lambda: resting.expand(-1, a.shape[1], -1),
            members=torch.arange(len(a), device=a.device),
            origin=origin,
            row_twin=flat(clouds.row_twin),
            moment_twin=problem.column_twin if features is None else None,
        )
        problem = replace(problem, curve=curve)
    if target is not None:
        problem = _with_target(problem, target - origin)
    return _with_scale(problem) if measured else problem


def _tame_pair_cost(cost: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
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
        return cost, None, None

    typical = torch.where(typical > 0, typical, 1.0).view(-1, 1, 1)
    forbidden = cost == torch.inf
    vast = (_FORBIDDEN_COST * typical).clamp(max=torch.finfo(cost.dtype).max / 4)
    avoided = cost > _AVOIDED_ABOVE * typical
    return torch.where(forbidden, vast, cost), avoided, forbidden if forbidden.any() else None


def _with_target(problem: Problem, target: Tensor) -> Problem:
    features = problem.feature_matrix()
    spread = features.abs().amax((1, 2), keepdim=True)
    spread = torch.where(spread > 0, spread, 1.0)
    slack = 1e-9 * spread + 4 * torch.finfo(problem.result_dtype).eps * (
        spread + problem.origin.abs()
    )
    # The two means must be equal, which rounded inputs almost never are.
    mismatch = (left_product(problem.b, features) - left_product(problem.a, target)).unsqueeze(1)
    target = target + mismatch * (mismatch.abs() <= slack)
    return replace(problem, target=target, target_slack=slack)


def _with_scale(problem: Problem) -> Problem:
    """Measure the gradient at the product plan, less what the constraints absorb of it."""
    a, b = problem.a, problem.b
    tangent = problem.tangent(problem.product_moments())
    if not (tangent.intercept.isfinite().all() and tangent.slope.isfinite().all()):
        raise ValueError(
            "the cost or its gradient is NaN or infinite at the starting plan a ⊗ b; "
            "it must be finite for every mix of the points y"
        )
    if problem.features is not None and problem.pair_cost is None:
        mean_slope = left_product(a, tangent.slope)
        potential = right_product(problem.features, mean_slope)
        slope, features = tangent.slope - mean_slope.unsqueeze(1), problem.features
        if not problem.unnormalized:
            features = features - left_product(b, features).unsqueeze(1)
        variance = (_second_moment(a, slope) * _second_moment(b, features)).sum((1, 2))
        spread = variance.clamp(min=0).sqrt()
    else:
        gradient = tangent.slope if problem.pair_cost is None else problem.pair_cost
        if problem.avoided is not None:
            ordinary = gradient.masked_fill(problem.avoided, -torch.inf)
            gradient = gradient.minimum(ordinary.amax((1, 2), keepdim=True).nan_to_num(neginf=0))
        column_means = left_product(a.to(gradient.dtype), gradient)
        gradient = gradient - column_means.unsqueeze(1)
        if not problem.unnormalized:
            gradient -= right_product(gradient, b.to(gradient.dtype)).unsqueeze(2)
        potential, spread = column_means.double(), sum_over_pairs(a, gradient.abs_(), b)
    # With no spread the product plan is optimal, and any positive number will do.
    scale = spread + 1e-9 * (dot(b, potential.abs()) + dot(a, tangent.intercept.abs()))
    scale = scale.maximum(_CURVATURE_SHARE * _curvature(problem, tangent))
    return replace(problem, scale=torch.where(scale > 0, scale, 1.0), opening_potential=potential)


def _curvature(problem: Problem, tangent: Tangent) -> Tensor:
    """How far h rises above its tangent, halfway to a far target. The gradient can be 0."""
    if problem.curve is None:
        return torch.zeros_like(problem.scale)
    centre, features = problem.product_moments(), problem.feature_matrix()
    remoteness = problem.b
    if problem.features is not None:
        remoteness = remoteness * (features - centre[:, :1]).square().sum(2)
    z = (centre + features.take_along_dim(remoteness.argmax(1).view(-1, 1, 1), 1)) / 2
    rise = problem.curve.value(z) - tangent.intercept - dot(tangent.slope, z)
    return dot(problem.a, rise).nan_to_num(0, 0, 0)


def _second_moment(weights: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * weights.unsqueeze(2)).mT @ vectors
