"""Problem number k of the survey is a function of k alone."""

from dataclasses import dataclass

import numpy as np
import torch

from experiments.survey.families import FAMILIES, Family
from torchwot.solvers import MirrorAscent

LAWS = ("gaussian", "duplicates", "heavy tails", "far clusters", "equal", "grid")
WEIGHTS = ("uniform", "uneven", "empty", "tiny", "heavy tails")
METHODS = ("mirror", "streamed", "newton", "interior", "dual", "multiscale")
SOFT_METHODS = ("auto", "mirror", "streamed", "interior")
FIRST_SOFT = 10_000  # from here on the problems repeat, with a finite reg_b
MOST_STEPS = 300  # for a named method: its certificate must hold wherever it stops


@dataclass
class Case:
    """The points are in their own units: ``offset + unit * p`` for p of about size 1."""

    seed: int
    labels: dict[str, str]
    family: Family
    x: torch.Tensor
    y: torch.Tensor
    a: torch.Tensor
    b: torch.Tensor
    unit: float
    offset: float
    unnormalized: bool
    reg: float  # for a unit of 1
    method: str
    reg_b: float  # likewise

    @property
    def value_unit(self):
        return self.unit**self.family.degree

    @property
    def options(self):
        options = {"cost": self.family.cost(self.unit), "unnormalized": self.unnormalized}
        options["reg"] = self.reg * self.value_unit
        options["reg_b"] = self.reg_b * self.value_unit
        if self.method == "auto":
            return options
        method = MirrorAscent(streaming=True) if self.method == "streamed" else self.method
        return options | {"method": method, "max_iter": MOST_STEPS}


def points(law, n, m, q, rng):
    x, y = rng.normal(size=(n, q)) * rng.uniform(0.3, 2), rng.normal(size=(m, q)) + rng.normal()
    if law == "duplicates":
        return x[rng.integers(1 + n // 2, size=n) % n], y[rng.integers(1 + m // 2, size=m) % m]
    if law == "heavy tails":
        return rng.standard_t(1.5, size=(n, q)), rng.standard_t(1.5, size=(m, q))
    if law == "far clusters":
        centres = 10 ** rng.uniform(1, 4) * rng.normal(size=(rng.integers(2, 4), q))
        return x + np.resize(centres, (n, q)), y + np.resize(centres, (m, q))
    if law == "equal":
        return y.copy(), y
    return (x.round(), y.round()) if law == "grid" else (x, y)


def weights(kind, count, rng):
    if kind == "uniform":
        return np.ones(count)
    if kind == "heavy tails":
        return rng.lognormal(sigma=2.5, size=count)
    found, chosen = rng.uniform(0.1, 1, count), rng.permutation(count)[: count // 2]
    found[chosen] *= {"uneven": 1, "empty": 0, "tiny": 10 ** rng.uniform(-12, -3, len(chosen))}[
        kind
    ]
    return found


def draw(seed):
    rng, is_soft = np.random.default_rng([seed % FIRST_SOFT, 2205]), seed >= FIRST_SOFT

    def pick(options, p=None):
        return options[rng.choice(len(options), p=p)]

    name, law, weighting = pick(list(FAMILIES)), pick(LAWS), pick(WEIGHTS)
    n, m = rng.integers(*pick([(1, 5), (4, 16), (45, 52)], [0.2, 0.75, 0.05]), size=2)
    q, is_paired = pick([1, 2, 3, 10], [0.25, 0.35, 0.25, 0.15]), law in ("equal", "far clusters")
    n = m if law == "equal" or rng.random() < (0.7 if is_paired else 0.2) else n
    x, y = points(law, n, m, q, rng)
    a, b = weights(weighting, n, rng), weights(weighting, m, rng)
    a = b.copy() if is_paired and n == m else a
    family = FAMILIES[name](rng)
    x, y, a, b = family.adapted(x, y, a, b, rng)

    unnormalized = family.allows_wotuk and rng.random() < 0.4
    dtype = pick([torch.float32, torch.float64])
    unit = 10 ** rng.uniform(-6, 6) if rng.random() < 0.3 else 1.0
    may_move = family.ignores_translation and not unnormalized
    offset = unit * 10 ** rng.uniform(1, 4) if may_move and rng.random() < 0.15 else 0.0
    reg = 10 ** rng.uniform(-3, 0.5) if rng.random() < 0.35 else 0.0
    method = pick([k for k in METHODS if k in family.methods]) if rng.random() < 0.4 else "auto"
    method = "auto" if is_soft and method not in SOFT_METHODS else method
    if method == "multiscale":
        reg, is_on_line = 0.0, name == "Quadratic" and q == 1 and not unnormalized
        method = "isotonic" if is_on_line else method
    reg_b = 10 ** np.random.default_rng(seed).uniform(-1, 3) if is_soft else np.inf
    if is_soft and unnormalized and family.maximize:
        # Supply is then exponential in the wage, which must not overflow.
        reg_b *= 1 + max(np.abs(x).max(), np.abs(y).max()) ** 2 * q
    labels = {"cost": name, "points": law, "weights": weighting, "method": method}
    labels["form"] = ("WOTUK" if unnormalized else "WOT") + (" with reg" if reg else "")
    labels["form"] += " with reg_b" * is_soft
    labels["dtype"] = str(dtype).removeprefix("torch.")
    x = offset + unit * x if family.sources_are_points else x
    tensors = (torch.tensor(values, dtype=dtype) for values in (x, offset + unit * y, a, b))
    return Case(seed, labels, family, *tensors, unit, offset, unnormalized, reg, method, reg_b)
