"""``torchwot estimate``: ζ and σ, from a table of firms and one of workers with their wages."""

import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch

from torchwot import __version__, economics
from torchwot._cli import outputs, plots, summary
from torchwot._cli.inputs import read_tables, require_exponent
from torchwot._io.files import write_json
from torchwot._io.tables.numbers import first_place, parse_numbers
from torchwot._io.tables.pair import Pair, Side
from torchwot._io.tables.solved import SolvedColumns, extended, own_columns
from torchwot._io.tables.writing import write_table
from torchwot._runtime.precision import usable_device
from torchwot._runtime.status import warn
from torchwot.economics._estimation import SYMBOLS

X_FITTED, Y_FITTED, FIT = "x_fitted.csv", "y_fitted.csv", "fit.png"

_DIGITS = 6  # of a fitted wage or size, which the solves at the estimate support


def run(arguments: Namespace) -> int:
    require_exponent(arguments.sigma)
    device, out = usable_device(arguments.device), arguments.out
    pair = read_tables(arguments, "ces")
    wages = _observed(pair.y, arguments.wage)
    sizes = arguments.size and _observed(pair.x, arguments.size)
    files = [outputs.SUMMARY, X_FITTED, Y_FITTED, *[FIT] * plots.is_available()]
    outputs.prepare(out, files, [arguments.x, arguments.y])

    fixed = {name: getattr(arguments, name) for name in SYMBOLS}
    fixed = {name: value for name, value in fixed.items() if value is not None}
    with warnings.catch_warnings(record=True) as caught:
        result = economics.estimate(
            *(torch.from_numpy(array).to(device) for array in pair.arrays),
            wages=wages,
            sizes=sizes,
            fixed=fixed,
            reg=arguments.reg,
            normalize=not arguments.head_counts,
            progress=False if arguments.no_progress else None,
        )
    doubts = [str(warning.message) for warning in caught]
    for doubt in doubts:
        warn(doubt, UserWarning)

    outputs.remove_earlier_results(out, keep=[arguments.x, arguments.y])
    columns = SolvedColumns(
        {"fitted_size": _rounded(result.fitted_sizes)},
        {"fitted_wage": _rounded(result.fitted_wages)},
    )
    for file, side, added in zip((X_FITTED, Y_FITTED), (pair.x, pair.y), columns, strict=True):
        write_table(out / file, extended(own_columns(side), added))
    facts = _facts(result, pair, columns) | {"warnings": doubts, "files": files}
    facts["settings"] = {"fixed": fixed, "reg": arguments.reg, "head_counts": arguments.head_counts}
    write_json(out / outputs.SUMMARY, facts, indent=2)
    if FIT in files:
        plots.save(out, {FIT: lambda figure: _draw(figure, result, pair)})
    print("", *_lines(result, facts), f"wrote {', '.join(files)} in {out}", sep="\n")
    return 0 if result.converged else 1


def _observed(side: Side, column: str) -> np.ndarray:
    """A missing one is NaN: its row stays in the market, and out of the fit."""
    name = side.table.find(column, "labels")
    # The other columns help to tell the decimal mark.
    numbers = parse_numbers(side.table.copy(), [*side.numbers.columns, name])[0][[name]]
    if place := first_place(numbers <= 0):
        problem = f"got {numbers.at[place]:g}, which has no logarithm"
        raise side.table.error(*place, f"{problem}; if it is missing, say so with --missing")
    return numbers[name].to_numpy()


def _rounded(values: torch.Tensor) -> np.ndarray:
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])


def _facts(result: economics.Estimate, pair: Pair, columns: SolvedColumns) -> dict[str, Any]:
    names = "parameters", "standard_errors", "intervals", "identified", "on_bound"
    facts = {name: getattr(result, name) for name in (*names, "wage_level", "residual_sd")}
    return facts | {
        "converged": result.converged,
        "observations": {n: int(getattr(result, n).isfinite().sum()) for n in ("wages", "sizes")},
        "x": summary.describe(pair.x, columns.x),
        "y": summary.describe(pair.y, columns.y),
        "torchwot_version": __version__,
    }


def _lines(result: economics.Estimate, facts: dict[str, Any]) -> list[str]:
    lines = [f"{'':<10}{'estimate':>10}{'standard error':>16}   95% interval"]
    for name, symbol in SYMBOLS.items():
        value, error = result.parameters[name], result.standard_errors[name]
        if name in facts["settings"]["fixed"]:
            cells = f"{value:g}", "", "fixed"
        elif not result.identified[name]:
            cells = "?", f"{error:.2g}", "not identified"
        else:
            places = min(6, max(1, 1 - math.floor(math.log10(error))))  # two digits of the error
            interval = " to ".join(f"{end:.{places}f}" for end in result.intervals[name])
            interval = "none: on a bound" if result.on_bound[name] else interval
            cells = f"{value:.{places}f}", f"{error:.{places}f}", interval
        lines.append(f"{f'{name} ({symbol})':<10}{cells[0]:>10}{cells[1]:>16}   {cells[2]}")
    notes = [
        f"{facts['observations'][kind]} {kind} were used, with errors of {sd:.2g} in logs."
        for kind, sd in result.residual_sd.items()
    ]
    notes.append("Wages and sizes each have a free level, so their units do not matter.")
    if FIT not in facts["files"]:
        notes.append("Install matplotlib for a picture of the fit.")
    return [*lines, *summary.bulleted(notes)]


def _draw(figure: Any, result: economics.Estimate, pair: Pair) -> None:
    kinds, sides = list(result.residual_sd), {"wages": pair.y, "sizes": pair.x}
    figure.set_size_inches(5 * len(kinds), 4.4)
    for kind, ax in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        economics.plot_fit(result, kind, names=sides[kind].row_names(), ax=ax)
