"""One call, from checked inputs to a solved `Problem`."""

from dataclasses import dataclass

import torch

from torchwot._api.options import Options
from torchwot._api.report import progress_bar, warn_of_failures
from torchwot._api.solution import Solution
from torchwot._api.warm_start import read_warm_start
from torchwot._certify.convexity import check_hessian, has_hessian
from torchwot._certify.stopping import Goal, Outcome
from torchwot._problem.clouds import Clouds, read_clouds
from torchwot._problem.problem import Problem
from torchwot._problem.setup import build_problem
from torchwot._runtime.checks import Array
from torchwot._runtime.memory import (
    first_order_bytes,
    keep_freed_memory,
    memory_limit,
    newton_bytes,
    require_memory,
)
from torchwot.costs import Linear, Martingale
from torchwot.costs._base import Terms
from torchwot.solvers import DualDescent, InteriorPoint, MirrorAscent
from torchwot.solvers._choice import solve_with

_FLOAT32_DOWN_TO = 3e-5  # a tighter tol is solved in float64, whatever the points are
_STREAM_FROM_PAIRS = 2**25


@dataclass(frozen=True, eq=False)
class Run:
    """``clouds`` and ``terms`` are attached to the caller's graph; the rest is detached."""

    options: Options
    clouds: Clouds
    terms: Terms
    problem: Problem
    outcome: Outcome

    @property
    def sign(self) -> int:
        """What turns the minimised objective into the cost's own."""
        return -1 if self.options.cost.maximize else 1


def read_inputs(x: Array, y: Array, a: Array | None, b: Array | None, options: Options) -> Clouds:
    clouds = read_clouds(x, y, a, b, options.cost._batch_shape())
    options.cost._check(clouds)
    return clouds


def run_solver(clouds: Clouds, options: Options, init: Solution | None) -> Run:
    keep_freed_memory()
    work_dtype = clouds.dtype
    if options.tol < _FLOAT32_DOWN_TO or isinstance(options.method, DualDescent):
        work_dtype = torch.float64
    streaming = _choose_streaming(clouds, options, work_dtype)
    terms = options.cost._terms(clouds)
    with torch.no_grad():
        problem = build_problem(
            clouds,
            terms,
            maximize=options.cost.maximize,
            unnormalized=options.unnormalized,
            reg=options.reg,
            work_dtype=work_dtype,
            streaming=streaming,
        )
        if isinstance(options.method, InteriorPoint) and not has_hessian(problem):
            raise ValueError(
                "method='interior' needs a cost that autograd can differentiate twice; "
                "use method='mirror'"
            )
        check_hessian(problem, problem.product_moments())
        warm = None if init is None else read_warm_start(problem, init, clouds.batch_shape)
        goal = Goal(options.tol, options.atol, options.max_iter)
        with progress_bar(options.progress, problem.shape[0]) as report:
            outcome = solve_with(options.method, problem, goal, warm, report)
        check_hessian(problem, outcome.certificate.primal.moments)
        warn_of_failures(problem, outcome, clouds.batch_shape, options.tol)
    return Run(options, clouds, terms, problem, outcome)


def _choose_streaming(clouds: Clouds, options: Options, dtype: torch.dtype) -> bool:
    """Whether to stream. A dense request that cannot fit is refused before it allocates."""
    cost, method, device = options.cost, options.method, clouds.a.device
    size, n, m = shape = clouds.a[..., 0].numel(), clouds.a.shape[-1], clouds.b.shape[-1]
    can_stream, is_linear = not cost._needs_dense_plan, isinstance(cost, Linear)
    needed = first_order_bytes(shape, dtype, whole_kernel=not can_stream and not is_linear)
    wanted = method.streaming if isinstance(method, MirrorAscent) else None
    if isinstance(method, InteriorPoint) or isinstance(cost, Martingale):
        has_few_moments = can_stream or isinstance(cost, Martingale)
        needed = newton_bytes(
            shape, clouds.y.shape[-1] if has_few_moments else 0 if is_linear else m
        )
        wanted = False
    if wanted and not can_stream:
        raise ValueError(
            f"streaming=True needs a barycentric cost, and {type(cost).__name__} is not one"
        )
    if wanted is None:
        wanted = can_stream and (n * m > _STREAM_FROM_PAIRS or needed > memory_limit(device))
    if not wanted:
        advice = "Use fewer points or a smaller batch, or a barycentric cost, which can be streamed"
        if can_stream:
            advice = "Use method='auto' or MirrorAscent(streaming=True), which store no dense plan"
        batch = f"{size} problems of " if size > 1 else ""
        require_memory(needed, device, f"a dense solve of {batch}{n} × {m} points", advice)
    return wanted
