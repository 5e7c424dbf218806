"""One call, from checked inputs to a solved `Problem`."""

import math
from dataclasses import replace
from functools import partial

import torch

from torchwot._api.closures import own_tensors
from torchwot._api.magnitudes import blaming_the_range, is_extreme, require_value_in_range
from torchwot._api.options import Options
from torchwot._api.regularisation import Regularisation
from torchwot._api.report import progress_bar, warn_of_a_norm, warn_of_failures
from torchwot._api.results import statuses
from torchwot._api.solution import Start
from torchwot._api.warm_start import read_warm_start
from torchwot._certify import StoppingCriteria
from torchwot._certify.convexity import check_hessian
from torchwot._gradients.solved import Solved
from torchwot._pairs import Storage
from torchwot._problem import Clouds, Terms, build_problem, read_clouds
from torchwot._refine.exact import solve_for_finishing
from torchwot._runtime.checks import Array
from torchwot._runtime.memory import (
    MORE_MEMORY,
    MemoryLimitError,
    keep_freed_memory,
    newton_bytes,
    require_memory,
)
from torchwot._runtime.precision import working_dtype
from torchwot._runtime.status import Status
from torchwot.costs._base import Request
from torchwot.solvers import InteriorPoint, Isotonic, MirrorAscent
from torchwot.solvers._auto import solve_with
from torchwot.solvers._loop import Report

_STREAM_FROM_PAIRS = 2**25  # larger plans would take gigabytes; smaller ones keep every gradient
_SORT_FROM_PAIRS = 2**17  # on the line; a larger plan takes longer to store than to find
_SPARSE_FROM_PAIRS = {2: 2**21, 3: 2**24}  # by dimension; below, a dense method is often faster
_SPARSE_DOWN_TO = 1e-7  # as a tolerance; below, only a dense method is sure to finish
_ORDERS_IN_FLOAT32 = 6  # of the weights; with more it takes many times the steps, on denormals


def read_inputs(x: Array, y: Array, a: Array | None, b: Array | None, options: Options) -> Clouds:
    clouds = read_clouds(x, y, a, b, options.batch_shapes, options.check_finite)
    options.cost._check(clouds)
    return clouds


def run_solver(
    clouds: Clouds,
    options: Options,
    reg: Regularisation,
    init: Start | Array | None,
    is_value_only: bool = False,
) -> Solved:
    keep_freed_memory()
    storage = _choose_storage(clouds, options)
    is_finished = not is_value_only and _is_followed(clouds, options)  # for its derivatives
    is_left_to_us = options.method is None and options.max_iter is None
    if is_finished and is_left_to_us and not reg.common and _fits_newton(clouds, storage):
        storage = replace(storage, dtype=torch.float64)
    in_turn, fits = [storage], storage.is_dense
    if fits and init is None and not is_finished and _is_better_sparse(clouds, options):
        in_turn.insert(0, replace(storage, dtype=torch.float64).streamed())
    if storage.dtype != torch.float64:
        in_turn.append(replace(storage, dtype=torch.float64))
    with blaming_the_range(clouds), progress_bar(options.progress, storage.batch_size) as report:
        for storage in in_turn:
            solved = _solve(
                clouds, options, reg, init, storage, report, is_finished and is_left_to_us
            )
            if solved.result.has_converged or not (solved.result.status == Status.STALLED).any():
                break
    require_value_in_range(solved)
    if not solved.result.has_converged:
        status = statuses(solved)
        if reg.is_kept is not None:
            status = status.where(reg.is_kept, Status.CONVERGED)
        result = replace(solved.result, status=status)
        warn_of_failures(solved.problem, result, clouds.batch_shape, options.tol, reg.magnification)
    return replace(solved, is_storable=fits and not storage.is_dense)


def _solve(
    clouds: Clouds,
    options: Options,
    reg: Regularisation,
    init: Start | Array | None,
    storage: Storage,
    report: Report,
    goes_on: bool,
) -> Solved:
    def terms_on(clouds: Clouds, dtype: torch.dtype = torch.float64) -> Terms:
        request = Request(dtype, is_dense, options.unnormalized)
        terms = reg.magnified(options.cost._terms(clouds, request), clouds)
        return terms if options.check_finite else terms.without_invalid_pair_costs()

    is_dense = storage.is_dense
    terms = terms_on(clouds, storage.dtype)
    if terms.invalid is not None and clouds.invalid is not None:
        clouds = replace(clouds, invalid=terms.invalid | clouds.invalid)
    with torch.no_grad():
        problem = build_problem(clouds, terms, storage, options.unnormalized, reg.common, reg.reg_b)
        if options.method and (lack := options.method._refusal(problem)):
            error = MemoryLimitError if lack == MORE_MEMORY else ValueError
            raise error(f"{type(options.method).__name__} needs {lack}; use method='auto'")
        check_hessian(problem, problem.product_moments())
        if options.method is None and not options.cost.maximize:
            warn_of_a_norm(problem)
        warm = None if init is None else read_warm_start(problem, init, clouds.batch_shape)
        criteria = StoppingCriteria(options.tol, options.atol, options.max_iter)
        solve = solve_for_finishing if goes_on and is_dense else partial(solve_with, options.method)
        result = solve(problem, criteria, warm, report)
        check_hessian(problem, result.certificate.primal.moments)
    weights = reg.given, reg.magnification, reg.reg_b
    return Solved(clouds, terms, terms_on, criteria, problem, result, *weights)


def _is_sorted(clouds: Clouds, options: Options) -> bool:
    """Whether `Isotonic` will solve it. This must be known before the cost forms any matrix."""
    is_on_line = clouds.x.shape[-1] == clouds.y.shape[-1] == 1 and clouds.a.device.type == "cpu"
    is_plain = not (options.unnormalized or isinstance(options.reg, torch.Tensor) or options.reg)
    is_chosen = options.method in (None, Isotonic()) and not options.may_be_soft
    return is_on_line and is_plain and is_chosen and options.cost._is_sortable()


def _is_followed(clouds: Clouds, options: Options) -> bool:
    """Whether autograd follows any of the inputs."""
    inputs = clouds.x, clouds.y, clouds.a, clouds.b, *own_tensors(options.cost).values()
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)


def _fits_newton(clouds: Clouds, storage: Storage) -> bool:
    shape = storage.batch_size, clouds.a.shape[-1], clouds.b.shape[-1]
    return storage.has_room(newton_bytes(shape, 0))


def _is_better_sparse(clouds: Clouds, options: Options) -> bool:
    """Whether a plan that would fit takes longer to store than to find."""
    cost, n, (m, q) = options.cost, clouds.x.shape[-2], clouds.y.shape[-2:]
    if min(n, m) ** 2 < _SPARSE_FROM_PAIRS.get(q, math.inf) or clouds.a.device.type != "cpu":
        return False
    is_plain = not (isinstance(options.reg, torch.Tensor) or options.reg or options.may_be_soft)
    is_supported = cost._is_sortable() and not cost._needs_dense_plan and options.method is None
    return is_plain and is_supported and options.tol >= _SPARSE_DOWN_TO


def _choose_storage(clouds: Clouds, options: Options) -> Storage:
    """A dense request that cannot fit is refused before it allocates."""
    cost = options.cost
    solver = options.method or (InteriorPoint() if cost._is_constrained else MirrorAscent())
    size, n, m = shape = clouds.a[..., 0].numel(), clouds.a.shape[-1], clouds.b.shape[-1]
    is_wide = clouds.weight_orders > _ORDERS_IN_FLOAT32 and clouds.a.device.type == "cpu"
    dtype = working_dtype(
        clouds.dtype, options.tol, solver._needs_float64 or is_wide or is_extreme(clouds)
    )
    dense, can_stream = Storage(dtype, clouds.a.device, size), not cost._needs_dense_plan
    needed, streams = (
        solver._dense_bytes(shape, cost._moment_count(clouds), dtype),
        solver._streaming(),
    )
    if _is_sorted(clouds, options) and (n * m > _SORT_FROM_PAIRS or not dense.has_room(needed)):
        return dense.streamed()
    if streams and not can_stream:
        subject = "streaming=True" if solver._is_first_order else type(solver).__name__
        raise ValueError(
            f"{subject} needs a barycentric cost, and {type(cost).__name__} is not one; "
            "use method='auto'"
        )
    if streams is None:
        streams = can_stream and (n * m > _STREAM_FROM_PAIRS or not dense.has_room(needed))
    if streams:
        return dense.streamed()
    advice = "Use fewer points or a smaller batch, or a barycentric cost, which can be streamed"
    if can_stream:
        advice = "Use method='auto' or MirrorAscent(streaming=True), which store no dense plan"
    batch = f"{size} problems of " if size > 1 else ""
    require_memory(needed, dense.device, f"a dense solve of {batch}{n} × {m} points", advice)
    return dense
