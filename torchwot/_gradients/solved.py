"""What a derivative starts from."""

from collections.abc import Callable
from dataclasses import dataclass

from torchwot._certify import SolverResult, StoppingCriteria
from torchwot._problem import Clouds, Problem, Terms


@dataclass(frozen=True, eq=False)
class Solved:
    """``clouds`` and ``terms`` are attached to the caller's graph; the rest is detached."""

    clouds: Clouds
    terms: Terms
    terms_on: Callable[[Clouds], Terms]  # the same cost on other points, in float64
    criteria: StoppingCriteria
    problem: Problem
    result: SolverResult

    @property
    def sign(self) -> int:
        """What turns the minimised objective into the cost's own."""
        return -1 if self.terms.maximize else 1
