"""`Quadratic` on the line, in closed form.

With ȳ_i the mean of the targets that share source i's quantiles, ``z − x`` is the decreasing
regression of ``ȳ − x`` (Alfonsi, Corbetta and Jourdain, 2020). A plan with these barycenters is the
inverse-transform martingale coupling of Jourdain and Margheriti (2020). It starts from the sorted
matching, and in order trades mass between the pairs that lie below their z and those above.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchwot._certify import Candidates, DualPoint, Schedule, StoppingCriteria
from torchwot._pairs import Sparse
from torchwot._problem import Problem, QuadraticTerm, fill_padding
from torchwot._runtime.shapes import Array
from torchwot.solvers._multiscale.solver import in_storage
from torchwot.solvers._solver import Forecast, Solver, WarmStart

_FEWEST_PAIRS = 2**14  # a batch of smaller problems is quicker solved together, with no compiler


@dataclass(frozen=True)
class Isotonic(Solver[None], name="isotonic"):
    """The exact solution for `Quadratic` in WOT on the line, by sorting. It runs on a CPU."""

    _needs_float64 = True

    def _streaming(self) -> bool | None:
        return None

    def _refusal(self, problem: Problem) -> str | None:
        is_on_line = problem.features.count == 1 and not problem.features.is_identity
        is_plain = problem.is_balanced and not problem.reg and problem.a.device.type == "cpu"
        if is_on_line and is_plain and isinstance(problem.convex, QuadraticTerm):
            return None
        return "Quadratic() in WOT, points on a line and on the CPU, and reg=0"

    def _forecast(
        self, problem: Problem, accuracy: float, warm: WarmStart | None
    ) -> Forecast | None:
        size, n, m = problem.shape
        return Forecast(1, size * (300 + 0.5 * (n + m))) if n * m >= _FEWEST_PAIRS else None

    def _schedule(self, problem: Problem) -> Schedule:
        return Schedule(lambda done: 1, 2, 1, stalls_anywhere=True)

    def _init(self, problem: Problem, warm: WarmStart | None, criteria: StoppingCriteria) -> None:
        return None

    def _step(self, problem: Problem, state: None) -> None:
        return None

    def _candidates(self, problem: Problem, state: None) -> Candidates:
        assert isinstance(problem.convex, QuadraticTerm) and problem.convex.form.centre is not None
        points = problem.convex.form.centre[..., 0], problem.features.matrix[..., 0]
        z, potential = points[0].clone(), torch.zeros_like(problem.b)
        arrays = (t.numpy() for t in (*points, problem.a, problem.b, z, potential))
        plan = Sparse.of_masses(list(map(_solve, *arrays)), problem.a, problem.b)
        tangent = problem.convex.tangent(fill_padding(z, problem.row_padding).unsqueeze(2))
        point = DualPoint(tangent, fill_padding(potential, problem.column_padding))
        return Candidates([in_storage(problem, plan)], [point], are_rough=False)


def _solve(
    x: Array, y: Array, a: Array, b: Array, barycenters: Array, potential: Array
) -> tuple[Array, Array, Array]:
    """It fills in the last two, and returns the rows, columns and masses."""
    from scipy.optimize import isotonic_regression  # these are slow to load

    from torchwot._kernels.numba.north_west import north_west

    sources, targets = (order[w[order] > 0] for order, w in ((x.argsort(), a), (y.argsort(), b)))
    x, a, y, b = x[sources], a[sources], y[targets], b[targets]
    row, column, mass = north_west(a, b)
    # Rounding can leave the last points unmatched, if they weigh next to nothing.
    late_rows, late_columns = np.arange(row[-1] + 1, len(a)), np.arange(column[-1] + 1, len(b))
    row = np.concatenate([row, late_rows, np.full(len(late_columns), len(a) - 1)])
    column = np.concatenate([column, np.full(len(late_rows), len(b) - 1), late_columns])
    mass = np.concatenate([mass, a[late_rows], b[late_columns]])

    distance = y[column] - x[row]
    held = np.bincount(row, mass)
    fit = isotonic_regression(
        np.bincount(row, mass * distance) / held, weights=held, increasing=False
    )
    barycenters[sources] = x + fit.x
    # The potential's slope is the gradient. It is summed from the middle, as the tails are vast.
    rises = 2 * fit.x[row[1:][np.diff(column) > 0]] * np.diff(y)
    left, right = np.split(rises, [len(rises) // 2])
    potential[targets] = np.concatenate([-left[::-1].cumsum()[::-1], [0], right.cumsum()])

    excess, block = (
        distance - fit.x[row],
        np.arange(len(fit.weights)).repeat(np.diff(fit.blocks))[row],
    )
    low, high, moment = north_west(-mass * excess, mass * excess, (block, block))
    separation = np.maximum(
        y[column[high]] - y[column[low]], np.maximum(excess[high], -excess[low])
    )
    traded = moment / separation
    mass -= np.bincount(low, traded, len(mass)) + np.bincount(high, traded, len(mass))
    row, column = sources[row], targets[column]
    return (
        np.concatenate([row, row[low], row[high]]),
        np.concatenate([column, column[high], column[low]]),
        np.concatenate([mass.clip(0), traded, traded]),
    )
