"""From a cost's `Terms` on two clouds to a `Problem`: flat, detached, centred and minimised."""

from dataclasses import replace

import torch
from torch import Tensor

from torchwot._pairs import Storage, left_product
from torchwot._problem.clouds import Clouds, fill_padding, padding_index
from torchwot._problem.convex import ConvexTerm, CostTerm, MomentConstraint, NormTerm, QuadraticTerm
from torchwot._problem.functions import QuadraticForm
from torchwot._problem.marginals import Exact, Free, Marginal, Soft
from torchwot._problem.objective import Embedding, Features, Identity, LinearTerm
from torchwot._problem.outliers import tamed_pair_cost
from torchwot._problem.problem import Problem
from torchwot._problem.scale import with_scale
from torchwot._problem.terms import Terms
from torchwot._runtime.batch import dot, map_tensors
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Thin

_GRAM_ROUNDINGS = 4  # allowed for in a bound; more is safer, and puts a floor under the gap
_LIGHT_WEIGHT = 1e-4  # lighter sources may stray from a martingale in proportion; less stalls more


def build_problem(
    clouds: Clouds,
    terms: Terms,
    storage: Storage,
    unnormalized: bool = False,
    reg: float = 0.0,
    reg_b: PerProblem | None = None,
) -> Problem:
    """The problem as numbers alone, cut from the graph. Call it without grad mode."""
    rows = Free() if unnormalized else Exact()
    columns = Exact() if reg_b is None else Soft(reg_b.detach().unsqueeze(1), reg)
    return _built(clouds, terms, storage, reg, rows, columns, measured=True)


def rebuilt_in_float64(
    old: Problem, clouds: Clouds, terms: Terms, *, measured: bool = True
) -> Problem:
    """With the old marginals and reg.

    Unless ``measured``, the cost is not checked, and keeps the old scale. It cannot be solved then.
    """
    storage = replace(old.storage, dtype=torch.float64)
    problem = _built(clouds, terms, storage, old.reg, old.rows, old.columns, measured)
    return problem if measured else replace(problem, scale=old.scale)


def _built(
    clouds: Clouds,
    terms: Terms,
    storage: Storage,
    reg: float,
    rows: Marginal,
    columns: Marginal,
    measured: bool,
) -> Problem:
    def flat(tensor: Tensor) -> Tensor:
        return clouds.flatten(tensor.detach())

    a, b, flat_terms = flat(clouds.a), flat(clouds.b), map_tensors(flat, terms)
    row_padding = map_tensors(flat, clouds.row_padding)
    column_padding = map_tensors(flat, clouds.column_padding)
    features = _features(flat_terms, b, column_padding, rows, is_padded=not measured)
    problem = Problem(
        a=a,
        b=b,
        linear=_linear_term(flat_terms, storage.dtype, measured),
        features=features,
        convex=_convex_term(flat_terms, features, a, row_padding, column_padding, clouds),
        reg=reg,
        rows=rows,
        columns=columns,
        storage=storage,
        result_dtype=clouds.dtype,
        row_padding=row_padding,
        column_padding=column_padding,
        scale=a[:, 0],  # these two stand in until they are measured
        initial_potential=b,
        weight_orders=clouds.weight_orders,
    )
    return with_scale(problem, flat(clouds.x), flat(clouds.y)) if measured else problem


def _features(
    terms: Terms, b: PerTarget, padding: PerTarget | None, rows: Marginal, is_padded: bool
) -> Features:
    origin = b.new_zeros(len(b), 1, 1)
    if terms.features is not None:
        if rows.is_exact:
            origin = _nearest_in_box(origin, terms.features, b, is_padded)
        return Embedding.of(terms.features - origin, origin, b)
    if terms.function is None:
        return Embedding(origin, b[:, :0], b[:, :0], b.new_empty(*b.shape, 0))
    own = torch.arange(b.shape[1], device=b.device).expand_as(b)
    return Identity(origin, b, b, own if padding is None else padding)


def _nearest_in_box(zero: Tensor, points: Thin, b: PerTarget, is_padded: bool) -> Tensor:
    """The point of their bounding box nearest to 0. Rows that sum to 1 can be measured from it.

    Clouds far from 0 then lose no digits to their offset, and moments near 0, where a production
    is steep, keep their relative accuracy.
    """
    present = fill_padding(points, padding_index(b)) if is_padded else points
    return zero.clamp(present.amin(1, keepdim=True), present.amax(1, keepdim=True))


def _linear_term(terms: Terms, dtype: torch.dtype, measured: bool) -> LinearTerm:
    line = terms.line and replace(terms.line, sign=-1 if terms.maximize else 1)
    if terms.pair_cost is None:
        return LinearTerm(line=line)
    cost = terms.pair_cost.to(dtype)
    cost = -cost if terms.maximize else cost
    if not measured:
        return LinearTerm(cost.nan_to_num(torch.inf, torch.inf))
    return replace(tamed_pair_cost(cost), line=line) if terms.function is None else LinearTerm(cost)


def _convex_term(
    terms: Terms,
    features: Features,
    a: PerSource,
    row_padding: PerSource | None,
    column_padding: PerTarget | None,
    clouds: Clouds,
) -> ConvexTerm:
    if isinstance(terms.function, QuadraticForm):
        return _quadratic(terms.function, features, terms.is_nonnegative)
    if terms.function is not None:
        resting = (features.mean.unsqueeze(1) + features.origin).expand(-1, a.shape[1], -1)
        return CostTerm(
            function=terms.function,
            maximize=terms.maximize,
            batch_shape=clouds.batch_shape,
            resting=lambda: resting,
            members=torch.arange(len(a), device=a.device),
            origin=features.origin,
            row_padding=row_padding,
            moment_padding=column_padding if features.is_identity else None,
        )
    if terms.required_moments is None:
        return ConvexTerm()
    if terms.norm is not None:
        return NormTerm(terms.required_moments - features.origin, terms.norm)
    return _constraint(terms.required_moments, features, a, clouds.dtype)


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


def _constraint(
    required: Moments, features: Features, a: PerSource, dtype: torch.dtype
) -> MomentConstraint:
    required, spread = required - features.origin, features.matrix.abs().amax((1, 2), keepdim=True)
    spread = torch.where(spread > 0, spread, 1.0)
    slack = 1e-9 * spread + 4 * torch.finfo(dtype).eps * (spread + features.origin.abs())
    # The two means must be equal, which rounded inputs almost never are.
    mismatch = (features.mean - left_product(a, required)).unsqueeze(1)
    required = required + mismatch * (mismatch.abs() <= slack)
    lightness = (_LIGHT_WEIGHT / a.where(a > 0, 1.0)).clamp(min=1).unsqueeze(2)
    return MomentConstraint(required, slack.maximum(1e-9 * spread * lightness))
