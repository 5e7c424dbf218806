"""``torchwot solve``: one problem, from two tables."""

from argparse import Namespace
from functools import partial

import torch

from torchwot import costs, solve
from torchwot._api.options import method_names
from torchwot._cli import accuracy, outputs, plots, summary
from torchwot._io.choices import suggest
from torchwot._io.files import protect_inputs, require_writable, write_json
from torchwot._io.tables.options import options_for
from torchwot._io.tables.pair import Pair, read_pair
from torchwot._io.tables.table import read_table
from torchwot._runtime.precision import usable_device
from torchwot._runtime.status import warn


def run(arguments: Namespace) -> int:
    cost, device, out = _cost(arguments), usable_device(arguments.device), arguments.out
    if arguments.method not in method_names():
        hint = suggest(arguments.method, method_names())
        raise ValueError(f"there is no --method {arguments.method!r}; {hint}")
    pair = _read(arguments)

    # Whatever could stop the results from being written is tried before the solve.
    drawings = plots.choose(pair, arguments.cost, arguments.unnormalized) if arguments.plots else {}
    files = [*outputs.ALWAYS, *[outputs.PLAN] * arguments.plan, *drawings]
    inputs = [arguments.x, arguments.y]
    protect_inputs(inputs, [out / name for name in files])
    if out.is_file():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    require_writable(out / name for name in files)

    answer = _solve(arguments, cost, device, pair)

    outputs.remove_earlier_results(out, keep=inputs)
    renamed = outputs.write_tables(out, pair, answer.columns)
    matches = outputs.write_matches(out, pair, answer.solution)
    if arguments.plan:
        outputs.write_plan(out, pair, answer.solution)
    facts = summary.summarize(arguments, cost, pair, answer, matches, files)
    facts["notes"] += renamed
    write_json(out / outputs.SUMMARY, facts, indent=2)
    plots.draw(out, drawings, answer.solution)
    print(summary.as_text(facts, out))
    return 0 if answer.solution.converged else 1


def _read(arguments: Namespace) -> Pair:
    """How the tables were read is shown at once, so that a long solve can be stopped."""
    x_table, y_table = (
        read_table(getattr(arguments, side), options_for(side, vars(arguments), _as_flag))
        for side in "xy"
    )
    pair = read_pair(x_table, y_table, arguments.cost)
    print(pair.x.account(), pair.y.account(), sep="\n", flush=True)
    for warning in (*pair.x.warnings, *pair.y.warnings):
        warn(warning, UserWarning)
    if arguments.plan and (width := len(pair.y.numbers) + 1) > outputs.SPREADSHEET_COLUMNS:
        advice = f"too many for a spreadsheet; {outputs.MATCHES} has the same plan as a list"
        warn(f"{outputs.PLAN} will have {width:,} columns, {advice}", UserWarning)
    return pair


def _solve(
    arguments: Namespace, cost: costs.Cost, device: torch.device, pair: Pair
) -> accuracy.Answer:
    x, y, a, b = (torch.from_numpy(array).to(device) for array in pair.arrays)
    model = {"cost": cost, "unnormalized": arguments.unnormalized, "reg": arguments.reg}
    progress = False if arguments.no_progress else None
    solve_to = partial(solve, x, y, a, b, **model, method=arguments.method, progress=progress)
    limits = {name: getattr(arguments, name) for name in ("tol", "atol", "max_iter")}
    limits = {name: limit for name, limit in limits.items() if limit is not None}
    if not limits and arguments.method == "auto" and accuracy.is_affordable(len(x), len(y)):
        return accuracy.refined_answer(solve_to, pair.y.columns)
    limits.setdefault("tol", accuracy.DEFAULT_TOL)
    return accuracy.plain_answer(solve_to(**limits), pair.y.columns)


def _cost(arguments: Namespace) -> costs.Cost:
    given = {name: getattr(arguments, name) for name in ("zeta", "sigma")}
    parameters = {name: value for name, value in given.items() if value is not None}
    if arguments.cost != "ces":
        if parameters or arguments.productivity is not None:
            raise ValueError(f"--{next(iter(parameters), 'productivity')} needs --cost ces")
        return costs.Quadratic()
    if (sigma := parameters.get("sigma", 0)) > 1:
        raise ValueError(
            "sigma must be <= 1, as it is the CES exponent; for an elasticity of substitution of "
            f"{sigma:g}, use --sigma {1 - 1 / sigma:.6g}"
        )
    return costs.CES(**parameters)


def _as_flag(option: str) -> str:
    return "--" + option.replace("_", "-")
