"""A problem's Hessian as products, for moments too many to eliminate, and its preconditioners."""

from collections.abc import Callable

from torch import Tensor

from torchwot._linalg import Marginals, System
from torchwot._linalg.blocks import WIDEST, BlockSystem, block_bytes, block_width
from torchwot._linalg.dense import DenseSystem
from torchwot._linalg.iterative import ElasticIterativeSystem, HessianProducts, IterativeSystem
from torchwot._linalg.low_rank import RANK, low_rank_system
from torchwot._pairs import Dense, pair_distances
from torchwot._problem.problem import Problem
from torchwot._runtime.batch import cast, scrambled
from torchwot._runtime.memory import newton_bytes
from torchwot._runtime.shapes import Moments, PerPair


def iterative_system(
    problem: Problem, z: Moments, marginals: Marginals, scaling: PerPair
) -> IterativeSystem:
    """It works in the dtype of the scaling."""
    dtype, problem = scaling.dtype, problem.to(scaling.dtype)
    features, hessian_times = cast(problem.features, dtype), problem.convex.hessian_operator(z)
    products = HessianProducts(
        lambda density: hessian_times(problem.moments(Dense(density))).to(dtype), features.on_pairs
    )
    diagonal = _diagonal(problem, z, hessian_times).to(dtype)
    kind = ElasticIterativeSystem if problem.columns.is_soft else IterativeSystem
    return kind(
        marginals, scaling, products, _preconditioner(problem, z, marginals, scaling, diagonal)
    )


def _preconditioner(
    problem: Problem, z: Moments, marginals: Marginals, scaling: PerPair, diagonal: PerPair
) -> System:
    """Blocks are all but exact where rows use few pairs. A low rank serves for the rest."""
    with_diagonal, has_room = scaling / (1 + scaling * diagonal), problem.storage.has_room
    if problem.convex.is_quadratic and marginals.columns.has_potential:
        width, least = block_width(scaling, diagonal), newton_bytes(problem.shape, 0)
        if width <= WIDEST and has_room(least + block_bytes(problem.shape, width)):
            blocks = BlockSystem(marginals, scaling, with_diagonal, _in_kernel(problem, z), width)
            if blocks.is_factored.all():
                return blocks
        if has_room(newton_bytes(problem.shape, RANK)):
            return low_rank_system(marginals, scaling, _in_kernel(problem, z))
    return DenseSystem(marginals, with_diagonal, None)


def _in_kernel(problem: Problem, z: Moments) -> Tensor:
    """The m × m Hessian in a row of the kernel, which the rows of a quadratic share."""
    matrix, features = problem.convex.hessian(z)[:, 0], problem.features
    if not features.is_identity:
        matrix = features.matrix @ matrix @ features.matrix.mT
    return matrix.to(problem.storage.dtype)


def _diagonal(problem: Problem, z: Moments, hessian_times: Callable[[Moments], Moments]) -> PerPair:
    """An estimate that takes each row's Hessian for a multiple of the identity."""
    signs = scrambled(z).sign().to(problem.convex.dtype)
    multiple = (hessian_times(signs.expand_as(z)) * signs).mean(2, keepdim=True)
    weighted = multiple.clamp(min=0).nan_to_num(0, 0) * problem.b.unsqueeze(1)
    if problem.features.is_identity:
        return weighted
    # A row of a fixed sum can add to one pair only by taking from the rest, which lie around z.
    centre = problem.rows.least_sum * z
    distances = pair_distances(centre, problem.features.matrix, z.dtype, by_products=True)
    return weighted * distances.square()
