"""The tensors through which a solution depends on the caller's graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._gradients.solved import Solved
from torchwot._runtime.batch import per_problem
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget, Thin
from torchwot._runtime.status import Status


class Inputs(NamedTuple):
    """Flat, and in the cost's own sign. The same record holds their gradients.

    ``convex`` and ``gradient`` are h and its gradient at the solution's fixed moments. Through them
    autograd reaches x and whatever else the cost holds or closes over.
    """

    a: PerSource | None = None
    b: PerTarget | None = None
    y: Thin | None = None
    pair_cost: PerPair | None = None
    features: Thin | None = None
    required_moments: Moments | None = None
    convex: PerSource | None = None
    gradient: Moments | None = None


def tracked_inputs(solved: Solved, *, for_solution: bool) -> Inputs | None:
    """Those that need a gradient, or None if none does."""
    if not torch.is_grad_enabled():
        return None
    clouds, terms, function = solved.clouds, solved.terms, solved.terms.function
    convex = gradient = None
    if function is not None:
        z, features = solved.result.certificate.primal.moments, solved.problem.features
        z = z.clone() if features.is_identity else z + features.origin
        z = z.reshape(*clouds.batch_shape, *z.shape[1:])
        convex = function.traced(z)
        if for_solution and convex.requires_grad:
            _, gradient = function.value_and_gradient(z)
    y = clouds.y if for_solution else None
    parts = terms.pair_cost, terms.features, terms.required_moments, convex, gradient
    found = clouds.a, clouds.b, y, *parts
    tracked = [clouds.flatten(t) if t is not None and t.requires_grad else None for t in found]
    return Inputs(*tracked) if any(t is not None for t in tracked) else None


def needed_gradients(solved: Solved, inputs: Inputs, gradients: Inputs) -> list[Tensor | None]:
    """Match gradients to their inputs. An infeasible problem passes none to the rest."""
    infeasible = solved.result.status == Status.INFEASIBLE
    return [
        None
        if source is None or gradient is None
        else gradient.masked_fill(per_problem(infeasible, gradient), 0).to(source.dtype)
        for source, gradient in zip(inputs, gradients, strict=True)
    ]
