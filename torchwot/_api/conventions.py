"""Choices among equally good solutions. They are plain torch, so gradients follow them."""

import torch

from torchwot._gradients.implicit import Outputs
from torchwot._gradients.solved import Solved
from torchwot._pairs import left_product
from torchwot._runtime.batch import dot


def with_conventions(solved: Solved, outputs: Outputs) -> Outputs:
    problem = solved.problem
    if problem.convex.is_constraint:
        return outputs if problem.columns.is_soft else _with_level_potentials(solved, outputs)
    is_conical = not problem.rows.is_exact and solved.terms.features is solved.clouds.y
    if is_conical and not problem.reg and problem.features.count == 1:
        return _with_one_mix(solved, outputs)
    return outputs


def _with_one_mix(solved: Solved, outputs: Outputs) -> Outputs:
    """With one skill, WOTUK fixes how much of it a firm hires but not from whom.

    Let every firm hire the same mix.
    """
    clouds = solved.clouds
    a, b, y = (clouds.flatten(tensor) for tensor in (clouds.a, clouds.b, clouds.y[..., 0]))
    b = b if outputs.marginal_b is None else outputs.marginal_b
    supply = dot(b, y).unsqueeze(1)
    applies = (y >= 0).all(1, keepdim=True) & (supply > 0)
    sizes = outputs.barycenters[..., 0] / torch.where(applies, supply, 1.0)
    plan = (a * sizes).unsqueeze(2) * b.unsqueeze(1)
    return outputs._replace(
        plan=torch.where(applies.unsqueeze(2), plan, outputs.plan),
        sizes=torch.where(applies, sizes, outputs.sizes),
    )


def _with_level_potentials(solved: Solved, outputs: Outputs) -> Outputs:
    """In a martingale, any linear function can move from one potential to the other.

    Leave none in the targets' potential.
    """
    clouds = solved.clouds.as_given()
    x, y, b = (clouds.flatten(tensor) for tensor in (clouds.x, clouds.y, clouds.b))
    if solved.problem.rows.is_exact:
        mean = left_product(b, y).unsqueeze(1)
        x, y = x - mean, y - mean
    weighted = y.mT * b.unsqueeze(1)
    tilt = torch.linalg.pinv(weighted @ y, hermitian=True) @ (
        weighted @ outputs.potential_b.unsqueeze(2)
    )
    return outputs._replace(
        potential_a=outputs.potential_a + (x @ tilt).squeeze(2),
        potential_b=outputs.potential_b - (y @ tilt).squeeze(2),
    )
