"""One problem of a sweep, and the key that identifies it."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchwot.sweeps._settings import LATER_SOLVER, SOLVER, TABLES, WEIGHTS


@dataclass(frozen=True, eq=False)
class Point:
    key: str
    parameters: dict[str, Any]
    arrays: tuple[np.ndarray, ...] | None  # x, y, a and b from tables; None for a market

    @property
    def shape(self) -> tuple[int, int, int]:
        """n, m and q."""
        if self.arrays is None:
            return self.parameters["n"], self.parameters["m"], 2
        return len(self.arrays[0]), len(self.arrays[1]), self.arrays[1].shape[1]

    @property
    def options(self) -> dict[str, Any]:
        """Those of `solve`."""
        keys = SOLVER | LATER_SOLVER
        options = {name: self.parameters.get(name, key.default) for name, key in keys.items()}
        return options | {"reg_b": math.inf} if options["reg_b"] is None else options

    @property
    def inputs(self) -> tuple[str, ...]:
        return inputs_of(self.parameters)


def inputs_of(parameters: dict[str, Any]) -> tuple[str, ...]:
    """What decides how the two tables are read."""
    return tuple(parameters.get(name, "") for name in ("x", "y", "cost", *WEIGHTS))


def point_key(parameters: dict[str, Any], data: str | None = None) -> str:
    """A hash of all that decides a result. Tables count by their digest ``data``, not by name."""
    unsaid = [name for name, key in LATER_SOLVER.items() if parameters.get(name) == key.default]
    left_out = (*TABLES, *WEIGHTS, *unsaid)
    content = {name: value for name, value in parameters.items() if name not in left_out}
    return digest([json.dumps(content | {"data": data}, sort_keys=True).encode()])


def digest_arrays(arrays: tuple[np.ndarray, ...]) -> str:
    shapes = json.dumps([array.shape for array in arrays]).encode()
    return digest([shapes, *(array.astype("<f8").tobytes() for array in arrays)])


def digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
