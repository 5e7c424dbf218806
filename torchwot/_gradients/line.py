"""Exact derivatives of the quadratic costs on the line, in linear time and memory.

A small change keeps the staircase and the blocks of `torchwot.solvers._isotonic` as they are, and
on those every output is a few sums.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchwot._certify import Candidates, certify
from torchwot._gradients.optimum import Optimum, warn_of_gradient
from torchwot._gradients.sparse import on_listed_pairs
from torchwot._problem import Problem, QuadraticTerm
from torchwot._runtime.batch import entries
from torchwot._runtime.shapes import Array, PerProblem
from torchwot.solvers._isotonic.blocks import Blocks
from torchwot.solvers._isotonic.solver import Isotonic, barycentric_solution, blocks_of
from torchwot.solvers._multiscale.solver import in_storage

_EMPTY = 1e-9  # of its lighter point; a cell with less mass is a corner that rounding has filled
_TIE = 64 * torch.finfo(torch.float64).eps  # numbers this close, for their size, are equal


def is_sortable(problem: Problem) -> bool:
    return isinstance(problem.convex, QuadraticTerm) and not Isotonic()._refusal(problem)


class Cells(NamedTuple):
    """The `Blocks` of a batch, as ``(B, cells)`` tensors that end in zeros."""

    row: Tensor
    column: Tensor
    mass: Tensor
    opens_row: Tensor
    opens_column: Tensor
    turn: Tensor  # 1 if the staircase comes from the left and goes down, and −1 for the reverse
    is_past_pivot: Tensor
    label: Tensor
    is_pooled: Tensor
    gradient: Tensor
    mean: Tensor
    spread: Tensor
    offset: Tensor

    @staticmethod
    def of(blocks: list[Blocks]) -> "Cells":
        def arrays(found: Blocks) -> tuple[Array, ...]:
            stairs = found.stairs
            turn = np.diff(stairs.opens_row.astype(float), append=1)
            is_past_pivot = np.arange(len(turn)) > stairs.pivot
            steps = stairs.opens_row, stairs.opens_column, turn, is_past_pivot
            return (*stairs[:3], *steps, *found[1:])

        fields = zip(*map(arrays, blocks), strict=True)
        return Cells(*(pad_sequence(list(map(torch.from_numpy, f)), True) for f in fields))


class LineOptimum:
    """The exact solution of a float64 problem that `is_sortable`, and where it has kinks."""

    def __init__(self, problem: Problem, batch_shape: tuple[int, ...]) -> None:
        self.problem, self._batch_shape, self._blocks = problem, batch_shape, blocks_of(problem)
        plan, point = barycentric_solution(problem, self._blocks)
        self.plan, self.point = plan, point
        candidates = Candidates([in_storage(problem, self.plan)], [point], are_rough=False)
        self.certificate = certify(problem, candidates)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self._blocks)

    @cached_property
    def on_support(self) -> Optimum:
        """The general form, for the derivative of the plan itself."""
        return on_listed_pairs(self.problem, self.plan, self.certificate.dual, self._batch_shape)

    def warn(self, chosen: PerProblem, reason: str) -> None:
        warn_of_gradient(chosen, self._batch_shape, reason)

    @cached_property
    def is_disconnected(self) -> PerProblem:
        """Whether a block ends just where a target does."""
        cells, problem = self.cells, self.problem
        lighter = entries(problem.a, cells.row).minimum(entries(problem.b, cells.column))
        is_empty = (cells.mass <= _EMPTY * lighter)[:, 1:-1] & (cells.turn[:, 1:-1] != 0)
        is_between = (cells.label[:, 2:] > cells.label[:, :-2]) & (self._y[:, 2:] > self._y[:, :-2])
        return (is_empty & is_between).any(1)

    @cached_property
    def has_tied_blocks(self) -> PerProblem:
        """Whether two blocks with different barycenters are about to merge."""
        cells, convex = self.cells, self.problem.convex
        assert isinstance(convex, QuadraticTerm)
        size = cells.gradient.abs() + entries(convex.slope[..., 0], cells.row).abs()
        is_level = cells.gradient.diff().abs() <= _TIE * size[:, 1:]
        are_apart = cells.mean.diff() > _TIE * cells.mean[:, 1:].abs()
        return (is_level & are_apart & (cells.label.diff() > 0)).any(1)

    @cached_property
    def has_tied_targets(self) -> PerProblem:
        """Whether two targets at one place serve different blocks."""
        cells = self.cells
        is_repeat = pad(self._y.diff() == 0, (1, 0)) & cells.opens_column
        place = (cells.opens_column & ~is_repeat).cumsum(1)
        is_shared = torch.zeros_like(pad(place, (0, 1))).scatter_add_(1, place, is_repeat.long())
        served = cells.label.masked_fill(cells.mass == 0, -1)
        last = torch.zeros_like(is_shared).scatter_reduce_(1, place, served, "amax")
        is_split = (served >= 0) & (served < entries(last, place))
        return (is_split & (entries(is_shared, place) > 0)).any(1)

    @cached_property
    def _y(self) -> Tensor:
        return entries(self.problem.features.matrix[..., 0], self.cells.column)
