"""Solve seeded awkward problems, and check each against HiGHS or Clarabel."""

import argparse
import warnings
from collections import Counter

import torch

import torchwot
from experiments.survey.checks import FAULTS, findings
from experiments.survey.problems import draw

GRADIENTS_EVERY = 4  # problems; a check takes three more solves


def survey(seeds, backend=None):
    """Count the findings, and print each fault. A backend gets the mirror problems alone."""
    counts = Counter()
    for seed in seeds:
        case = draw(seed)
        if backend and case.method not in ("mirror", "streamed"):
            continue
        with_gradients = seed % GRADIENTS_EVERY == 0 and case.family.is_smooth and not backend
        found = findings(case, with_gradients)
        counts.update([*found, "problems"] + ["at default settings"] * (case.method == "auto"))
        for kind in found.keys() & {*FAULTS, "unconverged"}:
            labels = ", ".join(case.labels.values())
            print(f"problem {seed} ({labels}): {kind}: {found[kind]}", flush=True)
    return counts


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--count", type=int, default=12_000)
    parser.add_argument("--backend", help="run only the mirror problems, and on this backend")
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    if arguments.backend:
        torchwot.set_backend(arguments.backend)
        warnings.filterwarnings("error", "torchwot's Triton kernel")
    counts = survey(range(arguments.first, arguments.first + arguments.count), arguments.backend)
    for name in ("problems", "confirmed", "gradient checked", "at default settings"):
        print(f"{name}: {counts[name]}")
    for name in ("unconverged", *FAULTS):
        print(f"{name}: {counts[name]}")
    return any(counts[name] for name in FAULTS)


if __name__ == "__main__":
    raise SystemExit(main())
