"""A preconditioner that keeps the Hessian's largest directions, and the diagonal of the rest.

Points with many coordinates mostly vary in a few directions. The `DenseSystem` of those is then
nearly the whole `System`, however many pairs a row uses. They come from Nyström's approximation
with subspace iteration (Halko, Martinsson and Tropp, 2011, section 5.4).
"""

from typing import Annotated

import torch
from torch import Tensor

from torchwot._linalg.dense import DenseSystem
from torchwot._linalg.system import Curvature, Marginals
from torchwot._runtime.batch import scrambled
from torchwot._runtime.shapes import PerPair, Thin

RANK = 16  # a higher one saves steps, and costs a product of size n m² for each direction
_ITERATIONS = 2  # more find the directions more exactly, which saves no steps


def low_rank_system(
    marginals: Marginals, scaling: PerPair, hessian: Annotated[Tensor, "B m m"]
) -> DenseSystem:
    """For a Hessian in K that all rows share."""
    features = _leading_factor(hessian)
    rest = (hessian.diagonal(dim1=1, dim2=2) - features.square().sum(2)).clamp_(min=0)
    weighted = (rest * marginals.columns.weights).unsqueeze(1)
    identity = torch.eye(features.shape[2], dtype=scaling.dtype, device=scaling.device)
    curvature = Curvature(features, identity[None, None])
    return DenseSystem(marginals, scaling / (1 + scaling * weighted), curvature)


def _leading_factor(matrix: Annotated[Tensor, "B m m"]) -> Thin:
    """A thin F for which ``matrix − F Fᵀ`` is small, and positive semidefinite."""
    m = matrix.shape[2]
    image = matrix @ scrambled(matrix.new_empty(m * min(RANK, m))).view(m, -1)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(image).Q
        image = matrix @ basis
    core = basis.mT @ image
    diagonal = core.diagonal(dim1=1, dim2=2)
    diagonal += 100 * torch.finfo(core.dtype).eps * diagonal.amax(1, keepdim=True)
    lower = torch.linalg.cholesky_ex(core).L
    return torch.linalg.solve_triangular(lower, image.mT, upper=False).mT.nan_to_num(0, 0, 0)
