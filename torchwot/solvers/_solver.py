"""What the loop asks of a solver. CONTRIBUTING.md builds a small one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import torch

from torchwot._certify import Candidates, Certificate, DualPoint, Schedule, StoppingCriteria
from torchwot._kernels.mirror.driver import Report as Report
from torchwot._pairs import Plan
from torchwot._problem import Problem
from torchwot._runtime.memory import first_order_bytes
from torchwot._runtime.shapes import Moments, PerProblem, PerTarget
from torchwot.solvers._timing import Forecast as Forecast

State = TypeVar("State")

SOLVERS: dict[str, type["Solver[Any]"]] = {}


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An approximate solution, in the coordinates of the problem that it is to start."""

    plan: Plan | None  # if the problem's storage can hold it
    moments: Moments
    dual: DualPoint  # its tangent may be stale, and then proves nothing
    gap: PerProblem  # how far from optimal it is thought to be
    state: Any = None  # what the earlier solver left
    potential_shift: PerTarget | float = 0.0  # how the targets' potential has moved since


class Solver(ABC, Generic[State]):
    """A subclass with ``name="..."`` is what ``method="..."`` means, once it is imported.

    Its state is a dataclass of tensors with the batch dimension first. ``_step`` is a pure
    function of them: it reads nothing back to the host, and no shape depends on the data.
    """

    _needs_float64: ClassVar[bool] = False
    _is_first_order: ClassVar[bool] = False  # its steps are cheap, and it may need thousands
    _holds_constraints: ClassVar[bool] = False  # those of a martingale
    _takes_soft_columns: ClassVar[bool] = False
    _takes_a_start: ClassVar[bool] = True  # whether `_init` uses a warm start
    _starts_from_mirror_ascent: ClassVar[bool] = False  # without one

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__()
        if name is not None:
            SOLVERS[name] = cls

    @abstractmethod
    def _init(
        self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria
    ) -> State: ...

    @abstractmethod
    def _step(self, problem: Problem, state: State) -> State: ...

    @abstractmethod
    def _candidates(self, problem: Problem, state: State) -> Candidates: ...

    def _advance(self, problem: Problem, state: State, steps: int) -> State:
        for _ in range(steps):
            state = self._step(problem, state)
        return state

    def _approach(
        self, problem: Problem, state: State, most: int, report: Report
    ) -> tuple[State, list[int]] | None:
        """If it can, take each problem as far as it seems to need, and count its steps.

        One certificate then serves the whole batch.
        """
        return None

    def _for(self, problem: Problem) -> "Solver[Any]":
        """The form of this solver that suits the problem."""
        return self

    def _refusal(self, problem: Problem) -> str | None:
        """What the problem lacks, if this solver does not support it."""
        return None

    def _streaming(self) -> bool | None:
        """Whether the plan must be streamed, or must not be. None leaves it to the size."""
        return False

    def _dense_bytes(self, shape: tuple[int, int, int], moments: int, dtype: torch.dtype) -> float:
        return first_order_bytes(shape, dtype, whole_kernel=moments == shape[2])

    def _forecast(self, problem: Problem, digits: float, warm: WarmStart | None) -> Forecast | None:
        """The time to so many digits, at best for a first-order solver. None opts out of "auto"."""
        return None

    def _is_first_choice(self, problem: Problem) -> bool:
        """Whether "auto" should start with it, and make no forecasts unless it fails."""
        return False

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule()

    def _estimate(self, problem: Problem, state: State) -> tuple[PerProblem, PerProblem] | None:
        """A cheap guess of the value and the gap, if there is one."""
        return None

    def _audit(self, problem: Problem, state: State, certificate: Certificate) -> None:
        """After a certificate that falls short: raise `KernelError` if a kernel is to blame."""
        return None

    def _warm_state(self, problem: Problem, state: State) -> Any:
        """Tensors to be handed back in `WarmStart.state`. No other code looks inside."""
        return None
