"""What the commands and sweep files may name, and help with names that are wrong."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

COSTS = ("quadratic", "ces")

_MOST_SHOWN = 100


def name_key(name: str) -> str:
    """What is left of a name when case, spaces and underscores do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest name, or else all of them."""
    names = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(wrong.casefold(), names, n=1)
    if nearest:
        return f"did you mean {names[nearest[0]]!r}?"
    shown = [*map(repr, names.values())]
    return f"choose from {', '.join(shown[:_MOST_SHOWN])}" + ", …" * (len(shown) > _MOST_SHOWN)
