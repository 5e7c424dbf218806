"""`DenseNewtonSystem` as compiled loops, for a smooth cost with few moments.

On a small problem the tensor version spends its time between operations, and in passes over n × m
arrays that one loop can share. The loops take the same steps, on one problem at a time.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._certify.stopping import NEAR_ENOUGH
from torchwot._kernels.numba import interior as loops
from torchwot._kernels.numba.jit import as_arrays
from torchwot._kernels.numba.normal_equations import Rows
from torchwot._kernels.numba.threads import CAN_FORM_TEAMS, Team, in_threads, thread_count
from torchwot._linalg.dense import RIDGE_GROWTH, ROW_RIDGE, RowBlocks
from torchwot._problem import Problem
from torchwot._runtime.batch import dot
from torchwot._runtime.blas import serial_blas
from torchwot._runtime.shapes import Array, Moments
from torchwot.solvers._interior import newton
from torchwot.solvers._interior.central_path import InteriorState
from torchwot.solvers._interior.nonquadratic import DampedNewtonSystem
from torchwot.solvers._solver import Report

_WORK_A_CALL = 5e9  # multiplications; between calls, an interrupt is seen
_WORK_BEFORE_SHARING = 1e8  # more spares short solves the threads, and slows longer ones
_FEWEST_PAIRS_A_THREAD = 12_000  # with fewer, threads spend a step waiting for each other


def step(problem: Problem, state: InteriorState) -> InteriorState:
    if problem.convex.is_quadratic:
        return _quadratic_steps(problem, state, 1)[0]
    system = DampedNewtonSystem(problem, state)
    gradient, _, rows = system.model
    flat = gradient.new_zeros(len(gradient), *2 * gradient.shape[2:])
    batch = _Batch(problem, state, rows, gradient, flat, 1)
    return system.move(batch.search())


def approach(
    problem: Problem, state: InteriorState, most: int, report: Report
) -> tuple[InteriorState, list[int]]:
    """Step each problem by itself, while its arrays are in the cache, until a check is due."""
    state, counts, gaps = _quadratic_steps(problem, state, most)
    for done in range(1, max(counts)):
        running = np.array(counts) > done
        report(done, int(running.sum()), float(gaps[running, done - 1].max()))
    return state, counts


def _quadratic_steps(
    problem: Problem, state: InteriorState, most: int
) -> tuple[InteriorState, list[int], Array]:
    """With each problem's count of steps, and its relative gap after each."""
    term = state.term
    found = _Batch(problem, state, term.rows, term.slope, term.hessian, most).advance()
    point, multipliers, column, moments, numbers, _ = map(torch.from_numpy, found)
    mu, ridge, taken = numbers.unbind(1)
    state = replace(state, point=point, multipliers=multipliers, column=column, moments=moments)
    return replace(state, mu=mu, ridge=ridge), taken.long().tolist(), found.gaps


class _Batch:
    """The loops' arguments. The gradient of h is ``slope + z hessian``."""

    def __init__(
        self,
        problem: Problem,
        state: InteriorState,
        rows: RowBlocks,
        slope: Moments,
        hessian: Tensor,
        most_steps: int,
    ) -> None:
        self._shape, self._most_steps = problem.shape, most_steps
        self._settings = _settings(problem, state)
        self._rows = Rows(*as_arrays(rows.a, rows.basis, rows.root, rows.diagonal[:, 0]))
        fixed = problem.b, slope.expand_as(state.moments), hessian, state.proximal
        self._model = loops.Model(
            *as_arrays(*fixed, state.barrier_weights, _limits(problem, state))
        )
        numbers, gaps = np.zeros((len(slope), 3)), np.empty((len(slope), most_steps))
        numbers[:, 0], numbers[:, 1] = as_arrays(state.mu, state.ridge)
        moving = as_arrays(state.point, state.multipliers, state.column, state.moments)
        self._state = loops.State._make([*moving, numbers, gaps])
        self._stop = np.zeros(1, np.int64)

    def advance(self) -> loops.State:
        self._state = loops.State._make(map(np.copy, self._state))  # the loops move it in place
        self._run(None)
        return self._state

    def search(self) -> newton.Direction:
        found = self._directions(self._shape[0])
        self._run(found)
        growth, multipliers, column, lengths = map(torch.from_numpy, found)
        return newton.Direction(growth, multipliers, column, lengths.view(-1, 2, 1, 1))

    @serial_blas()
    def _run(self, kept: loops.Direction | None) -> None:
        (size, n, m), unknowns = self._shape, self._rows.diagonal.shape[1]
        work = n * m * (unknowns * m / 2 + 200)  # of one problem's step
        steps_a_call = max(1, int(_WORK_A_CALL / work))
        whole_work = size * work * self._most_steps
        threads = thread_count(whole_work) if whole_work > _WORK_BEFORE_SHARING else 1
        # Each thread of a team has an m × m matrix. Together they take no more room than U would.
        sharing = min(threads, n * m // _FEWEST_PAIRS_A_THREAD, 2 * n * unknowns // m)
        members: Iterable[int]
        if size < sharing and CAN_FORM_TEAMS:
            members, scratches = range(size), self._scratches(sharing)
            directions = sharing * [kept or self._directions(1)]
        else:  # the threads draw from one queue
            members = iter(range(size))
            scratches = [self._scratches(1)[0] for _ in range(min(threads, size))]
            directions = [kept or self._directions(1) for _ in scratches]
        advance = partial(loops.advance, self._settings, self._rows, self._model, self._state)

        def work_through(rank: int) -> None:
            for k in members:
                for done in range(0, self._most_steps, steps_a_call):
                    steps = min(steps_a_call, self._most_steps - done)
                    if advance(directions[rank], scratches[rank], k, steps):
                        break

        if len(scratches) > 1:  # a thread that compiled could not be interrupted
            advance(directions[0], scratches[0], 0, 0)
        in_threads(work_through, len(scratches), self._stop)

    def _directions(self, size: int) -> loops.Direction:
        parts = self._state.point, self._state.multipliers, self._state.column
        shapes = *(part.shape[1:] for part in parts), (2,)
        return loops.Direction._make(np.zeros((size, *shape)) for shape in shapes)

    def _scratches(self, count: int) -> list[loops.Scratch]:
        _, n, m = self._shape
        teams = Team.of(count, n, m + 1, self._stop)
        return loops.Scratch.of(teams, n, m, *self._rows.root.shape[2:])


def _settings(problem: Problem, state: InteriorState) -> loops.Settings:
    settings = loops.Settings(
        has_exact_rows=problem.rows.is_exact,
        has_affine_gradient=problem.convex.is_quadratic,
        **newton.CENTRING._asdict(),
        **newton.gains_for(problem, state)._asdict(),
        least_product=newton.LEAST_PRODUCT,
        mu_over_violation=newton.MU_OVER_VIOLATION,
        safe_share=newton.SAFE_SHARE,
        bold_share=newton.BOLD_SHARE,
        row_ridge=ROW_RIDGE,
        ridge_growth=RIDGE_GROWTH,
        most_ridge=newton.MOST_RIDGE,
        tol=state.criteria.tol if state.criteria else 0.0,
    )
    return loops.Settings(*map(float, settings))


def _limits(problem: Problem, state: InteriorState) -> Tensor:
    criteria = state.criteria
    if criteria is None or not problem.convex.is_quadratic:  # then no problem stops by itself
        return pad(state.least_mu.unsqueeze(1), (0, 4))
    at_zero = dot(problem.a, problem.convex.value(torch.zeros_like(state.moments)))
    enough = NEAR_ENOUGH * problem.scale + (criteria.atol or 0.0)
    return torch.stack([state.least_mu, at_zero, *criteria.size_limits(problem), enough], 1)
