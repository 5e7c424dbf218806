"""Certified, batched, differentiable weak optimal transport for PyTorch."""

import importlib as _importlib
import typing as _typing

from torchwot import _compat

if _typing.TYPE_CHECKING:
    from torchwot import costs, economics, solvers, sweeps
    from torchwot import nn as nn
    from torchwot._api.solution import Solution
    from torchwot._api.solve import solve
    from torchwot._kernels.backends import set_backend
    from torchwot._runtime.memory import MemoryLimitError, set_memory_limit
    from torchwot._runtime.status import ConvergenceWarning, GradientWarning, Status
    from torchwot.nn import WageLayer, WOTDivergence, WOTLayer, WOTLoss

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GradientWarning",
    "MemoryLimitError",
    "Solution",
    "Status",
    "WOTDivergence",
    "WOTLayer",
    "WOTLoss",
    "WageLayer",
    "costs",
    "economics",
    "set_backend",
    "set_memory_limit",
    "solve",
    "solvers",
    "sweeps",
]

# Each name is imported on first use, so that `torchwot --help` does not wait for torch.
_SUBPACKAGES = ("costs", "economics", "nn", "solvers", "sweeps")
_HOMES = {
    "Solution": "_api.solution",
    "solve": "_api.solve",
    "set_backend": "_kernels.backends",
    **dict.fromkeys(("MemoryLimitError", "set_memory_limit"), "_runtime.memory"),
    **dict.fromkeys(("ConvergenceWarning", "GradientWarning", "Status"), "_runtime.status"),
    **dict.fromkeys(("WageLayer", "WOTDivergence", "WOTLayer", "WOTLoss"), "nn"),
}

_compat.install()

if not _typing.TYPE_CHECKING:  # a type checker would take any misspelt name for valid

    def __getattr__(name: str) -> object:
        if name not in (*_SUBPACKAGES, *_HOMES):
            raise AttributeError(f"module 'torchwot' has no attribute {name!r}")
        # Threads that entered the layers by different doors could wait for each other's imports.
        _importlib.import_module("torchwot.nn")
        home = _importlib.import_module(f"torchwot.{_HOMES.get(name, name)}")
        globals()[name] = getattr(home, name) if name in _HOMES else home
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_SUBPACKAGES, *_HOMES})
