"""The exact solution that derivatives are taken at, and what it knows of their reliability."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchwot._certify import Certificate, SolverResult
from torchwot._linalg import Residual, Step
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTSystem, factoring_dtype
from torchwot._refine import face
from torchwot._refine.exact import exact_solution, refusal, with_reserve
from torchwot._refine.newton import finish
from torchwot._refine.point import Point
from torchwot._runtime.batch import choose, dot, map_tensors, per_problem, scrambled
from torchwot._runtime.shapes import PerPair, PerProblem
from torchwot._runtime.status import GradientWarning, Status, name_problems, warn

_POOR = 1e-6  # a relative residual that is worth a warning
_KINK = 1e-9  # a relative change in `KKTSystem.product`, and so the square of that in a gradient

UNCONVERGED = "the solve did not converge. Raise max_iter."
DISCONNECTED = (
    "the pairs in use fall into separate groups, as they often do with equal weights and n = m, "
    "so the solution has a kink in the weights. A larger reg joins the groups."
)
NOT_UNIQUE = (
    "without reg, its plan or its potentials are not unique, so they have no derivative. "
    "Pass reg > 0, or use the value or the barycenters."
)
_ILL_CONDITIONED = "its linear system was solved poorly. A larger reg, or a smoother cost, helps."
AT_A_KINK = "it is at a kink, where a pair with no mass has no slack either. Pass reg > 0."
_NOT_FOUND = (
    "its exact solution was not found, as happens at a kink, so this is the derivative of a "
    "smoothed problem. A larger reg helps."
)
_NOT_AFFORDED = (
    "Newton's method needs {}, so this is the derivative of the smoothed problem that was solved."
)


class Optimum:
    """Where no exact point is found, it stands on the barrier problem with the same gap."""

    def __init__(
        self,
        point: Point,
        system: KKTSystem,
        batch_shape: tuple[int, ...],
        doubts: dict[str, PerProblem],
        ties: PerPair | None = None,
    ) -> None:
        """``doubts`` holds a reason to warn, and the problems that it applies to."""
        self.problem, self.point, self.system = system.problem, point, system
        self._batch_shape, self.doubts, self._ties = batch_shape, doubts, ties
        self.refusals: dict[str, PerProblem] = {}  # likewise, to raise

    @staticmethod
    def at(
        problem: Problem,
        point: Point,
        diagonal: PerPair,
        batch_shape: tuple[int, ...],
        doubts: dict[str, PerProblem],
        dtype: torch.dtype = torch.float64,
    ) -> "Optimum":
        """At a dense point, without the pairs that are tied."""
        z, ties = problem.moments(Dense(point.density)), None
        if not problem.reg:
            tied = face.ties(problem, point) & per_problem(point.is_found, diagonal)
            if tied.any():
                ties, diagonal = tied, diagonal.masked_fill(tied, torch.inf)
        demand = problem.columns.demand(point.column)
        system = KKTSystem(problem, z, point.density, diagonal, demand, dtype, point.system)
        return Optimum(replace(point, system=None), system, batch_shape, doubts, ties)

    @cached_property
    def in_float64(self) -> "Optimum":
        """With no short cut through float32, which is blind to the lightest pairs under ``reg``.

        Where those alone join two groups, they set the potentials and carry any change of weights.
        """
        if not (self.problem.reg and self.point.is_found.any()):
            return self
        problem, old = self.problem, self.point
        with torch.no_grad():
            new = finish(problem, old, torch.float64)
            point = choose(old.is_found & new.is_found, new, old)
            doubts = {**self.doubts, _ILL_CONDITIONED: old.is_found & ~new.is_found}
            return Optimum.at(problem, point, point.diagonal(problem), self._batch_shape, doubts)

    def response(self, residual: Residual) -> Step:
        """`KKTSystem.solve`, with a warning for each problem where that is no derivative."""
        parts = vars(residual).values()
        size = torch.stack([part.abs().flatten(1).sum(1) for part in parts]).sum(0)
        # What came in as NaN goes out as NaN, as anywhere in torch.
        matters = (size > 0) & (size < torch.inf)
        if (size == 0).all():
            return Step(*map(torch.zeros_like, parts))
        for reason, chosen in self.refusals.items():
            if (chosen & matters).any():
                subject = name_problems(chosen & matters, self._batch_shape)
                raise RuntimeError(f"there is no reliable gradient for {subject}: {reason}")
        step, error = self.system.solve(residual)
        doubts, fault = dict(self.doubts), _ILL_CONDITIONED if self.problem.reg else NOT_UNIQUE
        doubts[fault] = ~(error <= _POOR) | doubts.get(fault, False)
        if self._ties is not None:
            doubts[AT_A_KINK] = self._depends_on_ties(residual, step)
        if (torch.stack(list(doubts.values())) & matters).any():
            self._report(doubts, matters, failed=~error.isfinite())
        return step

    def _report(
        self, doubts: dict[str, PerProblem], matters: PerProblem, failed: PerProblem
    ) -> None:
        """The first reason that applies to each problem."""
        if (failed := failed & matters).any():
            raise RuntimeError(
                f"the backward solve failed for {name_problems(failed, self._batch_shape)}: its "
                "linear system is too badly conditioned. A larger reg, or a smoother cost, helps."
            )
        for reason, chosen in doubts.items():
            self.warn(chosen & matters, reason)
            matters = matters & ~chosen

    def warn(self, chosen: PerProblem, reason: str) -> None:
        warn_of_gradient(chosen, self._batch_shape, reason)

    @cached_property
    def is_disconnected(self) -> PerProblem:
        """Whether the pairs in use fall into parts, between which no mass can move."""
        problem, system = self.problem, self.in_float64.system
        if not problem.is_balanced or problem.convex.is_constraint:
            return torch.zeros_like(self.point.is_found)
        probe = scrambled(problem.b)
        probe = (probe - dot(problem.b, probe).unsqueeze(1)) * (problem.b > 0)
        stationarity, row, moments = map(torch.zeros_like, (system.density, problem.a, system.z))
        return system.solve(Residual(stationarity, row, probe, moments), _POOR)[1] > _POOR

    def _depends_on_ties(self, residual: Residual, step: Step) -> PerProblem:
        """Whether the response would differ if the tied pairs were in use."""
        system = self.system
        without, size = system.product(residual, step)
        other, _ = self._with_ties.solve(residual)
        return ~((system.product(residual, other)[0] - without).abs() <= _KINK * size)

    @cached_property
    def _with_ties(self) -> KKTSystem:
        assert self._ties is not None
        return self.system.with_pairs(self._ties)


def warn_of_gradient(chosen: PerProblem, batch_shape: tuple[int, ...], reason: str) -> None:
    if chosen.any():
        subject = name_problems(chosen, batch_shape)
        warn(f"the gradient is not reliable for {subject}: {reason}", GradientWarning)


def find_optimum(
    problem: Problem, result: SolverResult, batch_shape: tuple[int, ...]
) -> tuple[Optimum, Certificate]:
    """For a float64 problem. The certificate is that of the exact point, or the best one known."""
    problem = with_reserve(problem)
    (certificate, point), lack = exact_solution(problem, result), refusal(problem)
    diagonal = point.diagonal(problem)
    if not point.is_found.all():
        smoothed, barrier = _on_the_barrier(problem, certificate)
        diagonal = choose(point.is_found, diagonal, barrier)
        point = replace(choose(point.is_found, point, smoothed), system=None)
    doubts = {
        UNCONVERGED: result.status == Status.MAX_ITER,
        _NOT_AFFORDED.format(lack) if lack else _NOT_FOUND: ~point.is_found,
    }
    # Autograd cannot save what a solver made in inference mode.
    point = map_tensors(lambda t: t.clone() if t.is_inference() else t, point)
    dtype = factoring_dtype(problem, point.density)
    return Optimum.at(problem, point, diagonal, batch_shape, doubts, dtype), certificate


def _on_the_barrier(problem: Problem, certificate: Certificate) -> tuple[Point, Tensor]:
    """The certificate's own plan, with the diagonal ``S / π`` of an interior-point method."""
    point = Point.of(problem, certificate)
    if problem.reg:
        return point, point.diagonal(problem)
    # A slack as small as the gap cannot be told from none.
    blur = 0.01 * certificate.gap.nan_to_num(0, 0) + 1e-16 * problem.scale
    slack = point.slack(problem).clamp_(min=per_problem(blur, point.density))
    return point, (slack / point.density).nan_to_num_(torch.inf, torch.inf)
