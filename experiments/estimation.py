"""Recover CES's ζ and σ from the wages and firm sizes of simulated markets."""

import torch

import torchwot
from experiments._output import new_figure, read_arguments, save
from torchwot import costs, economics

TRUTH = {"zeta": 0.7, "sigma": -0.4}
SYMBOLS = {"zeta": "ζ", "sigma": "σ"}
NOISE = 0.02  # the standard deviation of the error in each observed logarithm
REG = 0.02  # without it, sizes are not unique where the wage is linear


def simulate(count, size, reg=REG):
    """A batch of markets, A and B in turn, and the wages and sizes of their equilibria."""
    singles = [
        economics.market("AB"[k % 2], size, productivity_spread=0.2, seed=k) for k in range(count)
    ]
    markets = economics.Market(*(torch.stack(parts) for parts in zip(*singles, strict=True)))
    solved = torchwot.solve(
        *markets, cost=costs.CES(**TRUTH), unnormalized=True, reg=reg, tol=1e-11
    )
    return markets, {"wages": solved.potential_b, "sizes": solved.sizes}


def with_errors(exact, noise, generator):
    return {
        name: values * (noise * torch.randn(values.shape, generator=generator)).exp()
        for name, values in exact.items()
    }


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    markets, exact = simulate(*((8, 16) if arguments.quick else (32, 32)))
    observed = with_errors(exact, NOISE, torch.Generator().manual_seed(0))
    fit = economics.estimate(*markets, **observed, reg=REG)
    print(f"{'':<3}{'estimate':>10}{'standard error':>16}{'truth':>8}")
    for name, truth in TRUTH.items():
        row = f"{fit.parameters[name]:>10.4f}{fit.standard_errors[name]:>16.4f}{truth:>8}"
        print(f"{SYMBOLS[name]:<3}{row}")
    figure = new_figure(8.5, 3.6)
    for name, ax in zip(observed, figure.subplots(1, 2), strict=True):
        economics.plot_fit(fit, name, ax=ax)
    save(figure, arguments.out / "estimation.png")
    return fit


if __name__ == "__main__":
    main()
