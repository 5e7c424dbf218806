"""What the loop asks of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchwot._pairs.plans import Plan
from torchwot._problem.convex import Tangent
from torchwot._problem.problem import Problem
from torchwot.solvers._timing import mirror_step_time

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class Prices:
    """A tangent and a column potential. Any such pair proves a bound."""

    tangent: Tangent
    potential: Tensor


@dataclass(frozen=True, eq=False)
class Footing:
    """Where a first-order method stood: the plan ``exp((potential − G) / temperature)``."""

    slope: Tensor
    potential: Tensor
    temperature: Tensor
    step_length: Tensor
    drift: Tensor  # its momentum: the potential's last change, and the steps behind it
    age: Tensor
    group: Tensor  # the label of each target, if they were merged; else 0

    @staticmethod
    def at_rest(
        problem: Problem, slope: Tensor, potential: Tensor, temperature: Tensor
    ) -> "Footing":
        still = torch.zeros_like(potential)
        length, age, group = 1 / problem.scale, still[:, 0], still.long()
        return Footing(slope, potential, temperature, length, still, age, group)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An approximate solution, in the coordinates of the problem that it is to start."""

    plan: Plan | None  # None if it would have to be streamed
    moments: Tensor
    dual: Prices  # its tangent may be stale, and then proves nothing
    footing: Footing
    gap: Tensor  # how far from optimal it is thought to be


class Method(ABC, Generic[State]):
    """A solver. Its state is a dataclass of tensors with the batch dimension first.

    ``_start`` and ``_step`` act on the whole batch, and as a rule read nothing back to the host.
    """

    _max_iter: ClassVar[int]
    _patience: ClassVar[int]  # steps without progress that count as a stall
    _stalls_only_on_precision: ClassVar[bool]
    # A certificate is put off while `_estimate` is this many times the goal, but never past
    # the steps below, or twice those of the last one.
    _estimate_slack: ClassVar[float] = 1.0
    _first_certificate_by: ClassVar[int] = 12

    @abstractmethod
    def _steps_between_checks(self, problem: Problem, done: int) -> int: ...

    def _follows_power_law(self, problem: Problem) -> bool:
        """Whether a gap tells how many steps are left, so that checks can be timed by it."""
        return False

    def _step_time(self, problem: Problem) -> float:
        return mirror_step_time(problem)

    @abstractmethod
    def _start(self, problem: Problem, warm: WarmStart | None) -> State: ...

    @abstractmethod
    def _step(self, problem: Problem, state: State) -> State: ...

    @abstractmethod
    def _plans(self, problem: Problem, state: State) -> list[Plan]:
        """Candidates for the answer, rounded onto the marginals."""

    @abstractmethod
    def _prices(self, problem: Problem, state: State) -> list[Prices]:
        """Candidates for the bound."""

    @abstractmethod
    def _footing(self, problem: Problem, state: State) -> Footing: ...

    def _estimate(self, problem: Problem, state: State) -> tuple[Tensor, Tensor] | None:
        """A cheap guess of the value and the gap, if there is one."""
        return None

    def _prepared(self, problem: Problem) -> Problem:
        return problem

    def _iteration_limit(self) -> int:
        return self._max_iter
