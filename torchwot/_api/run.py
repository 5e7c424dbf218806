"""One call, from checked inputs to a solved `Problem`."""

from dataclasses import replace

import torch

from torchwot._api.closures import own_tensors
from torchwot._api.magnitudes import blaming_the_range, require_value_in_range
from torchwot._api.options import Options
from torchwot._api.regularisation import Regularisation
from torchwot._api.report import progress_bar, warn_of_a_norm, warn_of_failures
from torchwot._api.results import statuses
from torchwot._api.solution import Start
from torchwot._api.storage import Use, may_be_sparse, storages
from torchwot._api.warm_start import read_warm_start
from torchwot._certify import StoppingCriteria
from torchwot._certify.convexity import check_hessian
from torchwot._gradients.solved import Solved
from torchwot._pairs import Sparse, Storage
from torchwot._problem import Clouds, Terms, build_problem, read_clouds
from torchwot._refine.exact import solve_for_finishing
from torchwot._runtime.checks import Array
from torchwot._runtime.memory import (
    MORE_MEMORY,
    MemoryLimitError,
    keep_freed_memory,
)
from torchwot._runtime.status import Status
from torchwot.costs._base import Request
from torchwot.solvers import Multiscale
from torchwot.solvers._auto import solve_with
from torchwot.solvers._loop import Report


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
    is_finished = not is_value_only and _is_followed(clouds, options)
    goes_on = is_finished and options.method is None and options.max_iter is None
    use = Use(init is not None, is_finished, goes_on, goes_on and not reg.common)
    in_turn = storages(clouds, options, use)
    size = in_turn[0].batch_size
    with blaming_the_range(clouds), progress_bar(options.progress, size) as report:
        for storage in in_turn:
            is_by_choice = in_turn[-1].is_dense and not storage.is_dense
            solved = None  # a stalled solve's memory is needed for the next
            solved = _solve(clouds, options, reg, init, storage, report, use, is_by_choice)
            if solved is None or (is_by_choice and not solved.is_sparse):
                continue
            is_last = solved.is_sparse and not is_by_choice  # a list is in float64 already
            if is_last or not _has_stalled(solved):
                break
    assert solved is not None
    require_value_in_range(solved)
    if not solved.result.has_converged:
        status = statuses(solved)
        if reg.is_kept is not None:
            status = status.where(reg.is_kept, Status.CONVERGED)
        result = replace(solved.result, status=status)
        warn_of_failures(solved.problem, result, clouds.batch_shape, options.tol, reg.magnification)
    return replace(solved, is_storable=solved.is_sparse and in_turn[-1].is_dense)


def _solve(
    clouds: Clouds,
    options: Options,
    reg: Regularisation,
    init: Start | Array | None,
    storage: Storage,
    report: Report,
    use: Use,
    is_by_choice: bool,
) -> Solved | None:
    """None if the plan was to be sparse by choice, and no solver can make it so."""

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
        if is_by_choice and not Multiscale()._suits(problem):
            return None
        check_hessian(problem, problem.product_moments())
        if options.method is None and not options.cost.maximize:
            warn_of_a_norm(problem)
        warm = None if init is None else read_warm_start(problem, init, clouds.batch_shape)
        criteria = StoppingCriteria(options.tol, options.atol, options.max_iter)
        if use.goes_on and is_dense:
            result = solve_for_finishing(problem, criteria, warm, report)
        else:
            may_list = may_be_sparse(clouds, options, use)
            result = solve_with(options.method, problem, criteria, warm, report, may_list)
        if isinstance(result.certificate.primal.plan, Sparse):
            problem = problem.listed()
        check_hessian(problem, result.certificate.primal.moments)
    weights = reg.given, reg.magnification, reg.reg_b
    return Solved(clouds, terms, terms_on, criteria, problem, result, *weights)


def _has_stalled(solved: Solved) -> bool:
    return not solved.result.has_converged and bool((solved.result.status == Status.STALLED).any())


def _is_followed(clouds: Clouds, options: Options) -> bool:
    """Whether autograd follows any of the inputs."""
    inputs = clouds.x, clouds.y, clouds.a, clouds.b, *own_tensors(options.cost).values()
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
