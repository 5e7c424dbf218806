"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on a batch of systems."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchwot._runtime.batch import per_problem
from torchwot._runtime.shapes import PerProblem

STEPS_BETWEEN_READS = 5  # more read the device less often, and idle longer after the last step


def conjugate_gradients_(
    solution: Tensor,
    residual: Tensor,
    *,
    times: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    inner: Callable[[Tensor, Tensor], PerProblem],
    negligible: PerProblem | float,
    most_steps: int,
    steps_between_reads: int = STEPS_BETWEEN_READS,
) -> Tensor:
    """Improve a solution and its residual in place, for a matrix that is symmetric under ``inner``.

    A system rests once the product of its residual and its preconditioned one is ``negligible``.
    """
    direction, previous_size = torch.zeros_like(residual), residual.new_ones(len(residual))
    for step in range(1, most_steps + 1):
        descent = precondition(residual)
        size = inner(residual, descent)
        is_running = size > negligible
        if step % steps_between_reads == 0 and not is_running.any():
            break
        momentum = torch.where(is_running, size / previous_size, 0.0)
        torch.addcmul(descent, per_problem(momentum, direction), direction, out=direction)
        image = times(direction)
        length = torch.where(is_running, size / inner(direction, image), 0.0)
        solution.addcmul_(per_problem(length, direction), direction)
        residual.addcmul_(per_problem(length, image), image, value=-1)
        previous_size = size
    return solution
