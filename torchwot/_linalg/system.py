"""The one linear system that interior-point steps, rounding and implicit gradients solve.

For a positive scaling D and a `Residual` (f, r, c, e), find the `Step` (dπ, du, dv, dλ) with

    dπ_ij = D_ij (f_ij + du_i + dv_j − dλ_i·Φ_j)
    dλ_i  = L_i L_iᵀ (Σ_j b_j dπ_ij Φ_j − e_i)
    Σ_j b_j dπ_ij = r_i,      Σ_i a_i dπ_ij = c_j.

A side with no potential has du = 0 or dv = 0 in place of its equation in the last line. Soft
columns give way to their potential, with an elasticity E: ``Σ_i a_i dπ_ij + E_j dv_j = c_j``.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchwot._pairs.layout import Entries
from torchwot._runtime.shapes import Blocks, Moments, PerSource, PerTarget, Thin

# The system in dv is singular: constants in WOT, and more where the support falls apart.
RIDGE = 1e-13  # more always factors, and leaves more of the marginals unmet


class Limits(NamedTuple):
    """Of a factorisation in some dtype."""

    ridge: float
    tiny: float  # the pivot of a row or column that holds nothing
    least_weight: float  # of a row; more lets padding pull on the columns, and less underflows


LIMITS = {
    torch.float64: Limits(RIDGE, torch.finfo(torch.float64).tiny, 1e-200),
    torch.float32: Limits(2e-6, torch.finfo(torch.float32).tiny, 1e-18),
}


class MarginalBlock(NamedTuple):
    """What one side of the plan puts into the system."""

    weights: Tensor
    padding: Tensor | None  # the points whose potentials those of no weight copy
    has_potential: bool
    elasticity: Tensor | None = None  # E


class Marginals(NamedTuple):
    rows: MarginalBlock
    columns: MarginalBlock


class Curvature(NamedTuple):
    """The Hessian ``L_i L_iᵀ`` of each row's convex term, in the moments of the features Φ."""

    features: Thin
    root: Blocks


@dataclass(frozen=True, eq=False)
class Residual:
    stationarity: Entries  # f
    row: PerSource  # r
    column: PerTarget  # c
    moments: Moments  # e


@dataclass(frozen=True, eq=False)
class Step:
    density: Entries  # dπ
    row: PerSource  # du
    column: PerTarget  # dv
    gradient: Moments  # dλ


class System(Protocol):
    """It is prepared once for one D, and then solves for any number of residuals."""

    def solve(
        self,
        stationarity: Entries,
        row: PerSource,
        column: PerTarget,
        moments: Moments | None = None,
    ) -> Step:
        """The parts of a `Residual`. Only the dense form takes an e, for a constraint."""
