"""A sweep's results, read back from its folder."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchwot._runtime.status import Status
from torchwot.economics._inequality import MEASURES, has_wage_level
from torchwot.sweeps._store import ROW_FIELDS, Stored, read_manifest, read_point, read_stored


@dataclass(frozen=True, eq=False, repr=False)
class StoredSolution:
    """One point's inputs, and the fields of its `torchwot.Solution`, as tensors on the CPU.

    ``a`` and ``b`` sum to 1, unless the grid had ``normalize = false``. ``plan`` is None if it had
    ``plan = false``.
    """

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor
    value: Tensor
    unregularized_value: Tensor
    bound: Tensor
    gap: Tensor
    converged: Tensor
    status: Tensor
    n_iter: Tensor
    barycenters: Tensor
    marginal_a: Tensor
    sizes: Tensor
    potential_a: Tensor
    potential_b: Tensor
    plan: Tensor | None = None
    marginal_b: Tensor | None = None

    def __repr__(self) -> str:
        return (
            f"StoredSolution(value={self.value.item():.8g}, gap={self.gap.item():.2g}, "
            f"status={Status(int(self.status)).name}, n={len(self.a)}, m={len(self.b)})"
        )


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `run` and `load` return.

    Attributes:
        folder: where it is stored.
        table: the rows of ``results.csv``, one for each point.
    """

    folder: Path
    table: pd.DataFrame = field(repr=False)
    _points: list[dict[str, Any]] = field(repr=False)
    _stored: dict[str, Stored] = field(repr=False)

    def solution(self, row: int) -> StoredSolution:
        """The solution of a row, given by its index in ``table``."""
        return self._solution(row, with_plan=True)

    def _solution(self, row: int, with_plan: bool) -> StoredSolution:
        point = self._points[row]
        if point["key"] not in self._stored:
            reason = point.get("error", "it is pending, so run the sweep again")
            raise ValueError(f"row {row} has no solution: {reason}")
        names = [f.name for f in fields(StoredSolution) if f.name != "plan"]
        names += ["plan"] * (with_plan and point["parameters"]["plan"])
        arrays = read_point(self._stored[point["key"]], names)
        status = torch.tensor(Status[arrays.pop("status").item().upper()], device="cpu")
        return StoredSolution(status=status, **{k: torch.from_numpy(v) for k, v in arrays.items()})


def load(folder: str | os.PathLike[str]) -> Sweep:
    """Open the latest grid that was run in a folder, finished or not. Nothing is written."""
    folder = Path(folder).absolute()
    points = read_manifest(folder)
    stored = read_stored(folder)
    rows = []
    for point in points:
        key, error = point["key"], point.get("error")
        unsolved = {"converged": False, "status": "pending" if error is None else "failed"}
        outcome = stored[key].row if key in stored else unsolved
        if not has_wage_level(point["parameters"]):
            outcome = outcome | dict.fromkeys(MEASURES, torch.nan)
        rows.append({**point["parameters"], **outcome, "error": error, "key": key})
    table = pd.DataFrame(rows, columns=[*points[0]["parameters"], *ROW_FIELDS, "error", "key"])
    # Counts with blanks would otherwise turn into floats.
    table = table.astype({"n_iter": "Int64", "max_iter": "Int64", "atol": float})
    if "reg_b" in table:
        table["reg_b"] = table["reg_b"].astype(float).fillna(torch.inf)
    return Sweep(folder, table, points, stored)
