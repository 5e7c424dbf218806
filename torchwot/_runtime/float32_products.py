"""Float32 matrix products that keep their digits while torch rounds the factors of its own."""

import torch
from torch import Tensor

_SHALLOW = 32  # terms a sum, up to which they are added one by one
_NARROW = 8  # rows or columns, up to which each is found on its own
_KEPT_BITS = {"tf32": 11, "bf16": 8}  # of a float32's 24


def product(left: Tensor, right: Tensor, precision: str) -> Tensor:
    """``left @ right`` for batches of matrices, under a setting of ``fp32_precision``."""
    if 0 < left.shape[2] <= _SHALLOW:
        total = left[:, :, :1] * right[:, :1]
        for k in range(1, left.shape[2]):
            total.addcmul_(left[:, :, k : k + 1], right[:, k : k + 1])
        return total
    if 0 < left.shape[1] <= _NARROW:
        return torch.stack([(row.unsqueeze(2) * right).sum(1) for row in left.unbind(1)], 1)
    if 0 < right.shape[2] <= _NARROW:
        return product(right.mT, left.mT, precision).mT
    # Pieces that the hardware does not round, as in "3xTF32" (Ootomo and Yokota, 2022).
    lefts, rights = (_pieces(factor, _KEPT_BITS[precision]) for factor in (left, right))
    terms = [one @ other for k, one in enumerate(lefts) for other in rights[: len(rights) - k]]
    return sum(terms[1:], terms[0])


def _pieces(values: Tensor, bits: int) -> list[Tensor]:
    """They add up to the values, to 22 bits or more, and each has at most so many."""
    dropped, pieces = 24 - bits, []
    for _ in range(-(-22 // bits)):
        rounded = (values.view(torch.int32) + (1 << (dropped - 1))) & (-1 << dropped)
        pieces.append(rounded.view(torch.float32))
        values = values - pieces[-1]
    return pieces
