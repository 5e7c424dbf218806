"""Each error names its cause."""

import pytest
import torch

import torchwot
from tests.helpers import assert_close, line, random_market, random_problem, squared_error
from torchwot import costs, solve
from torchwot.solvers import DualDescent, MirrorAscent

X, Y, A, B = random_problem(0)
FIRMS, WORKERS = random_market(0)[:2]
NAN = float("nan")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": X[:, 0]}, ValueError, r"x must have shape.*\(5,\)"),
        ({"x": X[:0]}, ValueError, "x is empty"),
        ({"x": "points"}, TypeError, "x must be a tensor"),
        ({"x": [[1.0, 2.0], [3.0]]}, ValueError, "x has rows of different lengths"),
        ({"y": Y.to(torch.complex64)}, TypeError, "y must be real"),
        ({"y": Y[:, :1]}, ValueError, "2 for x and 1 for y"),
        ({"y": Y.index_fill(0, torch.tensor(3), NAN)}, ValueError, r"y must be finite.*\[3, 0\]"),
        ({"x": X.expand(2, 5, 2), "y": Y.expand(3, 7, 2)}, ValueError, "do not broadcast"),
        ({"a": B}, ValueError, r"a must have shape \(..., 5\)"),
        ({"a": -A}, ValueError, "weights a must be finite and >= 0"),
        ({"b": 0 * B}, ValueError, "sum of the weights b"),
        ({"b": B.to("meta")}, ValueError, "one device"),
        ({"cost": squared_error}, TypeError, "costs.Barycentric"),
        ({"cost": costs.Quadratic}, TypeError, r"Quadratic\(\)"),
        ({"reg": -1}, ValueError, "reg must be"),
        ({"reg": torch.tensor([0.1, -1])}, ValueError, r"reg must be .* got -1 at \[1\]"),
        ({"tol": torch.ones((), requires_grad=True)}, TypeError, "tol is a constant"),
        ({"tol": NAN}, ValueError, "tol must be"),
        ({"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be an integer"),
        ({"method": "simplex"}, ValueError, "'interior'.*'simplex'"),
        ({"unnormalized": "no"}, TypeError, "unnormalized must be True or False"),
        ({"init": Y}, TypeError, "init must be a Solution"),
        ({"cost": costs.Linear(torch.ones(7, 5))}, ValueError, r"\(..., 5, 7\)"),
        ({"cost": costs.Linear(torch.full((5, 7), NAN))}, ValueError, "NaN"),
        ({"cost": costs.Linear(torch.full((5, 7), -torch.inf))}, ValueError, "-inf"),
        ({"cost": costs.Linear(lambda x, y: x.sum(-1))}, ValueError, r"shape \(5, 7\)"),
        ({"cost": costs.Barycentric(lambda x, z: z)}, ValueError, r"shape \(5,\).*\(5, 2\)"),
        ({"cost": costs.Barycentric(lambda x, z: 1.0)}, TypeError, "floating-point tensor"),
        ({"cost": costs.General(lambda x, y, k: k.sum(-1) * NAN)}, ValueError, "NaN"),
        (
            {"cost": costs.WeakQuadratic(0.5), "unnormalized": True},
            ValueError,
            "unnormalized=False",
        ),
        ({"cost": costs.WeakKernel(torch.cdist, 0.5)}, ValueError, "positive-definite"),
        ({"cost": costs.Martingale(torch.cdist), "method": "mirror"}, ValueError, "'interior'"),
        ({"cost": costs.CES()}, ValueError, "3 columns"),
        ({"cost": costs.CES(), "x": FIRMS}, ValueError, "skills y must be non-negative"),
        ({"cost": costs.CES(), "x": -FIRMS, "y": WORKERS}, ValueError, "x must be non-negative"),
        (
            {"cost": costs.CES(sigma=0), "x": 2 * FIRMS, "y": WORKERS},
            ValueError,
            "sum of a firm's α",
        ),
        ({"cost": costs.CES(sigma=-1), "x": FIRMS, "y": 0 * WORKERS}, ValueError, "supply"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**{"x": X, "y": Y, **arguments})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: costs.CES(zeta=1.5), "zeta"),
        (lambda: costs.CES(sigma=2), "sigma"),
        (lambda: costs.WeakQuadratic(-1), "gamma"),
        (lambda: costs.WeakKernel("laplace", 1), "kernel"),
        (lambda: MirrorAscent(step=0), "step"),
        (lambda: DualDescent(plan_step=1.0), "wage_step"),
        (lambda: torchwot.WOTLoss(reduction="max"), "reduction"),
        (lambda: torchwot.WOTLayer(tol=-1), "tol"),
    ],
)
def test_bad_options_fail_at_construction(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_parameter_trained_out_of_range_is_caught():
    cost = costs.CES(sigma=torch.nn.Parameter(torch.tensor(0.5)))
    cost.sigma.data.fill_(1.2)
    with pytest.raises(ValueError, match="sigma must be <= 1"):
        solve(FIRMS, WORKERS, cost=cost)


@pytest.mark.parametrize(
    "cost",
    [
        costs.Barycentric(lambda x, z: -squared_error(x, z)),
        costs.Barycentric(squared_error, maximize=True),
        costs.Barycentric(lambda x, z: (z - x)[..., 0] ** 2 - 0.01 * z[..., 1] ** 2),
        costs.Barycentric(lambda x, z: (3 * (z - x)).cos().sum(-1)),
        costs.Barycentric(lambda x, z: squared_error(x, z.detach())),
        costs.General(lambda x, y, kernel: -kernel.square().sum(-1)),
    ],
)
def test_wrong_curvature_is_never_certified(method, cost):
    with pytest.raises(ValueError, match="wrong curvature"):
        solve(X, Y, cost=cost, method=method)


def test_a_stationary_start_does_not_hide_wrong_curvature(method):
    cost = costs.Barycentric(lambda x, z: -z.square().sum(-1))
    with pytest.raises(ValueError, match="not convex"):
        solve(line(0, 0), line(-1, 1), cost=cost, method=method)


def test_nan_away_from_the_start_is_reported(method):
    cost = costs.Barycentric(lambda x, z: squared_error(x, z) + 0 * (z + 0.5).sqrt().sum(-1))
    with pytest.raises(ValueError, match="NaN"):
        solve(line(-3, 3), line(-1, 1), cost=cost, method=method)


def test_a_cost_with_no_second_derivative_runs_on_mirror_ascent():
    def distance(x, z):
        return torch.cdist(x[..., None, :], z[..., None, :]).square().flatten(-3)

    cost = costs.Barycentric(distance)
    assert_close(solve(X, Y, cost=cost).value, solve(X, Y).value, rtol=2e-4)
    with pytest.raises(ValueError, match="differentiate twice"):
        solve(X, Y, cost=cost, method="interior")
