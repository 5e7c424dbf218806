"""Redraw Figures 1 to 5 of the paper."""

import math

from matplotlib.colors import PowerNorm

import torchwot
from experiments._output import new_figure, read_arguments, save
from torchwot import costs, economics

TOL = 1e-9  # wages and empty cells settle much later than the value does
SCENARIOS = {"A": "Scenario A: many specialists", "B": "Scenario B: many generalists"}


def output_alone(x, y):
    """CES at ζ = σ = ½, for each firm and one worker on their own."""
    return 2 * x[..., :1] * (x[..., 1:] @ y.sqrt().mT)


def solve_four_models(market):
    pairwise = costs.Linear(output_alone, maximize=True)
    return {
        "OT": torchwot.solve(*market, cost=pairwise, tol=TOL),
        "EOT": torchwot.solve(*market, cost=pairwise, reg=0.1, tol=TOL),
        "WOT": torchwot.solve(*market, cost=costs.CES(), tol=TOL),
        "WOTUK": solve_wotuk(market),
    }


def solve_wotuk(market):
    return torchwot.solve(*market, cost=costs.CES(), unnormalized=True, tol=TOL)


def draw_marginals(market):
    figure = new_figure(7, 3.7)
    firms, workers = figure.subplots(1, 2)
    economics.plot_marginal(market.x, market.a, ax=firms)
    economics.plot_marginal(market.y, market.b, ax=workers)
    firms.set(title="Firms", xlabel="intensity in skill 1", ylabel="intensity in skill 2")
    workers.set(title="Workers", xlabel="skill 1", ylabel="skill 2")
    return figure


def draw_plans(solutions):
    figure = new_figure(11, 3)
    axes = figure.subplots(1, len(solutions), sharey=True)
    darkest = max(solution.plan.max().item() for solution in solutions.values())
    for ax, (model, solution) in zip(axes, solutions.items(), strict=True):
        economics.plot_plan(solution, ax=ax, colorbar=False).set_title(model)
        # On a linear scale the mixing of the generalist firms is too faint to see.
        ax.images[0].set_norm(PowerNorm(0.5, vmin=0, vmax=darkest))
        ax.label_outer()
    figure.colorbar(axes[0].images[0], ax=axes, label="mass", pad=0.01, ticks=[0, 0.01, 0.05, 0.1])
    return figure


def draw_sizes(market, solution):
    figure = new_figure(5, 3.4)
    ax = economics.plot_firm_sizes(market.x, solution, ax=figure.subplots(), marker="o")
    ax.axhline(1, color="grey", linestyle=":", label="every firm's size in WOT")
    ax.set_title("Firm sizes in WOTUK")
    ax.legend(loc="upper center")
    return figure


def draw_sorting(markets, solutions):
    figure = new_figure(8, 3.5)
    for ax, scenario in zip(figure.subplots(1, 2, sharey=True), SCENARIOS, strict=True):
        economics.plot_sorting(markets[scenario].x, solutions[scenario], ax=ax)
        ax.set_title(SCENARIOS[scenario])
        ax.set_yticks([0, math.pi / 4, math.pi / 2], ["0", "π/4", "π/2"])
        ax.grid(alpha=0.3)
        ax.label_outer()
    return figure


def draw_isowages(markets, solutions):
    figure = new_figure(8, 4.2)
    for ax, scenario in zip(figure.subplots(1, 2), SCENARIOS, strict=True):
        wages = solutions[scenario].potential_b
        economics.plot_isowages(markets[scenario].y, wages, ax=ax, levels=[0.2, 0.4, 0.6, 0.8, 1])
        ax.set_title(SCENARIOS[scenario])
    return figure


def draw_overview(solutions):
    captions = {
        "OT": "Classic OT\nworkers produce alone",
        "EOT": "Entropic OT\nthe same match, blurred",
        "WOT": "Weak OT\nfirms pool their workers' skills",
        "WOTUK": "Unnormalized weak OT\nfirms also choose their size",
    }
    figure = new_figure(11, 3.4)
    figure.get_layout_engine().set(h_pad=0.12)
    for ax, (model, solution) in zip(figure.subplots(1, 4), solutions.items(), strict=True):
        # Each plan has its own scale, and a root brings out the thinly spread mass.
        ax.imshow(solution.plan.sqrt().numpy(), cmap="magma", vmin=0)
        ax.set(xticks=[], yticks=[], xlabel="workers", ylabel="firms")
        ax.set_title(captions[model], fontsize=11)
        ax.label_outer()
    return figure


def main(argv=None):
    out = read_arguments(__doc__, argv).out
    small = economics.market("A", 10)
    models = solve_four_models(small)
    markets = {scenario: economics.market(scenario, 200) for scenario in SCENARIOS}
    solutions = {scenario: solve_wotuk(market) for scenario, market in markets.items()}

    rows = {f"A, 10 × 10, {model}": solution for model, solution in models.items()}
    rows |= {f"{scenario}, 200 × 200, WOTUK": solution for scenario, solution in solutions.items()}
    print(f"{'market':<22}{'output':>11}{'gap':>10}")
    for name, solution in rows.items():
        print(f"{name:<22}{solution.unregularized_value:>11.7f}{solution.gap:>10.1e}")

    save(draw_marginals(small), out / "figure1.png")
    save(draw_plans(models), out / "figure2.png")
    save(draw_sizes(small, models["WOTUK"]), out / "figure3.png")
    save(draw_sorting(markets, solutions), out / "figure4.png")
    save(draw_isowages(markets, solutions), out / "figure5.png")
    save(draw_overview(solve_four_models(economics.market("A", 40))), out / "overview.png")


if __name__ == "__main__":
    main()
