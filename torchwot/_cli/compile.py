"""``torchwot compile``: fill the cache, by one small solve for each version of each loop."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch

import torchwot
from torchwot._kernels import cache

_MOST_MOMENTS = 4  # that "auto" gives to the multiscale method, whose loops unroll over them
_POINTS_ON_A_LINE = 1000  # enough that their distances are not stored


def run(arguments: Namespace) -> int:
    if not cache.write("writable", b""):
        raise OSError(f"cannot write to {cache.folder()}; set TORCHWOT_CACHE_DIR to another folder")
    print(f"Compiling into {cache.folder()}; this takes a minute or two.", flush=True)
    previous, generator = torchwot.set_backend("numba"), torch.Generator().manual_seed(0)
    try:
        for q, dtype, options in _solves():
            x, y = torch.randn(2, 64, q, generator=generator, dtype=dtype)
            torchwot.solve(x + 1, y, tol=1e-2, progress=False, **options)
        x, y = torch.randn(2, _POINTS_ON_A_LINE, 1, generator=generator)
        torchwot.solve(x, y, cost=torchwot.costs.Linear("euclidean"), progress=False)
    finally:
        torchwot.set_backend(previous)
    if cache.has_lost_a_write():
        raise OSError(f"not all of the loops could be kept in {cache.folder()}; is the disk full?")
    print("Done.")
    return 0


def _solves() -> Iterator[tuple[int, torch.dtype, dict[str, Any]]]:
    for dtype in (torch.float32, torch.float64):
        yield 2, dtype, {"method": "mirror"}
    yield 2, torch.float64, {"method": "newton"}
    yield 2, torch.float64, {"method": "interior"}
    yield 1, torch.float64, {"method": "isotonic"}
    for q in range(1, _MOST_MOMENTS + 1):
        for unnormalized in (False, True):
            yield q, torch.float64, {"method": "multiscale", "unnormalized": unnormalized}
