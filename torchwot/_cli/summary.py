"""What ``torchwot solve`` did, for summary.json and for the screen."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchwot import Solution, Status, __version__, costs
from torchwot._io.tables.pair import Pair, Side

_SETTINGS = ("cost", "unnormalized", "reg", "method", "tol", "atol", "max_iter", "device")


def summarize(
    arguments: Namespace, cost: costs.Cost, pair: Pair, solution: Solution, files: list[str]
) -> dict[str, Any]:
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    if isinstance(cost, costs.CES):
        settings |= {"zeta": cost.zeta, "sigma": cost.sigma}
    return {
        "value": solution.value.item(),
        "gap": solution.gap.item(),
        "converged": solution.converged.item(),
        "bound": solution.bound.item(),
        "unregularized_value": solution.unregularized_value.item(),
        "status": Status(int(solution.status)).name.lower(),
        "n_iter": solution.n_iter.item(),
        "settings": settings,
        "x": _describe(pair.x) | {"productivity": pair.x.productivity},
        "y": _describe(pair.y),
        "files": files,
        "torchwot_version": __version__,
    }


def as_text(facts: dict[str, Any], pair: Pair, out: Path) -> str:
    lines = [pair.x.account(), pair.y.account()]
    settings = facts["settings"]
    model = "WOTUK" if settings["unnormalized"] else "WOT"
    outcome = "converged" if facts["converged"] else f"NOT converged ({facts['status']})"
    lines.append(
        f"{model}, {settings['cost']}: value {facts['value']:.8g}, gap {facts['gap']:.2g}, "
        f"{outcome} after {facts['n_iter']} steps"
    )
    lines.append(f"wrote {', '.join(facts['files'])} in {out}")
    return "\n".join(lines)


def _describe(side: Side) -> dict[str, Any]:
    return {
        "file": str(side.table.path),
        "rows": len(side.numbers),
        "columns": side.columns,
        "weight": side.weight,
        "labels": side.labels,
        "notes": side.table.notes,
    }
