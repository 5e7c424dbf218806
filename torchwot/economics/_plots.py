"""Plots of a market and its solution. Each draws on ``ax``, or on a new figure, and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchwot._api.solution import Solution
from torchwot._runtime.checks import Array, as_points
from torchwot.economics._drawing import Names, as_labels, axes, name_points, single, skill_labels
from torchwot.economics._markets import skill_profile
from torchwot.nn import WageLayer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_marginal(
    points: Array, weights: Array | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A dot for each point, with an area in proportion to its weight.

    The last two coordinates are drawn: a firm's intensities, or a worker's skills.
    """
    coordinates = single("points", as_points("points", points), 2)
    if coordinates.shape[1] < 2:
        raise ValueError(f"points must have at least 2 coordinates, got shape {coordinates.shape}")
    mass = np.ones(len(coordinates)) if weights is None else single("weights", weights, 1)
    if len(mass) != len(coordinates):
        raise ValueError(f"there are {len(coordinates)} points, but {len(mass)} weights")
    ax = axes(ax)
    ax.scatter(coordinates[:, -2], coordinates[:, -1], s=1200 * mass / mass.sum(), alpha=0.8)
    ax.set_aspect("equal")
    ax.margins(0.1)
    return ax


def plot_firm_sizes(
    x: Array,
    solution: Solution,
    *,
    skills: Names = None,
    firms: Names = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Each firm's size against its last coordinate, α_2, coloured by productivity.

    Args:
        skills: the names of the skills.
        firms: their names, which are shown if there are at most 25.
        **style: goes to ``Axes.plot``.
    """
    sizes = single("the solution's sizes", solution.sizes, 1)
    ax = _against_intensity(x, solution, sizes, skills, firms, ax, style)
    ax.set_ylabel("firm size, where 1 is the average")
    return ax


def plot_sorting(
    x: Array,
    solution: Solution,
    *,
    skills: Names = None,
    firms: Names = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The `skill_profile` that each firm hires, against α_2. See `plot_firm_sizes`."""
    profile = single("the solution's profiles", skill_profile(solution.barycenters), 1)
    ax = _against_intensity(x, solution, profile, skills, firms, ax, style)
    first, second = skill_labels(skills, 2)
    angle = "$θ$" if skills is None else f"arctan({second} / {first})"
    ax.set_ylabel(f"profile of its workforce, {angle}")
    return ax


def plot_wages(
    y: Array,
    solution: Solution,
    *,
    skills: Names = None,
    workers: Names = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each worker's wage: as a colour over two skills, or as a height over one.

    Args:
        skills: the names of the skills.
        workers: their names, which are shown if there are at most 25.
    """
    wages = single("the solution's wages", solution.potential_b, 1)
    points = single("y", as_points("y", y), 2)
    if points.shape not in ((len(wages), 1), (len(wages), 2)):
        raise ValueError(f"y must have {len(wages)} workers and 1 or 2 skills, got {points.shape}")
    labels = [*skill_labels(skills, points.shape[1]), "wage"]
    names = as_labels("workers", workers, len(wages))
    across, up, *_ = *points.T, wages
    ax = axes(ax)
    dots = ax.scatter(across, up, c=wages, s=np.clip(1e4 / len(wages), 2, 60), linewidths=0)
    ax.figure.colorbar(dots, ax=ax, label="wage")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    name_points(ax, names, across, up)
    return ax


def plot_isowages(
    y: Array,
    wages: Array,
    *,
    conical: bool = True,
    ax: "Axes | None" = None,
    levels: int | Sequence[float] = 8,
) -> "Axes":
    """Curves of constant ψ over the workers' cone, or over their hull if not ``conical``.

    ``levels`` is roughly how many curves to draw, or their wages in increasing order.
    """
    skills = single("y", as_points("y", y), 2)
    if skills.shape[1] != 2:
        raise ValueError(f"y must have 2 skills for isowage curves, got shape {skills.shape}")
    low = np.minimum(skills.min(0), 0) if conical else skills.min(0)
    grid = np.stack(np.meshgrid(*np.linspace(low, skills.max(0), 200).T), axis=-1)
    layer = WageLayer(conical=conical, backend="hull")
    psi = layer(grid.reshape(-1, 2), skills, single("wages", wages, 1)).numpy().reshape(200, 200)
    ax = axes(ax)
    bills = np.ma.masked_invalid(psi)
    curves = ax.contour(grid[..., 0], grid[..., 1], bills, levels=levels, colors="C0")
    # Left to itself, matplotlib labels the straightest part, which is often cut by the frame.
    paths = [np.asarray(path.vertices) for path in curves.get_paths()]
    middles = [path[len(path) // 2] for path in paths if len(path)]
    ax.clabel(curves, fontsize=9, colors="black", manual=middles)
    ax.set(xlabel="skill 1", ylabel="skill 2", aspect="equal")
    return ax


def plot_convergence(solution: Solution, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The relative gap at each check of a solve, on a log scale; for a batch, the worst one.

    Far from convergence, the interior-point method's gaps are its own estimates, not proofs.
    """
    ax = axes(ax)
    steps, gaps = zip(*solution._trace.history, strict=True)
    ax.semilogy(steps, gaps, **{"marker": ".", **style})
    ax.set(xlabel="steps", ylabel="gap / |value|")
    return ax


def _against_intensity(
    x: Array,
    solution: Solution,
    values: np.ndarray,
    skills: Names,
    firms: Names,
    ax: "Axes | None",
    style: dict[str, Any],
) -> "Axes":
    points = single("x", as_points("x", x), 2)
    if len(points) != len(values):
        raise ValueError(f"x has {len(points)} firms, but the solution has {len(values)}")
    q = solution.barycenters.shape[-1]
    skill, names = skill_labels(skills, q)[-1], as_labels("firms", firms, len(points))
    hiring = np.flatnonzero(single("the solution's sizes", solution.sizes, 1) > 0)
    order = hiring[np.argsort(points[hiring, -1])]
    productivity, intensity, values = points[order, 0], points[order, -1], values[order]
    ax = axes(ax)
    ax.plot(intensity, values, **style)
    if points.shape[1] == q + 1 and len(set(productivity)) > 1:
        dots = ax.scatter(intensity, values, c=productivity, s=50, zorder=3)
        ax.figure.colorbar(dots, ax=ax, label="productivity")
    name_points(ax, [names[firm] for firm in order] if names else [], intensity, values)
    ax.set_xlabel(f"firm's intensity in {skill}" + ", $α_2$" * (skills is None))
    return ax
