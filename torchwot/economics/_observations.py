"""Observed wages and sizes, and the model's, as logarithms in one flat vector."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchwot._api.solution import Solution
from torchwot._api.solve import solve
from torchwot._problem import read_clouds
from torchwot._runtime.checks import Array, as_tensor, require
from torchwot.costs import CES
from torchwot.economics._optimal_plans import freedom

_TOL = 1e-11  # wages and sizes have about half as many right digits as the value
_LEAST = 1e-12  # of a market's largest wage or size; a smaller one is the solver's error
_UNIT_SUM_WITHIN = 1e-4  # as in CES


@dataclass(frozen=True, eq=False)
class Markets:
    """A flat batch of markets in WOTUK, which share ζ and σ."""

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor
    batch_shape: tuple[int, ...]
    reg: float
    normalize: bool
    has_unit_sums: bool  # of the intensities, without which CES has no limit at σ = 0

    @staticmethod
    def of(
        x: Array, y: Array, a: Array | None, b: Array | None, reg: float, normalize: bool
    ) -> "Markets":
        clouds = read_clouds(x, y, a, b, {})
        CES()._check(clouds)
        weights = [
            shares if normalize else as_tensor(name, 1 if given is None else given).to(shares)
            for name, given, shares in (("a", a, clouds.a), ("b", b, clouds.b))
        ]
        parts = clouds.x, clouds.y, weights[0].expand_as(clouds.a), weights[1].expand_as(clouds.b)
        firms, workers, *weights = (clouds.flatten(part.detach()) for part in parts)
        sums = firms[..., 1:].sum(-1, keepdim=True)
        has_unit_sums = bool(((sums - 1).abs() <= _UNIT_SUM_WITHIN).all())
        if has_unit_sums:  # near σ = 0, their rounding would pass for a difference in productivity
            firms = torch.cat([firms[..., :1], firms[..., 1:] / sums], -1)
        a, b = weights
        return Markets(firms, workers, a, b, clouds.batch_shape, reg, normalize, has_unit_sums)

    def solved(self, cost: CES) -> Solution:
        options = {"unnormalized": True, "normalize": self.normalize, "progress": False}
        return solve(self.x, self.y, self.a, self.b, cost=cost, reg=self.reg, tol=_TOL, **options)  # type: ignore[arg-type]

    def logs_and_slopes(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of every wage and then every size, with their derivatives in ζ and σ."""

        def logs(point: Tensor) -> tuple[Tensor, Tensor]:
            solution = self.solved(CES(point[0], point[1]))
            parts = solution.potential_b, solution.sizes
            floored = (p.maximum(_LEAST * p.detach().amax(1, keepdim=True)) for p in parts)
            found = torch.cat([part.flatten() for part in floored]).log()
            return found, found

        # Torch's forward mode warns of its own use of `torch.jit`.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            slopes, found = torch.func.jacfwd(logs, has_aux=True)(self.x.new_tensor(parameters))
        return found.cpu().numpy(), slopes.cpu().numpy()

    def size_widths(self, cost: CES, solved: Solution) -> np.ndarray:
        """The logarithm of each greatest optimal size over the least; infinite if not known."""
        widths = np.zeros(self.a.shape)
        for k, (x, y, a) in enumerate(zip(self.x, self.y, self.a, strict=True)):
            if (ends := freedom(x, y, a, cost, solved[k], wotuk=True).size_range) is not None:
                widths[k] = np.diff(np.log(ends.clip(min=_LEAST)))[:, 0]
        return np.nan_to_num(widths.flatten(), nan=np.inf)


class Observations(NamedTuple):
    logs: np.ndarray  # NaN where there is none
    is_size: np.ndarray

    @staticmethod
    def of(markets: Markets, wages: Array, sizes: Array | None) -> "Observations":
        wage_logs = _logs("wages", wages, markets.b, markets.batch_shape)
        size_logs = np.full(markets.a.numel(), np.nan)
        if sizes is not None:
            size_logs = _logs("sizes", sizes, markets.a, markets.batch_shape)
        logs = np.concatenate([wage_logs, size_logs])
        return Observations(logs, np.arange(len(logs)) >= len(wage_logs))

    @property
    def kinds(self) -> list[np.ndarray]:
        """Masks of the observed wages and of the observed sizes. Each has its own level."""
        is_known = ~np.isnan(self.logs)
        return [is_known & ~self.is_size, is_known & self.is_size]


def _logs(name: str, given: Array, weights: Tensor, batch_shape: tuple[int, ...]) -> np.ndarray:
    values, shape = as_tensor(name, given).detach().to(weights), (*batch_shape, weights.shape[1])
    if values.shape != shape:
        owner = "worker" if name == "wages" else "firm"
        raise ValueError(
            f"{name} must have shape {shape}, one for each kind of {owner}, "
            f"got {tuple(values.shape)}"
        )
    values = values.where(weights.reshape(shape) > 0, torch.nan)
    is_valid = values.isnan() | (values.isfinite() & (values > 0))
    require(is_valid, name, values, "positive, or NaN where it was not observed")
    return values.log().flatten().cpu().numpy()
