"""Optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a module of an optional extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"plot": "matplotlib", "dask": "dask[distributed]", "parquet": "pyarrow"}[extra]
        raise ImportError(
            f"{purpose} needs {package}, from torchwot's '{extra}' extra. "
            f"Install it with: pip install '{package}'"
        ) from error
