"""How a solve keeps its plan: whole, sparse or streamed, and in which dtype.

This is settled from the shapes alone, before the cost forms any matrix.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchwot._api.magnitudes import is_extreme
from torchwot._api.options import Options
from torchwot._kernels import backends
from torchwot._kernels.mirror.records import FEW_MOMENTS
from torchwot._pairs import Storage
from torchwot._problem import Clouds
from torchwot._runtime.memory import newton_bytes, require_memory
from torchwot._runtime.precision import working_dtype
from torchwot.solvers import InteriorPoint, Isotonic, MirrorAscent
from torchwot.solvers._multiscale.solver import FEWEST_PAIRS
from torchwot.solvers._solver import Solver

_STREAM_FROM_PAIRS = 2**25  # larger plans would take gigabytes
_SORT_FROM_PAIRS = 2**17  # on the line; a larger plan takes longer to store than to find
_SPARSE_FROM_PAIRS = 2**21  # below, mirror ascent often wins
_EASE_OF_A_PRODUCTION = 2  # times those pairs, as mirror ascent takes a few dozen steps in float32
_FINISH_SPARSE_FROM_PAIRS = FEWEST_PAIRS  # a dense finish costs n m² at each step
_MOST_SPARSE_COORDINATES = 3  # with more, a sparse factorisation fills in
_SPARSE_DOWN_TO = 1e-7  # as a tolerance; below, only a dense method is sure to finish
_ORDERS_IN_FLOAT32 = 6  # of the weights; with more it takes many times the steps, on denormals


class Use(NamedTuple):
    is_warm: bool
    is_finished: bool  # exactly, for the derivatives of more than the value
    goes_on: bool  # towards that, in the first solve itself
    is_sharpened: bool  # so far that it takes float64


def storages(clouds: Clouds, options: Options, use: Use) -> list[Storage]:
    """Each is tried if the one before it stalls."""
    first = _first_storage(clouds, options)
    wide = replace(first, dtype=torch.float64)
    if use.is_sharpened and _is_better_wide(clouds, options, first):
        first = wide
    found = [first]
    if first.is_dense and _is_better_sparse(clouds, options, use, first.dtype):
        found.insert(0, wide.streamed())
    fits = not wide.is_dense or wide.has_room(_dense_bytes(clouds, options, wide.dtype))
    return [*found, wide] if fits and first.dtype != wide.dtype else found


def _first_storage(clouds: Clouds, options: Options) -> Storage:
    """A dense request that cannot fit is refused before it allocates."""
    cost, solver, (size, n, m) = options.cost, _solver(options), _shape(clouds)
    is_wide = clouds.weight_orders > _ORDERS_IN_FLOAT32 and clouds.a.device.type == "cpu"
    dtype = working_dtype(
        clouds.dtype, options.tol, solver._needs_float64 or is_wide or is_extreme(clouds)
    )
    dense, can_stream = Storage(dtype, clouds.a.device, size), not cost._needs_dense_plan
    needed, streams = _dense_bytes(clouds, options, dtype), solver._streaming()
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


def _is_sorted(clouds: Clouds, options: Options) -> bool:
    """Whether `Isotonic` will solve it."""
    is_on_line = clouds.x.shape[-1] == clouds.y.shape[-1] == 1 and not options.unnormalized
    is_chosen = options.method in (None, Isotonic()) and options.cost._is_sortable()
    return is_on_line and is_chosen and _has_a_sparse_plan(clouds, options)


def _is_better_wide(clouds: Clouds, options: Options, storage: Storage) -> bool:
    """Whether to aim at the exact solution in float64 from the start.

    With many moments Newton's method starts from mirror ascent, which a GPU runs in one launch.
    """
    shape = _shape(clouds)
    is_fused = backends.chosen(backends.MIRROR, storage.device, math.prod(shape)) == "triton"
    if is_fused and options.cost._moment_count(clouds) > FEW_MOMENTS:
        return False
    return storage.has_room(newton_bytes(shape, 0))


def _is_better_sparse(clouds: Clouds, options: Options, use: Use, dtype: torch.dtype) -> bool:
    """Whether a plan that would fit takes longer to store than to find."""
    is_easy = options.cost.maximize and dtype == torch.float32
    least = _SPARSE_FROM_PAIRS * (_EASE_OF_A_PRODUCTION if is_easy else 1)
    least = _FINISH_SPARSE_FROM_PAIRS if use.is_finished else least
    return may_be_sparse(clouds, options, use) and min(_shape(clouds)[1:]) ** 2 >= least


def may_be_sparse(clouds: Clouds, options: Options, use: Use) -> bool:
    """Whether a list may stand in for a plan that would fit."""
    q = clouds.y.shape[-1]
    is_supported = q <= _MOST_SPARSE_COORDINATES and not options.cost._needs_dense_plan
    is_supported &= q > 1 or not options.unnormalized  # or only a whole plan has one mix for all
    is_wanted = options.method is None and options.tol >= _SPARSE_DOWN_TO and not use.is_warm
    return is_supported and is_wanted and _has_a_sparse_plan(clouds, options)


def _has_a_sparse_plan(clouds: Clouds, options: Options) -> bool:
    """One that a solver can list. Those that do run on a CPU."""
    is_smoothed = isinstance(options.reg, torch.Tensor) or options.reg or options.may_be_soft
    return clouds.a.device.type == "cpu" and not is_smoothed


def _solver(options: Options) -> Solver[Any]:
    """The one that is named, or else the leanest that "auto" may have to run."""
    return options.method or (InteriorPoint() if options.cost._is_constrained else MirrorAscent())


def _dense_bytes(clouds: Clouds, options: Options, dtype: torch.dtype) -> float:
    return _solver(options)._dense_bytes(_shape(clouds), options.cost._moment_count(clouds), dtype)


def _shape(clouds: Clouds) -> tuple[int, int, int]:
    return math.prod(clouds.batch_shape), clouds.a.shape[-1], clouds.b.shape[-1]
