"""Run substitution.toml, or resume it, and plot its results."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from torchwot import sweeps

GRID = Path(__file__).with_suffix(".toml")
PANELS = {
    "value": "output",
    "sorting": "share of skill variance between firms",
    "size_sd": "standard deviation of firm size",
}
SCENARIOS = {"A": ("specialists", "tab:blue"), "B": ("generalists", "tab:orange")}


def plot(table):
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for ax, (column, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for (scenario, unnormalized), rows in table.groupby(["scenario", "unnormalized"]):
            workers, colour = SCENARIOS[scenario]
            model, line = ("WOTUK", ".-") if unnormalized else ("WOT", "--")
            label = f"{scenario} ({workers}), {model}"
            ax.plot(rows["sigma"], rows[column], line, color=colour, label=label)
        ax.set_xlabel("substitution, σ")
        ax.set_title(title, fontsize=10)
    handles, _ = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the results")
    out = parser.parse_args(argv).out
    sweep = sweeps.run(GRID, out / "substitution")
    plot(sweep.table).savefig(out / "substitution.png", dpi=90)
    print(f"wrote {out / 'substitution.png'}")


if __name__ == "__main__":
    main()
