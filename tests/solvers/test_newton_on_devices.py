"""What the sparse Newton method, `transform` and the layer's finish would ask of a GPU."""

import pytest
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import random_market, random_problem, squared_distances
from torchwot import costs, solve

pytestmark = pytest.mark.usefixtures("tensor_operations")

# From the documentation of `torch.use_deterministic_algorithms`.
REFUSED_IF_DETERMINISTIC = {"median", "nanmedian", "kthvalue", "histc", "bincount", "put", "put_"}


class Names(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.add(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("generate", "options"),
    [
        (random_problem, {}),
        (random_problem, {"reg": 0.1}),
        (random_problem, {"cost": costs.Linear(squared_distances)}),
        (random_market, {"cost": costs.CES(), "unnormalized": True}),
    ],
)
def test_transform_uses_deterministic_operations(device, generate, options):
    x, y, a, b = (t.to(device) for t in generate(0, 6, 10))
    solution, new = solve(x, y, a, b, method="interior", **options), (1.1 * x).requires_grad_()
    with Names() as names:
        solution.transform(new).square().sum().backward()
    assert "sort" in names.seen
    assert not names.seen & REFUSED_IF_DETERMINISTIC
