"""What is asked of a plan's sums along one side: its rows, or its columns.

The sums are those of the density, so they are 1 where a point has just its weight. What costs a
pass over all pairs is given as a function, since a side may not need it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeVar

import torch
from torch import Tensor

from torchwot._linalg import MarginalBlock
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Array, PerProblem

LEAST_MASS = 1e-30  # that is divided by; a smaller one overflows float32

_MOST_LOG_DEMAND = 300.0  # beyond it a square overflows

Values = TypeVar("Values", Tensor, Array)  # one number a point; the sparse solvers use NumPy


class Marginal(ABC):
    # Sinkhorn divides each sum by its ratio to the `demand`, raised to this power.
    sinkhorn_power: ClassVar[float]
    least_sum: ClassVar[float]  # that a feasible plan can have
    is_exact: ClassVar[bool] = False
    is_soft: ClassVar[bool] = False

    @abstractmethod
    def sinkhorn_factor(self, weights: Values, masses: Callable[[], Values]) -> Values:
        """What Sinkhorn's update multiplies each point's mass by."""

    @abstractmethod
    def potential(self, weights: Values, c_transform: Callable[[], Values]) -> Values:
        """The best one for the bound, given the (soft) c-transform of the other side's."""

    def dual_term(self, potential: Tensor) -> Tensor:
        """What each point adds to the bound, for each unit of its weight."""
        return potential

    def penalty(self, weights: Tensor, sums: Callable[[], Tensor]) -> PerProblem | float:
        """What the sums add to the objective."""
        return 0.0

    def demand(self, potential: Tensor) -> Tensor | float:
        """The sums that are optimal at this potential."""
        return 1.0

    def elasticity(self, sums: Callable[[], Tensor]) -> Tensor | None:
        """How fast the `demand` falls as the potential rises, where it is at these sums."""
        return None

    def level(self, weights: Tensor, potential: Tensor) -> Tensor:
        """The constant that is best taken from the potential, if the other side can absorb it."""
        return dot(weights, potential).unsqueeze(1)

    @abstractmethod
    def centred(self, values: Tensor, centre: Callable[[], Tensor]) -> Tensor:
        """``values − centre``, if such a shift would move nothing but this side's potential."""

    @abstractmethod
    def feasible_sums(self, weights: Tensor, sums: Callable[[], Tensor]) -> Tensor:
        """Those of a plan that has been rounded."""

    @abstractmethod
    def error(self, weights: Tensor, sums: Callable[[], Tensor]) -> PerProblem | float:
        """The mass by which a plan breaks this side's rule."""

    @abstractmethod
    def rounding(self, weights: Tensor, sums: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """If just one side is exact, ``factor ⊗ factor · π + fill ⊗ fill`` is feasible.

        It returns this side's factor and fill.
        """

    @abstractmethod
    def newton_block(self, weights: Tensor, padding: Tensor | None) -> MarginalBlock: ...

    @abstractmethod
    def binding(self, residual: Tensor) -> Tensor:
        """As much of a residual in the sums as a Newton step must make up."""

    def residual(self, sums: Tensor, demand: Tensor | float = 1.0) -> Tensor:
        """That of this side's optimality condition."""
        return self.binding(demand - sums)


@dataclass(frozen=True)
class Exact(Marginal):
    """The sums equal the weights."""

    sinkhorn_power = least_sum = 1.0
    is_exact = True

    def sinkhorn_factor(self, weights: Values, masses: Callable[[], Values]) -> Values:
        return weights / masses()

    def potential(self, weights: Values, c_transform: Callable[[], Values]) -> Values:
        return c_transform()

    def centred(self, values: Tensor, centre: Callable[[], Tensor]) -> Tensor:
        return values - centre()

    def feasible_sums(self, weights: Tensor, sums: Callable[[], Tensor]) -> Tensor:
        return torch.ones_like(weights)

    def error(self, weights: Tensor, sums: Callable[[], Tensor]) -> PerProblem:
        return dot(weights, (sums() - 1).abs())

    def rounding(self, weights: Tensor, sums: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        found = sums()
        is_empty = found < LEAST_MASS  # no factor fills what a solver has left empty
        return found.reciprocal().masked_fill_(is_empty, 0), is_empty.to(weights.dtype)

    def newton_block(self, weights: Tensor, padding: Tensor | None) -> MarginalBlock:
        return MarginalBlock(weights, padding, has_potential=True)

    def binding(self, residual: Tensor) -> Tensor:
        return residual


@dataclass(frozen=True)
class Free(Marginal):
    """The sums may be anything: the rows' in WOTUK, and the columns' in a best reply."""

    sinkhorn_power = least_sum = 0.0

    def sinkhorn_factor(self, weights: Values, masses: Callable[[], Values]) -> Values:
        return weights**0

    def potential(self, weights: Values, c_transform: Callable[[], Values]) -> Values:
        return 0 * weights

    def centred(self, values: Tensor, centre: Callable[[], Tensor]) -> Tensor:
        return values

    def feasible_sums(self, weights: Tensor, sums: Callable[[], Tensor]) -> Tensor:
        return sums()

    def error(self, weights: Tensor, sums: Callable[[], Tensor]) -> float:
        return 0.0

    def rounding(self, weights: Tensor, sums: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(weights)
        return ones, ones

    def newton_block(self, weights: Tensor, padding: Tensor | None) -> MarginalBlock:
        return MarginalBlock(weights, padding, has_potential=False)

    def binding(self, residual: Tensor) -> Tensor:
        return torch.zeros_like(residual)


@dataclass(frozen=True, eq=False)
class Soft(Free):
    """The sums r may be anything, and cost ``ρ Σ b (r log r − r + 1)``.

    They are optimal where ``r = exp(−v / ρ)``. See Chizat, Peyré, Schmitzer and Vialard, "Scaling
    algorithms for unbalanced optimal transport problems" (2018).
    """

    rho: Annotated[Tensor, "B 1"]
    reg: float

    sinkhorn_power = 1.0
    is_soft = True

    def potential(self, weights: Values, c_transform: Callable[[], Values]) -> Values:
        return c_transform() * (self.rho / (self.rho + self.reg))

    def dual_term(self, potential: Tensor) -> Tensor:
        return -(self.rho + self.reg) * (-potential / self.rho).expm1()

    def penalty(self, weights: Tensor, sums: Callable[[], Tensor]) -> PerProblem:
        return dot(weights, self.rho * relative_entropy(sums()))

    def demand(self, potential: Tensor) -> Tensor:
        return (-potential / self.rho).clamp_(max=_MOST_LOG_DEMAND).exp_()

    def elasticity(self, sums: Callable[[], Tensor]) -> Tensor:
        return sums() / self.rho

    def level(self, weights: Tensor, potential: Tensor) -> Tensor:
        """The one that leaves a total demand of 1."""
        exponent = -potential / self.rho
        roughly = (exponent + weights.log()).logsumexp(1, keepdim=True)
        # A large ρ would magnify the rounding error of that.
        rest = dot(weights, (exponent - roughly).clamp_(max=_MOST_LOG_DEMAND).expm1_())
        return -self.rho * (roughly + rest.log1p().unsqueeze(1))

    def newton_block(self, weights: Tensor, padding: Tensor | None) -> MarginalBlock:
        return MarginalBlock(weights, padding, has_potential=True)

    def binding(self, residual: Tensor) -> Tensor:
        return residual


def relative_entropy(sums: Tensor) -> Tensor:
    """``r log r − r + 1``."""
    return torch.xlogy(sums, sums) - (sums - 1)
