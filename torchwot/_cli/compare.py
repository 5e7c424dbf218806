"""``torchwot compare``: what changed between two solved markets."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from torchwot import __version__
from torchwot._cli import outputs, plots, summary
from torchwot._cli.accuracy import decimals, significant
from torchwot._cli.folders import Folder, row_labels
from torchwot._io.files import write_json
from torchwot._io.tables.writing import write_table
from torchwot.economics._drawing import as_labels

PICTURE = "changes.png"

_MOST_ROWS = 25  # on the screen and in the picture
_LEAST_ERROR = 1e-12  # relative: that of a number in a file
_SETTINGS = ("cost", "unnormalized", "head_counts", "zeta", "sigma", "reg", "reg_b")
_COLUMNS = ["before", "after", "change", "percent"]


def run(arguments: Namespace) -> int:
    before, after, out = Folder.read(arguments.before), Folder.read(arguments.after), arguments.out
    tables = {
        "market": _market(before, after),
        "wages": _rows(before, after, "y", "wage", before.has_wage_level and after.has_wage_level),
        "sizes": _rows(before, after, "x", "size", has_level=True),
    }
    notes = _notes(before, after, tables)
    if not (before.setting("unnormalized") or after.setting("unnormalized")):
        del tables["sizes"]  # every one is 1
    if out is None:
        notes.append("With --out DIR, these tables are written in full, with a picture.")
    else:
        if any(out.exists() and out.samefile(folder.path) for folder in (before, after)):
            raise ValueError(f"{out} holds the results to compare; give another folder as --out")
        files = [outputs.SUMMARY, *(f"{name}.csv" for name in tables)]
        files += [PICTURE] * plots.is_available()
        outputs.prepare(out, files, [])
        outputs.remove_earlier_results(out, keep=[])
        for name, table in tables.items():
            write_table(
                out / f"{name}.csv", table.drop(columns="error").reset_index(allow_duplicates=True)
            )
        facts = {"before": str(before.path), "after": str(after.path), "notes": notes}
        write_json(
            out / outputs.SUMMARY, facts | {"files": files, "torchwot_version": __version__}, 2
        )
        if PICTURE in files:
            plots.save(out, {PICTURE: lambda figure: _draw(figure, tables)})
    print(*(_as_text(name, table) for name, table in tables.items()), sep="\n\n")
    print("", *summary.bulleted(notes), sep="\n")
    if out is not None:
        print(f"wrote {', '.join(files)} in {out}")
    return 0 if before.facts["converged"] and after.facts["converged"] else 1


def _market(before: Folder, after: Folder) -> pd.DataFrame:
    def figures(folder: Folder) -> pd.DataFrame:
        value = "output" if folder.setting("cost") == "ces" else "cost"
        if any(market.setting("reg_b") for market in (before, after)):
            value += f" {'less' if value == 'output' else 'plus'} the cost of supply"
        found = {value: (folder.facts["value"], folder.facts["gap"])}
        if folder.setting("head_counts"):
            found["people"] = folder.employed()
        measures, error = folder.inequality(), folder.error("y", "wage")
        for name, measure in measures.items():
            spread = 1 if name == "mean" else max(1, measure) / (measures["mean"] or 1)
            found[summary.INEQUALITY[name]] = (measure, error * spread)
        return pd.DataFrame.from_dict(found, "index", float, ["value", "error"])

    return _changes(figures(before), figures(after), has_level=True).rename_axis("measure")


def _rows(before: Folder, after: Folder, side: str, name: str, has_level: bool) -> pd.DataFrame:
    title, *labels = row_labels(before, after, side)
    first, second = (
        pd.DataFrame(
            {"value": folder.required(side, name), "error": folder.errors(side, name)}, own
        )
        for folder, own in zip((before, after), labels, strict=True)
    )
    table = _changes(first, second, has_level).rename_axis(title)
    if side == "x":
        table["unique"] = True
        for folder, own in zip((before, after), labels, strict=True):
            table.loc[own, "unique"] &= folder.has_unique_size
    return table


def _changes(first: pd.DataFrame, second: pd.DataFrame, has_level: bool) -> pd.DataFrame:
    """Of their values, with no more digits than their errors leave."""
    labels = first.index.union(second.index, sort=False)
    old, new = first.reindex(labels), second.reindex(labels)
    errors = [f["error"] + _LEAST_ERROR * f["value"].abs() for f in (old, new)]
    error, change = errors[0].add(errors[1], fill_value=0), new["value"] - old["value"]
    base = old["value"].where((old["value"] > 2 * errors[0]) & has_level)
    parts = [
        (old["value"], errors[0]),
        (new["value"], errors[1]),
        (change, error),
        (100 * change / base, 100 * (errors[1] + errors[0] * new["value"].abs() / base) / base),
    ]
    table = {name: map(_rounded, *part) for name, part in zip(_COLUMNS, parts, strict=True)}
    return pd.DataFrame({name: list(cells) for name, cells in table.items()}, labels).assign(
        error=error
    )


def _rounded(value: float, error: float) -> float:
    return round(value, decimals(error)) + 0.0 if 0 < error < np.inf else value


def _notes(before: Folder, after: Folder, tables: dict[str, pd.DataFrame]) -> list[str]:
    folders = before, after
    notes = [
        f"{name} is {before.setting(name)} before, and {after.setting(name)} after.".replace(
            "None", "not set"
        )
        for name in _SETTINGS
        if before.setting(name) != after.setting(name)
    ]
    notes += [f"{f.path} did not converge." for f in folders if not f.facts["converged"]]
    notes += [
        f"{f.path} is accurate only to about {error:.0e}, so smaller changes show as 0. Solve it "
        "with --tol 1e-10 for more digits."
        for f in folders
        if not f.facts.get("estimated_errors") and (error := summary.relative_error(f.facts)) > 1e-3
    ]
    if before.setting("head_counts") != after.setting("head_counts"):
        notes.append("One market is in people and one in shares, so their units differ.")
    elif not before.setting("head_counts") and any(
        not np.isclose(before.weights(side).sum(), after.weights(side).sum()) for side in "xy"
    ):
        notes.append(
            "The totals of the weights differ, but both were scaled to 1, so this is not the "
            "effect of a change of supply. Solve both with --head-counts and --unnormalized."
        )
    if not all(f.setting("unnormalized") or f.setting("reg_b") for f in folders):
        notes.append("In WOT wages have no level, so only the differences of their changes matter.")
    for name, kind in (("wages", "worker"), ("sizes", "firm")):
        if count := tables[name]["change"].isna().sum():
            subject = f"{count} kinds of {kind} are" if count > 1 else f"1 kind of {kind} is"
            notes.append(f"{subject} in one market alone.")
    if not tables["sizes"]["unique"].all():
        notes.append("A size marked * is not unique in one of the markets, and nor is its change.")
    elif any(
        f.facts.get("unique", {}).get("sizes") is None and f.setting("unnormalized")
        for f in folders
    ):
        notes.append("Sizes may not be unique, which was not checked.")
    return notes


def _largest(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that changed most, in their own order."""
    size = table["percent" if table["percent"].notna().any() else "change"].abs()
    return table[size.fillna(-1).rank(method="first", ascending=False) <= _MOST_ROWS]


def _row_names(table: pd.DataFrame) -> list[str]:
    return [f"{name}{'' if row.get('unique', True) else ' *'}" for name, row in table.iterrows()]


def _as_text(title: str, whole: pd.DataFrame) -> str:
    table = _largest(whole)

    def cell(row: pd.Series, name: str) -> str:
        if np.isnan(row[name]):
            return ""
        if name == "percent":
            return f"{percent:+g}%" if (percent := round(row[name], 1)) else "0%"
        sign = "+" * int(name == "change" and row[name] > 0)
        return sign + significant(row[name], _LEAST_ERROR * abs(row[name]), 5)

    lines = [[title, *_COLUMNS]]
    for name, (_, row) in zip(_row_names(table), table.iterrows(), strict=True):
        lines.append([name, *(cell(row, column) for column in _COLUMNS)])
    width = max(len(line[0]) for line in lines)
    text = [(f"{n:<{width}}" + "".join(f" {c:>11}" for c in cells)).rstrip() for n, *cells in lines]
    if len(table) < len(whole):
        text.append(f"and {len(whole) - len(table)} more, which changed less")
    return "\n".join(text)


def _draw(figure: Any, tables: dict[str, pd.DataFrame]) -> None:
    shown = {name: _largest(table).dropna(subset="change") for name, table in tables.items()}
    figure.set_size_inches(4.2 * len(shown), 1.6 + 0.3 * max(map(len, shown.values())))
    for (title, table), ax in zip(shown.items(), figure.subplots(1, len(shown)), strict=True):
        column = "percent" if table["percent"].notna().any() else "change"
        values = table[column].fillna(0).to_numpy()
        bars = ax.barh(range(len(values)), values, color=np.where(values < 0, "C1", "C0"))
        form = "{:+.1f}%" if column == "percent" else "{:+.3g}"
        ax.bar_label(
            bars,
            ["" if np.isnan(v) else form.format(v) for v in table[column]],
            padding=3,
            fontsize=8,
        )
        ax.set_yticks(range(len(values)), as_labels("names", _row_names(table), len(values)))
        ax.axvline(0, color="black", linewidth=0.8)
        low, high = values.min(initial=0), values.max(initial=0)
        room = 0.3 * (high - low or 1)
        ax.set_xlim(low - room * (1 if low < 0 else 0.1), high + room)
        is_open = not table.get("unique", pd.Series([True])).all()
        unit = "change, in percent" if column == "percent" else "change"
        ax.set(title=title.capitalize(), xlabel=unit + "  (* not unique)" * is_open)
        ax.invert_yaxis()
