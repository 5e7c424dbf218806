"""Estimate ζ and σ from noisy wages and sizes, and count how often their intervals cover."""

import itertools

import torch
from scipy import stats

from experiments._output import new_figure, read_arguments, save
from experiments.estimation import START, SYMBOLS, TRUTH, Economy, simulate
from torchwot import costs

NOISE = 0.05  # the standard deviation of the error in each observed logarithm
LEVEL = 0.95
LONGEST_STEP = 0.5  # of Gauss-Newton, which overshoots from far away
SETTLED = 0.01  # a step this small, in standard errors, ends a fit


def predict(parameters, markets):
    return Economy(costs.CES(*parameters))(markets).flatten()


def linearised(parameters, markets):
    """For each row of parameters, the Jacobian of the predictions, and the predictions."""

    def twice(one):
        return (predict(one, markets),) * 2

    return torch.vmap(torch.func.jacfwd(twice, has_aux=True))(parameters)


def fit(markets, observed, start):
    """Least squares for each row of observations. Returns estimates and standard errors."""
    estimates = start.expand(len(observed), 2).clone()
    errors, left = torch.empty_like(estimates), torch.arange(len(observed))
    for done in itertools.count():
        jacobian, fitted = linearised(estimates[left], markets)
        residuals = observed[left] - fitted
        inverse = torch.linalg.inv(jacobian.mT @ jacobian)
        variance = residuals.square().sum(1, keepdim=True) / (observed.shape[1] - 2)
        errors[left] = (variance * inverse.diagonal(dim1=1, dim2=2)).sqrt()
        step = (inverse @ jacobian.mT @ residuals.unsqueeze(2)).squeeze(2)
        step *= min(1, 2 ** (8 - done))  # wages are piecewise linear, and a kink can trap a fit
        estimates[left] += step.renorm(2, 0, LONGEST_STEP)
        estimates[:, 0].clamp_(0.05, 0.95)  # CES is concave only in this range
        estimates[:, 1].clamp_(max=0.95)
        left = left[(step.abs() > SETTLED * errors[left]).any(1)]
        if len(left) == 0:
            return estimates, errors


def draw(scores, estimates, widths):
    figure = new_figure(9.6, 3.2)
    intervals, *histograms = figure.subplots(1, 3)
    shown, truth = torch.arange(min(50, len(scores))), TRUTH["sigma"]
    misses = (estimates[shown, 1] - truth).abs() > widths[shown, 1]
    for chosen, colour in ((shown[~misses], "C0"), (shown[misses], "C3")):
        intervals.errorbar(chosen, estimates[chosen, 1], widths[chosen, 1], fmt=".", color=colour)
    intervals.axhline(truth, color="black", linestyle=":")
    intervals.set(title="95% intervals for σ", xlabel="sample")
    grid = torch.linspace(-4, 4, 200)
    for axes, column, symbol in zip(histograms, scores.T, SYMBOLS.values(), strict=True):
        axes.hist(column, torch.linspace(-4, 4, 25), density=True, alpha=0.6)
        axes.plot(grid, stats.norm.pdf(grid), color="black", label="standard normal")
        axes.set(title=f"Errors of {symbol}", xlabel="in standard errors", ylim=(0, 0.5))
    histograms[0].legend(loc="upper left")
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    count, size, samples = (2, 8, 60) if arguments.quick else (8, 16, 1000)
    markets, _ = simulate(count, size)
    truth, start = (torch.tensor([*given.values()]).double() for given in (TRUTH, START))
    exact, generator = predict(truth, markets), torch.Generator().manual_seed(0)
    observed = exact + NOISE * torch.randn(samples, len(exact), generator=generator).double()
    # The fit of one more sample is a start for the rest, which saves steps and changes no estimate.
    pilot = exact + NOISE * torch.randn(1, len(exact), generator=generator).double()
    start = fit(markets, pilot, start)[0]
    fits = [fit(markets, block, start) for block in observed.split(100)]
    estimates, errors = (torch.cat(column) for column in zip(*fits, strict=True))

    quantile = stats.t.ppf((1 + LEVEL) / 2, len(exact) - 2)
    scores = (estimates - truth) / errors
    table = {
        "truth": truth,
        "mean estimate": estimates.mean(0),
        "its spread": estimates.std(0),
        "standard error": errors.mean(0),
        "coverage": (scores.abs() <= quantile).double().mean(0),
    }
    print(f"{samples} samples of {len(exact)} observations, each with an error of {NOISE:.0%}")
    print(" " * 16 + "".join(f"{symbol:>9}" for symbol in SYMBOLS.values()))
    for name, row in table.items():
        print(f"{name:<16}" + "".join(f"{number:>9.4f}" for number in row))
    save(draw(scores, estimates, quantile * errors), arguments.out / "standard_errors.png")
    return table


if __name__ == "__main__":
    main()
