"""Certified, batched, differentiable weak optimal transport for PyTorch."""

from torchwot import costs, economics, solvers
from torchwot._memory import MemoryLimitError, set_memory_limit
from torchwot._solution import Solution
from torchwot._solve import solve
from torchwot._status import ConvergenceWarning, GradientWarning, Status
from torchwot.nn import WageLayer, WOTLayer, WOTLoss

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GradientWarning",
    "MemoryLimitError",
    "Solution",
    "Status",
    "WOTLayer",
    "WOTLoss",
    "WageLayer",
    "costs",
    "economics",
    "set_memory_limit",
    "solve",
    "solvers",
]
