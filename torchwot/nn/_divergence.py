"""A loss between two samples, without the bias that rewards a generator for shrinking."""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torchwot._api.bridged import Arguments
from torchwot._api.options import OPTION_NAMES, MethodChoice, Options
from torchwot._api.solve import value_only
from torchwot._problem.clouds import check_weights_shape
from torchwot._runtime.checks import (
    Array,
    as_points,
    as_tensor,
    common_batch_shape,
    common_device,
    require,
    result_dtype,
)
from torchwot._runtime.modes import uncompiled
from torchwot._runtime.transforms import is_transformed
from torchwot.costs import Cost, Linear, WeakQuadratic
from torchwot.nn._transport import _Loss


class _Cloud(NamedTuple):
    points: Tensor
    weights: Tensor | None


class WOTDivergence(_Loss):
    """A training loss between two samples in one space, after Salimans et al. (2018).

    Each cloud is split into its even rows (1) and its odd rows (2), not counting padding. With W
    the value of `WOTLoss`, the result is

        ½ [W(x₁, y₁) + W(y₂, x₂) − W(x₁, x₂) − W(y₁, y₂)].

    For two equally large samples of one law, it and its gradient have mean 0, so it can be
    negative. Nothing proves that its mean is positive for different laws. The rows must be in
    random order.

    Args:
        cost: one that is minimised; ``WeakQuadratic(0.5)`` by default.
        tol: for each of the four terms. The other arguments are those of `WOTLoss`.
    """

    def __init__(
        self,
        cost: Cost | None = None,
        *,
        reduction: str = "mean",
        unnormalized: bool = False,
        reg: float | Array = 0.0,
        method: MethodChoice = "auto",
        tol: float = 1e-2,
        atol: float | None = None,
        max_iter: int | None = None,
        progress: bool | None = None,
        check_finite: bool = True,
        normalize: bool = True,
        reg_b: float | Array = math.inf,
    ) -> None:
        given = locals()
        cost = WeakQuadratic(0.5) if cost is None else cost
        super().__init__(cost, reduction, **{name: given[name] for name in OPTION_NAMES})

    def _options(self) -> Options:
        options = super()._options()
        cost = options.cost
        is_matrix = isinstance(cost, Linear) and isinstance(cost.fn, Tensor)
        faults = {
            "it is maximised": cost.maximize,
            "a martingale runs one way only": cost._is_constrained,
            "a matrix has no costs within a cloud; give it a function": is_matrix,
        }
        for reason in filter(faults.get, faults):
            raise ValueError(
                "WOTDivergence needs a minimised cost that can be turned round, "
                f"and this {type(cost).__name__} is not one: {reason}"
            )
        if not options.normalize:
            raise ValueError("WOTDivergence compares two laws, so it needs normalize=True")
        return options

    @uncompiled
    def forward(self, x: Array, y: Array, a: Array | None = None, b: Array | None = None) -> Tensor:
        options = self._options()
        (x1, x2), (y1, y2) = _halves_of_both(x, y, a, b, options)
        terms = [(x1, y1, 0.5), (y2, x2, 0.5), (x1, x2, -0.5), (y1, y2, -0.5)]
        batches = defaultdict(list)  # terms of one shape are solved together
        for term in terms:
            batches[term[0].points.shape, term[1].points.shape].append(term)
        parts = []
        for batch in batches.values():
            sources, targets, factors = zip(*batch, strict=True)
            first, second = _stacked(sources), _stacked(targets)
            arguments = Arguments(first.points, second.points, first.weights, second.weights, None)
            values = value_only(arguments, options)
            parts += [factor * value for factor, value in zip(factors, values, strict=True)]
        return self._reduced(sum(parts[1:], parts[0]))


def _halves_of_both(
    x: Array, y: Array, a: Array | None, b: Array | None, options: Options
) -> tuple[list[_Cloud], list[_Cloud]]:
    """All with the whole batch shape, so that the terms can go in front of it."""
    device = common_device(x=x, y=y, a=a, b=b)
    points = {"x": as_points("x", x), "y": as_points("y", y)}
    if points["x"].shape[-1] != points["y"].shape[-1]:
        raise ValueError(
            "WOTDivergence needs x and y in one space, "
            f"got {points['x'].shape[-1]} and {points['y'].shape[-1]} coordinates"
        )
    dtype = result_dtype((x, points["x"]), (y, points["y"]))
    weights = {name: as_tensor(name, w) for name, w in (("a", a), ("b", b)) if w is not None}
    shapes = {name: tuple(t.shape[:-2]) for name, t in points.items()} | options.batch_shapes
    batch_shape = common_batch_shape(shapes | {n: tuple(w.shape[:-1]) for n, w in weights.items()})

    def halves(name: str, weights_name: str) -> list[_Cloud]:
        cloud = points[name].to(device, dtype).expand(*batch_shape, -1, -1)
        rule = f"2 or more, since WOTDivergence splits {name} in two"
        if cloud.shape[-2] < 2:
            raise ValueError(f"the number of points in {name} must be {rule}, got 1")
        if weights_name not in weights:
            return [_Cloud(cloud[..., start::2, :], None) for start in (0, 1)]
        check_weights_shape(weights_name, weights[weights_name], name, cloud.shape[-2])
        mass = weights[weights_name].to(device, torch.float64).expand(*batch_shape, -1)
        if options.check_finite and not is_transformed():
            count = (mass != 0).sum(-1)
            require(count >= 2, f"the number of points with a weight in {name}", count, rule)
        order = (mass == 0).to(torch.uint8).argsort(dim=-1, stable=True)  # padding comes last
        cloud, mass = cloud.gather(-2, order.unsqueeze(-1).expand_as(cloud)), mass.gather(-1, order)
        return [_Cloud(cloud[..., start::2, :], mass[..., start::2]) for start in (0, 1)]

    return halves("x", "a"), halves("y", "b")


def _stacked(clouds: tuple[_Cloud, ...]) -> _Cloud:
    points = torch.stack([cloud.points for cloud in clouds])
    if all(cloud.weights is None for cloud in clouds):
        return _Cloud(points, None)
    ones = points.new_ones(points.shape[1:-1], dtype=torch.float64)
    return _Cloud(points, torch.stack([ones if c.weights is None else c.weights for c in clouds]))
