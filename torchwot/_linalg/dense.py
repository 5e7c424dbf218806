"""The `System` on all pairs, by Cholesky factorisations.

With ``y_i = (du_i, dλ_i)`` and ``Ψ_j = (−1, Φ_j)``, its first line is ``dπ = D (f + dv − y·Ψ)``.
Put in the others, that leaves the normal equations in y and dv, with the weights ``W = D diag(b)``.
Each y_i comes from a system of size d + 1. What is left is ``diag(Σ_i a_i W_i) − UᵀU`` in dv, with
d + 1 rows of U for each i. See Nocedal and Wright, "Numerical Optimization" (2006), section 16.2,
for this use of the Schur complement.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._linalg.system import LIMITS, Curvature, MarginalBlock, Marginals, Step
from torchwot._runtime.batch import entries
from torchwot._runtime.shapes import (
    Blocks,
    Moments,
    PerPair,
    PerProblem,
    PerSource,
    PerTarget,
    Tall,
)

RIDGE_GROWTH = 30  # after a failure; more needs fewer attempts, and overshoots further
_MOST_ATTEMPTS = 4  # each is a factorisation; a larger ridge than the last spoils the step
ROW_RIDGE = 3e-3  # of the ridge, for a row on one point, where more softens a martingale
_SEPARATE_RIDGE = 1e-15  # of a row on its own, which has no second attempt; less may not factor
_NARROWEST_BAND = 64  # of a Gram matrix; narrower ones skip more of it, in slower products
_MOST_BANDS = 4  # likewise, and each is one more call

_WeightedBasis = Annotated[Tensor, "B n d+1 m"]  # Ψ W_i


@dataclass(frozen=True, eq=False)
class RowBlocks:
    """The part of the normal equations that does not depend on D.

    Row i's system is inverted as ``R (Rᵀ Ψ W_i Ψᵀ R + E)⁻¹ Rᵀ``, which allows a singular Hessian.
    """

    a: PerSource  # positive, so that padded rows can be solved for too
    basis: Annotated[Tensor, "B d+1 m"]  # Ψ
    root: Blocks  # R = diag(1, L_i), less its first column if the rows have no potential
    weighted_root: Blocks  # √a_i Rᵀ
    diagonal: Tall  # E: 0 for the potential, and 1 for a moment

    @staticmethod
    def of(marginals: Marginals, curvature: Curvature | None) -> "RowBlocks":
        """Without a curvature the moments are left out."""
        a, b = marginals.rows.weights, marginals.columns.weights
        a = a.clamp(min=LIMITS[a.dtype].least_weight)
        if curvature is None:
            features, root = b.new_empty(*b.shape, 0), a.new_zeros(*a.shape, 1, 1)
        else:
            features = curvature.features
            root = pad(curvature.root.expand(*a.shape, -1, -1), (1, 0, 1, 0))
        basis = pad(features.mT, (0, 0, 1, 0), value=-1.0).contiguous()
        diagonal = torch.ones_like(root[:, :1, 0])
        if marginals.rows.has_potential:
            root[..., 0, 0].fill_(1)
            diagonal[..., 0].fill_(LIMITS[a.dtype].tiny)
        elif curvature is not None:
            root, diagonal = root[..., 1:], diagonal[..., 1:]
        return RowBlocks(a, basis, root, root.mT * a.sqrt()[..., None, None], diagonal)

    def weighted_basis(self, weights: PerPair) -> _WeightedBasis:
        return self.basis.unsqueeze(1) * weights.unsqueeze(2)

    def factored(self, weighted: _WeightedBasis, ridge: PerProblem) -> Blocks:
        """The Cholesky factors of ``Rᵀ Ψ W_i Ψᵀ R + E``."""
        gram = torch.bmm(weighted.flatten(1, 2), self.basis.mT).unflatten(1, weighted.shape[1:3])
        matrix = self.root.mT @ gram @ self.root
        diagonal = matrix.diagonal(dim1=2, dim2=3)
        diagonal.addcmul_(diagonal, ridge.view(-1, 1, 1), value=ROW_RIDGE).add_(self.diagonal)
        return torch.linalg.cholesky_ex(matrix).L

    def excess(self, kernel: PerPair, row_sums: Tall) -> Annotated[Tensor, "B n d+1 1"]:
        """``kernel Ψᵀ − row_sums``, which y must take away."""
        return torch.baddbmm(row_sums, kernel, self.basis.mT, beta=-1).unsqueeze(3)


class NormalEquations:
    """One factorisation, after which a solve is a few matrix products.

    With ``K_iᵀ K_i / a_i`` the inverse of row i's system, ``U_i = K_i Ψ W_i`` and ``y = Kᵀ t / a``,

        t − U dv = K (kernel Ψᵀ − row_sums),      Δ dv − Uᵀ t = column_sums − aᵀ kernel,

    where Δ is the diagonal ``Σ_i a_i W_i + b E``. The larger of t and dv is eliminated.
    """

    def __init__(
        self, rows: RowBlocks, columns: MarginalBlock, weights: PerPair, ridge: PerProblem
    ) -> None:
        self._rows, self._padding, self._a = rows, columns.padding, rows.a.unsqueeze(1)
        weighted = rows.weighted_basis(weights)
        lower = rows.factored(weighted, ridge)
        # These two stay apart: multiplying them out would square their condition number.
        self._factors = torch.linalg.solve_triangular(lower, rows.weighted_root, upper=False)  # K
        self._cofactors = self._factors.mT / rows.a[..., None, None]
        self._coupling = coupling = (self._factors @ weighted).flatten(1, 2)  # U

        diagonal = torch.bmm(self._a, weights)
        if columns.elasticity is not None:
            diagonal[:, 0].addcmul_(columns.weights, columns.elasticity)
        diagonal.addcmul_(diagonal, ridge.view(-1, 1, 1))
        self._diagonal = diagonal.clamp_(min=LIMITS[weights.dtype].tiny)  # Δ
        self._is_wide = coupling.shape[1] < coupling.shape[2]
        if self._is_wide:
            self._scaled = coupling / diagonal
            matrix = _lower_complement(torch.ones_like(coupling[..., 0]), self._scaled, coupling.mT)
        else:
            matrix = _lower_complement(diagonal[:, 0], coupling.mT, coupling)
        self._cholesky, failures = torch.linalg.cholesky_ex(matrix)
        self.is_factored = failures == 0

    def solve(
        self, kernel: PerPair, row_sums: Tall, column_sums: PerTarget
    ) -> tuple[Tall, PerTarget]:
        """The y and dv that give ``kernel + W (dv − y·Ψ)`` these sums, against Ψ and against a."""
        by_row = self._factors @ self._rows.excess(kernel, row_sums)
        row_side = by_row.view(len(kernel), 1, -1)
        column_side = torch.baddbmm(column_sums.unsqueeze(1), self._a, kernel, alpha=-1)
        if self._is_wide:
            t = back_substitute(self._cholesky, row_side.baddbmm_(column_side, self._scaled.mT))
            dv = column_side.baddbmm_(t, self._coupling).div_(self._diagonal)
        else:
            dv = back_substitute(self._cholesky, column_side.baddbmm_(row_side, self._coupling))
            t = row_side.baddbmm_(dv, self._coupling.mT)
        y, dv = (self._cofactors @ t.view_as(by_row)).squeeze(3), dv.squeeze(1)
        return y, dv if self._padding is None else entries(dv, self._padding)


def back_substitute(cholesky: Tensor, vector: Tensor) -> Tensor:
    """``vector (L Lᵀ)⁻¹``, for a row vector."""
    # One call of cholesky_solve would copy the factor, which takes longer than the solve.
    half = torch.linalg.solve_triangular(cholesky, vector.mT, upper=False)
    return torch.linalg.solve_triangular(cholesky.mT, half, upper=True).mT


class _SeparateRows:
    """The normal equations where the columns have no potential, and each row is on its own."""

    def __init__(self, rows: RowBlocks, weights: PerPair) -> None:
        ridge = weights.new_full((len(weights),), _SEPARATE_RIDGE / ROW_RIDGE)
        self._rows, self._cholesky = rows, rows.factored(rows.weighted_basis(weights), ridge)

    def solve(
        self, kernel: PerPair, row_sums: Tall, column_sums: PerTarget
    ) -> tuple[Tall, PerTarget]:
        root, excess = self._rows.root, self._rows.excess(kernel, row_sums)
        y = root @ torch.cholesky_solve(root.mT @ excess, self._cholesky)
        return y.squeeze(3), torch.zeros_like(column_sums)


class DenseSystem:
    def __init__(
        self,
        marginals: Marginals,
        scaling: PerPair,
        curvature: Curvature | None,
        most_attempts: int = _MOST_ATTEMPTS,
    ) -> None:
        """Each attempt to factor it raises the ridge, and all but the last read from the device."""
        rows, columns = RowBlocks.of(marginals, curvature), marginals.columns
        self._b, self._scaling, self._basis = columns.weights, scaling, rows.basis
        self._weights = scaling * self._b.unsqueeze(1)
        self._equations: NormalEquations | _SeparateRows
        if not columns.has_potential:
            self._equations = _SeparateRows(rows, self._weights)
            return
        ridge = self._b.new_full((len(scaling),), LIMITS[scaling.dtype].ridge)
        for attempt in range(1, most_attempts + 1):
            self._equations = NormalEquations(rows, columns, self._weights, ridge)
            if attempt == most_attempts or self._equations.is_factored.all():
                break
            ridge = ridge.where(self._equations.is_factored, RIDGE_GROWTH * ridge)

    def solve(
        self,
        stationarity: PerPair,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        row_sums = pad(-row.unsqueeze(2), (0, self._basis.shape[1] - 1))
        if moments is not None:
            row_sums[..., 1:] = moments
        y, dv = self._equations.solve(self._weights * stationarity, row_sums, self._b * column)
        unscaled = (stationarity + dv.unsqueeze(1)).baddbmm_(y, self._basis, alpha=-1)
        return Step(unscaled.mul_(self._scaling), y[..., 0], dv, y[..., 1:])


def _lower_complement(diagonal: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of ``diag(diagonal) − left right``, skipping most of the upper one."""
    matrix, size = torch.diag_embed(diagonal), diagonal.shape[1]
    bands = min(max(1, size // _NARROWEST_BAND), _MOST_BANDS)
    width = 8 * math.ceil(size / bands / 8)  # BLAS works in tiles
    for first in range(0, size, width):
        last = first + width
        matrix[:, first:last, :last].baddbmm_(left[:, first:last], right[:, :, :last], alpha=-1)
    return matrix
