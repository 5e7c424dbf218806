"""The command's options and their help."""

import argparse
import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchwot import __version__
from torchwot._io.choices import COSTS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, argparse takes -1e-1 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchwot: error: {message}; see '{self.prog} --help'\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchwot",
        description="Weak optimal transport, with a proof of accuracy for every result.",
        epilog="Exit status: 0 if all converged, 1 if not (results are written), 2 on an error.",
    )
    parser.add_argument("--version", action="version", version=f"torchwot {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")
    for name, purpose, add_options in (
        ("solve", "match the rows of two tables", _add_solve_options),
        ("sweep", "solve a grid of problems, resuming where it stopped", _add_sweep_options),
        (
            "estimate",
            "fit a production function to observed wages and sizes",
            _add_estimate_options,
        ),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
        )
        add = command.add_argument
        add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
        add("--device", default="cpu", help="such as cuda or cuda:1 (default: cpu)")
        add("--no-progress", action="store_true", help="hide the progress bar")
        add_options(command)
    _add_compare(commands)
    purpose = "compile the loops for this CPU now, so that no solve has to wait for them"
    place = "They are kept in TORCHWOT_CACHE_DIR, or else in the user's cache folder."
    commands.add_parser(
        "compile", help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}. {place}"
    )
    return parser


def _add_compare(commands: Any) -> None:
    purpose = "show what changed between two results of solve"
    add = commands.add_parser(
        "compare", help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
    ).add_argument
    add("before", type=Path, metavar="BEFORE", help="the folder of one solve")
    add("after", type=Path, metavar="AFTER", help="that of another, with the same labels")
    add("--out", type=Path, metavar="DIR", help="a folder for the tables and a picture")


def _add_estimate_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the observations").add_argument
    purpose = "the column of Y that holds them (default: wage)"
    add("--wage", "--wages", default="wage", metavar="NAME", help=purpose)
    add("--size", "--sizes", metavar="NAME", help="the column of X that holds them, if any")

    add = command.add_argument_group("the model, which is CES in WOTUK").add_argument
    add("--productivity", metavar="NAME", help="the column of X that holds it")
    add("--zeta", type=float, help="hold the returns to scale at this value")
    add("--sigma", type=float, help="hold the CES exponent at this value")
    _add_market_options(add)
    _add_table_options(command)


def _add_solve_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--plan", action="store_true", help="also write plan.csv, the whole matrix of matches")
    add("--plots", action="store_true", help="also draw plots (needs matplotlib)")

    add = command.add_argument_group("the problem").add_argument
    purpose = "minimise squared distances (the default), or maximise CES output"
    add("--cost", type=str.lower, choices=COSTS, default="quadratic", help=purpose)
    add("--productivity", metavar="NAME", help="the column of X that holds it, for CES")
    add("--zeta", type=float, help="CES returns to scale, in (0, 1] (default: 0.5)")
    add("--sigma", type=float, help="CES exponent, 1 - 1/elasticity, at most 1 (default: 0.5)")
    add("--unnormalized", "--wotuk", action="store_true", help="leave firms' sizes free (WOTUK)")
    _add_market_options(add)
    purpose = "let labour supply grow by a factor exp(wage / RHO) (default: inf, a fixed supply)"
    add("--reg-b", type=float, default=math.inf, metavar="RHO", help=purpose)
    add("--tol", type=float, help="the relative gap to reach (default: the least that is quick)")
    add("--atol", type=float, help="an absolute gap that is also enough")
    add("--max-iter", type=_positive, metavar="N", help="the most steps")
    add("--method", default="auto", help="such as mirror, newton or interior (default: auto)")
    _add_table_options(command)


def _add_market_options(add: Callable[..., Any]) -> None:
    purpose = "weights are numbers of firms and of people, and are not scaled to shares"
    add("--head-counts", action="store_true", help=purpose)
    add("--reg", type=float, default=0.0, help="the weight of the entropic term (default: 0)")


def _add_table_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("x", type=Path, metavar="X", help="the sources, or firms: CSV, .xlsx, .dta or .parquet")
    add("y", type=Path, metavar="Y", help="the targets, or workers")
    add = command.add_argument_group(
        "the tables",
        "Each option applies to both files. For one file, put x- or y- in front: --y-weight count.",
    ).add_argument
    options: list[tuple[str, Any, str, str]] = [
        ("columns", _names, "A,B", "the coordinates (default: numeric columns, matched by name)"),
        ("labels", _names, "A,B", "numeric columns to carry as labels"),
        ("weight", str, "NAME", "the column of weights (default: equal weights)"),
        (
            "sheet",
            str,
            "NAME",
            "of a workbook, by name or number (default: the first with numbers)",
        ),
        ("encoding", str, "NAME", "of a text file, such as cp1251 (default: detected)"),
        ("delimiter", str, "CHAR", "what separates cells: a character, or 'tab'"),
        ("decimal", str, "CHAR", "the decimal mark, '.' or ','"),
        ("header-row", int, "N", "the row of column names, from 1; 0 if there are none"),
        ("first-row", _positive, "N", "the first row of data, below any units or totals"),
        ("last-row", _positive, "N", "the last row of data, above any totals or footnotes"),
        ("missing", str, "MARK", "what stands for a missing number, such as '*'; may be repeated"),
        ("where", str, "COLUMN=VALUE", "keep only such rows, or with != the rest; may be repeated"),
        ("pivot", _names, "NAMES,VALUES", "turn a row for each skill into a column for each"),
    ]
    for name, kind, metavar, text in options:
        action = "append" if name in ("missing", "where") else "store"
        add(f"--{name}", action=action, type=kind, metavar=metavar, help=text)
        for side in "xy":
            add(f"--{side}-{name}", action=action, type=kind, help=argparse.SUPPRESS)
    for side in ("", "x-", "y-"):
        text = argparse.SUPPRESS if side else "leave out and count the rows that lack a number"
        add(f"--{side}drop-missing", action="store_true", default=None, help=text)


def _add_sweep_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("grid", type=Path, metavar="FILE.toml", help="the grid")
    command.add_argument(
        "--tables", action="store_true", help="also write every point's wages and sizes as tables"
    )
    add = command.add_mutually_exclusive_group().add_argument
    add("--workers", type=_positive, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster, such as tcp://HOST:8786")


def _names(text: str) -> list[str]:
    return list(filter(None, next(csv.reader(text.splitlines(), skipinitialspace=True), [])))


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)
