"""Mehrotra's (1992) step along a central path ``π S = μ``, whichever pairs it runs on.

A Newton direction multiplies each product ``π S`` by a given factor, to first order:

    dπ / π + dS / S = factor − 1.

The predictor has the factor 0. The further it lowers μ, the lower is the target σμ of the
corrector, which also makes up for the product ``dπ dS`` that the linearisation drops.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

Direction = TypeVar("Direction")
Values = Any  # tensors, or NumPy's arrays


class Centring(NamedTuple):
    """``σ = (the predictor's μ / μ) ** power``, if that is above the least."""

    power: int  # Mehrotra's is 3; a higher one lowers μ faster, and centres less
    least_sigma: float  # a lower one ends sooner, and strays further from the path


class NewtonSystem(Protocol[Direction]):
    """The conditions of the path at one point, linearised and factored once."""

    def direction(self, factor: Values | None) -> Direction:
        """None stands for a factor of 0."""

    def mu_ratio(self, direction: Direction) -> Values:
        """What the longest step in this direction multiplies μ by."""

    def aim(self, sigma: Values, predictor: Direction) -> Values:
        """Set the target of later directions, and return the factor that leads to it."""

    def less_second_order(self, factor: Values, predictor: Direction) -> Values:
        """``factor − (dπ / π) (dS / S)``, under the method's own safeguard."""


def predictor_corrector(system: NewtonSystem[Direction], centring: Centring) -> Direction:
    predictor = system.direction(None)
    least_ratio = centring.least_sigma ** (1 / centring.power)
    sigma = system.mu_ratio(predictor).clip(least_ratio, 1) ** centring.power
    factor = system.less_second_order(system.aim(sigma, predictor), predictor)
    del predictor  # the corrector needs its memory
    return system.direction(factor)
