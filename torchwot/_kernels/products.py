"""Products with a batch of n × m matrices, in the layouts that are fast on a CPU.

Elementwise operations give each thread a band of rows, but BLAS cuts a lone matrix in its own way,
and every entry then travels between the cores' caches. Passed as a batch, the bands stay put.
"""

import torch
from torch import Tensor

from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import PerPair, PerProblem, PerSource, PerTarget, Tall, Thin

_FEWEST_ENTRIES_A_BAND = 40_000  # smaller bands cost more to hand out than they save


def left_product(vector: PerSource, matrix: PerPair) -> PerTarget:
    """``vectorᵀ matrix``."""
    return transposed_product(matrix, vector.unsqueeze(2)).squeeze(2)


def right_product(matrix: PerPair, vector: PerTarget) -> PerSource:
    """``matrix @ vector``."""
    if _band_count(matrix) == len(matrix):
        return torch.bmm(vector.unsqueeze(1), matrix.mT).squeeze(1)
    return thin_product(matrix, vector.unsqueeze(2)).squeeze(2)


def thin_product(matrix: PerPair, thin: Thin) -> Tall:
    """``matrix @ thin``. With few columns, its transpose is many times faster to form."""
    size, n, m = matrix.shape
    count, k = _band_count(matrix), thin.shape[2]
    if count > size:
        matrix = matrix.reshape(count, -1, m)
    if k > 8:
        product = torch.bmm(matrix, thin.expand(count, m, k))
    else:
        product = torch.bmm(_lying(thin).contiguous().expand(count, k, m), matrix.mT).mT
    return product.reshape(size, n, k) if count > size else product


def transposed_product(matrix: PerPair, thin: Tall) -> Thin:
    """``matrixᵀ @ thin``."""
    size, n, m = matrix.shape
    count = _band_count(matrix)
    if count == size:
        return torch.bmm(_lying(thin), matrix).mT
    bands = torch.bmm(thin.reshape(count, n // count, -1).mT, matrix.reshape(count, -1, m))
    return bands.sum(0, keepdim=True).mT


def outer_product(left: Tall, right: Tensor, out: PerPair | None = None) -> PerPair:
    """``left @ right``, where it is the result that is n × m."""
    (size, n, k), m = left.shape, right.shape[2]
    count = _band_count(left, m)
    if count == size:
        return torch.bmm(left, right, out=out)
    out = None if out is None else out.view(count, -1, m)
    return torch.bmm(left.reshape(count, -1, k), right.expand(count, k, m), out=out).view(1, n, m)


def sum_over_pairs(a: PerSource, matrix: PerPair, b: PerTarget) -> PerProblem:
    """``Σ_ij a_i matrix_ij b_j``."""
    return dot(a, right_product(matrix, b.to(matrix.dtype)))


def whole_bands(rows: int) -> int:
    """At most this many rows, and if possible a number that the threads can share."""
    threads = torch.get_num_threads()
    return rows - rows % threads if rows >= threads else max(1, rows)


def _lying(thin: Thin) -> Tensor:
    """The transpose. BLAS takes a single row for a matrix unless it has the strides of a row."""
    return thin[..., 0].unsqueeze(1) if thin.shape[2] == 1 else thin.mT


def _band_count(rows: Tensor, width: int | None = None) -> int:
    """The batch size to pass for a matrix with these rows, or with as many of another width."""
    if torch.compiler.is_compiling():
        return len(rows)
    (size, n, m), threads = rows.shape, torch.get_num_threads()
    is_large = n * (width or m) >= threads * _FEWEST_ENTRIES_A_BAND
    return threads if is_large and size == 1 and n % threads == 0 and rows.is_cpu else size
