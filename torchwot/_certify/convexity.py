"""Evidence that a user's cost is not convex, in which case a tangent proves nothing."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torchwot._problem import CostTerm, Problem, Tangent, fill_padding
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem

_MOST_MOMENTS_FOR_HESSIAN = 8  # each one costs a backward pass through the cost


@dataclass(frozen=True, eq=False)
class Witnesses:
    """Points of the graph of h, which every tangent must pass below."""

    moments: Annotated[Tensor, "B k n d"]
    values: Annotated[Tensor, "B k n"]


def gather_witnesses(problem: Problem) -> Witnesses:
    """h at the mean of the targets, and on the way from there to a few single targets."""
    _, n, m = problem.shape
    centre, features = problem.product_moments(), problem.features.matrix
    rows = torch.arange(n, device=centre.device)
    points = [centre]
    for shift, reach in ((0, 0.9), (m // 2, 0.5), (m - 1, 0.9)):
        z = torch.lerp(centre, features[:, (rows + shift) % m], reach)
        points.append(fill_padding(z, problem.row_padding))
    if problem.rows.least_sum < 1:
        points.append(centre / 2)
    values = [problem.convex.value(z) for z in points]
    return Witnesses(torch.stack(points, 1), torch.stack(values, 1))


def passes_above(problem: Problem, tangent: Tangent, witnesses: Witnesses) -> PerProblem:
    """For each problem, whether the tangent is above a witness by more than rounding error."""
    gradient, intercept = tangent.gradient.unsqueeze(1), tangent.intercept.unsqueeze(1)
    excess = intercept + dot(gradient, witnesses.moments) - witnesses.values
    reach = witnesses.moments.abs() + problem.features.origin.abs().unsqueeze(1)
    size = intercept.abs() + dot(gradient.abs(), reach) + witnesses.values.abs()
    noise = problem.convex.resolution**0.5 * (size + problem.scale.view(-1, 1, 1))
    return ((excess > noise) & (problem.a > 0).unsqueeze(1)).flatten(1).any(1)


def check_hessian(problem: Problem, z: Moments) -> None:
    """Raise if a Hessian at z has a negative direction, which the witnesses may have missed."""
    if not problem.convex.is_user_code:
        return
    if problem.features.count > _MOST_MOMENTS_FOR_HESSIAN or not has_hessian(problem):
        return
    features = problem.features.matrix
    offsets = problem.rows.centred(features, lambda: features.amin(1, keepdim=True))
    width = offsets.abs().amax(1, keepdim=True)
    hessian = problem.convex.hessian(z) * width.unsqueeze(2) * width.unsqueeze(3)
    hessian = hessian.nan_to_num(0, 0, 0)
    size = hessian.abs().sum(3).amax(2) + problem.convex.value(z).abs() + problem.scale.unsqueeze(1)
    # A factorisation, since a GPU may refuse to find the eigenvalues of so many matrices at once.
    hessian.diagonal(dim1=2, dim2=3).add_(problem.convex.resolution**0.4 * size.unsqueeze(2))
    if (torch.linalg.cholesky_ex(hessian).info.bool() & size.isfinite()).any():
        raise wrong_curvature(problem)


def has_hessian(problem: Problem) -> bool:
    """Whether autograd can differentiate the cost twice."""
    convex = problem.convex
    if not (isinstance(convex, CostTerm) and convex.is_user_code):
        return True
    if convex.function.has_hessian is None:
        convex.function.has_hessian = _can_differentiate_twice(convex, problem.product_moments())
    return convex.function.has_hessian


def _can_differentiate_twice(convex: CostTerm, z: Moments) -> bool:
    try:
        convex.hessian_operator(z)(z)
    except RuntimeError as error:
        if "not implemented" not in str(error) and "differentiate twice" not in str(error):
            raise
        return False
    return True


def wrong_curvature(problem: Problem) -> ValueError:
    if isinstance(problem.convex, CostTerm) and problem.convex.maximize:
        found = "not concave, and a maximised production must be; for a convex cost, drop maximize"
    else:
        found = "not convex, and a minimised cost must be; for a concave production, pass maximize"
    return ValueError(
        f"the cost function has the wrong curvature: it is {found}=True. (The same is seen if "
        "its gradient is cut, as by detach, or if one row of its result depends on another.)"
    )
