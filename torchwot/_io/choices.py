"""What the commands and sweep files may name, and help with names that are wrong."""

import difflib
from collections.abc import Iterable

import torch

from torchwot._api.options import METHOD_NAMES

COSTS = ("quadratic", "ces")
METHODS = METHOD_NAMES


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest name, or else all of them."""
    names = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(wrong.casefold(), names, n=1)
    if nearest:
        return f"did you mean {names[nearest[0]]!r}?"
    return f"choose from {', '.join(map(repr, names.values()))}"


def usable_device(name: str | torch.device) -> torch.device:
    """The device, if this machine can compute on it in float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except Exception as error:  # each missing backend raises a type of its own
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"the device {str(name)!r} cannot be used: {reason}") from error
    return torch.device(name)
