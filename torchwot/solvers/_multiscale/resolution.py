"""How finely the targets must be grouped for a plan of Gibbs form.

A group's *blur* is the mean KL divergence between the mix of sources that one of its members
would meet and the mix that the group meets. While it is small, the plan can hardly tell the
members apart: merging them costs little, and splitting them disturbs the ascent little.
"""

import torch
from torch import Tensor

from torchwot._pairs.low_rank import LOG2_E
from torchwot._pairs.plans import StreamedPlan
from torchwot._pairs.products import left_product
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot
from torchwot.solvers._first_order.sinkhorn import Exponent
from torchwot.solvers._multiscale.clusters import Groups

_OPENING_VARIANCE = 0.05  # of a group, over that of all targets
_TIE_BREAK = 1e-2


def opening_groups(problem: Problem, label: Tensor) -> Groups:
    """The groups with these labels, split until each is a small part of the whole."""
    groups, metric = Groups.labelled(problem, label, int(label.amax()) + 1), _precision(problem)
    while True:
        finer = groups.split(problem, groups.widths(metric) / _OPENING_VARIANCE, metric)
        if finer is groups:
            return groups
        groups = finer


def are_compact(problem: Problem, label: Tensor) -> Tensor:
    """Whether the labels of an earlier solve still put near targets together."""
    groups = Groups.labelled(problem, label, int(label.amax()) + 1)
    return dot(groups.weights, groups.widths(_precision(problem))) <= 2 * _OPENING_VARIANCE


def resolved(
    problem: Problem, groups: Groups, exponent: Exponent, row: Tensor | None, limit: Tensor
) -> tuple[Groups, Tensor, Tensor]:
    """Groups split until no blur is over the limit, their column factors and their mean blur."""
    own_column, precision = column_factors(problem, exponent, row), _precision(problem)
    while True:
        targets = groups.merged(problem)
        column = column_factors(targets, exponent, row)
        # The column factor is concave in the features, and the blur is its gap in Jensen's bound.
        blur = (column - groups.average(problem, own_column)) * (groups.weights > 0)
        excess, finer = blur / limit.unsqueeze(1), groups
        if (excess > 1).any():
            # Where one source has a whole group, no direction is sharp, and the longest is cut.
            metric = _sharpness(targets, exponent, row, column) + _TIE_BREAK * precision
            finer = groups.split(problem, excess, metric)
        if finer is groups:
            return groups, column, dot(groups.weights, blur)
        groups = finer


def _precision(problem: Problem) -> Tensor:
    """The metric in which the targets have a variance of 1, in equal parts from each feature."""
    # Measured from one target first, a feature that is constant has a variance of exactly 0.
    offsets = problem.feature_matrix() - problem.feature_matrix()[:, :1]
    centred = offsets - left_product(problem.b, offsets).unsqueeze(1)
    variances = problem.moment_count * left_product(problem.b, centred.square())
    return torch.diag_embed(torch.where(variances > 0, 1 / variances, 0.0)).unsqueeze(1)


def row_factors(problem: Problem, exponent: Exponent) -> Tensor | None:
    """Those that fit the rows; WOTUK has none."""
    if problem.unnormalized:
        return None
    return problem.reduced_costs(exponent.slope, column=exponent.column).row_minima(problem.b, 1.0)


def column_factors(problem: Problem, exponent: Exponent, row: Tensor | None) -> Tensor:
    """Those that fit the columns, wherever they stand."""
    return problem.reduced_costs(exponent.slope, row).column_minima(problem.a, 1.0)


def _sharpness(problem: Problem, exponent: Exponent, row: Tensor | None, column: Tensor) -> Tensor:
    """S such that moving a column by δ changes its mix of sources by ``KL = δᵀ S δ``.

    It is half the covariance of the exponent's slope over that mix.
    """
    slope = exponent.slope
    in_base_2 = (factor if factor is None else factor * -LOG2_E for factor in (row, column))
    plan = StreamedPlan(problem.reduced_costs(slope * -LOG2_E, *in_base_2), from_row_peaks=False)
    lifted = torch.cat([torch.ones_like(slope[..., :1]), slope], 2)
    products = (lifted.unsqueeze(3) * lifted.unsqueeze(2)).flatten(2)
    sums = plan.transposed_times(problem.a.unsqueeze(2) * products)
    means = (sums / sums[..., :1]).unflatten(2, (lifted.shape[2], -1))
    return (means[..., 1:, 1:] - means[..., 1:, :1] * means[..., :1, 1:]) / 2
