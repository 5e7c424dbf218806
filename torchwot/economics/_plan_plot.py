"""The picture of a plan, with firms and workers sorted by their mix of skills."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchwot._api.solution import Solution
from torchwot._runtime.checks import Array, as_points
from torchwot.economics._drawing import MOST_NAMES, Names, as_labels, axes, single, skill_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_CELLS = 60  # along a side; with more, a sparse plan is a few specks


class _Side(NamedTuple):
    noun: str
    mix: np.ndarray  # what the points are sorted by
    meaning: str | None  # of the mix; None keeps the order given, and groups nothing

    @property
    def cells(self) -> np.ndarray:
        """Each point's row or column in the picture."""
        count = len(self.mix)
        rank = np.argsort(np.argsort(self.mix, kind="stable"))
        return rank * min(count, _MOST_CELLS) // count if self.meaning else rank


def plot_plan(
    solution: Solution,
    x: Array | None = None,
    y: Array | None = None,
    *,
    skills: Names = None,
    firms: Names = None,
    workers: Names = None,
    ax: "Axes | None" = None,
    vmax: float | None = None,
    colorbar: bool = True,
) -> "Axes":
    """The plan, with a row for each firm and a column for each worker.

    Args:
        x: the firms. With ``x`` and ``y``, both sides are sorted by their mix of skills, and a side
            of more than 60 points is summed into 60 groups of neighbours.
        y: the workers.
        skills: the names of the columns of y.
        firms: their names, which are shown if there are at most 25.
        workers: the same.
        vmax: the mass of the darkest cell.
        colorbar: whether to draw the scale.
    """
    n = len(single("the solution's sizes", solution.sizes, 1))
    m = len(solution.potential_b)
    if (x is None) != (y is None):
        raise ValueError("x and y go together: give both to sort the plan, or neither")
    if x is None or y is None:
        rows, columns = _Side("firm", np.arange(n), None), _Side("worker", np.arange(m), None)
    else:
        points = single("x", as_points("x", x), 2), single("y", as_points("y", y), 2)
        if (counts := tuple(map(len, points))) != (n, m):
            raise ValueError(f"x and y have {counts} points, but the solution has {(n, m)}")
        rows, columns = _sides(*points, skill_labels(skills, points[1].shape[1]))
    names = as_labels("firms", firms, n), as_labels("workers", workers, m)

    ax = axes(ax)
    masses = _summed(solution, rows.cells, columns.cells)
    image = ax.imshow(masses, cmap="Blues", vmin=0, vmax=vmax, aspect="auto")
    ax.locator_params(integer=True)
    _label(ax.yaxis, rows, names[0])
    _label(ax.xaxis, columns, names[1], rotation=40, ha="right", rotation_mode="anchor")
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="share of all workers")
    return ax


def _sides(x: np.ndarray, y: np.ndarray, skills: list[str]) -> tuple[_Side, _Side]:
    q = y.shape[1]
    is_market = x.shape[1] == q + 1  # a productivity, then intensities
    if not is_market and x.shape[1] != q:
        raise ValueError(f"x must have {q} or {q + 1} columns to be sorted, got {x.shape[1]}")
    if q == 1:
        first = "productivity" if is_market else skills[0]
        return _Side("firm", x[:, 0], first), _Side("worker", y[:, 0], skills[0])
    if is_market:
        x, y = _shares(x[:, 1:]), _shares(y)
    if is_market and q == 2:
        direction, meaning = np.array([0.0, 1.0]), f"share of {skills[1]}"
    else:  # the direction in which workers differ most
        centred = y - y.mean(0)
        direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        low, high = np.argsort(direction := direction * np.sign(max(direction, key=abs)))[[0, -1]]
        meaning = f"{skills[high]} {'against' if direction[low] < 0 else 'and'} {skills[low]}"
    return _Side("firm", x @ direction, meaning), _Side("worker", y @ direction, meaning)


def _shares(amounts: np.ndarray) -> np.ndarray:
    totals = amounts.sum(1, keepdims=True)
    return amounts / np.where(totals > 0, totals, 1)


def _summed(solution: Solution, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    masses = np.zeros((rows.max() + 1, columns.max() + 1))
    for part in solution._matches():
        i, j, mass = (tensor.numpy() for tensor in part)
        cells = rows[i] * masses.shape[1] + columns[j]
        masses += np.bincount(cells, mass, masses.size).reshape(masses.shape)
    return masses


def _label(axis: "Axis", side: _Side, names: list[str], **name_style: Any) -> None:
    cells, count = side.cells, side.cells.max() + 1
    groups = f" in {count} groups" * bool(count < len(cells))
    axis.set_label_text(f"{side.noun}s{groups}, by {side.meaning}" if side.meaning else side.noun)
    if 0 < len(names) <= MOST_NAMES:
        axis.set_ticks(cells, names, **name_style)
    elif side.meaning:
        ticks = np.unique(np.linspace(0, count - 1, 7).round())
        axis.set_ticks(ticks, [f"{np.median(side.mix[cells == tick]):.2g}" for tick in ticks])
