"""A preconditioner that keeps the Hessian among each row's heaviest pairs.

A row seldom uses more than a few dozen pairs, so this is nearly the whole `System`. In the kernel
``dK = b dπ``, row i answers a force with ``dK_i = W_i (f_i + du_i + dv)``. On its heaviest pairs,
``W_i = (diag(1 / (D b)) + G)⁻¹`` for the Hessian G in K, and on the rest W_i is diagonal.
Eliminating du leaves ``Σ_i a_i (W_i − w_i w_iᵀ / Σ w_i)`` in dv, for ``w_i = W_i 1``.
"""

from typing import Annotated

import torch
from torch import Tensor

from torchwot._linalg.dense import back_substitute
from torchwot._linalg.system import LIMITS, Marginals, Step
from torchwot._pairs import left_product
from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget

WIDEST = 48  # block; it costs its cube, so for wider ones a low rank is the better preconditioner
_STIFF = 0.3  # the Hessian over a pair's own diagonal; a lower limit makes blocks wider


def block_width(scaling: PerPair, hessian_diagonal: PerPair) -> int:
    """The most pairs in a row on which the Hessian matters."""
    return max(int((scaling * hessian_diagonal > _STIFF).sum(2).amax()), 1)


def block_bytes(shape: tuple[int, int, int], width: int) -> int:
    size, n, m = shape
    return 8 * size * (7 * n * width**2 + 3 * m**2)


class BlockSystem:
    def __init__(
        self,
        marginals: Marginals,
        scaling: PerPair,
        scaling_elsewhere: PerPair,
        hessian: Annotated[Tensor, "B m m"],
        width: int,
    ) -> None:
        self._rows, self._columns = rows, columns = marginals
        a, b = rows.weights, columns.weights.unsqueeze(1)
        size, _, m = scaling.shape
        ridge, tiny, _ = LIMITS[scaling.dtype]
        weights, self._index = (scaling * b).topk(width, 2)
        places = (m * self._index.unsqueeze(3) + self._index.unsqueeze(2)).flatten(1)
        roots = weights.sqrt().unsqueeze(3) * weights.sqrt().unsqueeze(2)
        blocks = hessian.flatten(1).gather(1, places).view_as(roots).mul_(roots)
        blocks.diagonal(dim1=2, dim2=3).add_(1)
        lower, failed_rows = torch.linalg.cholesky_ex(blocks)
        identity = torch.eye(blocks.shape[3], dtype=lower.dtype, device=lower.device)
        half = torch.linalg.solve_triangular(lower, identity, upper=False)
        self._blocks = (half.mT @ half).mul_(roots)
        self._own_weights = b.clamp(min=tiny).expand_as(scaling).gather(2, self._index)
        is_in_block = torch.zeros_like(scaling, dtype=torch.bool).scatter_(
            2, self._index, weights > 0
        )
        self._elsewhere = scaling_elsewhere.masked_fill(is_in_block, 0)

        shift = self._response(torch.ones_like(scaling))  # w / b
        w = shift * b
        self._row_sums = dot(shift, b).clamp(min=tiny)
        self._row_factors = w / w.sum(2, keepdim=True).clamp(min=tiny) * rows.has_potential
        matrix = a.new_zeros(size, m * m)
        matrix = matrix.scatter_add_(1, places, (self._blocks * a[..., None, None]).flatten(1))
        matrix = matrix.view(size, m, m)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += columns.weights * left_product(a, self._elsewhere)
        if columns.elasticity is not None:
            diagonal += columns.weights * columns.elasticity
        diagonal.mul_(1 + ridge).clamp_(min=tiny)
        matrix.baddbmm_((w * a.unsqueeze(2)).mT, self._row_factors, alpha=-1)
        self._cholesky, failed = torch.linalg.cholesky_ex(matrix)
        self.is_factored = (failed == 0) & (failed_rows == 0).all(1)

    def solve(
        self,
        stationarity: PerPair,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        """The step has no dλ."""
        a, b = self._rows.weights, self._columns.weights
        du = row / self._row_sums * self._rows.has_potential - dot(self._row_factors, stationarity)
        force = stationarity + du.unsqueeze(2)
        lacking = (b * (column - left_product(a, self._response(force)))).unsqueeze(1)
        dv = back_substitute(self._cholesky, lacking).mT
        correction, dv = -(self._row_factors @ dv), dv.squeeze(2)
        dv = dv if self._columns.padding is None else entries(dv, self._columns.padding)
        density = self._response(force.add_(correction).add_(dv.unsqueeze(1)))
        return Step(density, du + correction.squeeze(2), dv, density[..., :0])

    def _response(self, force: PerPair) -> PerPair:
        """``W force / b``."""
        # The blocks are symmetric, and a CPU multiplies a row by them five times as fast.
        own = (force.gather(2, self._index).unsqueeze(2) @ self._blocks).squeeze(2)
        return (self._elsewhere * force).scatter_add_(2, self._index, own.div_(self._own_weights))
