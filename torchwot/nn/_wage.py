"""The wage of any skill mix, from the wages of the workers."""

import importlib
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchwot._gradients.guards import first_order_only, without_derivative
from torchwot._runtime.batch import totals
from torchwot._runtime.checks import (
    Array,
    aligned,
    as_flag,
    as_points,
    as_tensor,
    common_batch_shape,
    common_device,
    require,
    result_dtype,
)
from torchwot._runtime.modes import uncompiled
from torchwot._runtime.transforms import Bridge, is_transformed, one_at_a_time

_BACKENDS = {"cvxpylayers": "torchwot.nn._wages.linear", "hull": "torchwot.nn._wages.hull"}


class _Bills(NamedTuple):
    """Float64 results for a flat batch."""

    psi: Tensor  # (B, k)
    prices: Tensor  # (B, k, q); 0 where ψ is infinite
    workers: Tensor  # (B, k, w)
    amounts: Tensor


class WageLayer(nn.Module):
    """ψ(z), the least wage bill that buys the aggregate skill z (equations 7 and 13):

        ψ(z) = min p·φ  over p >= 0 with Σ_j p_j y_j = z, and Σ_j p_j = 1 unless ``conical``.

    It is ``+inf``, with zero gradient, outside the hull or cone of y. With the skill prices λ,
    ``∂ψ/∂z = λ``, ``∂ψ/∂φ = p`` and ``∂ψ/∂y_j = −p_j λ``; at a kink these are subgradients.
    The programs run on the host in float64. Results have the inputs' dtype and device.

    Args:
        conical: equation 13, for WOTUK.
        backend: ``"cvxpylayers"`` solves a linear program for each z. ``"hull"`` builds one convex
            hull for all of them, and is far faster for up to three or four skills.
    """

    def __init__(self, conical: bool = False, backend: str = "cvxpylayers") -> None:
        super().__init__()
        if backend not in tuple(_BACKENDS):
            raise ValueError(f"backend must be 'cvxpylayers' or 'hull', got {backend!r}")
        self.conical = as_flag("conical", conical)
        self.backend = backend

    @uncompiled
    def forward(self, z: Array, y: Array, phi: Array) -> Tensor:
        """Map z ``(..., k, q)``, y ``(..., m, q)`` and wages ``(..., m)`` to ψ ``(..., k)``."""
        return self._results(z, y, phi)["psi"]

    @uncompiled
    def prices(self, z: Array, y: Array, phi: Array) -> Tensor:
        """The skill prices λ at z, ``(..., k, q)``: NaN where ψ is infinite; no derivative."""
        return self._results(z, y, phi)["prices"]

    def _results(self, z: Array, y: Array, phi: Array) -> Bridge | dict[str, Tensor]:
        given = {"z": z, "y": y, "phi": phi}
        tensors = aligned(given, {"z": 2, "y": 2, "phi": 1})[0] if is_transformed() else {}
        if not tensors:
            return self._evaluate(**given)

        def plain(depth: int, leaves: Sequence[Tensor]) -> dict[str, Tensor]:
            return self._evaluate(**given | dict(zip(tensors, leaves, strict=True)))

        return Bridge(plain, list(tensors.values()))

    def _evaluate(self, z: Array, y: Array, phi: Array) -> dict[str, Tensor]:
        device = common_device(z=z, y=y, phi=phi)
        mixes, workers, wages = as_points("z", z), as_points("y", y), as_tensor("phi", phi)
        dtype = result_dtype((z, mixes), (y, workers), (phi, wages))
        coarsest = min(
            result_dtype((z, mixes)), result_dtype((y, workers)), key=lambda d: d.itemsize
        )
        batch_shape = _check_shapes(mixes, workers, wages)
        flat = [
            tensor.to(device, torch.float64).expand(*batch_shape, *tail).reshape(-1, *tail)
            for tensor, tail in (
                (mixes, mixes.shape[-2:]),
                (workers, workers.shape[-2:]),
                (wages, wages.shape[-1:]),
            )
        ]
        bills = self._solve(flat, torch.finfo(coarsest).eps)
        psi = _Wage.apply(bills, *flat).reshape(*batch_shape, -1)
        prices = bills.prices.reshape(*psi.shape, -1).masked_fill(psi.isinf()[..., None], torch.nan)
        prices = without_derivative(prices, psi, "the skill prices have no derivative; detach them")
        return {"psi": psi.to(dtype), "prices": prices.to(dtype)}

    def _solve(self, flat: list[Tensor], eps: float) -> _Bills:
        # Imported here, so that importing torchwot loads neither SciPy's solvers nor CVXPY.
        from torchwot.nn._wages.program import cheapest_hires

        backend = importlib.import_module(_BACKENDS[self.backend]).hire
        problems = zip(*(tensor.detach().cpu().numpy() for tensor in flat), strict=True)
        solved = [cheapest_hires(z, y, phi, self.conical, eps, backend) for z, y, phi in problems]
        width = max(hires.workers.shape[1] for _, hires in solved)

        def widened(array: np.ndarray) -> np.ndarray:
            missing = width - array.shape[1]
            return np.pad(array, ((0, 0), (0, missing))) if missing else array

        rows = [(psi, h.prices, widened(h.workers), widened(h.amounts)) for psi, h in solved]
        columns = (torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True))
        return _Bills(*(column.to(flat[0].device) for column in columns))

    def extra_repr(self) -> str:
        return f"conical={self.conical}, backend={self.backend!r}"


def _check_shapes(z: Tensor, y: Tensor, phi: Tensor) -> tuple[int, ...]:
    if z.shape[-1] != y.shape[-1]:
        raise ValueError(
            f"z and y must have the same number of skills, got {z.shape[-1]} and {y.shape[-1]}"
        )
    if phi.shape[-1:] != y.shape[-2:-1]:
        raise ValueError(
            f"phi must have shape (..., {y.shape[-2]}), one wage for each worker of y, "
            f"got {tuple(phi.shape)}"
        )
    for name, tensor in (("z", z), ("y", y), ("phi", phi)):
        require(tensor.isfinite(), name, tensor, "finite")
    return common_batch_shape({"z": z.shape[:-2], "y": y.shape[:-2], "phi": phi.shape[:-1]})


class _Wage(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bills: _Bills, z: Tensor, y: Tensor, phi: Tensor) -> Tensor:
        ctx.bills = bills
        ctx.save_for_backward(z, y, phi)
        return bills.psi.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return None, *one_at_a_time(partial(_gradients, ctx.bills, *ctx.saved_tensors), [upstream])


def _gradients(bills: _Bills, z: Tensor, y: Tensor, phi: Tensor, upstream: Tensor) -> list[Any]:
    weight = upstream.masked_fill(bills.psi.isinf(), 0).unsqueeze(2)
    hired, workers, count = weight * bills.amounts, bills.workers.flatten(1), phi.shape[1]
    worth = (hired.unsqueeze(3) * bills.prices.unsqueeze(2)).flatten(1, 2)
    grad_y, grad_phi = totals(-worth, workers, count), totals(hired.flatten(1), workers, count)
    gradients = weight * bills.prices, grad_y, grad_phi
    return first_order_only(gradients, (z, y, phi), "WageLayer has first derivatives only")
