"""The front door."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from torchwot._api.bridged import Arguments, bridged
from torchwot._api.masses import Masses
from torchwot._api.options import MethodChoice, Options, read_options
from torchwot._api.regularisation import regularisations, with_reg_b
from torchwot._api.results import build_solution, differentiable_value, merged
from torchwot._api.run import read_inputs, run_solver
from torchwot._api.setting import Setting, emptied
from torchwot._api.solution import Solution, Start
from torchwot._gradients.solved import Solved
from torchwot._problem import Clouds
from torchwot._runtime.batch import map_tensors
from torchwot._runtime.checks import Array
from torchwot._runtime.labels import column_names
from torchwot._runtime.modes import full_precision, uncompiled
from torchwot._runtime.transforms import is_transformed
from torchwot.costs import Cost

Result = TypeVar("Result", Solution, Tensor)


@uncompiled
def solve(
    x: Array,
    y: Array,
    a: Array | None = None,
    b: Array | None = None,
    *,
    cost: Cost | None = None,
    unnormalized: bool = False,
    reg: float | Array = 0.0,
    method: MethodChoice = "auto",
    tol: float = 1e-4,
    atol: float | None = None,
    max_iter: int | None = None,
    init: Solution | Array | None = None,
    progress: bool | None = None,
    check_finite: bool = True,
    normalize: bool = True,
    reg_b: float | Array = math.inf,
) -> Solution:
    """Solve a batch of weak optimal transport problems, with a proof of accuracy for each.

    With the kernel ``K_i = P_i / a_i``, minimise a convex cost, or maximise a concave production,

        Σ_i a_i c(x_i, K_i) ± reg · KL(P | a ⊗ b)

    over plans ``P >= 0`` with column sums b, and row sums a unless ``unnormalized``. The results
    are differentiable in x, y, a, b, reg, reg_b and the cost's parameters, also under `torch.func`
    and in forward mode. Leading dimensions broadcast.

    Args:
        x: sources (firms), ``(..., n, p)``.
        y: targets (workers), ``(..., m, q)``. A DataFrame's columns are matched to x's by name.
        a: relative weights of x, ``(..., n)``; uniform by default. A zero removes its point.
        b: relative weights of y, ``(..., m)``.
        cost: from `torchwot.costs`; ``Quadratic()`` by default.
        unnormalized: leave the row sums free (WOTUK).
        reg: the weight of the KL term: a number, or a tensor with one for each problem.
        method: ``"auto"``, ``"mirror"``, ``"newton"``, ``"interior"``, ``"multiscale"``,
            ``"isotonic"``, ``"dual"``, or options from `torchwot.solvers`.
        tol: a problem stops when ``gap <= tol * |value| + atol``.
        atol: by default it matters only if the value is near 0 for the problem's scale.
        max_iter: the most steps; by default the method's own limit.
        init: an earlier solution of the same shape, or a plan, as a warm start.
        progress: show a bar with the gap. By default it appears on a terminal after 3 seconds.
        check_finite: if False, a problem with a NaN or an infinity among its points or weights, or
            with no weight, gets `Status.INVALID` and NaN results, and the others are solved.
        normalize: if False, a and b are masses, such as numbers of firms and of people, and are 1
            by default. ``value`` is then a total, ``plan`` is in people and ``sizes`` in people a
            firm. The KL term is measured from ``a ⊗ b / Σa``. In WOT the two totals must agree.
        reg_b: if finite, the column sums r may leave b, at the cost ``reg_b · KL(r | b)``. It is
            a number, or a tensor with one for each problem.

    Warns:
        ConvergenceWarning: once, if any problem did not converge or is infeasible.

    Reference:
        Paty, Choné and Kramarz, "Algorithms for Weak Optimal Transport with an Application to
        Economics", arXiv 2205.09825.
    """
    return full_solution(Arguments(x, y, a, b, init), read_options(cost, locals()))


def full_solution(arguments: Arguments, options: Options) -> Solution:
    arguments = arguments.by_name()
    if not is_transformed():
        return _solution(arguments, options)
    bridge, status = bridged(_solution_fields, arguments, options, "status")

    def fetch(name: str) -> Any:
        # Below the transforms, a user's function was bound to plain tensors.
        field = bridge[name]
        return replace(field, cost=emptied(options.cost)) if name == "_setting" else field

    return Solution._across(fetch, status=status)


def value_only(arguments: Arguments, options: Options) -> Tensor:
    arguments = arguments.by_name()
    if not is_transformed():
        return _value(arguments, options)
    return bridged(_value_field, arguments, options, "value")[1]


def _solution_fields(arguments: Arguments, options: Options, depth: int) -> dict[str, Any]:
    solution = _solution(arguments, options)
    mapped = solution.status.shape[:depth]
    trace = map_tensors(
        lambda flat: flat.unflatten(0, (*mapped, len(flat) // mapped.numel())), solution._trace
    )
    return {**vars(solution), "_trace": trace}


def _value_field(arguments: Arguments, options: Options, depth: int) -> dict[str, Any]:
    return {"value": _value(arguments, options)}


def _solution(arguments: Arguments, options: Options) -> Solution:
    clouds = read_inputs(arguments.x, arguments.y, arguments.a, arguments.b, options)
    setting = replace(Setting.of(clouds, options), columns=column_names(arguments.x))
    if options.normalize:
        solution = _solved(build_solution, clouds, options, arguments.init)
        return replace(solution, _setting=setting)
    masses = Masses.of(arguments.a, arguments.b, clouds, options)
    shares = _solved(build_solution, *masses.in_shares(clouds, options), arguments.init)
    setting = replace(setting, mean_size=masses.mean_size)
    return replace(masses.solution(shares, options), _setting=setting)


def _value(arguments: Arguments, options: Options) -> Tensor:
    clouds = read_inputs(arguments.x, arguments.y, arguments.a, arguments.b, options)
    if options.normalize:
        return _solved(differentiable_value, clouds, options, arguments.init)
    masses = Masses.of(arguments.a, arguments.b, clouds, options)
    mean = _solved(differentiable_value, *masses.in_shares(clouds, options), arguments.init)
    return masses.total(mean, is_upper=not options.cost.maximize)


def _solved(
    build: Callable[[Solved], Result], clouds: Clouds, options: Options, init: Any
) -> Result:
    init = Start.of(init) or init
    regs = regularisations(options.reg, clouds)
    first, *others = (part for reg in regs for part in with_reg_b(reg, options.reg_b, clouds))
    run = partial(run_solver, clouds, options, is_value_only=build is differentiable_value)
    with full_precision(clouds.a.device):
        result = build(run(first, init))
        for reg in others:
            assert reg.is_kept is not None
            is_kept = reg.is_kept.reshape(clouds.batch_shape)
            result = merged(is_kept, build(run(reg, init)), result)
    return result
