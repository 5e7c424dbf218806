"""Fitting CES to observed wages and firm sizes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from tqdm.auto import tqdm

from torchwot._api.solution import Solution
from torchwot._runtime.checks import Array, as_count, as_flag, as_number
from torchwot._runtime.status import (
    ConvergenceWarning,
    GradientWarning,
    is_terminal,
    silenced,
    warn,
)
from torchwot.costs import CES
from torchwot.economics._least_squares import Fit, Model, fitted
from torchwot.economics._observations import Markets, Observations

SYMBOLS = {"zeta": "ζ", "sigma": "σ"}

# At ζ = 1 most firms close, and at σ = 1 they hire one skill, so the search stops short of both.
_BOUNDS = {"zeta": (0.02, 0.98), "sigma": (-10.0, 0.98)}
_LEAST_SIGMA = 0.05  # in size, where CES has no limit at 0
_ON_A_BOUND = 1e-4
_WIDEST_INTERVAL = {"zeta": 0.8, "sigma": 4.0}  # a 95% interval this wide rules out next to nothing
_WIDEST_GAP = 1e-8  # relative, at the estimate; a wider one leaves wages with too few digits
_SECONDS_BEFORE_A_BAR = 3.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. Each mapping has the keys ``"zeta"`` and ``"sigma"``.

    Attributes:
        parameters: the estimates.
        standard_errors: 0 for a fixed parameter, and infinite for one that changes nothing.
        intervals: 95% intervals, from Student's t. They are not cut off at the bounds.
        identified: whether the data narrow the parameter down at all.
        on_bound: whether the estimate is at an end of the range that is searched.
        wage_level: observed wages are about this many times the model's.
        residual_sd: the standard deviation of the errors in the logarithms of ``"wages"``, and
            of ``"sizes"`` if any were observed.
        converged: whether the search settled.
        wages: ``(..., m)``, as observed, with NaN for the rest.
        sizes: ``(..., n)``, likewise.
        fitted_wages: ``(..., m)``, the model's, at the observed level.
        fitted_sizes: ``(..., n)``, likewise if any were observed.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    identified: dict[str, bool]
    on_bound: dict[str, bool]
    wage_level: float
    residual_sd: dict[str, float]
    converged: bool
    wages: Tensor = field(repr=False)
    sizes: Tensor = field(repr=False)
    fitted_wages: Tensor = field(repr=False)
    fitted_sizes: Tensor = field(repr=False)


def estimate(
    x: Array,
    y: Array,
    a: Array | None = None,
    b: Array | None = None,
    *,
    wages: Array,
    sizes: Array | None = None,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    reg: float = 0.0,
    normalize: bool = True,
    max_iter: int = 100,
    progress: bool | None = None,
) -> Estimate:
    """Fit ζ and σ of `costs.CES` in WOTUK, by least squares on log wages and log sizes.

    Wages and sizes each have a free level, so their units do not matter. The standard errors assume
    independent errors, with one variance for the wages and another for the sizes.

    Args:
        x: firms, as in `torchwot.solve`. Leading dimensions are several markets, which share the
            parameters and the two levels.
        y: workers.
        a: the firms' weights. They shape the market, and do not weigh the observations.
        b: the workers' weights.
        wages: ``(..., m)``, with NaN where there is no observation.
        sizes: ``(..., n)``, likewise.
        start: where the search starts, such as ``{"sigma": -1}``; by default 0.5 for each.
        fixed: a parameter to hold, such as ``{"zeta": 0.7}``.
        reg: as in `torchwot.solve`. Above 0 it makes every size unique.
        normalize: False for head counts.
        max_iter: the most solves in one search.
        progress: show a bar. By default it appears on a terminal after 3 seconds.

    Warns:
        UserWarning: if a parameter is on a bound or not identified, or sizes are not unique.
        ConvergenceWarning: if the search, or the solve at the estimate, did not converge.
    """
    markets = Markets.of(x, y, a, b, as_number("reg", reg), as_flag("normalize", normalize))
    observed, held = Observations.of(markets, wages, sizes), _parameters("fixed", fixed)
    initial = dict.fromkeys(SYMBOLS, 0.5) | _parameters("start", start) | held
    if len(held) == len(SYMBOLS):
        raise ValueError("both parameters are fixed, so there is nothing to estimate")
    is_shown = is_terminal() if progress is None else as_flag("progress", progress)
    delay = 0 if progress else _SECONDS_BEFORE_A_BAR
    bar = tqdm(desc="estimating", unit=" solves", disable=not is_shown, delay=delay, leave=False)

    @cache
    def evaluate(*point: float) -> tuple[np.ndarray, np.ndarray]:
        shown = zip(SYMBOLS.values(), point, strict=True)
        bar.set_postfix_str(", ".join(f"{name}={value:.4f}" for name, value in shown), False)
        bar.update()
        return markets.logs_and_slopes(np.array(point))

    free = [name for name in SYMBOLS if name not in held]
    search = _Search(markets, evaluate, initial, free, as_count("max_iter", max_iter))
    with bar, silenced(ConvergenceWarning, GradientWarning), torch.no_grad():
        fit = search.best(observed)
        cost = CES(*search.whole(fit.point).tolist())
        solved = markets.solved(cost)
    result = search.result(fit, observed, bool((solved.gap <= _WIDEST_GAP * solved.value).all()))
    _warn_of_doubts(result, search.open_sizes(fit, observed, cost, solved))
    return result


@dataclass(frozen=True, eq=False)
class _Search:
    """A point of the search holds the free parameters alone."""

    markets: Markets
    evaluate: Callable[..., tuple[np.ndarray, np.ndarray]]
    initial: dict[str, float]
    free: list[str]
    max_iter: int

    def whole(self, point: np.ndarray) -> np.ndarray:
        return np.array([*(self.initial | dict(zip(self.free, point, strict=True))).values()])

    @property
    def model(self) -> Model:
        def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logs, slopes = self.evaluate(*self.whole(point))
            return logs, slopes[:, [name in self.free for name in SYMBOLS]]

        return at

    @property
    def boxes(self) -> list[np.ndarray]:
        """The ranges to search: one, or one on each side of σ = 0."""
        low, high = _BOUNDS["sigma"]
        is_split = "sigma" in self.free and not self.markets.has_unit_sums
        sigmas = [(low, -_LEAST_SIGMA), (_LEAST_SIGMA, high)] if is_split else [(low, high)]
        return [np.array([(_BOUNDS | {"sigma": s})[name] for name in self.free]) for s in sigmas]

    def best(self, observed: Observations) -> Fit:
        counts = [int(mask.sum()) for mask in observed.kinds]
        if sum(counts) <= (unknowns := len(self.free) + np.count_nonzero(counts)):
            raise ValueError(
                f"{counts[0]} wages and {counts[1]} sizes are too few: there must be more "
                f"than the {unknowns} unknowns, which are the parameters and the levels"
            )
        fits, start = [], np.array([self.initial[name] for name in self.free])
        for box in self.boxes:
            is_across_zero = (start * box[:, 0] < 0) & (start * box[:, 1] < 0)
            inside = np.where(is_across_zero, -start, start)
            fits.append(fitted(self.model, observed, inside.clip(*box.T), box, self.max_iter))
        return min(fits, key=lambda fit: fit.misfit)

    def open_sizes(self, fit: Fit, observed: Observations, cost: CES, solved: Solution) -> int:
        """How many of those observed have a range of optimal values wider than their errors."""
        is_observed = observed.kinds[1][observed.is_size]
        if self.markets.reg or not is_observed.any():
            return 0
        widths = self.markets.size_widths(cost, solved)
        return int((is_observed & (widths > fit.estimated_noise[1])).sum())

    def result(self, fit: Fit, observed: Observations, is_solved: bool) -> Estimate:
        parameters = dict(zip(SYMBOLS, self.whole(fit.point).tolist(), strict=True))
        errors = dict.fromkeys(SYMBOLS, 0.0)
        errors |= zip(self.free, fit.standard_errors().tolist(), strict=True)
        quantile = float(stdtrit(fit.degrees_of_freedom, 0.975))
        reach = {name: quantile * error for name, error in errors.items()}
        distances = np.abs(np.hstack(self.boxes) - fit.point[:, None]).min(1)
        logs = self.model(fit.point)[0]
        levels = [
            (observed.logs - logs)[mask].mean() if mask.any() else 0.0 for mask in observed.kinds
        ]
        noise = zip(("wages", "sizes"), fit.estimated_noise.tolist(), observed.kinds, strict=True)

        def parts(logs: np.ndarray) -> list[Tensor]:
            sides = self.markets.x.new_tensor(logs).exp().tensor_split([self.markets.b.numel()])
            return [side.reshape(*self.markets.batch_shape, -1) for side in sides]

        return Estimate(
            parameters,
            errors,
            {
                name: (value - reach[name], value + reach[name])
                for name, value in parameters.items()
            },
            {name: 2 * reach[name] < _WIDEST_INTERVAL[name] for name in SYMBOLS},
            dict.fromkeys(SYMBOLS, False)
            | dict(zip(self.free, (distances < _ON_A_BOUND).tolist(), strict=True)),
            float(np.exp(levels[0])),
            {name: deviation for name, deviation, mask in noise if mask.any()},
            fit.converged and is_solved,
            *parts(observed.logs),
            *parts(logs + np.where(observed.is_size, levels[1], levels[0])),
        )


def _parameters(argument: str, given: Mapping[str, Any] | None) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not given.keys() <= SYMBOLS.keys():
        raise ValueError(f"{argument} must map 'zeta' or 'sigma' to a number, got {given!r}")
    CES(**given)  # checks their ranges
    return {name: float(value) for name, value in given.items()}


def _warn_of_doubts(result: Estimate, open_sizes: int) -> None:
    if open_sizes:
        warn(
            f"the model's sizes are not unique for {open_sizes} of the observed firms, and the fit "
            "depends on the solver's choice among them; a small reg makes them unique",
            UserWarning,
        )
    for name, symbol in SYMBOLS.items():
        value, error = result.parameters[name], result.standard_errors[name]
        if not result.identified[name]:
            remedy = "more varied markets" if "sizes" in result.residual_sd else "firm sizes"
            warn(
                f"{name} ({symbol}) is not identified by these data: its standard error is "
                f"{error:.2g}. Add {remedy}, or hold it fixed",
                UserWarning,
            )
        if result.on_bound[name]:
            warn(
                f"{name} ({symbol}) is on the bound {value:.3g} of the range that is searched, "
                "so the intervals do not hold",
                UserWarning,
            )
    if not result.converged:
        warn(
            "the estimate did not converge; raise max_iter, or try another start",
            ConvergenceWarning,
        )
