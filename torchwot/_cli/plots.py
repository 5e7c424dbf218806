"""The plots that ``torchwot solve --plots`` draws."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torchwot import Solution, economics
from torchwot._io.files import replacing
from torchwot._io.tables.pair import Pair
from torchwot._runtime.extras import import_extra

Drawings = dict[str, Callable[..., Any]]  # by file name; each takes a solution and ``ax``

_MOST_PLAN_CELLS = 2**24  # far more than an image has pixels


def choose(pair: Pair, cost: str, unnormalized: bool) -> Drawings:
    """The plots that suit this problem. It fails at once if matplotlib is missing."""
    _figure_class()
    x, y, _, _ = pair.arrays
    drawings: Drawings = {"convergence.png": economics.plot_convergence}
    if len(x) * len(y) <= _MOST_PLAN_CELLS:
        drawings["plan.png"] = economics.plot_plan
    if cost == "ces" and y.shape[1] == 2:
        drawings["sorting.png"] = partial(economics.plot_sorting, x, marker=".")
        if unnormalized:
            drawings["sizes.png"] = partial(economics.plot_firm_sizes, x, marker=".")
    return drawings


def draw(out: Path, drawings: Drawings, solution: Solution) -> None:
    for name, drawing in drawings.items():
        figure = _figure_class()(figsize=(6, 4.5), layout="constrained")
        drawing(solution, ax=figure.subplots())
        with replacing(out / name) as file:
            figure.savefig(file, format="png", dpi=150)


def _figure_class() -> Any:
    # A bare figure needs no display, as pyplot may.
    return import_extra("matplotlib.figure", "plot", "--plots").Figure
