"""The results of ``torchwot solve``, read back from their folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchwot._cli.accuracy import error_of_a_choice
from torchwot._cli.outputs import SUMMARY
from torchwot._cli.summary import relative_error
from torchwot._io.choices import name_key
from torchwot._io.tables.solved import X_SOLVED, Y_SOLVED
from torchwot.economics._inequality import has_wage_level, measures_where_defined

_FILES = {"x": X_SOLVED, "y": Y_SOLVED}


@dataclass(frozen=True, eq=False)
class Folder:
    path: Path
    facts: dict[str, Any]
    tables: dict[str, pd.DataFrame]  # of text, for "x" and "y"

    @staticmethod
    def read(path: Path) -> "Folder":
        try:
            facts = json.loads((path / SUMMARY).read_bytes())
            is_ours = {"value", "gap", "settings", "x", "y", "torchwot_version"} <= set(facts)
        except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
            is_ours = False
        if not is_ours:
            raise ValueError(f"{path} is not a folder of results; give the --out of torchwot solve")
        if facts["value"] is None or facts["gap"] is None:
            raise ValueError(f"{path} holds no solution, as its solve failed")
        as_text: dict[str, Any] = {"dtype": str, "keep_default_na": False, "encoding": "utf-8-sig"}
        tables = {side: pd.read_csv(path / file, **as_text) for side, file in _FILES.items()}
        return Folder(path, facts, tables)

    def setting(self, name: str) -> Any:
        return self.facts["settings"].get(name, False if name == "head_counts" else None)

    @property
    def has_wage_level(self) -> bool:
        return has_wage_level(self.facts["settings"])

    def labels(self, side: str) -> list[str]:
        """The best for naming rows come first."""
        described = self.facts[side]
        names = dict.fromkeys([*described.get("naming", ()), *described["labels"]])
        return [name for name in names if name in self.tables[side]]

    def column(self, side: str, name: str) -> np.ndarray | None:
        """One that the solve added. It is the last of its name, whatever the user's are called."""
        table = self.tables[side]
        own = [c for c in table if c.replace("_solved", "") == name]
        return self._numbers(side, own[-1]) if own else None

    def weights(self, side: str) -> np.ndarray:
        name = self.facts[side]["weight"]
        return np.ones(len(self.tables[side])) if name is None else self._numbers(side, name)

    def employed(self) -> tuple[float, float]:
        """Their total, and its error."""
        if not self.setting("reg_b"):
            return self.weights("y").sum(), 0
        return self.required("y", "employed").sum(), self.errors("y", "employed").sum()

    def error(self, side: str, name: str) -> float:
        if errors := self.facts.get("estimated_errors"):
            return errors[name]
        return relative_error(self.facts) * float(np.abs(self.required(side, name)).max())

    def errors(self, side: str, name: str) -> np.ndarray:
        """For each row. A size that is one of many was written with fewer digits."""
        values = self.required(side, name)
        errors = np.full_like(values, self.error(side, name))
        if name == "size" and (is_open := ~self.has_unique_size).any():
            errors[is_open] = errors[is_open].clip(min=error_of_a_choice(values[is_open]))
        return errors

    @property
    def has_unique_size(self) -> np.ndarray:
        if (least := self.column("x", "size_min")) is None:
            return np.ones(len(self.tables["x"]), dtype=bool)
        return least == self.column("x", "size_max")

    def required(self, side: str, name: str) -> np.ndarray:
        if (found := self.column(side, name)) is None:
            raise ValueError(f"{self.path / _FILES[side]} has no column {name!r}; solve again")
        return found

    def inequality(self) -> dict[str, float]:
        if not self.has_wage_level:
            return {}
        if stated := self.facts.get("inequality"):
            return {name: np.nan if value is None else value for name, value in stated.items()}
        wages, people = self.required("y", "wage"), self.weights("y")
        measures = measures_where_defined(torch.tensor(wages), torch.tensor(people))
        return {"mean": float(np.average(wages, weights=people))} | {
            name: float(value) for name, value in measures.items()
        }

    def _numbers(self, side: str, name: str) -> np.ndarray:
        try:
            return self.tables[side][name].replace("", "nan").to_numpy(float)
        except (KeyError, ValueError):
            raise ValueError(
                f"{self.path / _FILES[side]} has no numbers in {name!r}; solve again"
            ) from None


def row_labels(before: Folder, after: Folder, side: str) -> tuple[str, list[str], list[str]]:
    """The name of what tells the rows apart in both folders, and each folder's labels."""
    theirs = {name_key(name): name for name in after.labels(side)}
    shared = [(n, theirs[name_key(n)]) for n in before.labels(side) if name_key(n) in theirs]
    for names in [*([pair] for pair in shared), *[shared] * bool(shared)]:
        first, second = (
            list(folder.tables[side][list(own)].agg(" / ".join, axis=1))
            for folder, own in zip((before, after), zip(*names, strict=True), strict=True)
        )
        is_unique = len(set(first)) == len(first) and len(set(second)) == len(second)
        if is_unique and set(first) & set(second):
            return " / ".join(name for name, _ in names), first, second
    # Without labels, rows can be matched only if they are the same points in the same order.
    points = [f.tables[side].reindex(columns=f.facts[side]["columns"]) for f in (before, after)]
    if not shared and points[0].equals(points[1]):
        numbers = [str(k + 1) for k in range(len(points[0]))]
        return "row", numbers, numbers
    raise ValueError(
        f"cannot match the rows of {before.path / _FILES[side]} with those of "
        f"{after.path / _FILES[side]}; give both tables a column of the same names, none repeated"
    )
