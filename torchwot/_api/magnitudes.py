"""Points so large or so small that their costs may leave the range of the dtype."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchwot._gradients.solved import Solved
from torchwot._problem import Clouds

# For the largest coordinate. Solvers form its square in float32, and its fourth power in float64.
_SAFE = {torch.float32: (1e-14, 1e15), torch.float64: (1e-70, 1e70)}
_SQUARABLE = 1e-150, 1e150


def is_extreme(clouds: Clouds) -> bool:
    least, most = _SAFE[clouds.dtype]
    return clouds.extent > most or 0 < clouds.extent < least


@contextmanager
def blaming_the_range(clouds: Clouds) -> Iterator[None]:
    """A NaN in a solve of such points is most likely an overflow, and not the cost's fault."""
    least, most = _SQUARABLE
    if clouds.extent > most or 0 < clouds.extent < least:
        raise _out_of_range(clouds)
    try:
        yield
    except ValueError as error:
        if is_extreme(clouds) and "NaN" in str(error):
            raise _out_of_range(clouds) from error
        raise


def require_value_in_range(solved: Solved) -> None:
    """Or else rounding it to the results' dtype would leave no digit."""
    if not is_extreme(solved.clouds):
        return
    value, limits = solved.result.certificate.primal.value.abs(), torch.finfo(solved.clouds.dtype)
    size = value.nan_to_num(0, 0).maximum(solved.problem.zero_level)
    if ((size > limits.max) | (size < limits.tiny)).any():
        raise _out_of_range(solved.clouds)


def _out_of_range(clouds: Clouds) -> ValueError:
    name, limits = str(clouds.dtype).removeprefix("torch."), torch.finfo(clouds.dtype)
    return ValueError(
        f"with coordinates up to {clouds.extent:.1e} in size, the costs or their squares leave the "
        f"range of {name}, {limits.tiny:.0e} to {limits.max:.0e}; rescale x and y towards 1"
        + ", or pass float64"
        * (name == "float32")
    )
