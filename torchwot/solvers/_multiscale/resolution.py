"""How finely the targets must be clustered for a plan of Gibbs form.

A cluster's *blur* is the mean KL divergence between the mix of sources that one of its members
would meet and the mix that the cluster meets. While it is small, the plan can hardly tell the
members apart: merging them costs little, and splitting them disturbs the ascent little.
"""

import torch
from torch import Tensor

from torchwot._pairs import LOG2_E, Exponential, Factored, left_product
from torchwot._problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerProblem, PerSource, PerTarget
from torchwot.solvers._first_order.sinkhorn import Exponent
from torchwot.solvers._multiscale.clusters import Clusters

_OPENING_VARIANCE = 0.05  # of a cluster, over that of all targets; less starts with more of them
_TIE_BREAK = 1e-2  # more cuts clusters by their shape, and less by what the plan sees


def opening_clusters(problem: Problem, label: PerTarget) -> Clusters:
    """The clusters with these labels, split until each is a small part of the whole."""
    clusters, metric = Clusters.labelled(problem, label, int(label.amax()) + 1), _precision(problem)
    while True:
        finer = clusters.split(problem, clusters.widths(metric) / _OPENING_VARIANCE, metric)
        if finer is clusters:
            return clusters
        clusters = finer


def are_compact(problem: Problem, label: PerTarget) -> Tensor:
    """Whether the labels of an earlier solve still put near targets together."""
    clusters = Clusters.labelled(problem, label, int(label.amax()) + 1)
    return dot(clusters.weights, clusters.widths(_precision(problem))) <= 2 * _OPENING_VARIANCE


def resolved(
    problem: Problem,
    clusters: Clusters,
    exponent: Exponent,
    row: PerSource | None,
    limit: PerProblem,
) -> tuple[Clusters, Tensor, Tensor]:
    """Clusters split until no blur is over the limit, their column factors and their mean blur."""
    own_column, precision = column_factors(problem, exponent, row), _precision(problem)
    while True:
        targets = clusters.merged(problem)
        column = column_factors(targets, exponent, row)
        # The column factor is concave in the features, and the blur is its gap in Jensen's bound.
        blur = (column - clusters.average(problem, own_column)) * (clusters.weights > 0)
        excess, finer = blur / limit.unsqueeze(1), clusters
        if (excess > 1).any():
            # Where one source has a whole cluster, no direction is sharp, and the longest is cut.
            metric = _sharpness(targets, exponent, row, column) + _TIE_BREAK * precision
            finer = clusters.split(problem, excess, metric)
        if finer is clusters:
            return clusters, column, dot(clusters.weights, blur)
        clusters = finer


def _precision(problem: Problem) -> Tensor:
    """The metric in which the targets have a variance of 1, in equal parts from each feature."""
    # Measured from one target first, a feature that is constant has a variance of exactly 0.
    offsets = problem.features.matrix - problem.features.matrix[:, :1]
    centred = offsets - left_product(problem.b, offsets).unsqueeze(1)
    variances = problem.features.count * left_product(problem.b, centred.square())
    return torch.diag_embed(torch.where(variances > 0, 1 / variances, 0.0)).unsqueeze(1)


def row_factors(problem: Problem, exponent: Exponent) -> Tensor | None:
    """Those that fit the rows; WOTUK has none."""
    if problem.unnormalized:
        return None
    return problem.reduced_costs(exponent.gradient, column=exponent.column).row_minima(
        problem.b, 1.0
    )


def column_factors(problem: Problem, exponent: Exponent, row: PerSource | None) -> Tensor:
    """Those that fit the columns, wherever they stand."""
    return problem.reduced_costs(exponent.gradient, row).column_minima(problem.a, 1.0)


def _sharpness(
    problem: Problem, exponent: Exponent, row: PerSource | None, column: PerTarget
) -> Tensor:
    """S such that moving a column by δ changes its mix of sources by ``KL = δᵀ S δ``.

    It is half the covariance of the exponent's gradient over that mix.
    """
    gradient = exponent.gradient
    logits = problem.reduced_costs(gradient, row, column, factor=-LOG2_E)
    assert isinstance(logits, Factored)
    plan = Exponential(logits, from_row_peaks=False)
    lifted = torch.cat([torch.ones_like(gradient[..., :1]), gradient], 2)
    products = (lifted.unsqueeze(3) * lifted.unsqueeze(2)).flatten(2)
    sums = plan.transposed_times(problem.a.unsqueeze(2) * products)
    means = (sums / sums[..., :1]).unflatten(2, (lifted.shape[2], -1))
    return (means[..., 1:, 1:] - means[..., 1:, :1] * means[..., :1, 1:]) / 2
