"""``torchwot solve``: one problem, from two tables."""

import sys
from argparse import Namespace

import torch

from torchwot import costs, solve
from torchwot._cli import outputs, plots, summary
from torchwot._io.files import protect_inputs, write_json
from torchwot._io.tables.options import options_for
from torchwot._io.tables.pair import read_pair
from torchwot._io.tables.table import read_table
from torchwot._runtime.precision import usable_device


def run(arguments: Namespace) -> int:
    cost, device, out = _cost(arguments), usable_device(arguments.device), arguments.out
    x_table, y_table = (
        read_table(getattr(arguments, side), options_for(side, vars(arguments), _as_flag))
        for side in "xy"
    )
    pair = read_pair(x_table, y_table, arguments.cost)

    # Whatever could stop the results from being written is tried before the solve.
    drawings = plots.choose(pair, arguments.cost, arguments.unnormalized) if arguments.plots else {}
    files = [outputs.SUMMARY, outputs.X, outputs.Y, *[outputs.PLAN] * arguments.plan, *drawings]
    inputs = [arguments.x, arguments.y]
    protect_inputs(inputs, [out / name for name in files])
    if out.is_file():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)

    x, y, a, b = (torch.from_numpy(array).to(device) for array in pair.arrays)
    solution = solve(
        x,
        y,
        a,
        b,
        cost=cost,
        unnormalized=arguments.unnormalized,
        reg=arguments.reg,
        method=arguments.method,
        tol=arguments.tol,
        atol=arguments.atol,
        max_iter=arguments.max_iter,
        progress=sys.stderr.isatty(),
    )

    outputs.remove_earlier_results(out, keep=inputs)
    outputs.write_tables(out, pair, solution)
    if arguments.plan:
        outputs.write_plan(out, pair, solution)
    facts = summary.summarize(arguments, cost, pair, solution, files)
    write_json(out / outputs.SUMMARY, facts, indent=2)
    plots.draw(out, drawings, solution)
    print(summary.as_text(facts, pair, out))
    return 0 if solution.converged else 1


def _cost(arguments: Namespace) -> costs.Cost:
    given = {name: getattr(arguments, name) for name in ("zeta", "sigma")}
    parameters = {name: value for name, value in given.items() if value is not None}
    if arguments.cost == "ces":
        return costs.CES(**parameters)
    if parameters:
        raise ValueError(f"--{next(iter(parameters))} needs --cost ces")
    return costs.Quadratic()


def _as_flag(option: str) -> str:
    return "--" + option.replace("_", "-")
