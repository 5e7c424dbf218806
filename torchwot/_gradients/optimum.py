"""The exact solution that derivatives are taken at, and what it knows of their reliability."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchwot._certify import Candidates, Certificate, DualPoint, SolverResult, StoppingCriteria
from torchwot._certify.certificate import certify
from torchwot._gradients import face
from torchwot._gradients.face import Point
from torchwot._gradients.linearisation import Linearisation, Load, local_scale
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTStep
from torchwot._runtime.batch import choose, dot, map_tensors, per_problem, put, take, widened
from torchwot._runtime.shapes import PerPair, PerProblem
from torchwot._runtime.status import GradientWarning, Status, name_problems, warn
from torchwot.solvers import SemismoothNewton
from torchwot.solvers._auto import resuming, solve_with

# Relative gaps from which the face is sought, in turn. A tighter one costs steps of a solver, and a
# looser one steps on the face.
_FIRST_GAP, _LAST_GAP = 1e-10, 1e-12
_GAP_OVER_REG = 1e-2  # likewise; with reg, Newton's method converges from further off
_MOST_SHARPENING_STEPS = 1000  # more would help only a cost with a kink, at great length
_POOR = 1e-6  # a relative residual that is worth a warning
_KINK = 1e-9  # a relative change in a response's energy, which is the square of that in a gradient

UNCONVERGED = "the solve did not converge. Raise max_iter."
_NOT_UNIQUE = (
    "without reg, its plan or its potentials are not unique, so they have no derivative. "
    "Pass reg > 0, or use the value or the barycenters."
)
_ILL_CONDITIONED = "its linear system was solved poorly. A larger reg, or a smoother cost, helps."
_AT_A_KINK = "it is at a kink, where a pair with no mass has no slack either. Pass reg > 0."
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
        linearisation: Linearisation,
        batch_shape: tuple[int, ...],
        doubts: dict[str, PerProblem],
        ties: PerPair | None = None,
    ) -> None:
        """``doubts`` holds a reason to warn, and the problems that it applies to."""
        self.problem, self.point, self.linearisation = linearisation.problem, point, linearisation
        self._batch_shape, self._doubts, self._ties = batch_shape, doubts, ties

    @staticmethod
    def at(
        problem: Problem,
        point: Point,
        resistance: PerPair,
        batch_shape: tuple[int, ...],
        doubts: dict[str, PerProblem],
        kind: type[Linearisation] = Linearisation,
    ) -> "Optimum":
        """At a dense point, without the pairs that are tied."""
        z, ties = problem.moments(Dense(point.density)), None
        if not problem.reg:
            tied = face.ties(problem, point) & per_problem(point.is_found, resistance)
            if tied.any():
                ties, resistance = tied, resistance.masked_fill(tied, torch.inf)
        system = kind(problem, z, point.density, resistance)
        return Optimum(point, system, batch_shape, doubts, ties)

    def response(self, load: Load) -> KKTStep:
        """`Linearisation.solve`, with a warning for each problem where that is no derivative."""
        size = torch.stack([part.abs().flatten(1).sum(1) for part in vars(load).values()]).sum(0)
        # What came in as NaN goes out as NaN, as anywhere in torch.
        matters = (size > 0) & (size < torch.inf)
        if (size == 0).all():
            return KKTStep(*map(torch.zeros_like, vars(load).values()))
        step, error = self.linearisation.solve(load)
        if (failed := matters & ~error.isfinite()).any():
            raise RuntimeError(
                f"the backward solve failed for {name_problems(failed, self._batch_shape)}: its "
                "linear system is too badly conditioned. A larger reg, or a smoother cost, helps."
            )
        doubts = {
            **self._doubts,
            _ILL_CONDITIONED if self.problem.reg else _NOT_UNIQUE: error > _POOR,
        }
        if self._ties is not None:
            doubts[_AT_A_KINK] = self._depends_on_ties(load, step)
        for reason, chosen in doubts.items():
            self.warn(chosen & matters, reason)
            matters = matters & ~chosen
        return step

    def warn(self, chosen: PerProblem, reason: str) -> None:
        if chosen.any():
            subject = name_problems(chosen, self._batch_shape)
            warn(f"the gradient is not reliable for {subject}: {reason}", GradientWarning)

    @cached_property
    def is_disconnected(self) -> PerProblem:
        """Whether the pairs in use fall into parts, between which no mass can move."""
        problem, system = self.problem, self.linearisation
        if problem.unnormalized or problem.convex.is_constraint:
            return torch.zeros_like(self.point.is_found)
        probe = (torch.arange(problem.shape[2]).to(problem.b).square() * math.e).cos()
        probe = (probe - dot(problem.b, probe).unsqueeze(1)) * (problem.b > 0)
        nothing = map(torch.zeros_like, (system.density, problem.a, system.z))
        force, row, moments = nothing
        return system.solve(Load(force, row, probe, moments), _POOR)[1] > _POOR

    def _depends_on_ties(self, load: Load, step: KKTStep) -> PerProblem:
        """Whether the response would differ if the tied pairs were in use."""
        system = self.linearisation
        without, size = system.energy(load, step)
        other, _ = self._with_ties.solve(load)
        return ~((system.energy(load, other)[0] - without).abs() <= _KINK * size)

    @cached_property
    def _with_ties(self) -> Linearisation:
        assert self._ties is not None
        return self.linearisation.with_pairs(self._ties)


def refusal(problem: Problem) -> str | None:
    """What the problem lacks for its face to be sought."""
    return SemismoothNewton()._for(problem)._refusal(problem)


def find_optimum(
    problem: Problem, result: SolverResult, batch_shape: tuple[int, ...]
) -> tuple[Optimum, Certificate]:
    """For a float64 problem. The certificate is that of the exact point, or the best one known."""
    certificate = map_tensors(widened, result.certificate)
    point, lack = face.guess(problem, certificate), refusal(problem)
    state = map_tensors(widened, result.warm_state)
    first = min(max(_FIRST_GAP, _GAP_OVER_REG * problem.reg / float(problem.scale.amax())), 1e-3)
    for gap in () if lack else (first, _LAST_GAP):
        members = (~point.is_found & (result.status != Status.INFEASIBLE)).nonzero().squeeze(1)
        if len(members) == len(point.is_found):
            certificate, point = _sought_from(problem, certificate, state, gap)
        elif len(members):
            parts = take(problem, members), take(certificate, members), take(state, members)
            sharper, found = _sought_from(*parts, gap)
            certificate, point = put(certificate, members, sharper), put(point, members, found)

    resistance = point.resistance(problem)
    if not point.is_found.all():
        smoothed, barrier = _on_the_barrier(problem, certificate)
        resistance = choose(point.is_found, resistance, barrier)
        point = choose(point.is_found, point, smoothed)
    doubts = {
        UNCONVERGED: result.status == Status.MAX_ITER,
        _NOT_AFFORDED.format(lack) if lack else _NOT_FOUND: ~point.is_found,
    }
    # Autograd cannot save what a solver made in inference mode.
    point = map_tensors(lambda t: t.clone() if t.is_inference() else t, point)
    return Optimum.at(problem, point, resistance, batch_shape, doubts), certificate


def _sought_from(
    problem: Problem, certificate: Certificate, state: object, gap: float
) -> tuple[Certificate, Point]:
    """Solve on to this share of the scale, and then finish on the face."""
    problem = replace(problem, result_dtype=torch.float64)
    criteria = StoppingCriteria(gap, None, _MOST_SHARPENING_STEPS, ignores_offset=True)
    if not (certificate.gap <= criteria.threshold(problem, certificate)).all():
        sharper = solve_with(None, problem, criteria, resuming(problem, certificate, state))
        is_better = sharper.certificate.gap < certificate.gap
        certificate = choose(is_better, sharper.certificate, certificate)
    point = face.finish(problem, face.guess(problem, certificate))
    plan = Dense(point.density)
    dual = DualPoint(problem.convex.tangent(problem.moments(plan), point.gradient), point.column)
    exact = certify(problem, Candidates([plan], [dual], are_rough=False))
    noise = 4 * exact.noise + 1e-14 * exact.primal.value.abs() + 1e-9 * local_scale(problem)
    is_found = point.is_found & (exact.gap <= certificate.gap + noise)
    return choose(is_found, exact, certificate), replace(point, is_found=is_found)


def _on_the_barrier(problem: Problem, certificate: Certificate) -> tuple[Point, Tensor]:
    """The certificate's own plan, with the resistance ``S / π`` of an interior-point method."""
    dual, density = certificate.dual, certificate.primal.plan.rows()
    unknown = torch.zeros_like(problem.scale, dtype=torch.bool)
    point = Point(density, density > 0, dual.tangent.gradient, dual.row, dual.column, unknown)
    if problem.reg:
        return point, point.resistance(problem)
    # A slack as small as the gap cannot be told from none.
    blur = 0.01 * certificate.gap.nan_to_num(0, 0) + 1e-16 * problem.scale
    slack = point.slack(problem).clamp_(min=per_problem(blur, density))
    return point, (slack / density).nan_to_num_(torch.inf, torch.inf)
