"""What the experiments share: their command line, and how they save a figure."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def read_arguments(description, argv, *, quick=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the plots")
    if quick:
        parser.add_argument("--quick", action="store_true", help="a smaller, shorter run")
    arguments = parser.parse_args(argv)
    # Made first, so that a bad path fails before the work and not after it.
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def new_figure(width, height):
    # Without pyplot, no display is needed and no figure stays open.
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save(figure, path):
    figure.savefig(path)
    print(f"wrote {path}")
