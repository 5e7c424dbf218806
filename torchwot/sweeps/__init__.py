"""Grids of problems, solved in batches and stored so that an interrupted sweep can resume."""

from torchwot.sweeps._results import StoredSolution, Sweep, load
from torchwot.sweeps._run import run

__all__ = ["StoredSolution", "Sweep", "load", "run"]
