"""Solve the paper's labour market and a problem on handwritten digits."""

import time

from sklearn.datasets import load_digits

import torchwot
from torchwot.economics import market


def show(name, *problem, **options):
    start = time.perf_counter()
    solution = torchwot.solve(*problem, **options)
    seconds = time.perf_counter() - start
    print(f"{name:<42}{solution.value:>11.7f}{solution.gap:>10.1e}{seconds:>9.2f} s")


def main():
    print(f"{'problem':<42}{'value':>11}{'gap':>10}{'time':>11}")
    for scenario in "AB":
        for model in ("WOT", "WOTUK"):
            show(
                f"labour market {scenario}, 200 × 200, {model}",
                *market(scenario, 200),
                cost=torchwot.costs.CES(),
                unnormalized=model == "WOTUK",
                tol=1e-7,
            )
    digits = load_digits()
    threes, eights = (digits.data[digits.target == digit] / 16 for digit in (3, 8))
    show("digits, all 3s to all 8s, 64 dimensions", threes, eights, tol=1e-6)
    print("The true optimum is proven to lie within the gap of each value.")


if __name__ == "__main__":
    main()
