"""Least squares on logarithms, where each kind of observation has its own level and variance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from torchwot.economics._observations import Observations

_LEAST_NOISE = 1e-6  # in a logarithm; the model's own is not far below
_LEAST_EFFECT = 1e-6  # of a parameter on the logarithms; a smaller one is the solver's error
# A search ends at a step, a relative gain or a slope this small. Less chases the solver's error.
_STEP_TOL, _GAIN_TOL, _SLOPE_TOL = 1e-6, 1e-6, 1e-10
_MOST_REWEIGHTINGS = 5
_SETTLED_WEIGHTS = 0.05  # a smaller change in their ratio moves no estimate appreciably

Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the logarithms, and their slopes


@dataclass(frozen=True, eq=False)
class Fit:
    """Its arrays have a row for each observation: the wages, and then the sizes."""

    point: np.ndarray
    residuals: np.ndarray
    slopes: np.ndarray  # less what a change of level would do
    kind: np.ndarray
    noise: np.ndarray  # the standard deviation that each kind was weighted by
    converged: bool = True

    @staticmethod
    def at(model: Model, point: np.ndarray, observed: Observations, noise: np.ndarray) -> "Fit":
        logs, slopes = model(point)
        kinds = [mask for mask in observed.kinds if mask.any()]
        residuals, slopes = (
            np.concatenate([values[mask] - values[mask].mean(0) for mask in kinds])
            for values in (observed.logs - logs, slopes)
        )
        kind = np.repeat([0, 1], [mask.sum() for mask in observed.kinds])
        return Fit(point, residuals, slopes, kind, noise)

    @property
    def weighted_residuals(self) -> np.ndarray:
        return self.residuals / self.noise[self.kind]

    @property
    def weighted_slopes(self) -> np.ndarray:
        return self.slopes / self.noise[self.kind, None]

    @cached_property
    def estimated_noise(self) -> np.ndarray:
        """A kind with too few observations to tell its own takes that of them all."""
        leverage = (self.weighted_slopes * np.linalg.pinv(self.weighted_slopes).T).sum(1)
        freedom = (np.bincount(self.kind, 1 - leverage, 2) - 1).clip(min=0)
        squares = np.bincount(self.kind, self.residuals**2, 2)
        pooled = squares.sum() / max(freedom.sum(), 1)
        variance = np.where(freedom >= 3, squares / freedom.clip(min=1), pooled)
        return np.sqrt(variance).clip(min=_LEAST_NOISE)

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.kind) - len(np.unique(self.kind)) - len(self.point)

    @property
    def misfit(self) -> float:
        """The negative log-likelihood, but for a constant."""
        return float(np.log(self.estimated_noise[self.kind]).sum())

    def standard_errors(self) -> np.ndarray:
        """From what each parameter does that the other cannot: infinite if that is nothing."""
        noise = self.estimated_noise[self.kind]
        slopes, errors = self.slopes / noise[:, None], []
        has_effect = np.abs(self.slopes).max(0) > _LEAST_EFFECT
        for k, own in enumerate(slopes.T):
            others = slopes[:, has_effect & (np.arange(len(has_effect)) != k)]
            own = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
            is_seen = np.abs(own * noise).max() > _LEAST_EFFECT
            errors.append(1 / np.linalg.norm(own) if is_seen else np.inf)
        return np.array(errors)


def fitted(
    model: Model, observed: Observations, start: np.ndarray, bounds: np.ndarray, max_iter: int
) -> Fit:
    """Wages and sizes are weighted anew until their weights match their residuals."""
    fit = _minimised(model, observed, start, bounds, np.ones(2), max_iter)
    for _ in range(_MOST_REWEIGHTINGS if all(map(np.any, observed.kinds)) else 0):
        if np.ptp(np.log(fit.estimated_noise / fit.noise)) < _SETTLED_WEIGHTS or not fit.converged:
            break
        noise = fit.estimated_noise / fit.estimated_noise.min()
        fit = _minimised(model, observed, fit.point, bounds, noise, max_iter)
    return fit


def _minimised(
    model: Model,
    observed: Observations,
    start: np.ndarray,
    bounds: np.ndarray,
    noise: np.ndarray,
    max_iter: int,
) -> Fit:
    found = least_squares(
        lambda point: Fit.at(model, point, observed, noise).weighted_residuals,
        start,
        lambda point: -Fit.at(model, point, observed, noise).weighted_slopes,
        bounds=tuple(bounds.T),
        method="dogbox",  # it lands on a bound, where the default only creeps towards it
        xtol=_STEP_TOL,
        ftol=_GAIN_TOL,
        gtol=_SLOPE_TOL,
        max_nfev=max_iter,
    )
    fit = Fit.at(model, found.x, observed, noise)
    return Fit(fit.point, fit.residuals, fit.slopes, fit.kind, noise, found.status > 0)
