"""What the plots share: their axes, and the checks of their inputs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchwot._runtime.checks import Array, as_tensor
from torchwot._runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = Sequence[str] | None

MOST_NAMES = 25  # more would overlap
_LONGEST_NAME = 24


def single(name: str, value: Array, ndim: int) -> np.ndarray:
    tensor = as_tensor(name, value)
    if tensor.ndim != ndim:
        raise ValueError(f"a plot shows one problem, but {name} has shape {tuple(tensor.shape)}")
    return tensor.detach().to("cpu", torch.float64).numpy()


def as_labels(argument: str, names: Names, count: int) -> list[str]:
    """Short, and with no dollar sign that matplotlib would take for mathematics."""
    if names is None:
        return []
    if len(names) != count:
        raise ValueError(f"{argument} must have {count} names, got {len(names)}")
    lines = (" ".join(str(name).split()) for name in names)
    short = (line if len(line) <= _LONGEST_NAME else line[:_LONGEST_NAME] + "…" for line in lines)
    return [name.replace("$", r"\$") for name in short]


def skill_labels(skills: Names, count: int) -> list[str]:
    return as_labels("skills", skills, count) or [f"skill {k + 1}" for k in range(count)]


def name_points(ax: "Axes", labels: list[str], xs: np.ndarray, ys: np.ndarray) -> None:
    if 0 < len(labels) <= MOST_NAMES:
        for label, *point in zip(labels, xs, ys, strict=True):
            offset = {"xytext": (0, 6), "textcoords": "offset points"}
            ax.annotate(label, tuple(point), ha="center", fontsize=8, **offset)  # type: ignore[arg-type]
        ax.margins(0.12)


def axes(ax: "Axes | None") -> "Axes":
    return ax or import_extra("matplotlib.pyplot", "plot", "Plotting").subplots()[1]
