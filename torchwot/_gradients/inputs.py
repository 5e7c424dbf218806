"""The tensors through which a solution depends on the caller's graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._certify.convexity import has_hessian
from torchwot._gradients.guards import watched
from torchwot._gradients.solved import Solved
from torchwot._pairs.layout import Entries
from torchwot._problem import Clouds, Problem, Terms
from torchwot._runtime.batch import map_tensors
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Thin
from torchwot._runtime.status import GradientWarning, warn


class Inputs(NamedTuple):
    """Flat, and in the cost's own sign. The same record holds their changes and their gradients.

    ``convex`` and ``gradient`` are h and its gradient at the solution's fixed moments. Through them
    autograd reaches x and whatever else the cost holds or closes over.
    """

    a: PerSource | None = None
    b: PerTarget | None = None
    y: Thin | None = None
    pair_cost: Entries | None = None  # on the line, only of the pairs that a sparse plan lists
    features: Thin | None = None
    required_moments: Moments | None = None
    convex: PerSource | None = None
    gradient: Moments | None = None
    reg: PerProblem | None = None
    potential: PerTarget | None = None  # only a best reply takes the targets' as given
    reg_b: PerProblem | None = None


def tracked_inputs(solved: Solved) -> Inputs | None:
    """Those that need a gradient, or None if none does."""
    z = solved.result.certificate.primal.moments
    reg = solved.reg
    if reg is not None and reg.requires_grad and not solved.problem.reg:
        reg = watched(reg, _warn_of_one_side)
    inputs = tracked(solved.clouds, solved.terms, solved.problem, z, reg)
    if solved.reg_b is not None and solved.reg_b.requires_grad and torch.is_grad_enabled():
        inputs = (inputs or Inputs())._replace(reg_b=solved.reg_b)
    if solved.terms.line is None or solved.terms.pair_cost is not None:
        return inputs
    line = map_tensors(solved.clouds.flatten, solved.terms.line)
    paid = line.on_pairs(solved.result.certificate.primal.plan)
    return (inputs or Inputs())._replace(pair_cost=paid) if paid.requires_grad else inputs


def _warn_of_one_side(change: Tensor) -> None:
    if (change.abs() > 0).any():
        message = "at reg = 0 its derivative is one-sided, and holds only if the plan is unique"
        warn(message, GradientWarning)


def tracked(
    clouds: Clouds,
    terms: Terms,
    problem: Problem,
    z: Moments,
    reg: PerProblem | None,
    potential: PerTarget | None = None,
) -> Inputs | None:
    if not torch.is_grad_enabled():
        return None
    convex = gradient = None
    if terms.function is not None:
        z = z.clone() if problem.features.is_identity else z + problem.features.origin
        convex, gradient = terms.function.traced(z.reshape(*clouds.batch_shape, *z.shape[1:]))
        if gradient is not None and not _is_smooth(problem):
            gradient = None  # its graph would raise even in a backward pass that sends it nothing
    parts = terms.pair_cost, terms.features, terms.required_moments, convex, gradient
    found = [
        clouds.flatten(t) if t is not None and t.requires_grad else None
        for t in (clouds.a, clouds.b, clouds.y, *parts)
    ]
    found += [t if t is not None and t.requires_grad else None for t in (reg, potential)]
    return Inputs(*found) if any(t is not None for t in found) else None


def _is_smooth(problem: Problem) -> bool:
    with torch.no_grad():
        return has_hessian(problem)


def zero_where(is_left_out: PerProblem, gradient: Tensor) -> Tensor:
    return gradient.masked_fill(is_left_out.view(-1, *(1,) * (gradient.ndim - 1)), 0)
