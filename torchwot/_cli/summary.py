"""What ``torchwot solve`` did and what it means, for summary.json and for the screen."""

import math
import textwrap
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchwot import Status, __version__, costs
from torchwot._cli.accuracy import DEFAULT_TOL, Answer, significant
from torchwot._cli.outputs import MATCHES, Matches
from torchwot._io.tables.pair import Pair, Side
from torchwot._io.tables.solved import X_SOLVED, free_names
from torchwot.economics._inequality import has_wage_level, measures_where_defined

_MODEL = ("cost", "unnormalized", "head_counts", "reg")
_SETTINGS = (*_MODEL, "method", "tol", "atol", "max_iter", "device")
_WIDTH = 100

INEQUALITY = {
    "mean": "mean wage",
    "gini": "Gini",
    "log_variance": "variance of logs",
    "p90_p10": "P90/P10",
}


def summarize(
    arguments: Namespace,
    cost: costs.Cost,
    pair: Pair,
    answer: Answer,
    matches: Matches,
    files: list[str],
) -> dict[str, Any]:
    solution = answer.solution
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    settings["tol"] = DEFAULT_TOL if arguments.tol is None else arguments.tol
    settings["reg_b"] = arguments.reg_b if math.isfinite(arguments.reg_b) else None
    if isinstance(cost, costs.CES):
        elasticity = None if cost.sigma == 1 else 1 / (1 - cost.sigma)
        settings |= {"zeta": cost.zeta, "sigma": cost.sigma, "elasticity": elasticity}
    facts = {
        "value": solution.value.item(),
        "gap": solution.gap.item(),
        "converged": solution.converged.item(),
        "bound": solution.bound.item(),
        "unregularized_value": solution.unregularized_value.item(),
        "status": Status(int(solution.status)).name.lower(),
        "n_iter": solution.n_iter.item(),
        "estimated_errors": answer.errors,
        "unique": {
            part: None if is_free is None else not is_free
            for part, is_free in zip(("matches", "sizes"), answer.freedom, strict=False)
        },
        "inequality": _inequality(answer, settings),
        "matches": matches._asdict(),
        "settings": settings,
        "x": describe(pair.x, answer.columns.x) | {"productivity": pair.x.productivity},
        "y": describe(pair.y, answer.columns.y),
        "files": files,
        "torchwot_version": __version__,
    }
    notes = [
        *_meaning(settings),
        *_shares_alone(settings, pair),
        *_spread(facts),
        _accuracy(facts),
        *_uniqueness(facts, pair, answer),
        _coverage(matches, _total_mass(answer, facts)),
    ]
    return facts | {"notes": notes}


def _inequality(answer: Answer, settings: dict[str, Any]) -> dict[str, Any] | None:
    """None if wages have no level. A measure that is not finite is None too."""
    if not has_wage_level(settings):
        return None
    wages, people = answer.columns.y["wage"], answer.solution.marginal_b.cpu().numpy()
    measures = measures_where_defined(torch.tensor(wages), torch.tensor(people))
    found = {"mean": np.average(wages, weights=people)} | measures
    return {name: float(v) if math.isfinite(v) else None for name, v in found.items()}


def relative_error(facts: dict[str, Any]) -> float:
    """That of wages and sizes, by a rule of thumb, where none was estimated."""
    if facts["gap"] is None or not math.isfinite(facts["gap"]):
        return 1.0
    # Near the optimum the value is flat, so its error is about the square of theirs.
    return min(1, 5 * math.sqrt(facts["gap"] / max(abs(facts["value"]), facts["gap"], 1e-300)))


def inequality_error(facts: dict[str, Any]) -> float:
    """That of a wage, over the mean wage."""
    errors, mean = facts["estimated_errors"], facts["inequality"]["mean"]
    return errors["wage"] / mean if errors and mean else relative_error(facts)


def bulleted(notes: list[str]) -> list[str]:
    indents: dict[str, Any] = {"initial_indent": "- ", "subsequent_indent": "  "}
    return [textwrap.fill(note, _WIDTH, break_on_hyphens=False, **indents) for note in notes]


def as_text(facts: dict[str, Any], out: Path) -> str:
    settings = facts["settings"]
    model = "WOTUK" if settings["unnormalized"] else "WOT"
    outcome = "converged" if facts["converged"] else f"NOT converged ({facts['status']})"
    value = significant(facts["value"], facts["gap"], 8)
    result = (
        f"{model}, {settings['cost']}: value {value}, gap {facts['gap']:.2g}, "
        f"{outcome} after {facts['n_iter']} steps"
    )
    notes = bulleted(facts["notes"])
    return "\n".join(["", result, *notes, f"wrote {', '.join(facts['files'])} in {out}"])


def _meaning(settings: dict[str, Any]) -> list[str]:
    entropy = ", with the entropic term" * bool(settings["reg"])
    is_total = settings["head_counts"]
    if settings["cost"] == "ces":
        elasticity = "infinite" if settings["sigma"] == 1 else f"{settings['elasticity']:.4g}"
        notes = [
            f"The value is {'total output' if is_total else 'output per firm'}{entropy}. "
            "The optimum is proven within the gap.",
            f"σ = {settings['sigma']:g} is the CES exponent, so the elasticity of substitution "
            f"1 / (1 − σ) is {elasticity}. ζ = {settings['zeta']:g} is the returns to scale.",
        ]
    else:
        notes = [
            f"The value is the {'total' if is_total else 'mean'} squared distance from a source to "
            f"the aggregate of its matches{entropy}. "
            "The optimum is proven within the gap. Wages and profits are "
            "shares of this cost, so lower is better."
        ]
    if rho := settings["reg_b"]:
        wage = "wage" if settings["cost"] == "ces" else "−wage"
        notes.append(
            f"Labour supply is elastic: those employed are a row's weight times exp({wage} / "
            f"{rho:g}). The value includes the cost of drawing them away from that weight."
        )
    if settings["unnormalized"]:
        unit = "A size of 1 is the average" + " before supply responds" * bool(rho)
        unit = "A size is a number of people" if is_total else unit
        return [*notes, f"Firms choose their size (WOTUK). {unit}."]
    if rho:
        return [*notes, "Every firm has the same size (WOT)."]
    return [
        *notes,
        "Every firm has the same size (WOT), so any constant could move between wages and profits. "
        "Wages are given with mean 0, and only their differences matter. With --unnormalized, "
        "firms choose their size and wages have a level.",
    ]


def _shares_alone(settings: dict[str, Any], pair: Pair) -> list[str]:
    if settings["head_counts"] or not settings["unnormalized"]:
        return []
    return [
        "Only the shares of the weights matter, so twice as many people would earn the same wages. "
        "To ask what a change of supply does, add --head-counts."
    ] * bool(pair.x.weight or pair.y.weight)


def _spread(facts: dict[str, Any]) -> list[str]:
    measures = facts["inequality"]
    if not (measures and facts["converged"]):
        return []
    error = inequality_error(facts)
    parts = [
        f"{words} {significant(measures[name], error * max(1, measures[name]), 4)}"
        for name, words in INEQUALITY.items()
        if name != "mean" and measures[name] is not None
    ]
    return [f"Inequality of wages: {', '.join(parts)}."] * bool(parts)


def _uniqueness(facts: dict[str, Any], pair: Pair, answer: Answer) -> list[str]:
    unique, ends = facts["unique"], answer.freedom.size_range
    remedy = "A small --reg makes the answer unique."
    if ends is None:
        notes = [f"The matches are not unique: {MATCHES} is one of many optimal plans."]
        notes *= unique["matches"] is False
        if doubted := [part for part, is_unique in unique.items() if is_unique is None]:
            notes.append(f"The {' and '.join(doubted)} may not be unique, which was not checked.")
        return [" ".join([*notes, remedy])] * bool(notes)
    columns, names = answer.columns.x, facts["x"]["added"]
    opening = "Sizes and matches are not unique, and the tables show one of many optimal plans."
    places = f"{names['size_min']} and {names['size_max']} in {X_SOLVED}"
    if count := np.isnan(ends[:, 0]).sum():
        return [
            f"{opening} Up to {count} firms could have other sizes. Their ranges would take too "
            f"long to find, so {places} are blank for them. {remedy}"
        ]
    widest = int(np.ptp(ends, axis=1).argmax())
    low, high = (columns[end][widest] for end in ("size_min", "size_max"))
    return [
        f"{opening} For {pair.x.row_names()[widest]}, any size from {low:g} to {high:g} is "
        f"optimal; {places} give each firm's range. {remedy}"
    ]


def _accuracy(facts: dict[str, Any]) -> str:
    if errors := facts["estimated_errors"]:
        size = "a size" if facts["unique"]["sizes"] is not False else "a size that is unique"
        sizes = f" and {errors['size']:.0e} in {size}" * facts["settings"]["unnormalized"]
        return (
            f"The largest error is estimated at {errors['wage']:.0e} in a wage{sizes}, and the "
            "tables are rounded to match."
        )
    if not facts["converged"]:
        return "Wages and sizes may be far off, as the solve did not converge."
    share = relative_error(facts)
    advice = " For more accurate ones, try --tol 1e-10." * (share > 5e-4)
    return (
        "The gap bounds the value alone. As a rule of thumb, wages and sizes are accurate to "
        f"about {share:.0e} of the largest, whatever digits the tables show.{advice}"
    )


def _total_mass(answer: Answer, facts: dict[str, Any]) -> str:
    total = answer.solution.marginal_b.sum().item()
    error = total * max(relative_error(facts), 1e-5) if facts["settings"]["reg_b"] else 0
    return significant(total, error, 10)


def _coverage(matches: Matches, total: str) -> str:
    return (
        f"{MATCHES} lists {matches.rows:,} pair{'s' * (matches.rows != 1)}. Those left out have a "
        f"total mass of {matches.mass_left_out:.2g}, out of {total}."
    )


def describe(side: Side, added: Iterable[str]) -> dict[str, Any]:
    return {
        "file": str(side.table.path),
        "sheet": side.table.sheet,
        "rows": len(side.numbers),
        "rows_dropped": side.dropped,
        "columns": side.columns,
        "weight": side.weight,
        "labels": side.labels,
        "naming": side.naming_columns(),
        "added": free_names(list(added), side.table.names),
        "notes": [*side.table.notes, *side.table.warnings],
    }
