"""Each cost twice: as torchwot's, and as a CVXPY objective on points in units of 1."""

import cvxpy as cp
import numpy as np
import torch
from scipy.spatial.distance import cdist

from experiments.references import ces_objective, norm_objective, quadratic_objective
from torchwot import costs

DENSE_METHODS = ("mirror", "newton", "interior", "dual")


class Family:
    degree = 2  # of the value, in the unit of the points
    maximize = False
    allows_wotuk = ignores_translation = sources_are_points = True
    has_hard_constraints = False
    is_smooth = True  # in the points, wherever they do not coincide
    methods = (*DENSE_METHODS, "streamed", "multiscale")

    def __init__(self, rng):
        """Draw the parameters."""

    def adapted(self, x, y, a, b, rng):
        """The clouds, changed so that the cost is defined on them."""
        return x, y, a, b


def expected_cost(matrix, a, kernel):
    return cp.sum(cp.multiply(a[:, None] * matrix, kernel))


class Quadratic(Family):
    def cost(self, unit):
        return costs.Quadratic()

    def objective(self, x, y, a):
        return quadratic_objective(x, y, a)


class Norm(Family):
    degree = 1
    is_smooth = False

    def __init__(self, rng):
        self.p = rng.choice([1, 2, np.inf])

    def cost(self, unit):
        return costs.Norm(self.p)

    def objective(self, x, y, a):
        return norm_objective(x, y, a, self.p)


class WeakQuadratic(Family):
    allows_wotuk = False

    def __init__(self, rng):
        self.gamma = rng.choice([0, 1, rng.uniform(0, 1.5), rng.uniform()])

    def cost(self, unit):
        return costs.WeakQuadratic(self.gamma)

    def objective(self, x, y, a):
        classic, barycentric = cdist(x, y, "sqeuclidean"), quadratic_objective(x, y, a)
        return lambda kernel: (
            (1 - self.gamma) / 2 * expected_cost(classic, a, kernel)
            + self.gamma / 2 * barycentric(kernel)[0],
            [],
        )


class WeakKernel(WeakQuadratic):
    methods = DENSE_METHODS

    def __init__(self, rng):
        super().__init__(rng)
        self.kernel = str(rng.choice(["distance", "gaussian"]))
        self.degree = int(self.kernel == "distance")

    def cost(self, unit):
        return costs.WeakKernel(self.kernel, self.gamma, bandwidth=unit)

    def objective(self, x, y, a):
        def distance(first, second):
            found = cdist(first, second)
            return found if self.kernel == "distance" else -2 * np.expm1(-(found**2) / 2)

        between = distance(y, y)
        spectrum, basis = np.linalg.eigh((between[:1] + between[:, :1] - between) / 2)
        features = basis * np.sqrt(spectrum.clip(0))  # measured from the first target's
        pair_cost = (distance(x, y) - self.gamma * between[:1]) / 2
        norms = quadratic_objective(np.zeros((len(x), len(y))), features, a)
        return lambda k: (expected_cost(pair_cost, a, k) + self.gamma / 2 * norms(k)[0], [])


class CES(Family):
    maximize = True
    ignores_translation = sources_are_points = False

    def __init__(self, rng):
        self.degree = self.zeta = rng.choice([0.25, 0.5, 0.8, 1])
        self.sigma = rng.choice([-10, -3, -1, 0, 0.25, 0.5, 0.8, 1])

    def adapted(self, x, y, a, b, rng):
        # In 64ths, which sum to 1 in float32 too.
        q = y.shape[1]
        alpha = (1 + rng.multinomial(64 - q, rng.dirichlet(np.ones(q), len(x)))) / 64
        skills = np.abs(y) + (0.01 if self.sigma <= 0 else 0)
        return np.column_stack([np.abs(x[:, 0]) + 0.1, alpha]), skills, a, b

    def cost(self, unit):
        return costs.CES(float(self.zeta), float(self.sigma))

    def objective(self, x, y, a):
        return ces_objective(x, y, a, self.zeta, self.sigma)


class Linear(Family):
    methods = DENSE_METHODS

    def __init__(self, rng):
        self.metric = str(rng.choice(["euclidean", "sqeuclidean"]))
        self.degree = 1 if self.metric == "euclidean" else 2
        self.maximize = bool(rng.random() < 0.25)

    def cost(self, unit):
        return costs.Linear(self.metric, maximize=self.maximize)

    def objective(self, x, y, a):
        return lambda kernel: (expected_cost(cdist(x, y, self.metric), a, kernel), [])


class ForbiddenPairs(Linear):
    has_hard_constraints = True

    def adapted(self, x, y, a, b, rng):
        # The weights are those of a plan on the allowed pairs, in integers that float32 holds.
        self.allowed = rng.random((len(x), len(y))) < 0.6
        self.allowed[a.argmax(), b.argmax()] = True
        plan = np.ceil(np.outer(a / a.max(), b / b.max()) * 1000) * self.allowed
        return x, y, plan.sum(1), plan.sum(0)

    def cost(self, unit):
        def fn(x, y):
            distance = torch.linalg.vector_norm(x.unsqueeze(-2) - y.unsqueeze(-3), dim=-1)
            barred = -torch.inf if self.maximize else torch.inf
            return (distance**self.degree).masked_fill(~torch.tensor(self.allowed), barred)

        return costs.Linear(fn, maximize=self.maximize)


class Martingale(Linear):
    allows_wotuk = ignores_translation = is_smooth = False
    has_hard_constraints = True
    methods = ("interior",)

    def adapted(self, x, y, a, b, rng):
        plan = np.outer(a, b) * rng.uniform(size=(len(a), len(b))) ** rng.choice([1, 8])
        return plan @ y / plan.sum(1, keepdims=True).clip(1e-300), y, plan.sum(1), plan.sum(0)

    def cost(self, unit):
        return costs.Martingale(self.metric, maximize=self.maximize)

    def objective(self, x, y, a):
        linear = super().objective(x, y, a)
        return lambda kernel: (linear(kernel)[0], [kernel @ y == x])


class Barycentric(Family):
    """A smoothed distance, as a user would write it."""

    degree = 1

    def cost(self, unit):
        return costs.Barycentric(lambda x, z: ((x - z).square().sum(-1) + unit**2).sqrt())

    def objective(self, x, y, a):
        ones = np.ones((len(x), 1))
        return lambda kernel: (a @ cp.norm(cp.hstack([x - kernel @ y, ones]), axis=1), [])


class General(Family):
    """Squared distances, and a charge for crowding onto few targets."""

    methods = DENSE_METHODS

    def cost(self, unit):
        def fn(x, y, kernel):
            distances = (x.unsqueeze(-2) - y.unsqueeze(-3)).square().sum(-1)
            return (kernel * distances + unit**2 * kernel.square()).sum(-1)

        return costs.General(fn)

    def objective(self, x, y, a):
        distances = cdist(x, y, "sqeuclidean")
        return lambda k: (expected_cost(distances, a, k) + a @ cp.sum(cp.square(k), axis=1), [])


FAMILIES = {
    family.__name__: family
    for family in (
        Quadratic,
        WeakQuadratic,
        WeakKernel,
        CES,
        Linear,
        ForbiddenPairs,
        Martingale,
        Barycentric,
        General,
        Norm,
    )
}
