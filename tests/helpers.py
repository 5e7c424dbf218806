import numpy as np
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode


def double(values, **options):
    return torch.tensor(np.asarray(values), dtype=torch.float64, **options)


def line(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)[:, None]


def random_problem(seed, n=5, m=7, q=2, batch=()):
    """Clouds whose quadratic optimum is well above 0, with uneven weights."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.3, 1, (*batch, n)), rng.uniform(0.3, 1, (*batch, m))
    x, y = 1.5 * rng.normal(size=(*batch, n, q)), rng.normal(size=(*batch, m, q)) + 0.3
    return [double(v) for v in (x, y, a / a.sum(-1, keepdims=True), b / b.sum(-1, keepdims=True))]


def random_market(seed, n=5, m=7, q=2, batch=()):
    _, _, a, b = random_problem(seed, n, m, q, batch)
    rng = np.random.default_rng(seed)
    alpha = rng.dirichlet(np.ones(q), (*batch, n))
    x = np.concatenate([rng.uniform(0.5, 1.5, (*batch, n, 1)), alpha], axis=-1)
    return [double(x), double(rng.uniform(0.1, 1, (*batch, m, q))), a, b]


def arrays(tensors):
    return [tensor.detach().cpu().numpy() for tensor in tensors]


def squared_distances(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def squared_error(x, z):
    return (x - z).square().sum(-1)


def payoff(x, y):
    return squared_distances(x, y) ** 1.15


def martingale_problem(seed, n, m, q):
    """x are the barycenters of a random plan, so a martingale exists."""
    rng = np.random.default_rng(seed)
    y, plan = rng.normal(size=(m, q)), rng.uniform(size=(n, m)) ** 8
    plan /= plan.sum()
    return [double(v) for v in (plan @ y / plan.sum(1)[:, None], y, plan.sum(1), plan.sum(0))]


def crowding(x, y, kernel):
    return (kernel * squared_distances(x, y) + kernel.square()).sum(-1)


def assert_close(found, expected, atol=0.0, rtol=0.0):
    found = found.detach().cpu().double()
    expected = torch.as_tensor(expected, dtype=torch.float64).detach().cpu().expand_as(found)
    torch.testing.assert_close(found, expected, atol=atol, rtol=rtol)


def assert_brackets(solution, optimum, slack):
    """The optimum, known to within ``slack``, lies between the value and the bound."""
    low, high = sorted([solution.value.item(), solution.bound.item()])
    assert low - slack <= optimum <= high + slack, (low, optimum, high)


def assert_feasible(solution, a, b, unnormalized=False):
    plan = solution.plan
    slack = 1e-6 if plan.dtype == torch.float32 else 1e-10
    assert (plan >= 0).all()
    assert_close(plan.sum(-2), b, atol=slack)
    assert_close(plan.sum(-1), solution.marginal_a, atol=slack)
    if not unnormalized:
        assert_close(plan.sum(-1), a, atol=slack)


class LiveBytes(TorchDispatchMode):
    """The most memory that the tensors made under it have held at once."""

    def __init__(self, least=0):
        super().__init__()
        self.least, self.sizes, self.peak = least, {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple) else [result]:
            # Bytes are the block that tunes the allocator, which is never touched.
            is_counted = torch.is_tensor(tensor) and tensor.dtype != torch.uint8
            if is_counted and (storage := tensor.untyped_storage()).nbytes() >= self.least:
                self.sizes = {ref: size for ref, size in self.sizes.items() if not ref.expired()}
                self.sizes[StorageWeakRef(storage)] = storage.nbytes()
                self.peak = max(self.peak, sum(self.sizes.values()))
        return result
