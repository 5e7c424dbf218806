"""An interior-point method on a sparse support, between the sources and clusters of targets.

All targets start in one cluster. As μ falls, the solver repeats

    step     along the central path of the problem on the support and the clusters
    price    u_i = min_J (g_i·Φ_J − v_J), then v_j = min_i (g_i·Φ_j − u_i), by a k-d tree
    adapt    admit the pairs that attain these minima, drop idle ones, and split each cluster
             over which v is further from affine than μ allows.

So it is column generation along the path (Gondzio, González-Brevis and Munari, 2013), from coarse
to fine as in Mérigot (2011). Sources are never merged, since a cost may treat each one differently.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch.nn.utils.rnn import pad_sequence

from torchwot._certify import Candidates, Schedule, StoppingCriteria
from torchwot._certify.convexity import has_hessian
from torchwot._pairs import Dense, Plan, Sparse
from torchwot._problem import Problem, fill_padding
from torchwot._problem.barrier import BarrierPoint
from torchwot._runtime.batch import map_tensors, take, totals
from torchwot._runtime.shapes import PerProblem
from torchwot.solvers import _timing
from torchwot.solvers._solver import Forecast, Solver, WarmStart

if TYPE_CHECKING:
    from torchwot.solvers._multiscale.path import Path

_MOST_MOMENTS = 4  # with more, a k-d tree skips few pairs, and clusters save little
FEWEST_PAIRS = 300**2  # a smaller problem is quick anyway, and need not wait for a compiler


@dataclass(frozen=True, eq=False)
class Paths:
    paths: tuple["Path", ...]  # of the whole batch; a step changes them in place
    members: PerProblem

    @property
    def running(self) -> list["Path"]:
        return [self.paths[k] for k in self.members.tolist()]


@dataclass(frozen=True)
class Multiscale(Solver[Paths], name="multiscale"):
    """For large clouds with few coordinates, in time and memory that grow about as n + m.

    It runs on a CPU, in float64, one problem of a batch at a time, and its plan is sparse. The
    cost must be barycentric, and `Norm` or twice differentiable. It takes no ``reg``.
    """

    _needs_float64 = True
    _takes_a_start = False

    def _streaming(self) -> bool:
        return True

    def _refusal(self, problem: Problem) -> str | None:
        if problem.a.device.type != "cpu" or problem.reg:
            return "points on the CPU, and reg=0"
        if problem.columns.is_soft:
            return "an infinite reg_b"
        if not problem.linear.is_zero or problem.features.is_identity:
            return "a barycentric cost"
        return None if has_hessian(problem) else "a cost that autograd can differentiate twice"

    def _suits(self, problem: Problem) -> bool:
        return problem.features.count <= _MOST_MOMENTS and not self._refusal(problem)

    def _forecast(self, problem: Problem, digits: float, warm: WarmStart | None) -> Forecast | None:
        (size, n, m), d = problem.shape, problem.features.count
        if d > _MOST_MOMENTS or n * m < FEWEST_PAIRS:
            return None
        # A round factors a sparse matrix a few times. Beyond the plane, its fill grows with n.
        q = d if problem.targets is None else problem.targets.shape[2]
        fill = 1 + max(0, q - 2) ** 2 * min(n, m) / 4000
        time = _timing.step_time(
            problem, calls=1000 * size, visits=1700 * (4 * n + m) * fill, evaluations=30 * size
        )
        return Forecast(8 + 2.5 * digits, time)

    def _schedule(self, problem: Problem) -> Schedule:
        # Near a gap of 1e-9 the support stops settling, where a dense method can still go on.
        return Schedule(lambda done: 1, 300, 2, True, first_certificate_by=300, precision=1e-13)

    def _init(self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria) -> Paths:
        from torchwot.solvers._multiscale.path import Path  # Numba is slow to load

        members = torch.arange(len(problem.a), device=problem.a.device)
        return Paths(tuple(Path(take(problem, k), criteria) for k in members[:, None]), members)

    def _step(self, problem: Problem, state: Paths) -> Paths:
        paths = state.running
        for path in [path for path in paths if not path.is_done] or paths:
            path.advance()
        return state

    def _estimate(self, problem: Problem, state: Paths) -> tuple[PerProblem, PerProblem]:
        # One certificate serves the whole batch, so it waits for the last path.
        paths = [path for path in state.running if not (path.is_done or path.is_stuck)]
        value, gap = (paths[0].value, paths[0].gap) if paths else (1.0, 0.0)
        return torch.full_like(problem.scale, value), torch.full_like(problem.scale, gap)

    def _candidates(self, problem: Problem, state: Paths) -> Candidates:
        return candidates_of(problem, state.running)


def candidates_of(problem: Problem, paths: list["Path"]) -> Candidates:
    plan = Sparse.of_masses([path.plan() for path in paths], problem.a, problem.b)
    point = map_tensors(lambda *parts: torch.cat(parts), *(path.dual_point() for path in paths))
    barrier = None if problem.storage.is_dense else _barrier_point(problem, paths)
    return Candidates([in_storage(problem, plan)], [point], are_rough=False, barrier=barrier)


def _barrier_point(problem: Problem, paths: list["Path"]) -> BarrierPoint:
    labels, lists, slacks = zip(*(path.barrier_point() for path in paths), strict=True)
    label = fill_padding(torch.stack(labels), problem.column_padding)
    plan = Sparse.of_masses(list(lists), problem.a, totals(problem.b, label, label.shape[1]))
    return BarrierPoint(label, plan, replace(plan, density=pad_sequence(list(slacks), True)))


def in_storage(problem: Problem, plan: Plan) -> Plan:
    """Where plans are stored whole, so is this one, and a padded point copies its stand-in."""
    stored = problem.storage.stored(plan)
    if stored is None:
        return plan
    density = fill_padding(stored.rows(), problem.row_padding)
    return Dense(fill_padding(density.mT, problem.column_padding).mT.contiguous())
