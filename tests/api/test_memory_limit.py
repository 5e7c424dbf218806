"""A solve and its backward pass keep to the memory limit, or are refused."""

import pytest
import torch

from tests.helpers import LiveBytes, random_problem, squared_error
from torchwot import MemoryLimitError, WOTLoss, costs, set_memory_limit, solve

SIDE = 48
PAIRS = SIDE**2


def loss(inputs, **options):
    return WOTLoss(**options)(*inputs)


def second_derivative(inputs, **options):
    gradients = torch.autograd.grad(loss(inputs, **options), inputs, create_graph=True)
    return torch.cat([gradient.flatten() for gradient in gradients])


def with_padding(inputs, **options):
    x, y, a, b = inputs
    return loss((x, y, a * (torch.arange(SIDE) > 0), b), **options)


def near_twins(inputs, **options):
    x, y, a, _ = inputs
    return loss((x, x + y / 100, a, a), **options)


def output(name):
    def read(inputs, **options):
        return getattr(solve(*inputs, **options), name)

    read.__name__ = name
    return read


def transform(inputs, **options):
    return solve(*inputs, **options).transform(inputs[0] + 0.1)


LINEAR, KERNEL = costs.Linear("euclidean"), costs.WeakKernel("distance", 0.5)
USES = [
    (loss, LINEAR, 0),
    (near_twins, LINEAR, 0),
    (with_padding, costs.Quadratic(), 0.1),
    (second_derivative, LINEAR, 0),
    (second_derivative, KERNEL, 0.1),
    (output("plan"), LINEAR, 0),
    (output("log_plan"), LINEAR, 0.1),
    (output("barycenters"), costs.Barycentric(squared_error), 0.1),
    (output("potential_b"), KERNEL, 0),
    (transform, LINEAR, 0.1),
]


def peak_under(limit, use, **options):
    """None if it is refused, which must happen before the limit is passed too."""
    inputs = [tensor.float().requires_grad_() for tensor in random_problem(0, SIDE, SIDE)]
    previous = set_memory_limit(limit)
    try:
        with LiveBytes(least=4 * PAIRS) as live:
            use(inputs, tol=1e-2, **options).square().sum().backward()
    except MemoryLimitError:
        return None
    finally:
        set_memory_limit(previous)
        assert live.peak <= limit
    return live.peak


@pytest.mark.filterwarnings("ignore::torchwot.GradientWarning")
@pytest.mark.parametrize(("use", "cost", "reg"), USES, ids=lambda v: getattr(v, "__name__", str(v)))
def test_the_least_limit_that_is_accepted_holds(use, cost, reg):
    limits = (PAIRS * bytes_a_pair for bytes_a_pair in (41, 220, 315, 430, 570, 700))
    assert any(peak_under(limit, use, cost=cost, reg=reg) for limit in limits)
