"""How to read one table. The command and sweep files share these options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class TableOptions:
    """None leaves an option to be worked out from the file."""

    columns: list[str] | None = None
    labels: list[str] | None = None
    weight: str | None = None
    drop_missing: bool | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    first_row: int | None = None
    missing: list[str] | None = None
    where: list[str] | None = None
    pivot: list[str] | None = None
    productivity: str | None = None  # of the firms alone
    observed: tuple[str, str] | None = None  # an option of `estimate`, and the column it names
    side: str = "x"
    shared: tuple[str, ...] = ()  # the conditions and the pivot that were given for both tables
    style: Callable[[str], str] = str  # from ``x_weight`` to what this user types

    def spell(self, option: str, side: str | None = None) -> str:
        return self.style(f"{side or self.side}_{option}")

    def spell_both(self, option: str) -> str:
        return f"{self.spell(option, 'x')} and {self.spell(option, 'y')} apply to one file each"


OPTION_NAMES = tuple(field.name for field in fields(TableOptions)[:-5])  # each has an x_ and a y_


def options_for(
    side: str, settings: Mapping[str, Any], style: Callable[[str], str] = str
) -> TableOptions:
    """The options of table ``"x"`` or ``"y"``: ``x_weight`` if it is set, or else ``weight``."""
    chosen: dict[str, Any] = {}
    for name in OPTION_NAMES:
        own = settings.get(f"{side}_{name}")
        chosen[name] = settings.get(name) if own is None else own
    for name in ("missing", "where"):  # these add up
        chosen[name] = [*(settings.get(name) or ()), *(settings.get(f"{side}_{name}") or ())]
    if (pivot := chosen["pivot"]) and len(pivot) == 1:
        chosen["pivot"] = pivot = pivot[0].split(",")
    if pivot is not None and not len(pivot) == len(set(pivot)) == 2:
        raise ValueError(
            f"{style('pivot')} takes two columns, that of the names and that of the values, "
            f"got {pivot}"
        )
    is_pivot_shared = pivot and settings.get(f"{side}_pivot") is None
    chosen["shared"] = (
        *(settings.get("where") or ()),
        *[",".join(pivot or ())] * bool(is_pivot_shared),
    )
    if chosen["delimiter"] in ("tab", r"\t"):
        chosen["delimiter"] = "\t"
    if side == "x":
        chosen["productivity"] = settings.get("productivity")
    if column := settings.get(option := "size" if side == "x" else "wage"):
        chosen["observed"] = option, column
    options = TableOptions(**chosen, side=side, style=style)
    if options.delimiter is not None and (len(options.delimiter) != 1 or options.delimiter == '"'):
        raise ValueError(
            f"{style('delimiter')} must be one character or 'tab', got {options.delimiter!r}"
        )
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"{style('decimal')} must be '.' or ',', got {options.decimal!r}")
    if options.columns == []:
        raise ValueError(f"{style('columns')} must name at least one column")
    return options
