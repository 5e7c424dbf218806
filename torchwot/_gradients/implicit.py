"""Attach a `Variation` to tensors, at no cost until a backward pass asks for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchwot._gradients.guards import first_order_only, watched
from torchwot._gradients.inputs import Inputs, zero_where
from torchwot._gradients.line import LineOptimum
from torchwot._gradients.line_variation import LineVariation
from torchwot._gradients.optimum import DISCONNECTED
from torchwot._gradients.solved import Solved
from torchwot._gradients.variation import Variation
from torchwot._runtime.modes import full_precision
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import GradientWarning, Status, warn
from torchwot._runtime.transforms import one_at_a_time, pull_back

Rule = Callable[[Any], Tensor | None]  # of a `Variation`, or of a `LineVariation`
Vary = Callable[[Inputs, bool], Variation | LineVariation]  # the flag is for a `Sensitive` rule

_HELD = (
    "padded points are held fixed in this derivative: weights of 0 get no gradient, "
    "and none flows through their potentials"
)
_FIRST_ORDER = (
    "torchwot offers first and second derivatives of the value, and first derivatives only of "
    "the other outputs; a derivative of a higher order was asked for"
)


@dataclass(frozen=True)
class Sensitive:
    """The `Rule` of an output that hangs on the lightest pairs, as the weights' derivatives do."""

    name: str

    def __call__(self, variation: Any) -> Tensor:
        return getattr(variation, self.name)


class Outputs(NamedTuple):
    """Flat parts of a solution."""

    plan: Any
    barycenters: Any
    sizes: Any
    divergence: Any
    potential_a: Any
    potential_b: Any
    marginal_b: Any = None  # if it can differ from b


def with_implicit_gradient(solved: Solved, inputs: Inputs, outputs: Outputs) -> Outputs:
    given = {name: output for name, output in outputs._asdict().items() if output is not None}
    rules: list[Rule] = [
        Sensitive(name) if "potential" in name else attrgetter(name) for name in given
    ]
    attached = with_variation(solved, inputs, list(given.values()), rules)
    outputs = outputs._replace(**dict(zip(given, attached, strict=True)))
    if not solved.clouds.padded:
        return outputs
    a, b = solved.problem.a, solved.problem.b
    return outputs._replace(
        potential_a=watched(outputs.potential_a, lambda g: _warn_if_held(g * (a == 0))),
        potential_b=watched(outputs.potential_b, lambda g: _warn_if_held(g * (b == 0))),
    )


def with_variation(
    solved: Solved,
    inputs: Inputs,
    values: Sequence[Tensor],
    rules: Sequence[Rule],
    on_listed_pairs: bool = False,
) -> tuple[Tensor, ...]:
    """The values, each of which changes with the inputs as its rule says."""

    def vary(delta: Inputs, is_sensitive: bool) -> Variation | LineVariation:
        y = solved.clouds.flatten(solved.clouds.y.detach())
        optimum = solved.listed_optimum if on_listed_pairs else solved.optimum
        if isinstance(optimum, LineOptimum):
            return LineVariation(optimum, delta, y)
        if is_sensitive or delta.a is not None or delta.b is not None:
            optimum = optimum.in_float64
        return Variation(optimum, delta, y, solved.sign)

    def watching(weights: Tensor | None, padding: Tensor | None) -> Tensor | None:
        def check(change: Tensor) -> None:
            if padding is not None:
                _warn_if_held(change)
            if (is_asked := change.abs().amax(1) > 0).any():
                with full_precision(change.device):
                    solved.optimum.warn(is_asked & solved.optimum.is_disconnected, DISCONNECTED)

        return None if weights is None else watched(weights, check)

    a = watching(inputs.a, solved.clouds.row_padding)
    b = watching(inputs.b, solved.clouds.column_padding)
    infeasible = solved.result.status == Status.INFEASIBLE
    return linearised(vary, inputs._replace(a=a, b=b), values, rules, infeasible)


def linearised(
    vary: Vary,
    inputs: Inputs,
    values: Sequence[Tensor],
    rules: Sequence[Rule],
    is_left_out: PerProblem,
) -> tuple[Tensor, ...]:
    """The problems that are left out pass no gradient to the rest."""
    return _Linearised.apply((vary, rules, is_left_out), list(values), *inputs)


def _warn_if_held(change: Tensor) -> None:
    if (change.abs() > 0).any():
        warn(_HELD, GradientWarning)


class _Linearised(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recipe: Any, values: list[Tensor], *inputs: Any) -> Any:
        ctx.recipe = recipe
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        if all(gradient is None for gradient in upstream):
            return (None,) * len(ctx.needs_input_grad)
        return (
            None,
            None,
            *one_at_a_time(partial(_transposed, *ctx.recipe, ctx.saved_tensors), upstream),
        )


def _transposed(
    vary: Vary,
    rules: Sequence[Rule],
    is_left_out: PerProblem,
    inputs: Sequence[Tensor | None],
    *upstream: Tensor | None,
) -> list[Tensor | None]:
    """The rules are linear, so their gradient at a change of 0 is their transpose."""
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad(), full_precision(is_left_out.device):
        zeros = {k: t.new_zeros(t.shape).double() for k, t in enumerate(inputs) if t is not None}
        leaves = [zero.requires_grad_() for zero in zeros.values()]
        asked = [(rule, g) for rule, g in zip(rules, upstream, strict=True) if g is not None]
        is_sensitive = any(isinstance(rule, Sensitive) for rule, _ in asked)
        variation = vary(Inputs(*map(zeros.get, range(len(inputs)))), is_sensitive)
        changes, weights = [], []
        for rule, gradient in asked:
            if (change := rule(variation)) is not None:
                changes.append(change)
                weights.append(zero_where(is_left_out, gradient.double()))
        found = dict(zip(zeros, pull_back(changes, leaves, weights, keeps_graph), strict=True))
    gradients = [
        zero_where(is_left_out, found[k]) if k in found else None for k in range(len(inputs))
    ]
    return first_order_only(gradients, inputs, _FIRST_ORDER)
