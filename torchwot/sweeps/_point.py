"""One problem of a sweep, and the key that identifies it."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchwot.sweeps._settings import TABLES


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


def point_key(parameters: dict[str, Any], data: str | None = None) -> str:
    """A hash of all that decides a result. Tables count by their digest ``data``, not by name."""
    content = {name: value for name, value in parameters.items() if name not in TABLES}
    return digest([json.dumps(content | {"data": data}, sort_keys=True).encode()])


def digest_arrays(arrays: tuple[np.ndarray, ...]) -> str:
    shapes = json.dumps([array.shape for array in arrays]).encode()
    return digest([shapes, *(array.astype("<f8").tobytes() for array in arrays)])


def digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
