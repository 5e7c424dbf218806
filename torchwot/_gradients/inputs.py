"""The tensors through which a solution depends on the caller's graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._api.run import Run
from torchwot._problem.setup import flatten
from torchwot._runtime.batch import per_problem
from torchwot._runtime.status import Status


class Inputs(NamedTuple):
    """Flat, and in the cost's own sign. The same record holds their gradients.

    ``outer`` and ``slope`` are h and its gradient at the solution's fixed moments. Through them
    autograd reaches x and whatever else the cost holds or closes over.
    """

    a: Tensor | None = None
    b: Tensor | None = None
    y: Tensor | None = None
    pair_cost: Tensor | None = None
    features: Tensor | None = None
    target: Tensor | None = None
    outer: Tensor | None = None
    slope: Tensor | None = None


def tracked_inputs(run: Run, *, with_slope: bool) -> Inputs | None:
    """Those that need a gradient, or None if none does."""
    if not torch.is_grad_enabled():
        return None
    clouds, terms, curve = run.clouds, run.terms, run.problem.curve
    outer = slope = None
    if curve is not None:
        z = run.outcome.certificate.primal.moments + curve.origin
        z = z.reshape(*clouds.batch_shape, *z.shape[1:])
        outer = curve.outer.value(z)
        if with_slope and outer.requires_grad:
            _, slope = curve.outer.value_and_slope(z)
    y = clouds.y if with_slope else None
    found = (clouds.a, clouds.b, y, terms.pair_cost, terms.features, terms.target, outer, slope)
    tracked = [flatten(t, clouds) if t is not None and t.requires_grad else None for t in found]
    return Inputs(*tracked) if any(t is not None for t in tracked) else None


def needed_gradients(run: Run, inputs: Inputs, gradients: Inputs) -> list[Tensor | None]:
    """Match gradients to their inputs. An infeasible problem passes none to the rest."""
    infeasible = run.outcome.status == Status.INFEASIBLE
    return [
        None
        if source is None or gradient is None
        else gradient.masked_fill(per_problem(infeasible, gradient), 0).to(source.dtype)
        for source, gradient in zip(inputs, gradients, strict=True)
    ]
