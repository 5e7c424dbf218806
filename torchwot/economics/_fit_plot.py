"""The picture of an estimate."""

from typing import TYPE_CHECKING

import numpy as np

from torchwot.economics._drawing import Names, as_labels, axes, name_points
from torchwot.economics._estimation import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def plot_fit(
    estimate: Estimate, of: str = "wages", *, names: Names = None, ax: "Axes | None" = None
) -> "Axes":
    """The observed ``"wages"`` or ``"sizes"`` against the fitted ones, on logarithmic axes."""
    if of not in ("wages", "sizes"):
        raise ValueError(f"of must be 'wages' or 'sizes', got {of!r}")
    if of not in estimate.residual_sd:
        raise ValueError(f"this estimate used no {of}")
    observed, fitted = (getattr(estimate, n).flatten().cpu().numpy() for n in (of, f"fitted_{of}"))
    is_used, labels = ~np.isnan(observed), as_labels("names", names, len(observed))
    observed, fitted, ax = observed[is_used], fitted[is_used], axes(ax)
    ax.scatter(fitted, observed, s=np.clip(1500 / len(fitted), 6, 30), alpha=0.7, linewidths=0)
    ends = fitted.min(), fitted.max()
    ax.plot(ends, ends, color="grey", linestyle=":", label="a perfect fit")
    ax.set(xscale="log", yscale="log", xlabel=f"fitted {of[:-1]}", ylabel=f"observed {of[:-1]}")
    ax.set_title(f"{of.capitalize()}: errors of {estimate.residual_sd[of]:.2g} in logs")
    name_points(ax, [n for n, used in zip(labels, is_used, strict=False) if used], fitted, observed)
    for axis, values in ((ax.xaxis, fitted), (ax.yaxis, observed)):
        _plain_ticks(axis, values)
    ax.legend(loc="upper left")
    return ax


def _plain_ticks(axis: "Axis", values: np.ndarray) -> None:
    """Wages span less than a power of ten, where a logarithmic axis writes 1.2 × 10³."""
    from matplotlib import ticker

    is_narrow = values.max() < 5 * values.min()
    if values.max() < 1000 * values.min():
        axis.set_major_locator(
            ticker.MaxNLocator(5) if is_narrow else ticker.LogLocator(10, (1, 2, 5))
        )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_locator(ticker.NullLocator())
