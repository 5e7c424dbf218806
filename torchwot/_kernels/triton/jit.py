"""Device functions and constants, for Triton's compiler or for its interpreter, and the rules."""

from collections.abc import Callable
from functools import partial
from typing import Any

import triton
import triton.language as tl

from torchwot._kernels.elementary import recompiled
from torchwot._kernels.mirror import rules as shared_rules

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)

# What the names in a kernel stand for. The compiler reads annotations, and takes only constants.
Pointer = Tile = Vector = Scalar = tl.constexpr(None)  # type: Any


def device(function: Callable[..., Any]) -> Any:
    """A function that kernels call. The interpreter can run it as it is, in much less time."""
    return function if IS_INTERPRETED else triton.jit(function)


def separate(function: Callable[..., Any]) -> Any:
    """A `device` function that is not inlined, and so takes no tiles.

    The compiler's time grows as the cube of a function's length, and each pass gets its own
    registers.
    """
    return function if IS_INTERPRETED else triton.jit(function, noinline=True)


def constant(value: Any) -> Any:
    return value if IS_INTERPRETED else tl.constexpr(value)


# Triton's own would round a constant to float32.
@device
def minimum(first: Scalar, second: Scalar) -> Scalar:
    return tl.where(first < second, first, second)


@device
def maximum(first: Scalar, second: Scalar) -> Scalar:
    return tl.where(first > second, first, second)


def _builtin(name: str, *arguments: Any) -> Any:
    return getattr(tl, name)(*arguments)  # the interpreter swaps these while it runs


_ELEMENTARY = {
    name: partial(_builtin, name) if IS_INTERPRETED else getattr(tl, name)
    for name in ("abs", "exp", "floor", "log", "sqrt", "where")
}
_CONSTANTS = {name: constant(v) for name, v in vars(shared_rules).items() if name.isupper()}
_OWN = {"minimum": minimum, "maximum": maximum, "Number": Scalar}
rules = recompiled(shared_rules, device, _ELEMENTARY | _CONSTANTS | _OWN)
