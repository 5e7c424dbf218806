"""The elementary functions that shared formulas use, here for torch, and how to swap them."""

from collections.abc import Callable, Mapping
from inspect import isfunction
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import torch

Number = Any  # a tensor, or in a compiled backend one number

where: Any = torch.where
exp, floor, log, sqrt = torch.exp, torch.floor, torch.log, torch.sqrt


def minimum(first: Number, second: Number) -> Number:
    return first.clamp(max=second)


def maximum(first: Number, second: Number) -> Number:
    return first.clamp(min=second)


def recompiled(
    module: ModuleType, jit: Callable[[Any], Any], replaced: Mapping[str, Any]
) -> SimpleNamespace:
    """The module's own functions, compiled by ``jit`` with some of its global names replaced."""
    names = vars(module) | dict(replaced)
    for name, function in vars(module).items():
        if isfunction(function) and function.__module__ == module.__name__:
            names[name] = jit(FunctionType(function.__code__, names, name))
    return SimpleNamespace(**names)
