"""A problem in the form that the kernels of mirror ascent take."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._certify import StoppingCriteria
from torchwot._kernels import backends
from torchwot._kernels.exponential import exponent_reach
from torchwot._kernels.mirror.records import Kind, Model, Task, Term
from torchwot._kernels.mirror.rules import HUGE, Settings, Sizes
from torchwot._problem import CostTerm, Problem, QuadraticTerm, fill_padding
from torchwot._problem.convex import ConvexTerm
from torchwot._problem.marginals import Soft
from torchwot._runtime.batch import dot, totals
from torchwot._runtime.shapes import Moments, PerProblem, PerSource
from torchwot.costs._ces import Output

_MOST_RESIDENT_PAIRS = 512**2  # one multiprocessor takes longer over more than the launches would
_LEAST_EXACT_SUPPLY = 1e-30  # where the columns have their own peaks; less overflows float32


class Recipe(NamedTuple):
    """How a solver wants its steps taken. The fields are those of `Settings`."""

    sweeps: int
    safety_factor: float
    least_share: float = 0.0


def kind_of(problem: Problem) -> Kind:
    convex = problem.convex
    if isinstance(convex, QuadraticTerm):
        return Kind.DIAGONAL if convex.form.is_diagonal else Kind.GRAM
    if isinstance(convex, CostTerm) and isinstance(convex.function, Output):
        return Kind.CES
    return Kind.LINEAR if convex.is_linear else Kind.CALLBACK


def backend_for(problem: Problem, recipe: Recipe) -> str:
    """The compiled backends take a fixed number of sweeps, over finite costs and known moments."""
    is_opaque = problem.features.is_identity and kind_of(problem) == Kind.CALLBACK
    is_projected = recipe.sweeps > (0 if problem.rows.sinkhorn_power else 1)
    if is_opaque or not is_projected or problem.linear.avoided is not None:
        return "torch"
    return backends.chosen(backends.MIRROR, problem.a.device, math.prod(problem.shape))


def is_resident(problem: Problem, kind: Kind) -> bool:
    """Whether Triton would solve it within one launch. A user's cost is called between launches."""
    _, n, m = problem.shape
    return n * m <= _MOST_RESIDENT_PAIRS and kind != Kind.CALLBACK


def task_for(
    problem: Problem, recipe: Recipe, criteria: StoppingCriteria, share_of_mean: float
) -> Task:
    kind, dtype = kind_of(problem), problem.storage.dtype
    a, b = _row_weights(problem).to(dtype), problem.b.to(dtype)
    features, basis = problem.thin_features.contiguous(), problem.thin_features.mT
    absent = a.new_empty(len(a), 0, 0)
    extents = basis.abs().amax(2)
    cost = absent if problem.linear.matrix is None else problem.linear.matrix
    gram, term = absent, _AnyTerm(problem.convex)
    coefficients = _coefficients(problem, kind)
    if kind == Kind.GRAM:
        assert isinstance(problem.convex, QuadraticTerm)
        gram, term = problem.convex.form.matrix, _GramTerm(coefficients[0])  # type: ignore[assignment]
    sizes = Sizes(
        problem.scale,
        *criteria.size_limits(problem),
        _noise(problem, coefficients[0]),
        torch.full_like(problem.scale, share_of_mean),
        problem.columns.rho[:, 0] if isinstance(problem.columns, Soft) else problem.scale,
    )
    arrays = a, b, features, basis, extents, cost, gram, torch.stack(sizes, 1)
    model = Model(*arrays, *coefficients, diagonals=problem.a.new_empty(len(a), 0, 0))
    settings, backend = _settings(problem, recipe, criteria), backend_for(problem, recipe)
    storage = not problem.storage.is_dense, problem.storage.block_rows(*problem.shape[1:])
    return Task(model, settings, kind, term, *storage, backend, is_resident(problem, kind))


def _row_weights(problem: Problem) -> PerSource:
    """Free rows that are copies of one point share its weight.

    No step length restrains a row of no weight, so a rounding error could grow in it without limit.
    """
    padding = problem.row_padding
    if padding is None or problem.rows.is_exact:
        return problem.a
    copies = totals(torch.ones_like(problem.a), padding, problem.shape[1])
    return fill_padding(problem.a / copies, padding)


def _settings(problem: Problem, recipe: Recipe, criteria: StoppingCriteria) -> Settings:
    convex, dtype, has_exact_rows = (
        problem.convex,
        problem.storage.dtype,
        problem.rows.sinkhorn_power,
    )
    # A column that no row reaches must not be scaled until the exponential's floor shows.
    least_supply = 2.0 ** -(exponent_reach(dtype) // 2) if has_exact_rows else _LEAST_EXACT_SUPPLY
    settings = Settings(
        reg=problem.reg,
        is_linear=convex.is_linear,
        has_exact_rows=has_exact_rows,
        has_soft_columns=problem.columns.is_soft,
        sweeps=recipe.sweeps,
        least_share=max(recipe.least_share, convex.is_linear),
        safety_factor=recipe.safety_factor,
        kink_allowance=0.0,
        eps=problem.storage.resolution,
        least_supply=least_supply,
        tol=max(criteria.tol, 2 * torch.finfo(problem.result_dtype).eps),  # results hold no more
        atol=criteria.atol or 0.0,
        most_steps_ahead=criteria.most_steps_ahead or HUGE,
    )
    return Settings(*map(float, settings))


def _coefficients(problem: Problem, kind: Kind) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of `Model` from ``levels`` to ``per_problem``."""
    convex, none = problem.convex, problem.a.new_empty(len(problem.a), 0)
    if isinstance(convex, QuadraticTerm):
        slope, diagonal = convex.slope, convex.form.matrix[:, 0]
        if kind == Kind.GRAM:
            slope, diagonal = none.unsqueeze(2), none
        return convex.value_at_zero.expand_as(problem.a), slope, diagonal, none
    if kind != Kind.CES:
        return none, none.unsqueeze(2), none, none
    assert isinstance(convex, CostTerm) and isinstance(convex.function, Output)
    output, whole = convex.function, convex.batch_shape

    def flat(values: Tensor, rank: int) -> Tensor:
        core = values.shape[values.ndim - rank :]
        return (
            values.detach().expand(*whole, *core).reshape(-1, *core).index_select(0, convex.members)
        )

    exponents = torch.cat([flat(output.zeta, 1), flat(output.sigma, 1)], 1)
    origin = convex.origin[:, 0].expand(-1, problem.features.count)
    return flat(output.level, 1), flat(output.intensities, 2), origin, exponents


def _noise(problem: Problem, levels: PerSource) -> PerProblem:
    eps = problem.storage.resolution
    if problem.linear.is_zero:
        return eps / 4 * problem.scale
    if problem.convex.is_linear:
        return eps * (problem.scale + problem.reg)
    # In a Gram form the terms are far larger than their sum.
    cancelling = dot(problem.a, levels).abs() + problem.convex.hidden_size(problem.b)
    return eps * problem.scale.add(cancelling, alpha=3)


@dataclass(frozen=True, eq=False)
class _AnyTerm(Term):
    convex: ConvexTerm

    def value(self, z: Moments) -> PerSource:
        return self.convex.value(z.to(self.convex.dtype))

    def gradient(self, z: Moments) -> Moments:
        return self.convex.gradient(z.to(self.convex.dtype)).to(z.dtype)


@dataclass(frozen=True, eq=False)
class _GramTerm(Term):
    levels: PerSource

    def value(self, z: Moments) -> PerSource:
        return self.levels + dot(*z.chunk(2, 2)) / 2

    def gradient(self, z: Moments) -> Moments:
        return z.chunk(2, 2)[1]
