"""`torch.cdist`, for any number of pairs."""

import torch
from torch import Tensor

_MOST_PAIRS = 2**28  # in one call; CUDA gives each pair a block of threads, and has 2³¹ − 1


def pair_distances(x: Tensor, y: Tensor, dtype: torch.dtype, by_products: bool = False) -> Tensor:
    """Between two clouds of one batch shape. Matrix products are faster, and lose digits."""
    mode = "use_mm_for_euclid_dist_if_necessary" if by_products else "donot_use_mm_for_euclid_dist"
    (*batch_shape, n, q), m = x.shape, y.shape[-2]
    if x.shape[:-1].numel() * m <= _MOST_PAIRS:
        return torch.cdist(x, y, compute_mode=mode).to(dtype)
    x, y = x.reshape(-1, n, q), y.reshape(-1, m, q)
    found = x.new_empty(len(x), n, m, dtype=dtype)
    rows, problems = max(1, _MOST_PAIRS // m), max(1, _MOST_PAIRS // (n * m))
    for k in range(0, len(x), problems):
        for i in range(0, n, rows):
            members, band = slice(k, k + problems), slice(i, i + rows)
            found[members, band] = torch.cdist(x[members, band], y[members], compute_mode=mode)
    return found.view(*batch_shape, n, m)
