"""Plots of a market and its solution. Each draws on ``ax``, or on a new figure, and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchwot._api.solution import Solution
from torchwot._runtime.checks import Array, as_points, as_tensor
from torchwot._runtime.extras import import_extra
from torchwot.economics._markets import skill_profile
from torchwot.nn import WageLayer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTENSITY = "firm's intensity in skill 2, $α_2$"


def plot_marginal(
    points: Array, weights: Array | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A dot for each point, with an area in proportion to its weight.

    The last two coordinates are drawn: a firm's intensities, or a worker's skills.
    """
    coordinates = _single("points", as_points("points", points), 2)
    if coordinates.shape[1] < 2:
        raise ValueError(f"points must have at least 2 coordinates, got shape {coordinates.shape}")
    mass = np.ones(len(coordinates)) if weights is None else _single("weights", weights, 1)
    if len(mass) != len(coordinates):
        raise ValueError(f"there are {len(coordinates)} points, but {len(mass)} weights")
    ax = _axes(ax)
    ax.scatter(coordinates[:, -2], coordinates[:, -1], s=1200 * mass / mass.sum(), alpha=0.8)
    ax.set_aspect("equal")
    ax.margins(0.1)
    return ax


def plot_plan(solution: Solution, *, ax: "Axes | None" = None, vmax: float | None = None) -> "Axes":
    """The plan, with a row for each firm. ``vmax`` fixes the mass of the darkest cell."""
    plan = _single("the solution's plan", solution.plan, 2)
    ax = _axes(ax)
    ax.imshow(plan, cmap="Blues", vmin=0, vmax=vmax, aspect="auto")
    ax.set(xlabel="worker", ylabel="firm")
    ax.locator_params(integer=True)
    return ax


def plot_firm_sizes(
    x: Array, solution: Solution, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Each firm's size against its last coordinate, α_2. ``style`` goes to ``Axes.plot``."""
    sizes = _single("the solution's sizes", solution.sizes, 1)
    return _against_intensity(x, sizes, sizes > 0, "firm size", ax, style)


def plot_sorting(x: Array, solution: Solution, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The skill profile that each firm hires, against α_2. ``style`` goes to ``Axes.plot``."""
    profile = _single("the solution's profiles", skill_profile(solution.barycenters), 1)
    hires = _single("the solution's sizes", solution.sizes, 1) > 0
    return _against_intensity(x, profile, hires, "profile of its workforce, $θ$", ax, style)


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
    skills = _single("y", as_points("y", y), 2)
    if skills.shape[1] != 2:
        raise ValueError(f"y must have 2 skills for isowage curves, got shape {skills.shape}")
    low = np.minimum(skills.min(0), 0) if conical else skills.min(0)
    grid = np.stack(np.meshgrid(*np.linspace(low, skills.max(0), 200).T), axis=-1)
    layer = WageLayer(conical=conical, backend="hull")
    psi = layer(grid.reshape(-1, 2), skills, _single("wages", wages, 1)).numpy().reshape(200, 200)
    ax = _axes(ax)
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
    ax = _axes(ax)
    steps, gaps = zip(*solution._trace.history, strict=True)
    ax.semilogy(steps, gaps, **{"marker": ".", **style})
    ax.set(xlabel="steps", ylabel="gap / |value|")
    return ax


def _against_intensity(
    x: Array, values: np.ndarray, shown: np.ndarray, label: str, ax: "Axes | None", style: dict
) -> "Axes":
    intensity = _single("x", as_points("x", x), 2)[:, -1]
    if len(intensity) != len(values):
        raise ValueError(f"x has {len(intensity)} firms, but the solution has {len(values)}")
    order = np.argsort(intensity[shown])
    ax = _axes(ax)
    ax.plot(intensity[shown][order], values[shown][order], **style)
    ax.set(xlabel=_INTENSITY, ylabel=label)
    return ax


def _single(name: str, value: Array, ndim: int) -> np.ndarray:
    tensor = as_tensor(name, value)
    if tensor.ndim != ndim:
        raise ValueError(f"a plot shows one problem, but {name} has shape {tuple(tensor.shape)}")
    return tensor.detach().to("cpu", torch.float64).numpy()


def _axes(ax: "Axes | None") -> "Axes":
    return ax or import_extra("matplotlib.pyplot", "plot", "Plotting").subplots()[1]
