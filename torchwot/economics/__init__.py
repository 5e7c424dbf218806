"""The paper's labour markets, inequality, estimation, and plots of their solutions."""

from torchwot.economics._estimation import Estimate, estimate
from torchwot.economics._fit_plot import plot_fit
from torchwot.economics._inequality import Inequality, inequality
from torchwot.economics._markets import Market, market, skill_profile
from torchwot.economics._plan_plot import plot_plan
from torchwot.economics._plots import (
    plot_convergence,
    plot_firm_sizes,
    plot_isowages,
    plot_marginal,
    plot_sorting,
    plot_wages,
)

__all__ = [
    "Estimate",
    "Inequality",
    "Market",
    "estimate",
    "inequality",
    "market",
    "plot_convergence",
    "plot_firm_sizes",
    "plot_fit",
    "plot_isowages",
    "plot_marginal",
    "plot_plan",
    "plot_sorting",
    "plot_wages",
    "skill_profile",
]
