"""Equal and nearly equal clouds: send each source to its twin, the target on which it stands.

Iterations are slowest at a value near 0, where the answer is plainest. This is only a guess at it,
and the certificate judges it as it does any plan.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchwot._certify import Candidates, DualPoint, Schedule, SolverResult, StoppingCriteria
from torchwot._pairs import Dense, Plan, Sparse, left_product, right_product
from torchwot._problem import Problem, Tangent
from torchwot._problem.problem import NEAR_ZERO
from torchwot._problem.scale import SHARE_OF_NEAREST
from torchwot._runtime.batch import entries, totals
from torchwot._runtime.memory import first_order_bytes
from torchwot._runtime.shapes import Array, PerSource, PerTarget
from torchwot._runtime.status import Status
from torchwot.solvers._loop import run
from torchwot.solvers._solver import Report, Solver, WarmStart

_SAMPLED_ROWS = 21  # at most; each costs a pass over y
# The lead of twins over other sources that ends the sample. Wider ones mistake fewer clouds.
_LEAD_TO_REFUSE, _LEAD_TO_ACCEPT = -2, 5
_SEPARATION = 3.0  # of the next target, over the twin's distance; less guesses more, and worse
_FEWEST_TARGETS = 8  # that show a spacing; fewer may be far clusters of one point each
_MOST_ZERO_LEVEL = 1e-5  # of the scale; a lower one asks for more digits than sparse solvers have
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread a sample of any length over all the rows
_WEIGHT_RATIO = 1.25  # between twins, at most; more takes two pictures on one grid for equal


def with_twins(problem: Problem, among: int | None = None) -> Problem | None:
    """None, unless a few sources suggest twins, in some problem ``among`` the first so many.

    The distance between twins then no longer passes for the spacing of the points. And as a value
    near 0 is beyond float32, the problem comes in float64, unless its terms are rounded already.
    """
    x, y = problem.sources, problem.targets
    if x is None or y is None or x.shape[2] != y.shape[2] or problem.reg:
        return None
    if not (_spacings(problem, among).any() and _can_hold_a_plan(problem)):
        return None
    spacing = _spacings(problem) * (y.shape[1] >= _FEWEST_TARGETS)
    share = (SHARE_OF_NEAREST * spacing).clip(max=_MOST_ZERO_LEVEL)
    if problem.convex.has_kinks:  # it is a distance, and not the square of one
        share = (SHARE_OF_NEAREST * np.sqrt(spacing)).clip(max=NEAR_ZERO)
    level = problem.scale * problem.scale.new_tensor(share)
    problem = replace(problem, near_zero=problem.zero_level.maximum(level))
    is_rounded = problem.linear.matrix is not None or problem.features.is_identity
    return problem if is_rounded else problem.to(torch.float64)


def _can_hold_a_plan(problem: Problem) -> bool:
    if not problem.storage.is_dense:
        return problem.a.device.type == "cpu"  # as a list
    return problem.storage.has_room(first_order_bytes(problem.shape, torch.float64, False))


def _spacings(problem: Problem, among: int | None = None) -> Array:
    assert problem.sources is not None and problem.targets is not None
    parts = problem.sources, problem.targets, problem.a, problem.b
    return np.array(list(map(_spacing_of_twins, *(t[:among].numpy(force=True) for t in parts))))


def _spacing_of_twins(x: Array, y: Array, a: Array, b: Array) -> float:
    """A typical squared distance to the next target after the twin, over the mean. Or else 0."""
    found, lead = [], 0
    for source in x[(np.arange(min(len(x), _SAMPLED_ROWS)) * _GOLDEN % 1 * len(x)).astype(int)]:
        offsets = y - source
        squares = np.einsum("jk,jk->j", offsets, offsets)
        nearest = squares.min()
        following = squares.min(where=squares > nearest, initial=np.inf)
        is_twin = _SEPARATION**2 * nearest < following < np.inf
        if is_twin:
            masses = a[(x == source).all(1)].sum(), b[squares == nearest].sum()
            is_twin = max(masses) <= _WEIGHT_RATIO * min(masses)
        found.append(following / squares.mean() if is_twin else 0.0)
        lead += 1 if is_twin else -1
        if lead in (_LEAD_TO_REFUSE, _LEAD_TO_ACCEPT):
            break
    return sorted(found)[(len(found) - 1) // 2]


def matching(problem: Problem, criteria: StoppingCriteria, report: Report) -> SolverResult:
    """Its status is `STALLED` only where the problem should be solved again in float64."""
    found = run(_Matching(), problem, replace(criteria, max_iter=None), None, report)
    if found.has_converged:
        return found
    is_narrow = (_spacings(problem) > 0) & (problem.storage.dtype != torch.float64)
    failure = found.status.new_tensor(np.where(is_narrow, Status.STALLED, Status.MAX_ITER))
    return replace(found, status=found.status.where(found.status == Status.CONVERGED, failure))


@dataclass(frozen=True)
class _Matching(Solver[None]):
    _needs_float64 = True

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 1, max_iter=1)

    def _init(self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria) -> None:
        return None

    def _step(self, problem: Problem, state: None) -> None:
        return None

    def _candidates(self, problem: Problem, state: None) -> Candidates:
        """A potential of 0 suits a cost that grows with distance, and a linear one a shift."""
        plan, convex = _plan(problem, *_places(problem)), problem.convex
        tangent, flat = convex.tangent(problem.moments(plan)), torch.zeros_like(problem.b)
        points = [DualPoint(lowest, flat) for lowest in _lowest_tangents(problem, tangent)]
        if problem.features.thin.shape[2]:
            mean_gradient = left_product(problem.a, tangent.gradient)
            points.append(DualPoint(tangent, right_product(problem.features.thin, mean_gradient)))
        return Candidates([plan], [*points, DualPoint(tangent, flat)], are_rough=False)


def _lowest_tangents(problem: Problem, tangent: Tangent) -> list[Tangent]:
    """Where h may be least. A user's cost of a barycenter most often is so at the source."""
    convex, features, x = problem.convex, problem.features, problem.sources
    if convex.has_conjugate:
        return [convex.tangent_with_gradient(torch.zeros_like(tangent.gradient))]
    if convex.is_user_code and not features.is_identity and x is not None:
        return [convex.tangent(x - features.origin)]
    return []


def _places(problem: Problem) -> tuple[PerSource, PerTarget]:
    """For each source and each target, a target at the nearest place. Copies name the same one."""
    from scipy.spatial import KDTree  # it is slow to load

    assert problem.sources is not None and problem.targets is not None
    rows, columns = [], []
    for x, y in zip(
        *(t.numpy(force=True) for t in (problem.sources, problem.targets)), strict=True
    ):
        distinct, first, place = np.unique(y, True, True, axis=0)
        # A twin stands out so far that a rough search finds it, in any dimension.
        rows.append(first[KDTree(distinct).query(x, eps=_SEPARATION / 2)[1]])
        columns.append(first[place.ravel()])
    row, column = (torch.as_tensor(np.stack(t), device=problem.a.device) for t in (rows, columns))
    return row, column


def _plan(problem: Problem, row: PerSource, column: PerTarget) -> Plan:
    """All the mass stays at its place. Rounding moves what does not fit there."""
    a, b, m = problem.a, problem.b, problem.shape[2]
    if problem.storage.is_dense:
        mass = totals(a, row, m).maximum(totals(b, column, m))
        density = entries(mass, row).reciprocal().nan_to_num(posinf=0)
        return Dense((row.unsqueeze(2) == column.unsqueeze(1)) * density.unsqueeze(2))
    arrays = (t.numpy() for t in (a, b, row, column))
    return Sparse.of_masses(list(map(_pairs_within_places, *arrays)), a, b)


def _pairs_within_places(
    a: Array, b: Array, row: Array, column: Array
) -> tuple[Array, Array, Array]:
    from torchwot._kernels.numba.north_west import north_west  # Numba is slow to load

    sources, targets = row.argsort(), column.argsort()
    i, j, mass = north_west(a[sources], b[targets], (row[sources], column[targets]))
    return sources[i], targets[j], mass
