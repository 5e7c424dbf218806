"""The convex term to second order, in the forms that Newton's methods need."""

from typing import NamedTuple

import torch

from torchwot._linalg import Curvature
from torchwot._problem.convex import Tangent
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Blocks, Moments, PerSource

_CONSTRAINT_PENALTY = 1e11  # more holds a martingale sooner, and loses digits


def hessian_root(problem: Problem, z: Moments, damping: PerSource | None = None) -> Blocks:
    """The factors L_i of ``∇²h_i + damping_i I``. A constraint on z is a steep quadratic."""
    reach = problem.features.matrix.abs().amax(1)
    reach = torch.where(reach > 0, reach, 1.0)
    typical = (problem.scale.unsqueeze(1) / reach.square()).unsqueeze(1)
    if problem.convex.is_constraint:
        return torch.diag_embed((typical * _CONSTRAINT_PENALTY).sqrt())
    hessian = problem.convex.hessian(z)
    # Hessians can be singular, and then rounding makes them slightly indefinite.
    diagonal = hessian.diagonal(dim1=2, dim2=3).abs()
    jitter = 100 * problem.convex.resolution * (diagonal + typical)
    if damping is not None:
        jitter = jitter + damping.unsqueeze(2)
    root, failures = torch.linalg.cholesky_ex(hessian + torch.diag_embed(jitter))
    fallback = torch.diag_embed(diagonal.nan_to_num(posinf=0).sqrt())
    return torch.where((failures == 0)[..., None, None] & root.isfinite(), root, fallback)


def curvature_at(
    problem: Problem, z: Moments, damping: PerSource | None = None
) -> Curvature | None:
    """None if the problem has no moments."""
    if problem.features.count == 0:
        return None
    return Curvature(problem.features.matrix, hessian_root(problem, z, damping))


class Expansion(NamedTuple):
    """``h_i(z) ≈ constant_i + slope_i·z + ½ z·hessians_i·z``, in float64."""

    constant: PerSource
    slope: Moments
    hessians: Blocks
    tangent: Tangent  # where it was made


def expansion_at(problem: Problem, z: Moments) -> Expansion:
    convex, z = problem.convex.to(torch.float64), z.double()
    if convex.is_quadratic:
        # Any point will do. In a Gram form all rows have one gradient at 0.
        origin = torch.zeros_like(z[:, :1] if problem.features.is_identity else z)
        tangent = convex.tangent(origin)
        return Expansion(tangent.intercept, tangent.gradient, convex.hessian(origin), tangent)
    root, tangent = hessian_root(problem, z), convex.tangent(z)
    hessians = root @ root.mT
    curved = (hessians @ z.unsqueeze(3)).squeeze(3)
    constant = tangent.intercept + dot(curved, z) / 2
    return Expansion(constant, tangent.gradient - curved, hessians, tangent)
