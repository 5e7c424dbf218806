"""Pickles name private paths. This is the one place that knows those of earlier releases."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "_curve": "_problem.convex",
    "_memory": "_runtime.memory",
    "_plans": "_pairs.plans",
    "_solution": "_api.solution",
    "_status": "_runtime.status",
    "solvers._certificate": "_certify.certificate",
    "solvers._dual": "solvers._first_order.dual",
    "solvers._interior": "solvers._second_order.interior",
    "solvers._method": "solvers._solver",
    "solvers._mirror": "solvers._first_order.mirror",
}


def install() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"torchwot.{old}"] = _module(new)
    vars(_module("_pairs"))["PairMatrix"] = _module("_pairs.low_rank").PairMatrix


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"torchwot.{path}")
