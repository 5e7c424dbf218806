"""`Solution.transform`: new sources reply to the targets' potential, a block of them at a time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchwot._api.closures import bridge_with, core_ranks, own_tensors
from torchwot._api.mean_size import at_mean_size, barycenters_at_mean_size, for_a_source, times
from torchwot._api.regularisation import Regularisation, regularisations
from torchwot._api.setting import Setting
from torchwot._certify.convexity import has_hessian
from torchwot._gradients.new_sources import reply_barycenters
from torchwot._pairs import Storage
from torchwot._problem import Clouds, Problem, Terms, build_problem, read_clouds
from torchwot._runtime.batch import choose
from torchwot._runtime.checks import Array, aligned, as_points, result_dtype
from torchwot._runtime.labels import with_columns_as_in
from torchwot._runtime.memory import keep_freed_memory, require_memory
from torchwot._runtime.modes import full_precision
from torchwot._runtime.status import ConvergenceWarning, warn
from torchwot._runtime.transforms import is_transformed
from torchwot.costs import Cost
from torchwot.costs._base import Request

_CORES = {"x": 2, "y": 2, "b": 1, "potential": 1, "reg": 0, "mean_size": 0}
_BLOCK_ENTRIES = {"cpu": 2**21}  # larger blocks leave the cache, and smaller ones add calls
_ACCELERATOR_BLOCK_ENTRIES = 2**24
_ARRAYS_A_BLOCK = 24  # at the peak of a backward pass


def transformed(setting: Setting, potential: Tensor, x: Array) -> Tensor:
    x = with_columns_as_in(setting.columns, x)
    cost, points = setting.whole_cost(), as_points("x", x)
    if points.shape[-1] != setting.coordinates:
        raise ValueError(
            f"x must have {setting.coordinates} coordinates, as the solved sources have, "
            f"got {points.shape[-1]}"
        )
    dtype = result_dtype((x, points), (potential, potential))
    points = x if isinstance(x, Tensor) else points.to(potential.device)
    if not is_transformed():
        return _barycenters(setting, cost, points, potential).to(dtype)

    def plain(depth: int, cost: Cost, found: dict[str, Any]) -> dict[str, Tensor]:
        x, potential = found.pop("x"), found.pop("potential")
        return {"barycenters": _barycenters(replace(setting, **found), cost, x, potential)}

    given: dict[str, Any] = {"x": points, "potential": potential, "y": setting.y, "b": setting.b}
    given |= {"reg": setting.reg, "mean_size": setting.mean_size}
    tensors, _ = aligned(given | own_tensors(cost), _CORES | core_ranks(cost))
    return bridge_with(cost, tensors, plain, "barycenters")[1].to(dtype)


def _barycenters(setting: Setting, cost: Cost, x: Tensor, potential: Tensor) -> Tensor:
    clouds = read_clouds(
        x, setting.y, None, setting.b, {"wages": potential.shape[:-1]}, setting.check_finite
    )
    clouds = replace(clouds, dtype=potential.dtype)
    cost._check(clouds)
    potential = potential.double().expand_as(clouds.b)
    if setting.mean_size is None:
        return _replies(setting, cost, clouds, potential)
    size = setting.mean_size.double().expand(clouds.batch_shape)
    setting = replace(setting, reg=for_a_source(setting.reg, size))
    found = _replies(setting, *at_mean_size(cost, clouds, size), times(potential, size))
    return barycenters_at_mean_size(cost, found, size)


def _replies(setting: Setting, cost: Cost, clouds: Clouds, potential: Tensor) -> Tensor:
    # An infeasible or invalid problem has none.
    is_void = potential.isnan().any(-1) | (False if clouds.invalid is None else clouds.invalid)
    potential = clouds.flatten(potential.nan_to_num(0))
    keep_freed_memory()
    first, *others = regularisations(setting.reg, clouds)
    with full_precision(potential.device):
        barycenters, is_found = _in_blocks(setting, cost, clouds, first, potential)
        for reg in others:
            assert reg.is_kept is not None
            found = list(_in_blocks(setting, cost, clouds, reg, potential))
            barycenters, is_found = choose(reg.is_kept, found, [barycenters, is_found])
    _warn_unless(is_found.view_as(clouds.a) | is_void.unsqueeze(-1))
    factor = torch.where(is_void, torch.nan, 1.0)[..., None, None]
    return barycenters.reshape(*clouds.a.shape, -1) * factor


def _in_blocks(
    setting: Setting, cost: Cost, clouds: Clouds, reg: Regularisation, potential: Tensor
) -> tuple[Tensor, Tensor]:
    cost._check_reply(is_free_to_scale=setting.unnormalized and not reg.common)
    storage = Storage(torch.float64, potential.device, len(potential))
    if reg.magnification is not None:
        potential = potential * reg.magnification.unsqueeze(1)

    def posed(x: Tensor) -> tuple[Clouds, Terms, Problem]:
        a = x.new_full(x.shape[:-1], 1 / x.shape[-2])
        block = replace(clouds, x=x, given_x=x, a=a)
        terms = cost._terms(block, Request(torch.float64, True, setting.unnormalized))
        terms = reg.magnified(terms, block)
        with torch.no_grad():
            return (
                block,
                terms,
                build_problem(block, terms, storage, setting.unnormalized, reg.common),
            )

    with torch.no_grad():
        sample = posed(clouds.x[..., :1, :])[2]
        if not has_hessian(sample):
            raise ValueError("transform needs a cost that autograd can differentiate twice")
    blocks = clouds.x.split(_block_rows(sample), -2)
    parts = [reply_barycenters(*posed(x), potential, reg.given) for x in blocks]
    barycenters, is_found = (torch.cat(column, 1) for column in zip(*parts, strict=True))
    return barycenters, is_found


def _block_rows(problem: Problem) -> int:
    (size, _, m), device = problem.shape, problem.a.device
    per_row = m + (0 if problem.convex.is_quadratic else problem.features.count**2)
    entries = _BLOCK_ENTRIES.get(device.type, _ACCELERATOR_BLOCK_ENTRIES)
    needed = 8 * _ARRAYS_A_BLOCK * size * per_row
    require_memory(needed, device, "the reply of one new source", "Use fewer targets")
    rows = max(1, entries // (size * per_row))
    while not problem.storage.has_room(rows * needed):
        rows //= 2
    return rows


def _warn_unless(is_found: Tensor) -> None:
    if not is_found.all():
        count, first = int((~is_found).sum()), (~is_found).nonzero()[0].tolist()
        warn(
            f"no best reply was found for {count} of the new sources, the first at {first}. "
            "The cost may have a kink, or in WOTUK a firm may gain by growing without bound.",
            ConvergenceWarning,
        )
