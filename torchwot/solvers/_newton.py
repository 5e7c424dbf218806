"""The linearised optimality conditions, for interior-point steps and for implicit gradients.

For a given ``force`` and a positive ``mobility`` D, find dπ, du, dv and dλ with

    dπ_ij = D_ij (force_ij + du_i + dv_j − dλ_i·Φ_j)
    dλ_i  = L_i L_iᵀ (Σ_j b_j dπ_ij Φ_j − moment_gap_i)
    Σ_j b_j dπ_ij = row_gap_i  (WOT only),      Σ_i a_i dπ_ij = column_gap_j.

Each row's du and dλ come from a d × d system. What is left is ``diag(Σ_i a_i W_i) − UᵀU`` in dv,
with ``W = D diag(b)`` and d + 1 rows of U for each i.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchwot._batch import dot, left_product, right_product, thin_product
from torchwot._clouds import with_twins
from torchwot._problem import Problem

# The system in dv is singular: constants in WOT, and more where the support falls apart.
RIDGE = 1e-13
_PROXIMAL_WEIGHT = 1e-8
_CONSTRAINED_PROXIMAL_WEIGHT = 1e-5  # a martingale often has no interior, and large multipliers
_SPLIT_GRAM_FROM = 128
_CONSTRAINT_STIFFNESS = 1e10


@dataclass(frozen=True, eq=False)
class NewtonStep:
    density: Tensor
    row: Tensor
    column: Tensor
    slope: Tensor


class NewtonSystem:
    """One factorisation, in float64. ``root`` holds the L_i; None leaves the moments out."""

    def __init__(
        self,
        problem: Problem,
        mobility: Tensor,
        root: Tensor | None = None,
        ridge: Tensor | float = RIDGE,
    ) -> None:
        a, b = problem.a, problem.b
        self._problem, self._mobility = problem, mobility
        self._weights = weights = mobility * b.unsqueeze(1)
        features = b.new_empty(*b.shape, 0) if root is None else problem.feature_matrix()
        self._basis = torch.cat([torch.ones_like(b).unsqueeze(2), -features], 2)

        sums = thin_product(weights, self._basis).contiguous()
        inverse_total = sums[..., :1].clamp(min=1e-300).reciprocal()
        # In WOTUK no row sum is fixed: du = 0, as for a row of infinite weight.
        self._inverse_total = inverse_total * (not problem.unnormalized)
        self._mean = -sums[..., 1:] * self._inverse_total

        # Row i of U is √a_i · coefficients_i · basisᵀ ∘ W_i.
        coefficients = torch.cat([self._inverse_total.sqrt(), torch.zeros_like(self._mean)], 2)
        coefficients = coefficients.unsqueeze(2)
        self._whitening = None
        if root is not None:
            # Centring first keeps the covariance accurate when a row sits on one point.
            centred = features.mT.contiguous().unsqueeze(1) - self._mean.unsqueeze(3)
            self._whitening = _whitening(root, (centred * weights.unsqueeze(2)) @ centred.mT)
            lifted = torch.cat([self._whitening @ self._mean.unsqueeze(3), self._whitening], 3)
            coefficients = lifted if problem.unnormalized else torch.cat([coefficients, lifted], 2)

        diagonal = left_product(a, weights)
        self._balance = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()
        coefficients = (coefficients * a.sqrt()[..., None, None]).flatten(1, 2)
        coupling = torch.bmm(coefficients, self._basis.mT * self._balance.unsqueeze(1))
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
        force: Tensor,
        row_gap: Tensor,
        column_gap: Tensor,
        moment_gap: Tensor | None = None,
    ) -> NewtonStep:
        problem, weights, basis = self._problem, self._weights, self._basis
        a, b = problem.a, problem.b
        pushed = weights * force
        wanted = row_gap.new_zeros(*row_gap.shape, basis.shape[2])
        wanted[..., 0] = row_gap
        if moment_gap is not None:
            wanted[..., 1:] = -moment_gap
        shortfall = wanted - thin_product(pushed, basis)

        # First let the rows respond at dv = 0, and see what that does to the columns.
        response = a.unsqueeze(2) * self._respond(shortfall)
        flow = left_product(a, pushed) + (torch.bmm(response.mT, weights) * basis.mT).sum(1)
        column = with_twins(self._solve_columns(b * column_gap - flow), problem.column_twin)

        response = self._respond(shortfall - thin_product(weights, basis * column.unsqueeze(2)))
        density = torch.baddbmm(force, response, basis.mT).add_(column.unsqueeze(1))
        return NewtonStep(density.mul_(self._mobility), response[..., 0], column, response[..., 1:])

    def _respond(self, shortfall: Tensor) -> Tensor:
        """Each row's ``(du, dλ)`` that makes up a shortfall in its mass and moments."""
        mass, moments = shortfall[..., :1], shortfall[..., 1:]
        if self._whitening is None:
            return mass * self._inverse_total
        centred = torch.addcmul(moments, mass, self._mean).unsqueeze(3)
        # Multiplying the two factors out would square their condition number.
        slope = (self._whitening.mT @ (self._whitening @ centred)).squeeze(3)
        row = torch.addcmul(dot(slope, self._mean).unsqueeze(2), mass, self._inverse_total)
        return torch.cat([row, slope], 2)

    def _solve_columns(self, residual: Tensor) -> Tensor:
        residual = residual * self._balance
        if self._wide is None:
            return self._back_substitute(residual) * self._balance
        # Woodbury's identity.
        inner = self._back_substitute(right_product(self._wide, residual))
        return (residual + left_product(inner, self._wide)) * self._balance / self._shift

    def _back_substitute(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._cholesky, vector.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self._cholesky.mT, half, upper=True).squeeze(2)


def factored(problem: Problem, mobility: Tensor, root: Tensor | None) -> NewtonSystem:
    """A system whose ridge is raised until it factors. This reads from the device."""
    ridge = torch.full_like(problem.scale, RIDGE)
    for _ in range(4):
        system = NewtonSystem(problem, mobility, root, ridge)
        if system.factored.all():
            break
        ridge = torch.where(system.factored, ridge, ridge * 30)
    return system


def stiffness_floor(problem: Problem) -> Tensor:
    """A proximal term to add to ``1 / D``. Without it D grows until rounding drowns the step."""
    weight = _PROXIMAL_WEIGHT if problem.target is None else _CONSTRAINED_PROXIMAL_WEIGHT
    floor = weight * problem.scale.unsqueeze(1)
    return (floor * problem.a).unsqueeze(2) + (floor * problem.b).unsqueeze(1)


def _whitening(root: Tensor, covariance: Tensor) -> Tensor:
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


def curvature_root(problem: Problem, z: Tensor) -> Tensor | None:
    """The factors L_i of the Hessians of h. A constraint on z is a very stiff spring."""
    if problem.moment_count == 0:
        return None
    reach = problem.feature_matrix().abs().amax(1)
    reach = torch.where(reach > 0, reach, 1.0)
    natural = (problem.scale.unsqueeze(1) / reach.square()).unsqueeze(1)
    if problem.curve is None:
        return torch.diag_embed((natural * _CONSTRAINT_STIFFNESS).sqrt())
    hessian = problem.curve.hessian(z)
    # Hessians can be singular, and then rounding makes them slightly indefinite.
    diagonal = hessian.diagonal(dim1=2, dim2=3).abs()
    jitter = 100 * problem.curve.outer.resolution * (diagonal + natural)
    root, failures = torch.linalg.cholesky_ex(hessian + torch.diag_embed(jitter))
    fallback = torch.diag_embed(diagonal.nan_to_num(posinf=0).sqrt())
    return torch.where((failures == 0)[..., None, None] & root.isfinite(), root, fallback)
