"""Estimate ζ and σ from noisy wages and sizes, and count how often their intervals cover."""

import torch
from scipy import stats

from experiments._output import new_figure, read_arguments, save
from experiments.estimation import REG, SYMBOLS, TRUTH, simulate, with_errors
from torchwot import economics

NOISE = 0.05  # the standard deviation of the error in each observed logarithm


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
        axes.set(title=f"Errors of {symbol}", xlabel="in standard errors", ylim=(0, 0.6))
    histograms[0].legend(loc="upper left")
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    size, samples = (8, 60) if arguments.quick else (16, 300)
    (markets, exact), generator = simulate(2, size), torch.Generator().manual_seed(0)

    def fit(start):
        observed = with_errors(exact, NOISE, generator)
        return economics.estimate(*markets, **observed, reg=REG, start=start, progress=False)

    # The fit of one more sample is a start for the rest, which saves steps and changes no estimate.
    start = fit(None).parameters
    fits = [fit(start) for _ in range(samples)]
    estimates, errors, intervals = (
        torch.tensor([[*getattr(fit, field).values()] for fit in fits])
        for field in ("parameters", "standard_errors", "intervals")
    )
    truth, widths = torch.tensor([*TRUTH.values()]), intervals[..., 1] - estimates
    scores = (estimates - truth) / errors
    table = {
        "truth": truth,
        "mean estimate": estimates.mean(0),
        "its spread": estimates.std(0),
        "standard error": errors.mean(0),
        "mean score²": scores.square().mean(0),
        "coverage": ((estimates - truth).abs() <= widths).double().mean(0),
    }
    print(f"{samples} samples of {4 * size} observations, each with an error of {NOISE:.0%}")
    print(" " * 16 + "".join(f"{symbol:>9}" for symbol in SYMBOLS.values()))
    for name, row in table.items():
        print(f"{name:<16}" + "".join(f"{number:>9.4f}" for number in row))
    save(draw(scores, estimates, widths), arguments.out / "standard_errors.png")
    return table


if __name__ == "__main__":
    main()
