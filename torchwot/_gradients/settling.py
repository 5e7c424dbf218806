"""Follow a sparse solve on down its central path, until its derivatives stop changing.

It cannot afford the exact finish, and the derivative on a barrier nears the true one only slowly.
So at stations along the path, each far below the last, the outputs' responses to a few fixed
changes of the inputs are compared. An output whose responses never agree in norm refuses its
gradient. Among thousands of points a few lie nearer to a kink than float64 can follow the path; if
only those disagree, it warns.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._certify import Certificate, StoppingCriteria, certify
from torchwot._gradients.guards import watched
from torchwot._gradients.implicit import Outputs
from torchwot._gradients.inputs import Inputs
from torchwot._gradients.optimum import Optimum
from torchwot._gradients.solved import Solved
from torchwot._gradients.sparse import SMOOTHED, on_barrier
from torchwot._gradients.variation import Variation
from torchwot._problem import Problem
from torchwot._runtime.batch import choose, dot, per_problem, scrambled
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status, name_problems
from torchwot.solvers import Multiscale

_LOOSEST_TOL = 1e-4  # the default; a looser one asks for speed, and gets the smoothed derivative
# How much a response may change between stations. Its error falls threefold or more from one to
# the next, which leaves half of the change at most.
_CHANGE_IN_NORM = 0.02
_CHANGE_AT_A_POINT = 0.01  # over the largest; single points converge less steadily
_FIRST_STATION = 1e-7  # a relative gap; above it a derivative can rest on a false plateau
_DESCENT, _LEAST_DESCENT = 30, 8  # of μ between stations; with less, two could agree by standing
_STATIONS = 5
_NO_RESPONSE = 1e-4  # of an output's natural size; a smaller one is not held to the accuracy

_REFUSED = (
    "the derivative of {name} did not settle to within 1% for {subject}: a sparse plan is not "
    "finished exactly, and this one is at or very near a kink. Differentiate the value, or pass "
    "tol=1e-3 to accept the derivative of a smoothed problem"
)

_NEAR_A_KINK = (
    "it has settled to within 1% in norm, but a few points lie so near a kink that theirs may be "
    "further off."
)

_SETTLED, _IN_NORM, _UNSETTLED = range(3)
Grades = dict[str, PerProblem]  # one of those, for each output


class _Station(NamedTuple):
    certificate: Certificate
    optimum: Optimum
    mu: PerProblem
    responses: dict[str, Tensor]  # each (B, probes, entries), in natural units


def can_settle(solved: Solved) -> bool:
    is_smooth = (
        solved.result.certificate.barrier is not None and not solved.problem.convex.has_kinks
    )
    is_open = bool((solved.result.status == Status.MAX_ITER).any())
    return is_smooth and not is_open and solved.criteria.tol <= _LOOSEST_TOL


def settled(solved: Solved, inputs: Inputs) -> tuple[Solved, Grades]:
    """At the station where most has settled."""
    with torch.no_grad():
        stations = _stations(solved, inputs)
        best = last = next(stations)
        grades = {name: torch.full_like(last.mu, _UNSETTLED) for name in last.responses}
        for station in stations:
            found, last = _compared(last, station), station
            if _totals(found) <= _totals(grades):
                best, grades = station, found
            if not any(_totals(grades)):
                break
        rough = solved.result.certificate
        certificate = choose(best.certificate.gap <= rough.gap, best.certificate, rough)
    solved = solved.with_certificate(certificate)
    # Every output depends on the barycenters, and so does the value's second derivative.
    best.optimum.doubts[SMOOTHED] = grades["barycenters"] == _UNSETTLED
    best.optimum.doubts[_NEAR_A_KINK] = grades["barycenters"] == _IN_NORM
    vars(solved)["optimum"] = best.optimum
    return solved, grades


def with_refusals(solved: Solved, outputs: Outputs, grades: Grades) -> Outputs:
    def check(name: str, gradient: Tensor) -> None:
        grade = grades[name] * (gradient.flatten(1).abs().amax(1) > 0)
        if (grade == _UNSETTLED).any():
            subject = name_problems(grade == _UNSETTLED, solved.clouds.batch_shape)
            raise RuntimeError(_REFUSED.format(name=name, subject=subject))
        solved.optimum.warn((grade == _IN_NORM) & (grades["barycenters"] == _SETTLED), _NEAR_A_KINK)

    names = [name for name, grade in grades.items() if grade.any()]
    return outputs._replace(**{n: watched(getattr(outputs, n), partial(check, n)) for n in names})


def _stations(solved: Solved, inputs: Inputs) -> Iterator[_Station]:
    problem, solver = solved.problem.to(torch.float64), Multiscale()
    state = solver._init(problem, None, StoppingCriteria(_FIRST_STATION, None, None, True))
    for _ in range(_STATIONS):
        for path in state.paths:
            while not (path.is_done or path.is_stuck):
                path.advance()
        certificate = certify(problem, solver._candidates(problem, state))
        assert certificate.barrier is not None
        batch_shape = solved.clouds.batch_shape
        optimum = on_barrier(problem, certificate.dual, certificate.barrier, batch_shape, {})
        mu = problem.scale.new_tensor([path.iterate.complementarity for path in state.paths])
        yield _Station(certificate, optimum, mu, _responses(solved, optimum, inputs))
        if not any(path.is_done for path in state.paths):
            return
        for path in state.paths:
            path.tighten(_DESCENT)


def _responses(solved: Solved, optimum: Optimum, inputs: Inputs) -> dict[str, Tensor]:
    problem, y = optimum.problem, solved.clouds.flatten(solved.clouds.y.detach())
    length = _spread(problem, y.shape[2])
    variations = [
        Variation(optimum.unchecked(), probe, y, 1) for probe in _probes(problem, inputs, y, length)
    ]
    units = {"barycenters": length, "potential_a": problem.scale, "potential_b": problem.scale}
    units |= {} if problem.rows.is_exact else {"sizes": torch.ones_like(length)}
    responses = {n: torch.stack([getattr(v, n) for v in variations], 1) for n in units}
    return {n: (r / per_problem(units[n], r)).flatten(2) for n, r in responses.items()}


def _spread(problem: Problem, q: int) -> PerProblem:
    points = (problem.features.matrix - problem.features.mean.unsqueeze(1))[..., :q]
    spread = dot(problem.b, dot(points, points)).sqrt()
    return spread.where(spread > 0, 1)


def _probes(problem: Problem, inputs: Inputs, y: Tensor, length: PerProblem) -> list[Inputs]:
    """A change with no structure in each kind of input that needs a gradient."""
    (size, n, m), q = problem.shape, y.shape[2]

    def noise(points: int, unit: PerProblem) -> Tensor:
        own = scrambled(y.new_empty(points * q)).view(points, q) * unit.view(size, 1, 1)
        return pad(own, (0, problem.features.count - q))

    probes = []
    if inputs.y is not None or inputs.features is not None:
        probes.append(Inputs(y=noise(m, length)[..., :q], features=noise(m, length)))
    if inputs.a is not None:
        probes.append(Inputs(a=problem.a * scrambled(problem.a)))
    if inputs.b is not None:
        probes.append(Inputs(b=problem.b * scrambled(problem.b)))
    if inputs.gradient is not None or not probes:
        probes.append(Inputs(gradient=noise(n, problem.scale / length)))
    return probes


def _compared(earlier: _Station, later: _Station) -> Grades:
    has_descended = _LEAST_DESCENT * later.mu <= earlier.mu

    def grade(old: Tensor, new: Tensor) -> PerProblem:
        change = (new - old).abs()
        mean = change.square().mean(2) / new.square().mean(2).clamp(min=_NO_RESPONSE**2)
        most = (change.amax(2) / new.abs().amax(2).clamp(min=_NO_RESPONSE)).amax(1)
        is_near = mean.amax(1).sqrt() <= _CHANGE_IN_NORM
        if_near = torch.where(most <= _CHANGE_AT_A_POINT, _SETTLED, _IN_NORM)
        return if_near.where(is_near & has_descended, _UNSETTLED)

    return {name: grade(earlier.responses[name], new) for name, new in later.responses.items()}


def _totals(grades: Grades) -> list[int]:
    return [int(grade.sum()) for grade in grades.values()]
