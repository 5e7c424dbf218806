"""``torchwot solve``: one problem, from two tables."""

import math
from argparse import Namespace
from functools import partial

import torch

from torchwot import Solution, costs, solve
from torchwot._api.masses import TOTALS_AGREE_WITHIN
from torchwot._api.options import method_names
from torchwot._cli import accuracy, outputs, plots, summary
from torchwot._cli.inputs import read_tables, require_exponent
from torchwot._io.choices import suggest
from torchwot._io.files import write_json
from torchwot._io.tables.pair import Pair
from torchwot._io.tables.solved import solved_columns
from torchwot._runtime.precision import usable_device
from torchwot._runtime.status import warn
from torchwot.economics._optimal_plans import Freedom, freedom

_GAP_THAT_SHOWS_TIES = 1e-9  # relative; at a wider one, wages are too rough to tell a tie


def run(arguments: Namespace) -> int:
    cost, device, out = _cost(arguments), usable_device(arguments.device), arguments.out
    if arguments.method not in method_names():
        hint = suggest(arguments.method, method_names())
        raise ValueError(f"there is no --method {arguments.method!r}; {hint}")
    pair = read_tables(arguments, arguments.cost)
    if arguments.head_counts and not arguments.unnormalized:
        _require_one_person_a_firm(pair)
    if arguments.plan and (width := len(pair.y.numbers) + 1) > outputs.SPREADSHEET_COLUMNS:
        advice = f"too many for a spreadsheet; {outputs.MATCHES} has the same plan as a list"
        warn(f"{outputs.PLAN} will have {width:,} columns, {advice}", UserWarning)

    drawings = plots.choose(pair, arguments.cost, arguments.unnormalized) if arguments.plots else {}
    files = [*outputs.ALWAYS, *[outputs.PLAN] * arguments.plan, *drawings]
    inputs = [arguments.x, arguments.y]
    outputs.prepare(out, files, inputs)

    answer = _solve(arguments, cost, device, pair)

    outputs.remove_earlier_results(out, keep=inputs)
    renamed = outputs.write_tables(out, pair, answer.columns)
    matches = outputs.write_matches(out, pair, answer.solution, arguments.head_counts)
    if arguments.plan:
        outputs.write_plan(out, pair, answer.solution)
    facts = summary.summarize(arguments, cost, pair, answer, matches, files)
    facts["notes"] += renamed
    write_json(out / outputs.SUMMARY, facts, indent=2)
    plots.draw(out, drawings, answer.solution)
    print(summary.as_text(facts, out))
    return 0 if answer.solution.converged else 1


def _solve(
    arguments: Namespace, cost: costs.Cost, device: torch.device, pair: Pair
) -> accuracy.Answer:
    x, y, a, b = (torch.from_numpy(array).to(device) for array in pair.arrays)
    model = {"cost": cost, "unnormalized": arguments.unnormalized, "reg": arguments.reg}
    model |= {"normalize": not arguments.head_counts, "reg_b": arguments.reg_b}
    progress = False if arguments.no_progress else None
    is_affordable = accuracy.is_affordable(len(x), len(y))

    def explore(solution: Solution) -> Freedom:
        if arguments.reg:
            return Freedom(False, False)
        is_accurate = solution.gap <= _GAP_THAT_SHOWS_TIES * solution.value.abs()
        if not (is_affordable and is_accurate):
            return Freedom(None, None if arguments.unnormalized else False)
        firms = a if arguments.head_counts else a / a.sum()
        return freedom(x, y, firms, cost, solution, arguments.unnormalized)

    problem = accuracy.Problem(
        partial(solve, x, y, a, b, **model, method=arguments.method, progress=progress),
        partial(solved_columns, skills=pair.y.columns, is_elastic=math.isfinite(arguments.reg_b)),
        explore,
    )
    limits = {name: getattr(arguments, name) for name in ("tol", "atol", "max_iter")}
    limits = {name: limit for name, limit in limits.items() if limit is not None}
    if not limits and arguments.method == "auto" and is_affordable:
        return accuracy.refined_answer(problem)
    limits.setdefault("tol", accuracy.DEFAULT_TOL)
    return accuracy.plain_answer(problem, problem.solve(**limits))


def _require_one_person_a_firm(pair: Pair) -> None:
    firms, people = (weights.sum() for weights in pair.arrays[2:])
    if abs(firms - people) > TOTALS_AGREE_WITHIN * firms:
        raise ValueError(
            "with --head-counts in WOT every firm employs one person, so the totals must agree, "
            f"but there are {firms:.10g} firms and {people:.10g} people; "
            "add --unnormalized to let firms choose their size"
        )


def _cost(arguments: Namespace) -> costs.Cost:
    given = {name: getattr(arguments, name) for name in ("zeta", "sigma")}
    parameters = {name: value for name, value in given.items() if value is not None}
    if arguments.cost != "ces":
        if parameters or arguments.productivity is not None:
            raise ValueError(f"--{next(iter(parameters), 'productivity')} needs --cost ces")
        return costs.Quadratic()
    require_exponent(arguments.sigma)
    return costs.CES(**parameters)
