"""The linearised optimality conditions, for interior-point steps and for implicit gradients.

For a right-hand side ``rhs`` and a positive scaling D, find dπ, du, dv and dλ with

    dπ_ij = D_ij (rhs_ij + du_i + dv_j − dλ_i·Φ_j)
    dλ_i  = L_i L_iᵀ (Σ_j b_j dπ_ij Φ_j − moment_residual_i)
    Σ_j b_j dπ_ij = row_residual_i  (WOT only),      Σ_i a_i dπ_ij = column_residual_j.

Each row's du and dλ come from a d × d system. What is left is ``diag(Σ_i a_i W_i) − UᵀU`` in dv,
with ``W = D diag(b)`` and d + 1 rows of U for each i. See Nocedal and Wright, "Numerical
Optimization" (2006), section 16.2, for this use of the Schur complement.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._pairs import left_product, right_product
from torchwot._problem.clouds import fill_padding
from torchwot._problem.problem import Problem
from torchwot._runtime.shapes import Blocks, Moments, PerPair, PerSource, PerTarget

# The system in dv is singular: constants in WOT, and more where the support falls apart.
RIDGE = 1e-13  # more always factors, and leaves more of the marginals unmet
_PROXIMAL_WEIGHT = 1e-8  # more keeps the system solvable longer, and slows the last steps
_CONSTRAINED_PROXIMAL_WEIGHT = 1e-5  # a martingale often has no interior, and large multipliers
_SPLIT_GRAM_FROM = 128  # below this size, the extra calls cost more than half a product
_CONSTRAINT_STIFFNESS = 1e10  # stiffer holds a martingale sooner, and loses digits


@dataclass(frozen=True, eq=False)
class KKTStep:
    density: PerPair
    row: PerSource
    column: PerTarget
    gradient: Moments


class KKTSystem:
    """One factorisation, in float64. ``root`` holds the L_i; None leaves the moments out."""

    def __init__(
        self,
        problem: Problem,
        scaling: PerPair,
        root: Blocks | None = None,
        ridge: Tensor | float = RIDGE,
    ) -> None:
        a, b = problem.a, problem.b
        self._problem, self._scaling = problem, scaling
        self._weights = weights = scaling * b.unsqueeze(1)
        features = b.new_empty(*b.shape, 0) if root is None else problem.features.matrix
        basis = torch.cat([torch.ones_like(b).unsqueeze(1), -features.mT], 1)
        self._basis = basis  # (B, d + 1, m)
        self._row_factors = _row_factors(weights, basis, root, problem.unnormalized)

        # The rows of U for source i are √a_i · row_factors_i · basis ∘ W_i.
        diagonal = left_product(a, weights)
        self._balance = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()
        scaled_factors = (self._row_factors * a.sqrt()[..., None, None]).flatten(1, 2)
        coupling = torch.bmm(scaled_factors, basis * self._balance.unsqueeze(1))
        coupling.unflatten(1, (a.shape[1], -1)).mul_(weights.unsqueeze(2))
        self._factor_columns(coupling, ridge)

    def _factor_columns(self, coupling: Tensor, ridge: Tensor | float) -> None:
        """Factor ``(1 + ridge) I − UᵀU``, with U balanced, on the smaller of its two sides."""
        self._shift = 1 + (ridge.unsqueeze(1) if isinstance(ridge, Tensor) else ridge)
        self._wide = coupling if coupling.shape[1] < coupling.shape[2] else None
        matrix = _lower_gram(coupling if self._wide is None else coupling.mT).neg_()
        matrix.diagonal(dim1=1, dim2=2).add_(self._shift)
        self._cholesky, failures = torch.linalg.cholesky_ex(matrix)
        self.factored = failures == 0

    def solve(
        self,
        rhs: PerPair,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep:
        problem, weights, basis = self._problem, self._weights, self._basis
        a, b = problem.a, problem.b
        pushed = weights * rhs
        excess = torch.bmm(basis, pushed.mT)  # of each row's mass and moments, (B, d + 1, n)
        excess[:, 0] -= row_residual
        if moment_residual is not None:
            excess[:, 1:] += moment_residual.mT

        # First let the rows respond at dv = 0, and see what that does to the columns.
        relief = torch.bmm(self._relief(excess).mT * a.unsqueeze(1), weights).mul_(basis).sum(1)
        shortfall = relief.addcmul_(b, column_residual).sub_(left_product(a, pushed))
        column = fill_padding(self._solve_columns(shortfall), problem.column_padding)

        response = self._relief(excess.baddbmm_(basis * column.unsqueeze(1), weights.mT)).neg_()
        density = (rhs + column.unsqueeze(1)).baddbmm_(response, basis).mul_(self._scaling)
        return KKTStep(density, response[..., 0], column, response[..., 1:])

    def _relief(self, excess: Tensor) -> Tensor:
        """The fall in each row's ``(u, λ)`` that removes an excess in its mass and moments."""
        factors = self._row_factors.flatten(0, 1)
        vectors = excess.mT.reshape(len(factors), -1, 1)
        # Multiplying the two factors out would square their condition number.
        relief = torch.bmm(factors.mT, torch.bmm(factors, vectors))
        return relief.view(len(excess), -1, excess.shape[1])

    def _solve_columns(self, residual: PerTarget) -> PerTarget:
        residual = residual * self._balance
        if self._wide is None:
            return self._back_substitute(residual) * self._balance
        # Woodbury's identity.
        inner = self._back_substitute(right_product(self._wide, residual))
        return (residual + left_product(inner, self._wide)) * self._balance / self._shift

    def _back_substitute(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._cholesky, vector.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self._cholesky.mT, half, upper=True).squeeze(2)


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
    weight = _CONSTRAINED_PROXIMAL_WEIGHT if problem.convex.is_constraint else _PROXIMAL_WEIGHT
    floor = weight * problem.scale.unsqueeze(1)
    return (floor * problem.a).unsqueeze(2) + (floor * problem.b).unsqueeze(1)


def _row_factors(
    weights: PerPair, basis: Tensor, root: Blocks | None, unnormalized: bool
) -> Tensor:
    """K_i such that ``K_iᵀ K_i`` inverts row i's own system in ``(du, dλ)``."""
    sums = torch.bmm(basis, weights.mT)
    # In WOTUK no row sum is fixed: du = 0, as for a row of infinite weight.
    inverse_total = sums[:, :1].clamp(min=1e-300).reciprocal_().mul_(not unnormalized)
    for_mass = inverse_total.mT.sqrt().unsqueeze(3)
    if root is None:
        return for_mass
    mean = (sums[:, 1:] * inverse_total).mT.contiguous().unsqueeze(3)
    # Centring first keeps the covariance accurate when a row sits on one point.
    centred = basis[:, None, 1:] - mean
    whitening = _whitening(root, (centred * weights.unsqueeze(2)) @ centred.mT)
    for_moments = torch.cat([-(whitening @ mean), whitening], 3)
    if unnormalized:
        return for_moments
    return torch.cat([torch.cat([for_mass, torch.zeros_like(mean.mT)], 3), for_moments], 2)


def _whitening(root: Blocks, covariance: Blocks) -> Blocks:
    """Y with ``YᵀY = (H⁻¹ + covariance)⁻¹``, also where ``H = root rootᵀ`` is singular."""
    matrix = root.mT @ covariance @ root
    matrix.diagonal(dim1=2, dim2=3).mul_(1 + 1e-15).add_(1)
    cholesky = torch.linalg.cholesky_ex(matrix).L
    return torch.linalg.solve_triangular(cholesky, root.mT.expand_as(cholesky), upper=False)


def _lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of ``matrixᵀ matrix``, skipping most of the upper one."""
    size = matrix.shape[2]
    if size < _SPLIT_GRAM_FROM:
        return torch.bmm(matrix.mT, matrix)
    gram = matrix.new_zeros(len(matrix), size, size)
    width = -(-size // (2 if size < 3 * _SPLIT_GRAM_FROM else 4))
    for first in range(0, size, width):
        last = first + width
        gram[:, first:last, :last] = torch.bmm(matrix[:, :, first:last].mT, matrix[:, :, :last])
    return gram


def curvature_root(problem: Problem, z: Moments) -> Blocks | None:
    """The factors L_i of the Hessians of h. A constraint on z is a very stiff spring."""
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
    root, failures = torch.linalg.cholesky_ex(hessian + torch.diag_embed(jitter))
    fallback = torch.diag_embed(diagonal.nan_to_num(posinf=0).sqrt())
    return torch.where((failures == 0)[..., None, None] & root.isfinite(), root, fallback)
