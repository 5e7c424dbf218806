"""The plots that ``torchwot solve --plots`` draws."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torchwot import Solution, economics
from torchwot._io.files import replacing
from torchwot._io.tables.pair import Pair
from torchwot._runtime.extras import import_extra
from torchwot._runtime.status import warn

Drawings = dict[str, Callable[..., Any]]  # by file name; each takes a solution and ``ax``

# For the letters that matplotlib's own font lacks, on Windows, macOS and Linux.
_FALLBACK_FONTS = (
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Leelawadee UI", "Nirmala UI"),
    *("Arial Unicode MS", "Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans Thai"),
)


def choose(pair: Pair, cost: str, unnormalized: bool) -> Drawings:
    """The plots that suit this problem. It fails at once if matplotlib is missing."""
    _matplotlib("figure")
    x, y, _, _ = pair.arrays
    skills, firms, workers = pair.y.columns, pair.x.row_names(), pair.y.row_names()
    drawings: Drawings = {
        "convergence.png": economics.plot_convergence,
        "plan.png": partial(
            economics.plot_plan, x=x, y=y, skills=skills, firms=firms, workers=workers
        ),
    }
    if len(skills) <= 2:
        drawings["wages.png"] = partial(economics.plot_wages, y, skills=skills, workers=workers)
    if cost == "ces" and len(skills) == 2:
        style: dict[str, Any] = {"skills": skills, "firms": firms, "marker": "o", "linestyle": ""}
        drawings["sorting.png"] = partial(economics.plot_sorting, x, **style)
        if unnormalized:
            drawings["sizes.png"] = partial(economics.plot_firm_sizes, x, **style)
    return drawings


def is_available() -> bool:
    try:
        _matplotlib("figure")
    except ImportError:
        return False
    return True


def draw(out: Path, drawings: Drawings, solution: Solution) -> None:
    def on_one_axes(drawing: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda figure: drawing(solution, ax=figure.subplots())

    save(out, {name: on_one_axes(drawing) for name, drawing in drawings.items()})


def save(out: Path, drawings: Drawings) -> None:
    """Each of these drawings takes a figure."""
    if not drawings:
        return
    installed = _matplotlib("font_manager").get_font_names()
    fonts = ["sans-serif", *(font for font in _FALLBACK_FONTS if font in installed)]
    with (
        _matplotlib().rc_context({"font.family": fonts}),
        warnings.catch_warnings(record=True) as caught,
    ):
        for name, drawing in drawings.items():
            # A bare figure needs no display, as pyplot may.
            figure = _matplotlib("figure").Figure(figsize=(6.5, 4.8), layout="constrained")
            drawing(figure)
            with replacing(out / name) as file:
                figure.savefig(file, format="png", dpi=150)
    # matplotlib warns once for each letter and plot.
    lacking = "no installed font has every letter of the names, so the plots show some as boxes"
    # What it says of its own deprecated calls is no concern of the command's user.
    messages = (str(w.message) for w in caught if not issubclass(w.category, DeprecationWarning))
    for message in dict.fromkeys(lacking if "Glyph" in text else text for text in messages):
        warn(message, UserWarning)


def _matplotlib(*module: str) -> Any:
    return import_extra(".".join(["matplotlib", *module]), "plot", "--plots")
