"""Both wage functions as one well-scaled linear program over a cone:

    min p·wages  over p >= 0 with p @ rays = target
  = max prices·target  over rays @ prices <= wages.

The convex case appends a coordinate 1 to every point, which makes p sum to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog, nnls

Floats = NDArray[np.float64]

_LEAST_TOLERANCE = 1e-9
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Program:
    rays: Floats  # (m, r), of full rank r
    wages: Floats  # (m,), not negative
    targets: Floats  # (k, r)
    tolerance: float  # a target this near the cone counts as inside
    conical: bool
    full_width: int  # what r would be if the workers spanned the whole space


@dataclass
class Hires:
    """For each target, p as ``amounts`` of the ``workers`` named, and the prices."""

    inside: NDArray[np.bool_]  # (k,)
    workers: NDArray[np.intp]  # (k, w)
    amounts: Floats  # (k, w)
    prices: Floats  # (k, r)

    @staticmethod
    def nobody(count: int, width: int, rank: int) -> "Hires":
        workers = np.zeros((count, width), np.intp)
        return Hires(
            np.zeros(count, bool), workers, np.zeros((count, width)), np.zeros((count, rank))
        )


def cheapest_hires(
    z: Floats,
    y: Floats,
    phi: Floats,
    conical: bool,
    eps: float,
    backend: Callable[[Program], Hires],
) -> tuple[Floats, Hires]:
    """ψ(z) for one set of workers, and its hires and skill prices in the caller's units."""
    centre = np.zeros(y.shape[1]) if conical else y.mean(0)
    to_span, off_span, tolerance = _span(y, z, centre, conical, eps)
    rays, targets = (y - centre) @ to_span, (z - centre) @ to_span
    if conical:
        ray_sizes, target_sizes = _sizes(rays), _sizes(targets)
    else:
        rays, targets = (np.column_stack([p, np.ones(len(p))]) for p in (rays, targets))
        ray_sizes, target_sizes = np.ones(len(y)), np.ones(len(z))
    rays, targets, wages = (
        rays / ray_sizes[:, None],
        targets / target_sizes[:, None],
        phi / ray_sizes,
    )

    base = _feasible_prices(rays, wages, conical)
    premium = np.zeros_like(wages) if base is None else (wages - rays @ base).clip(min=0)
    paid = np.sort(premium[premium > 0])
    unit = paid[len(paid) // 4] if len(paid) else 1.0
    width = y.shape[1] + (not conical)
    if rays.shape[1]:
        hires = backend(Program(rays, premium / unit, targets, tolerance, conical, width))
    else:
        hires = Hires.nobody(len(z), 1, 0)
        hires.inside[:] = True

    inside = hires.inside & ~off_span
    if base is None:
        # Some mix has no skill and a negative wage bill, so any bill can be undercut.
        nobody = Hires.nobody(len(z), 1, y.shape[1])
        return np.where(inside, -np.inf, np.inf), nobody
    prices = (hires.prices * unit + base) * inside[:, None]
    psi = np.where(inside, (prices * targets).sum(1) * target_sizes, np.inf)
    amounts = (
        hires.amounts * (inside * target_sizes * targets.any(1))[:, None] / ray_sizes[hires.workers]
    )
    return psi, Hires(inside, hires.workers, amounts, prices[:, : to_span.shape[1]] @ to_span.T)


def _span(
    y: Floats, z: Floats, centre: Floats, conical: bool, eps: float
) -> tuple[Floats, NDArray[np.bool_], float]:
    """A whitening map onto the workers' span, the z that are off it, and rounding error in it."""
    magnitude = np.abs(y).max(0)
    unit = np.maximum(np.abs(y - centre).max(0), 1e4 * eps * magnitude)
    unit[unit == 0] = np.finfo(float).tiny ** 0.25
    noise = 4 * eps * float(np.linalg.norm(magnitude / unit))
    workers, mixes = (y - centre) / unit, (z - centre) / unit
    if conical:
        workers, mixes = workers / _sizes(workers)[:, None], mixes / _sizes(mixes)[:, None]
    _, spread, axes = np.linalg.svd(workers / np.sqrt(len(y)), full_matrices=False)
    spanned = spread > noise + 1e-13
    axes, spread = axes[spanned], spread[spanned]
    offset = np.linalg.norm(mixes - mixes @ axes.T @ axes, axis=1)
    off_span = offset > noise * np.sqrt(len(y)) + _LEAST_TOLERANCE
    tolerance = _LEAST_TOLERANCE + noise / spread.min(initial=1.0)
    return axes.T / spread / unit[:, None], off_span, tolerance


def _sizes(vectors: Floats) -> Floats:
    sizes = np.linalg.norm(vectors, axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _feasible_prices(rays: Floats, wages: Floats, conical: bool) -> Floats | None:
    """Prices at which no worker is worth more than their wage, if there are any."""
    prices = np.zeros(rays.shape[1])
    if not conical:
        prices[-1] = wages.min()
    elif wages.min() < 0:
        if not len(prices):
            return None
        unit = np.abs(wages).max()
        found = linprog(
            -rays.sum(0), rays, wages / unit, bounds=(None, None), options=_HIGHS_OPTIONS
        )
        return found.x * unit if found.success else None
    return prices


def just_inside(program: Program, target: Floats) -> Floats | None:
    """The target moved a hair into the cone's interior, or None if it is outside.

    On the boundary the prices are unbounded; from just inside they are those of a facet.
    """
    mix, distance = nnls(program.rays.T, target, maxiter=50 * len(program.rays))
    if distance > program.tolerance:
        return None
    centre = program.rays.mean(0)
    return mix @ program.rays + (10 * _LEAST_TOLERANCE) * centre


def settle_with_highs(program: Program, hires: Hires, index: int) -> None:
    """Fill in one target that a backend could not settle."""
    target = just_inside(program, program.targets[index])
    hires.inside[index] = target is not None
    if target is None:
        return
    found = linprog(program.wages, A_eq=program.rays.T, b_eq=target, options=_HIGHS_OPTIONS)
    if not found.success:
        raise RuntimeError(f"the wage's linear program failed at point {index}: {found.message}")
    workers = np.argsort(-found.x)[: hires.workers.shape[1]]
    # The same workers, in the amounts that the target needs where it really is.
    amounts, _ = nnls(program.rays[workers].T * (found.x[workers] > 0), program.targets[index])
    hires.workers[index], hires.amounts[index] = workers, amounts
    hires.prices[index] = found.eqlin.marginals
