"""Certified, batched, differentiable weak optimal transport for PyTorch."""

import importlib as _importlib
import typing as _typing

from torchwot import _compat, costs, economics, solvers
from torchwot._api.solution import Solution
from torchwot._api.solve import solve
from torchwot._runtime.memory import MemoryLimitError, set_memory_limit
from torchwot._runtime.status import ConvergenceWarning, GradientWarning, Status
from torchwot.nn import WageLayer, WOTLayer, WOTLoss

if _typing.TYPE_CHECKING:
    from torchwot import sweeps

__version__ = "0.1.0"

_compat.install()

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
    "sweeps",
]

if not _typing.TYPE_CHECKING:  # a type checker would take any misspelt name for valid

    def __getattr__(name: str) -> object:
        # Sweeps need pandas, which is slow to import.
        if name == "sweeps":
            return _importlib.import_module("torchwot.sweeps")
        raise AttributeError(f"module 'torchwot' has no attribute {name!r}")
