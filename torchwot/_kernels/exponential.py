"""Matrices bound for an exponential are kept in base 2: exp2 is three times faster than exp."""

import torch
from torch import Tensor

LOG2_E = 1.4426950408889634
FLOAT32_REACH, FLOAT64_REACH = 60, 200


def exponent_reach(dtype: torch.dtype) -> int:
    return FLOAT32_REACH if dtype == torch.float32 else FLOAT64_REACH


def clamped_exp2_(exponent: Tensor) -> Tensor:
    """``2 ** exponent`` in place, clear of overflow and of denormals, which are slow on a CPU."""
    reach = exponent_reach(exponent.dtype)
    return exponent.clamp_(-reach, reach).exp2_()
