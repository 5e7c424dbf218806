"""The quadratic costs in Gram form, which forgets how many coordinates there are.

With ``G = Y Yᵀ``, ``‖K Y‖² = K G Kᵀ``. A step then costs one product with G, for two with Y.
"""

import torch
from torch import Tensor

from torchwot._problem import Clouds, QuadraticForm, Terms
from torchwot.costs._base import Request

_FEWEST_COORDINATES = 9  # with fewer, features are cheap at any size, and cancel less


def prefers_gram(clouds: Clouds, request: Request) -> bool:
    m, q = clouds.y.shape[-2:]
    return request.is_dense and q >= max(m / 2, _FEWEST_COORDINATES)


def gram_terms(clouds: Clouds, request: Request, weight: float, gamma: Tensor | None) -> Terms:
    """``weight`` times ``½‖x − z‖²``, or times ``∫ ½‖x − y‖² dK − (γ/2) Var(K)``."""
    x, y = clouds.x, clouds.y
    if not request.unnormalized:
        # The cost then ignores translations, and products of distant points would cancel badly.
        centre = (clouds.b.unsqueeze(-2) @ y).detach()
        x, y = x - centre, y - centre
    x, y = x.to(request.dtype), y.to(request.dtype)
    gram, pair_cost = weight * (y @ y.mT), -weight * (x @ y.mT)
    if gamma is not None:
        gamma, norms = gamma.to(request.dtype), gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        gram, pair_cost = gamma * gram, pair_cost + (1 - gamma) / 2 * norms
    constant = weight / 2 * torch.linalg.vecdot(x, x)
    return Terms(pair_cost, function=QuadraticForm(gram, is_diagonal=False, constant=constant))
