"""Pickles name private paths. This is the one place that knows those of earlier releases.

The modules of `torchwot.nn` and `torchwot.costs` have not moved, and must not.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _ReleasedModules:
    """An importer of last resort, so that torch is not imported until an old pickle is loaded."""

    def find_spec(self, name: str, *place: object) -> ModuleSpec | None:
        package, _, path = name.partition(".")
        if package == "torchwot" and any(f"{old}.".startswith(f"{path}.") for old in _released()):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_released().get(module.__name__.removeprefix("torchwot."), {}))


def install() -> None:
    sys.meta_path.append(_ReleasedModules())


def _released() -> dict[str, dict[str, Any]]:
    return import_module("torchwot._compat.released").RELEASED
