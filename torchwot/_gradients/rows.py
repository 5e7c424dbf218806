"""The system of `KKTSystem` without its columns, so that each row is solved on its own."""

import torch
from torch.nn.functional import pad

from torchwot._problem import Problem
from torchwot._problem.kkt import KKTStep, row_model
from torchwot._runtime.shapes import Blocks, Moments, PerPair, PerSource, PerTarget


class RowSystem:
    def __init__(self, problem: Problem, scaling: PerPair, root: Blocks | None) -> None:
        rows = row_model(problem, root)
        self._basis, self._root, self._scaling = rows.basis, rows.root, scaling
        self._weights = scaling * problem.b.unsqueeze(1)
        weighted = (rows.basis.unsqueeze(1) * self._weights.unsqueeze(2)).flatten(1, 2)
        gram = (weighted @ rows.basis.mT).unflatten(1, (problem.shape[1], -1))
        matrix = rows.root.mT @ gram @ rows.root
        matrix.diagonal(dim1=2, dim2=3).mul_(1 + 1e-15).add_(rows.compliance)
        self._cholesky = torch.linalg.cholesky_ex(matrix).L

    def solve(
        self,
        rhs: PerPair,
        row_residual: PerSource,
        column_residual: PerTarget,
        moment_residual: Moments | None = None,
    ) -> KKTStep:
        sums = pad(row_residual.unsqueeze(2), (0, self._basis.shape[1] - 1))
        excess = sums.baddbmm(self._weights * rhs, self._basis.mT).unsqueeze(3)
        y = (self._root @ torch.cholesky_solve(self._root.mT @ excess, self._cholesky)).squeeze(3)
        density = rhs.baddbmm(y, self._basis, alpha=-1).mul_(self._scaling)
        return KKTStep(density, y[..., 0], torch.zeros_like(column_residual), y[..., 1:])
