"""The paper's labour markets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._runtime.checks import Array, as_count, as_number, as_tensor


class Market(NamedTuple):
    """Firms and workers, in the order that `torchwot.solve` takes: ``solve(*market, ...)``."""

    x: Tensor  # (n, 3): productivity, α_1, α_2
    y: Tensor  # (m, 2): two skills
    a: Tensor
    b: Tensor


def market(
    scenario: str = "A",
    n: int = 200,
    m: int | None = None,
    *,
    productivity_spread: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Market:
    """A market for `costs.CES`, with n kinds of firm and m kinds of worker.

    With ``s_i = (i + ½)/n`` and ``t_j = (j + ½)/m``, firms are ``(A_i, 1 − s_i, s_i)``, of equal
    weight, and workers are ``(cos θ_j, sin θ_j)`` with ``θ_j = t_j π/2``. The paper does not print
    its weights, so these are a reconstruction.

    Args:
        scenario: ``"A"`` has many specialists, ``b ∝ 0.05 + (2t − 1)²``. ``"B"`` has many
            generalists, ``b ∝ exp(−(t − ½)² / 0.08)``.
        m: n by default.
        productivity_spread: the standard deviation of ``log A_i``, drawn from a normal law with
            mean 0. By default every productivity is 1.
        seed: of that draw. Torch's global generator is left alone.
    """
    if scenario not in ("A", "B"):
        raise ValueError(
            f"scenario must be 'A' (specialists) or 'B' (generalists), got {scenario!r}"
        )
    n = as_count("n", n)
    s, t = _midpoints(n), _midpoints(n if m is None else as_count("m", m))
    generator = torch.Generator().manual_seed(as_count("seed", seed, least=0))
    draws = torch.randn(n, generator=generator, dtype=torch.float64, device="cpu")
    productivity = (as_number("productivity_spread", productivity_spread) * draws).exp()
    theta = t * math.pi / 2
    mass = 0.05 + (2 * t - 1) ** 2 if scenario == "A" else torch.exp(-((t - 0.5) ** 2) / 0.08)
    parts = (
        torch.stack([productivity, 1 - s, s], dim=1),
        torch.stack([theta.cos(), theta.sin()], dim=1),
        torch.full_like(s, 1 / n),
        mass / mass.sum(),
    )
    return Market(*(part.to(device or torch.get_default_device(), dtype) for part in parts))


def skill_profile(skills: Array) -> Tensor:
    """``θ = arctan(skill 2 / skill 1)``: 0 and π/2 are specialists, and π/4 is a generalist.

    Args:
        skills: ``(..., 2)``, such as workers or a solution's barycenters.
    """
    skills = as_tensor("skills", skills)
    if skills.shape[-1:] != (2,):
        raise ValueError(f"skills must have shape (..., 2), got {tuple(skills.shape)}")
    return torch.atan2(skills[..., 1], skills[..., 0])


def _midpoints(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
