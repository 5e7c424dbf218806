"""The linearised optimality conditions, for interior-point steps and for implicit gradients.

For a right-hand side ``rhs`` and a positive scaling D, find dπ, du, dv and dλ with

    dπ_ij = D_ij (rhs_ij + du_i + dv_j − dλ_i·Φ_j)
    dλ_i  = L_i L_iᵀ (Σ_j b_j dπ_ij Φ_j − moment_residual_i)
    Σ_j b_j dπ_ij = row_residual_i  (WOT only),      Σ_i a_i dπ_ij = column_residual_j.

With ``y_i = (du_i, dλ_i)`` and ``Ψ_j = (−1, Φ_j)``, the first line is ``D (rhs + dv − y·Ψ)``. Put
in the others, it leaves the normal equations in y and dv, with the weights ``W = D diag(b)``.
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

from torchwot._problem.clouds import fill_padding
from torchwot._problem.problem import Problem
from torchwot._runtime.shapes import (
    Blocks,
    Moments,
    PerPair,
    PerProblem,
    PerSource,
    PerTarget,
    Tall,
)

# The system in dv is singular: constants in WOT, and more where the support falls apart.
RIDGE = 1e-13  # more always factors, and leaves more of the marginals unmet
_ROW_RIDGE = 3e-3  # of that, for a row on one point, where more softens a martingale
_LEAST_WEIGHT = 1e-200  # of a row; more lets padding pull on the columns, and less underflows
_PROXIMAL_WEIGHT = 1e-8  # more keeps the system solvable longer, and slows the last steps
_KINKED_PROXIMAL_WEIGHT = 1e-5  # a row at its kink is as stiff as a martingale's
_CONSTRAINED_PROXIMAL_WEIGHT = 1e-4  # a martingale often has no interior, and large multipliers
_NARROWEST_BAND = 64  # of a Gram matrix; narrower ones skip more of it, in slower products
_MOST_BANDS = 4  # likewise, and each is one more call
_CONSTRAINT_STIFFNESS = 1e11  # stiffer holds a martingale sooner, and loses digits
_TINY = torch.finfo(torch.float64).tiny  # the pivot of a row or column that holds nothing


@dataclass(frozen=True, eq=False)
class RowModel:
    """The part of the normal equations that does not depend on D.

    Row i's system is inverted as ``R (Rᵀ Ψ W_i Ψᵀ R + E)⁻¹ Rᵀ``, which allows a singular Hessian.
    """

    a: PerSource  # positive, so that padded rows can be solved for too
    basis: Annotated[Tensor, "B d+1 m"]  # Ψ
    root: Blocks  # R = diag(1, L_i), less the column of du in WOTUK
    weighted_root: Blocks  # √a_i Rᵀ
    compliance: Tall  # the diagonal of E: 0 for the mass, which cannot give, and 1 for a moment


def row_model(problem: Problem, root: Blocks | None) -> RowModel:
    """``root`` holds the L_i; None leaves the moments out."""
    a, b = problem.a.clamp(min=_LEAST_WEIGHT), problem.b
    features = b.new_empty(*b.shape, 0) if root is None else problem.features.matrix
    basis = pad(features.mT, (0, 0, 1, 0), value=-1.0).contiguous()
    if root is None:
        root = a.new_zeros(*a.shape, 1, 1)
    else:
        root = pad(root.expand(*a.shape, -1, -1), (1, 0, 1, 0))
    compliance = torch.ones_like(root[:, :1, 0])
    if not problem.unnormalized:
        root[..., 0, 0].fill_(1)
        compliance[..., 0].fill_(_TINY)
    elif features.shape[2]:
        root, compliance = root[..., 1:], compliance[..., 1:]
    return RowModel(a, basis, root, root.mT * a.sqrt()[..., None, None], compliance)


class NormalEquations:
    """One factorisation, in float64, after which a solve is a few matrix products."""

    def __init__(
        self, problem: Problem, rows: RowModel, weights: PerPair, ridge: PerProblem
    ) -> None:
        self._padding, self._basis = problem.column_padding, rows.basis
        self._a = rows.a.unsqueeze(1)
        weighted = rows.basis.unsqueeze(1) * weights.unsqueeze(2)
        self._factors = _row_factors(rows, weighted, ridge)
        # These two stay apart: multiplying them out would square their condition number.
        self._cofactors = self._factors.mT / rows.a[..., None, None]
        self._coupling = coupling = (self._factors @ weighted).flatten(1, 2)  # U

        diagonal = torch.bmm(self._a, weights)
        self._diagonal = diagonal.addcmul_(diagonal, ridge.view(-1, 1, 1)).clamp_(min=_TINY)
        # Of [[I, −U], [−Uᵀ, diagonal]], eliminate the larger side.
        self._wide = coupling / diagonal if coupling.shape[1] < coupling.shape[2] else None
        if self._wide is None:
            matrix = _lower_complement(diagonal[:, 0], coupling.mT, coupling)
        else:
            matrix = _lower_complement(torch.ones_like(coupling[..., 0]), self._wide, coupling.mT)
        self._cholesky, failures = torch.linalg.cholesky_ex(matrix)
        self.factored = failures == 0

    def solve(
        self, flow: PerPair, row_sums: Tall, column_sums: PerTarget
    ) -> tuple[Tall, PerTarget]:
        """The y and dv that give ``flow + W (dv − y·Ψ)`` these sums, against Ψ and against a."""
        excess = torch.baddbmm(row_sums, flow, self._basis.mT, beta=-1)
        relief = (self._factors @ excess.unsqueeze(3)).view(len(flow), 1, -1)
        shortfall = torch.baddbmm(column_sums.unsqueeze(1), self._a, flow, alpha=-1)
        if self._wide is None:
            column = self._back_substitute(shortfall.baddbmm_(relief, self._coupling))
            relief.baddbmm_(column, self._coupling.mT)
        else:
            relief = self._back_substitute(relief.baddbmm_(shortfall, self._wide.mT))
            column = shortfall.baddbmm_(relief, self._coupling).div_(self._diagonal)
        multipliers = self._cofactors @ relief.view(*excess.shape[:2], -1, 1)
        return multipliers.squeeze(3), fill_padding(column.squeeze(1), self._padding)

    def _back_substitute(self, vector: Tensor) -> Tensor:
        # One call of cholesky_solve would copy the factor, which takes longer than the solve.
        half = torch.linalg.solve_triangular(self._cholesky, vector.mT, upper=False)
        return torch.linalg.solve_triangular(self._cholesky.mT, half, upper=True).mT


@dataclass(frozen=True, eq=False)
class KKTStep:
    density: PerPair
    row: PerSource
    column: PerTarget
    gradient: Moments


class KKTSystem:
    """The system as it is written above. ``root`` holds the L_i; None leaves the moments out."""

    def __init__(
        self,
        problem: Problem,
        scaling: PerPair,
        root: Blocks | None = None,
        ridge: Tensor | float = RIDGE,
    ) -> None:
        rows = row_model(problem, root)
        self._b, self._scaling, self._basis = problem.b, scaling, rows.basis
        self._weights = scaling * problem.b.unsqueeze(1)
        ridge = ridge * torch.ones_like(problem.scale)
        self._equations = NormalEquations(problem, rows, self._weights, ridge)
        self.factored = self._equations.factored

    def solve(
        self,
        rhs: PerPair,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep:
        row_sums = pad(-row_residual.unsqueeze(2), (0, self._basis.shape[1] - 1))
        if moment_residual is not None:
            row_sums[..., 1:] = moment_residual
        y, column = self._equations.solve(self._weights * rhs, row_sums, self._b * column_residual)
        density = (rhs + column.unsqueeze(1)).baddbmm_(y, self._basis, alpha=-1).mul_(self._scaling)
        return KKTStep(density, y[..., 0], column, y[..., 1:])


def factored(problem: Problem, scaling: PerPair, root: Blocks | None) -> KKTSystem:
    """A system whose ridge is raised until it factors. This reads from the device."""
    ridge = torch.full_like(problem.scale, RIDGE)
    for _ in range(4):
        system = KKTSystem(problem, scaling, root, ridge)
        if system.factored.all():
            break
        ridge = torch.where(system.factored, ridge, ridge * 30)
    return system


def stiffness_floor(problem: Problem) -> PerPair:
    """A proximal term to add to ``1 / D``. Without it D grows until rounding drowns the step."""
    weight = _KINKED_PROXIMAL_WEIGHT if problem.convex.has_kinks else _PROXIMAL_WEIGHT
    floor = problem.fine_share(weight).unsqueeze(1)
    if problem.convex.is_constraint:
        floor = _CONSTRAINED_PROXIMAL_WEIGHT * problem.scale.unsqueeze(1)
    # It charges a move against the weights of both its ends, but in WOTUK a light firm may grow.
    by_rows = floor * problem.b * (not problem.unnormalized)
    return (floor * problem.a.clamp(min=_LEAST_WEIGHT)).unsqueeze(2) + by_rows.unsqueeze(1)


def _row_factors(
    rows: RowModel, weighted: Annotated[Tensor, "B n d+1 m"], ridge: PerProblem
) -> Blocks:
    """K_i such that ``K_iᵀ K_i / a_i`` inverts row i's own system. ``weighted`` is ``Ψ W_i``."""
    gram = torch.bmm(weighted.flatten(1, 2), rows.basis.mT).unflatten(1, weighted.shape[1:3])
    matrix = rows.root.mT @ gram @ rows.root
    diagonal = matrix.diagonal(dim1=2, dim2=3)
    diagonal.addcmul_(diagonal, ridge.view(-1, 1, 1), value=_ROW_RIDGE).add_(rows.compliance)
    cholesky = torch.linalg.cholesky_ex(matrix).L
    return torch.linalg.solve_triangular(cholesky, rows.weighted_root, upper=False)


def _lower_complement(diagonal: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of ``diag(diagonal) − left right``, skipping most of the upper one."""
    matrix, size = torch.diag_embed(diagonal), diagonal.shape[1]
    bands = min(max(1, size // _NARROWEST_BAND), _MOST_BANDS)
    width = 8 * math.ceil(size / bands / 8)  # BLAS works in tiles
    for first in range(0, size, width):
        last = first + width
        matrix[:, first:last, :last].baddbmm_(left[:, first:last], right[:, :, :last], alpha=-1)
    return matrix


def curvature_root(problem: Problem, z: Moments, damping: PerSource | None = None) -> Blocks | None:
    """The factors L_i of ``∇²h_i + damping_i I``. A constraint on z is a very stiff spring."""
    if problem.features.count == 0:
        return None
    reach = problem.features.matrix.abs().amax(1)
    reach = torch.where(reach > 0, reach, 1.0)
    natural = (problem.scale.unsqueeze(1) / reach.square()).unsqueeze(1)
    if problem.convex.is_constraint:
        return torch.diag_embed((natural * _CONSTRAINT_STIFFNESS).sqrt())
    hessian = problem.convex.hessian(z)
    # Hessians can be singular, and then rounding makes them slightly indefinite.
    diagonal = hessian.diagonal(dim1=2, dim2=3).abs()
    jitter = 100 * problem.convex.resolution * (diagonal + natural)
    if damping is not None:
        jitter = jitter + damping.unsqueeze(2)
    root, failures = torch.linalg.cholesky_ex(hessian + torch.diag_embed(jitter))
    fallback = torch.diag_embed(diagonal.nan_to_num(posinf=0).sqrt())
    return torch.where((failures == 0)[..., None, None] & root.isfinite(), root, fallback)
