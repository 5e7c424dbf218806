"""The paper's production function, with a constant elasticity of substitution."""

import copy

import torch
from torch import Tensor

from torchwot._kernels.mirror.records import CES_LEAST_SKILL, CES_SERIES_BELOW
from torchwot._problem import Clouds, ConvexFunction, Terms
from torchwot._runtime.batch import dot
from torchwot._runtime.checks import Array, require
from torchwot.costs._base import Cost, Request

_SUM_TOLERANCE = 1e-4  # wider accepts rounder tables, and hides more wrong ones


class CES(Cost):
    """The production ``(A / ζ) (Σ_k α_k z_k^σ)^(ζ/σ)`` of a firm ``x = (A, α_1, …, α_q)``.

    Productivities A, intensities α and skills y must not be negative. A parameter is a float,
    or a tensor with one entry for each problem of a batch.

    Args:
        zeta: returns to scale, ``0 < ζ <= 1``.
        sigma: substitution, ``σ <= 1``. Skills are perfect substitutes at 1 and complements
            below 0. At 0 it is the Cobb-Douglas limit ``(A / ζ) Π_k z_k^(ζ α_k)``, which exists
            only if each firm's α sum to 1.
    """

    maximize = True
    _parameter_names = ("zeta", "sigma")
    zeta: float | Tensor
    sigma: float | Tensor

    def __init__(self, zeta: Array = 0.5, sigma: Array = 0.5) -> None:
        super().__init__()
        self._hold("zeta", zeta)
        self._hold("sigma", sigma)
        self._check_parameters()

    def _check_parameters(self) -> None:
        self._require("zeta", lambda z: (z > 0) & (z <= 1), "in (0, 1], for CES to be concave")
        self._require("sigma", lambda sigma: sigma <= 1, "<= 1, for CES to be concave")

    def _check(self, clouds: Clouds) -> None:
        self._check_parameters()
        x, y = clouds.x, clouds.y
        if x.shape[-1] != y.shape[-1] + 1:
            raise ValueError(
                f"CES needs x = (productivity, one α for each skill), so {y.shape[-1] + 1} columns "
                f"for the {y.shape[-1]} skills of y, got {x.shape[-1]}"
            )
        require(y >= 0, "the skills y", y, "non-negative for CES")
        require(x >= 0, "the productivities and intensities x", x, "non-negative for CES")
        sigma = self._parameter("sigma", x.device).unsqueeze(-1)
        total = x[..., 1:].sum(-1)
        has_limit = (sigma != 0) | ((total - 1).abs() <= _SUM_TOLERANCE)
        require(has_limit, "the sum of a firm's α in x", total, "1 for CES with sigma=0")
        supply = y.amax(-2)
        can_produce = (sigma > 0) | (supply > 0) | (x[..., 1:].amax(-2) == 0)
        rule = "positive for CES with sigma <= 0, where no firm can do without it"
        require(can_produce, "the supply of each skill in y", supply, rule)

    def _check_reply(self, is_free_to_scale: bool) -> None:
        zeta = self._parameter("zeta")
        rule = "below 1 for transform in WOTUK without reg, or a firm has no best size"
        require((zeta < 1) | (not is_free_to_scale), "zeta", zeta, rule)

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        device = clouds.x.device
        zeta, sigma = self._parameter("zeta", device), self._parameter("sigma", device)
        output = Output(clouds, zeta[..., None], sigma[..., None])
        return Terms(features=clouds.y, function=output, maximize=True)


class Output(ConvexFunction):
    """``level · M^ζ``, with M the power mean of z under the weights ``α / Σα``."""

    def __init__(self, clouds: Clouds, zeta: Tensor, sigma: Tensor) -> None:
        # A skill that nobody has adds nothing, and its infinite gradient must stay out of G.
        supplied = (clouds.y.amax(-2, keepdim=True) > 0) | (sigma == 1).unsqueeze(-1)
        alpha = clouds.x[..., 1:] * supplied
        active = alpha.sum(-1) > 0
        alpha = torch.where(active.unsqueeze(-1), alpha, 1.0)
        total = alpha.sum(-1)
        # Dividing by a small σ would magnify the rounding error in Σα = 1.
        log_total = total.log()
        is_rounding = log_total.abs() <= 4 * torch.finfo(clouds.dtype).eps
        log_total = log_total - log_total.detach() * is_rounding
        exponent = torch.where(sigma == 0, 0.0, zeta / torch.where(sigma == 0, 1.0, sigma))

        self.zeta, self.sigma = zeta, sigma
        self.intensities = alpha / total.unsqueeze(-1)
        self.level = active * clouds.x[..., 0] / zeta * (exponent * log_total).exp()
        near_zero = sigma.abs() < CES_SERIES_BELOW
        self._near_zero = near_zero if near_zero.any() else None
        self._divisor = torch.where(near_zero, 1.0, sigma)
        self._exclusion = torch.zeros_like(alpha).masked_fill(alpha == 0, -torch.inf)

    def value(self, z: Tensor) -> Tensor:
        return self._output_and_shares(z.clamp(min=CES_LEAST_SKILL))[0]

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        z = z.clamp(min=CES_LEAST_SKILL)
        output, shares = self._output_and_shares(z)
        return output, (self.zeta * output).unsqueeze(-1) * shares / z

    def hessian(self, z: Tensor) -> Tensor:
        z = z.clamp(min=CES_LEAST_SKILL)
        output, shares = self._output_and_shares(z)
        zeta, sigma = self.zeta[..., None, None], self.sigma[..., None, None]
        elasticity = shares / z
        across = (zeta - sigma) * elasticity.unsqueeze(-1) * elasticity.unsqueeze(-2)
        own = (sigma - 1) * torch.diag_embed(elasticity / z)
        return zeta * output[..., None, None] * (across + own)

    def magnified(self, factor: Tensor) -> "Output":
        other = copy.copy(self)
        other.level = factor * self.level
        return other

    def _output_and_shares(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Output, and each skill's share ``α_k z_k^σ / Σ α z^σ`` of it."""
        sigma, log_z = self.sigma.unsqueeze(-1), z.log()
        # Measuring from the dominant skill keeps every power at most 1.
        dominant = (sigma * log_z + self._exclusion).argmax(-1, keepdim=True)
        pivot = log_z.gather(-1, dominant)
        spread = log_z - pivot
        exponent = (sigma * spread).clamp(max=300)
        parts = self.intensities * exponent.exp()
        total = parts.sum(-1)
        # Near 1 the logarithm needs the excess over 1; far below, that excess has lost the total.
        excess = dot(self.intensities, exponent.expm1()).clamp(min=-0.5)
        log_mean = torch.where(total < 0.5, total.log(), excess.log1p()) / self._divisor
        if self._near_zero is not None:
            mean = dot(self.intensities, spread)
            series = mean + self.sigma / 2 * (
                dot(self.intensities, spread.square()) - mean.square()
            )
            log_mean = torch.where(self._near_zero, series, log_mean)
        output = self.level * (self.zeta * (pivot.squeeze(-1) + log_mean)).exp()
        return output, parts / total.unsqueeze(-1)
