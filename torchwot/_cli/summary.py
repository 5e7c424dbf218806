"""What ``torchwot solve`` did and what it means, for summary.json and for the screen."""

import math
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchwot import Status, __version__, costs
from torchwot._cli.accuracy import DEFAULT_TOL, Answer
from torchwot._cli.outputs import MATCHES, Matches
from torchwot._io.tables.pair import Pair, Side

_SETTINGS = ("cost", "unnormalized", "reg", "method", "tol", "atol", "max_iter", "device")
_WIDTH = 100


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
        "matches": matches._asdict(),
        "settings": settings,
        "x": _describe(pair.x) | {"productivity": pair.x.productivity},
        "y": _describe(pair.y),
        "files": files,
        "torchwot_version": __version__,
    }
    return facts | {"notes": [*_meaning(settings), _accuracy(facts), _coverage(matches)]}


def as_text(facts: dict[str, Any], out: Path) -> str:
    settings = facts["settings"]
    model = "WOTUK" if settings["unnormalized"] else "WOT"
    outcome = "converged" if facts["converged"] else f"NOT converged ({facts['status']})"
    result = (
        f"{model}, {settings['cost']}: value {facts['value']:.8g}, gap {facts['gap']:.2g}, "
        f"{outcome} after {facts['n_iter']} steps"
    )
    notes = (
        textwrap.fill(
            note, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for note in facts["notes"]
    )
    return "\n".join(["", result, *notes, f"wrote {', '.join(facts['files'])} in {out}"])


def _meaning(settings: dict[str, Any]) -> list[str]:
    entropy = ", with the entropic term" * bool(settings["reg"])
    if settings["cost"] == "ces":
        elasticity = "infinite" if settings["sigma"] == 1 else f"{settings['elasticity']:.4g}"
        notes = [
            f"The value is output per firm{entropy}. The optimum is proven within the gap.",
            f"σ = {settings['sigma']:g} is the CES exponent, so the elasticity of substitution "
            f"1 / (1 − σ) is {elasticity}. ζ = {settings['zeta']:g} is the returns to scale.",
        ]
    else:
        notes = [
            "The value is the mean squared distance from a source to the aggregate of its matches"
            f"{entropy}. The optimum is proven within the gap. Wages and profits are "
            "shares of this cost, so lower is better."
        ]
    if settings["unnormalized"]:
        return [*notes, "Firms choose their size (WOTUK). A size of 1 is the average."]
    return [
        *notes,
        "Every firm has the same size (WOT), so any constant could move between wages and profits. "
        "Wages are given with mean 0, and only their differences matter. With --unnormalized, "
        "firms choose their size and wages have a level.",
    ]


def _accuracy(facts: dict[str, Any]) -> str:
    if errors := facts["estimated_errors"]:
        sizes = f" and {errors['size']:.0e} in a size" * facts["settings"]["unnormalized"]
        return (
            f"The largest error is estimated at {errors['wage']:.0e} in a wage{sizes}, and the "
            "tables are rounded to match."
        )
    if not facts["converged"]:
        return "Wages and sizes may be far off, as the solve did not converge."
    # Near the optimum the value is flat, so its error is about the square of theirs.
    share = math.sqrt(facts["gap"] / max(abs(facts["value"]), facts["gap"], 1e-300))
    advice = " For more accurate ones, try --tol 1e-10." * (share > 1e-4)
    return (
        "The gap bounds the value alone. As a rule of thumb, wages and sizes are accurate to "
        f"about {min(1, 5 * share):.0e} of the largest, whatever digits the tables show.{advice}"
    )


def _coverage(matches: Matches) -> str:
    return (
        f"{MATCHES} lists {matches.rows:,} pair{'s' * (matches.rows != 1)}. Those left out have a "
        f"total mass of {matches.mass_left_out:.2g}, out of 1."
    )


def _describe(side: Side) -> dict[str, Any]:
    return {
        "file": str(side.table.path),
        "sheet": side.table.sheet,
        "rows": len(side.numbers),
        "rows_dropped": side.dropped,
        "columns": side.columns,
        "weight": side.weight,
        "labels": side.labels,
        "notes": [*side.table.notes, *side.table.warnings],
    }
