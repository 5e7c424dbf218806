"""Recover CES's ζ and σ from the wages and firm sizes of simulated markets, by gradient descent."""

import math

import torch
from torch import nn

import torchwot
from experiments._output import new_figure, read_arguments, save
from torchwot import costs, economics

TRUTH = {"zeta": 0.7, "sigma": -0.4}
START = {"zeta": 0.5, "sigma": 0.5}
SYMBOLS = {"zeta": "ζ", "sigma": "σ"}
NOISE = 0.001  # the standard deviation of the error in each observed logarithm
REG = 0.02  # without it, sizes are not unique where the wage is linear
JOBS = 12


class Economy(nn.Module):
    """Maps markets to the logarithms of the wages of some jobs, and of the firms' sizes."""

    def __init__(self, cost):
        super().__init__()
        self.equilibrium = torchwot.WOTLayer(cost, unnormalized=True, reg=REG, tol=1e-9)
        self.wage = torchwot.WageLayer(conical=True, backend="hull")
        # A job is a mix of skills. These lie inside the workers' cone, where its wage is finite.
        profiles = torch.linspace(0.1, 0.9, JOBS, dtype=torch.float64) * math.pi / 2
        self.register_buffer("jobs", torch.stack([profiles.cos(), profiles.sin()], dim=1))

    def forward(self, markets):
        solution = self.equilibrium(*markets)
        wages = self.wage(self.jobs, markets.y, solution.potential_b)
        return torch.cat([wages, solution.sizes], dim=-1).log()


def simulate(count, size, seed=0):
    """A batch of markets, A and B in turn, and noisy observations of their equilibria."""
    singles = [
        economics.market("AB"[k % 2], size, productivity_spread=0.2, seed=seed * count + k)
        for k in range(count)
    ]
    markets = economics.Market(*(torch.stack(parts) for parts in zip(*singles, strict=True)))
    exact = Economy(costs.CES(**TRUTH))(markets)
    generator = torch.Generator().manual_seed(1_000_000 + seed)
    return markets, exact + NOISE * torch.randn(exact.shape, generator=generator, dtype=exact.dtype)


def estimate(markets, observed, steps):
    """Least squares by Adam. Returns the parameters and the residual before each step and after."""
    parameters = {
        name: nn.Parameter(torch.tensor(value, dtype=torch.float64))
        for name, value in START.items()
    }
    economy = Economy(costs.CES(**parameters))
    # Plain Adam lengthens its steps as the gradient vanishes, and bounces off the optimum.
    optimizer = torch.optim.Adam(economy.parameters(), lr=0.08, betas=(0.7, 0.9), amsgrad=True)
    history = []
    for step in range(steps + 1):
        loss = (economy(markets) - observed).square().mean()
        current = {name: parameter.item() for name, parameter in parameters.items()}
        history.append({**current, "residual": loss.sqrt().item()})
        if step == steps:
            break
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        with torch.no_grad():  # CES is concave only in this range
            parameters["zeta"].clamp_(0.05, 0.95)
            parameters["sigma"].clamp_(max=0.95)
    return history


def draw(history):
    figure = new_figure(8.5, 3.3)
    left, right = figure.subplots(1, 2)
    for name, truth in TRUTH.items():
        (line,) = left.plot([row[name] for row in history], label=SYMBOLS[name])
        left.axhline(truth, color=line.get_color(), linestyle=":", label=f"true {SYMBOLS[name]}")
    left.set(title="Estimates", xlabel="step")
    left.legend(loc="center right", ncols=2)
    right.semilogy([row["residual"] for row in history], color="C2", label="residual")
    right.axhline(NOISE, color="grey", linestyle=":", label="noise in the observations")
    right.set(title="Fit of log wages and log sizes", xlabel="step", ylabel="root mean square")
    right.legend()
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    count, size, steps = (8, 16, 50) if arguments.quick else (32, 32, 100)
    history = estimate(*simulate(count, size), steps)
    final = history[-1]
    print(f"{'':<3}{'start':>8}{'estimate':>11}{'truth':>8}{'error':>9}")
    for name, truth in TRUTH.items():
        error = abs(final[name] / truth - 1)
        print(f"{SYMBOLS[name]:<3}{START[name]:>8}{final[name]:>11.5f}{truth:>8}{error:>9.3%}")
    print(f"residual {history[0]['residual']:.5f} -> {final['residual']:.5f}, noise {NOISE}")
    save(draw(history), arguments.out / "estimation.png")
    return final


if __name__ == "__main__":
    main()
