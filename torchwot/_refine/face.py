"""From a nearly optimal plan to the exact one: Newton's method on the optimal face.

With the slack ``S = C + ∇h·Φ − u − v``, an optimal plan without ``reg`` has ``π >= 0``, ``S >= 0``
and ``π S = 0``. A pair starts in use if its mass outweighs its slack. A step solves for ``S = 0``
on those pairs and for the marginals, and stops where another mass or slack would turn negative.
That pair then changes sides. This is the parametric active-set method of Best (1996), which takes
about one step for each pair that was guessed wrong.

With ``reg`` every pair is in use, the condition is ``S + reg log π = 0``, and steps are in log π.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchwot._certify import Certificate
from torchwot._linalg import Residual, Step
from torchwot._pairs import Dense
from torchwot._problem import Problem, fill_padding
from torchwot._problem.kkt import KKTSystem
from torchwot._runtime.batch import choose, per_problem, put, take
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget

_MOST_STEPS = 20  # each is a factorisation; more mend a worse guess, and delay giving up at a kink
_TOL = 1e-11  # on masses, and on slacks over the scale; tighter is lost in rounding errors
_STEP_TOL = 1e-7  # of a step's linear solve; tighter refines it further, and looser adds steps
_SLACK_UNIT = 1e-2  # the slack, over the scale, that outweighs all of a point's mass
_TIE = 1e-9  # a mass and a slack that are both below this show a kink; higher warns further off
_STEEP = 1e-2  # a slack this far below 0, over the scale, is not the error of a good guess
_SHARE_OF_SLACK = 0.01  # of a constraint's, that may be left; less is lost in rounding errors
_LEAST_DENSITY = 1e-100  # below it, a pair only slows the arithmetic


@dataclass(frozen=True, eq=False)
class Point:
    """A plan with its multipliers, in float64. It is exact where ``is_found``."""

    density: PerPair
    is_used: PerPair
    gradient: Moments  # λ, which is ∇h unless h is a constraint
    row: PerSource
    column: PerTarget
    is_found: PerProblem

    def slack(self, problem: Problem) -> PerPair:
        return problem.reduced_costs(self.gradient, self.row, self.column).rows()

    def diagonal(self, problem: Problem) -> PerPair:
        """That of `KKTSystem`."""
        return (problem.reg / self.density.clamp(min=_LEAST_DENSITY)).where(self.is_used, torch.inf)


def guess(problem: Problem, certificate: Certificate) -> Point:
    """The face that a certificate points to."""
    dual, density = certificate.dual, certificate.primal.plan.rows()
    gradient, unknown = dual.tangent.gradient, torch.zeros_like(problem.scale, dtype=torch.bool)
    point = Point(density, density > 0, gradient, dual.row, dual.column, unknown)
    slack = point.slack(problem)
    is_used = (
        _shares(problem, density) * per_problem(_SLACK_UNIT * problem.local_scale, slack) > slack
    )
    if problem.reg:
        density = density.where(is_used, density.minimum((-slack / problem.reg).exp()))
        return replace(point, density=density, is_used=density > _LEAST_DENSITY)
    return _with_copies(problem, replace(point, is_used=is_used))


def finish(problem: Problem, point: Point) -> Point:
    """Step each problem until its optimality conditions hold to rounding error."""
    whole, members = point, torch.arange(problem.shape[0], device=problem.a.device)
    for taken in range(_MOST_STEPS + 1):
        point, z, slack = _on_its_face(problem, point)
        noise = _noise(problem, point)
        residual = _residual(problem, point, z, slack)
        error = _error(problem, point, z, slack, residual) / noise
        point = replace(point, is_found=error <= 1)
        whole = point if len(members) == len(whole.is_found) else put(whole, members, point)
        left = (error > 1).nonzero().squeeze(1)  # which leaves out a NaN
        if len(left) == 0 or taken == _MOST_STEPS:
            break
        if len(left) < len(members):
            problem, point, residual = take(problem, left), take(point, left), take(residual, left)
            members, z, slack, noise = take([members, z, slack, noise], left)
        demand = problem.columns.demand(point.column)
        system = KKTSystem(problem, z, point.density, point.diagonal(problem), demand)
        step, _ = system.solve(residual, _STEP_TOL)
        moved = _grown(problem, point, step) if problem.reg else None
        moved = moved or _pivoted(problem, point, step, slack, noise)
        point = choose(step.density.sum((1, 2)).isfinite(), _with_copies(problem, moved), point)
    return whole


def ties(problem: Problem, point: Point) -> PerPair:
    """The pairs with neither mass nor slack, which may enter one way and leave the other."""
    limit = _noise(problem, point).clamp(min=_TIE).view(-1, 1, 1)
    is_tight = point.slack(problem) <= limit * problem.local_scale.view(-1, 1, 1)
    return is_tight & (_shares(problem, point.density) <= _TIE) & _present(problem)


def _on_its_face(problem: Problem, point: Point) -> tuple[Point, Moments, PerPair]:
    """With the unused pairs emptied, and the gradient, moments and slack that then hold."""
    density = point.density if problem.reg else point.density * point.is_used
    z = problem.moments(Dense(density))
    emptied = replace(point, density=density)
    emptied = replace(emptied, gradient=problem.convex.tangent(z, point.gradient).gradient)
    slack = emptied.slack(problem)
    if problem.reg:
        density = density.where(point.is_used, (-slack / problem.reg).clamp(max=0).exp())
        return replace(emptied, density=density, is_used=density > _LEAST_DENSITY), z, slack
    if not problem.convex.is_quadratic:
        # Where h is infinitely steep at 0, a pair is in use however little it holds.
        is_steep = ~(slack > per_problem(-_STEEP * problem.local_scale, slack))
        if (is_steep := is_steep & (density < point.density)).any():
            return _on_its_face(problem, replace(point, is_used=point.is_used | is_steep))
    return emptied, z, slack


def _residual(problem: Problem, point: Point, z: Moments, slack: PerPair) -> Residual:
    """What the conditions still lack."""
    plan, stationarity = Dense(point.density), -slack
    if problem.reg:
        stationarity.sub_(point.density.log(), alpha=problem.reg)
    return Residual(
        stationarity.where(point.is_used, 0),
        problem.rows.residual(plan.row_sums(problem.b)),
        problem.columns.residual(plan.column_sums(problem.a), problem.columns.demand(point.column)),
        problem.convex.projected(z) - z,
    )


def _error(
    problem: Problem, point: Point, z: Moments, slack: PerPair, residual: Residual
) -> PerProblem:
    """The worst violation of any condition."""
    scale, stationarity = problem.local_scale.view(-1, 1, 1), residual.stationarity
    if problem.reg:
        # A light pair's residual matters by the mass that it would move, which may be much more.
        goal = point.density * (stationarity / problem.reg).clamp(max=230).exp()
        weight = _shares(problem, goal.maximum(point.density)).clamp(max=1)
        on_pairs = stationarity.abs() * weight / scale.clamp(min=problem.reg)
    else:
        on_pairs = stationarity.abs().maximum(-slack) / scale
    parts = on_pairs.where(_present(problem), 0), residual.row, residual.column
    worst = [part.abs().flatten(1).amax(1) for part in parts]
    return torch.stack([*worst, _TOL / _SHARE_OF_SLACK * problem.convex.violation(z)]).amax(0)


def _noise(problem: Problem, point: Point) -> PerProblem:
    """The tolerance, or the rounding error of a slack over the scale if that is larger."""
    size = point.row.abs().amax(1) + point.column.abs().amax(1) + problem.local_scale
    resolution = max(problem.convex.resolution, torch.finfo(torch.float64).eps)
    return (30 * resolution * size / problem.local_scale).clamp(min=_TOL)


def _pivoted(
    problem: Problem, point: Point, step: Step, slack: PerPair, noise: PerProblem
) -> Point:
    """As far along the step as masses and slacks stay >= 0, with the pairs that block it moved."""
    slack_shift = (
        problem.features.on_pairs(step.gradient) - step.row.unsqueeze(2) - step.column.unsqueeze(1)
    )
    unit = problem.local_scale.view(-1, 1, 1)
    room = _shares(problem, point.density).where(point.is_used, slack / unit)
    shift = _shares(problem, step.density).where(point.is_used, slack_shift / unit)
    blocks = (room + shift < -noise.view(-1, 1, 1) / 2) & _present(problem)
    room = room.clamp_(min=0)
    reach = (room / (-shift).maximum(room).clamp(min=1e-300)).where(blocks, torch.inf)
    length = reach.amin((1, 2), keepdim=True).clamp(max=1)
    is_used = point.is_used ^ (reach <= length * (1 + 1e-9))
    # A pair that leaves keeps a little, in case it has to come back.
    density = point.density.addcmul(length, step.density).clamp_(min=0)
    density = density.where(is_used, 0.1 * point.density)
    return _moved(point, step, length, density, is_used)


def _grown(problem: Problem, point: Point, step: Step) -> Point:
    """Along the step in log π, short of where a pair would far outgrow its linearisation."""
    growth = (step.density / point.density).where(point.is_used & _present(problem), 0)
    room = 1 - _shares(problem, point.density).log().clamp(max=0)
    length = (room / growth).where(growth > 0, 1).amin((1, 2), keepdim=True).clamp(max=1)
    density = point.density * (length * growth).exp()
    return _moved(point, step, length, density, density > _LEAST_DENSITY)


def _moved(point: Point, step: Step, length: Tensor, density: PerPair, is_used: PerPair) -> Point:
    gradient = point.gradient.addcmul(length, step.gradient)
    row = point.row.addcmul(length[:, 0], step.row)
    column = point.column.addcmul(length[:, 0], step.column)
    return Point(density, is_used, gradient, row, column, point.is_found)


def _with_copies(problem: Problem, point: Point) -> Point:
    """Padded points follow those that they copy."""
    rows, columns = problem.row_padding, problem.column_padding
    density, is_used = (
        fill_padding(fill_padding(pairs, rows).mT, columns).mT.contiguous()
        for pairs in (point.density, point.is_used)
    )
    gradient, row = fill_padding(point.gradient, rows), fill_padding(point.row, rows)
    return Point(
        density, is_used, gradient, row, fill_padding(point.column, columns), point.is_found
    )


def _shares(problem: Problem, density: PerPair) -> PerPair:
    """About each pair's share of the lighter of its two points."""
    return density * (problem.a.unsqueeze(2) + problem.b.unsqueeze(1))


def _present(problem: Problem) -> PerPair:
    return (problem.a > 0).unsqueeze(2) & (problem.b > 0).unsqueeze(1)
