"""`torch.func` and forward mode, for a function that only ordinary autograd can differentiate.

A solver reads its tensors and branches on them, which no transform allows. A `Bridge` therefore
runs the function once, below all transforms, on plain tensors, and keeps its autograd graph:

    vmap            the mapped dimension becomes one more batch dimension
    reverse mode    a backward pass through that graph
    forward mode    the transpose of that pass, which is a second backward pass

Each derivative is carried across in the same way, so transforms compose to any order that the
graph has. Where only directions are mapped, as in ``jacrev``, they are taken one at a time.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchwot._runtime.batch import tensors_of, with_tensors

_functorch: Any = getattr(torch._C, "_functorch", None)

P = ParamSpec("P")
Maybe = Tensor | None
# Of the number of mapped dimensions, which lead in every tensor, and of the tensors.
BatchedFunction = Callable[[int, Sequence[Tensor]], Mapping[str, Any]]


def _false_if_torch_cannot_say(question: Callable[P, bool]) -> Callable[P, bool]:
    """Every solve asks these of private functions. If torch drops one, only transforms fail."""

    @wraps(question)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> bool:
        try:
            return question(*args, **kwargs)
        except (AttributeError, TypeError):
            return False

    return guarded


@_false_if_torch_cannot_say
def _is_in_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


@_false_if_torch_cannot_say
def _is_in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


@_false_if_torch_cannot_say
def _is_batched_by_autograd(tensor: Tensor) -> bool:
    return _functorch.is_legacy_batchedtensor(tensor)


def is_transformed() -> bool:
    """Whether the caller is inside a `torch.func` transform, or in forward mode."""
    return _is_in_torch_func() or _is_in_forward_mode()


def carries_state(tensor: Tensor) -> bool:
    """Whether a transform or autograd follows this tensor, so that it must cross a bridge."""
    return _functorch.is_functorch_wrapped_tensor(tensor) or _is_followed(tensor, True)


@_false_if_torch_cannot_say
def is_mapped(tensor: Tensor) -> bool:
    """Whether `torch.vmap` maps this tensor, so that its numbers cannot be read."""
    return any(_functorch.is_batchedtensor(layer) for layer in _layers(tensor))


def _layers(tensor: Tensor) -> list[Tensor]:
    is_wrapped = _functorch.is_functorch_wrapped_tensor(tensor)
    return [tensor, *(_layers(_functorch.get_unwrapped(tensor)) if is_wrapped else [])]


def _is_followed(tensor: Tensor, grad_mode: bool) -> bool:
    layers = _layers(tensor)
    if grad_mode and any(layer.requires_grad for layer in layers):
        return True
    if not _is_in_forward_mode() or not tensor.is_floating_point():
        return False
    if any(_functorch.is_gradtrackingtensor(layer) for layer in layers):
        return True
    with torch._C._DisableFuncTorch(), forward_ad._set_fwd_grad_enabled(True):
        return forward_ad.unpack_dual(layers[-1]).tangent is not None


class Bridge:
    """The function's results by name. Each crosses when it is asked for, and only then is it
    differentiated: forward mode would otherwise take, or refuse, derivatives that nobody wants.
    """

    def __init__(self, fn: BatchedFunction, tensors: Sequence[Tensor]) -> None:
        self._tensors, grad_mode = tuple(tensors), torch.is_grad_enabled()
        followed = [_is_followed(tensor, grad_mode) for tensor in tensors]
        self._call = _Call(fn, followed, tensors[0].ndim)
        self._grad_mode = grad_mode

    def __getitem__(self, name: str) -> Any:
        with torch.set_grad_enabled(self._grad_mode):
            crossed = _Crossing.apply(_Result(self._call, name), *self._tensors)
        return with_tensors(self._call.results[name], crossed)


class _Call:
    """The one evaluation, with the leaves of its graph."""

    def __init__(self, fn: BatchedFunction, followed: list[bool], first_rank: int) -> None:
        self._fn, self._followed, self._first_rank = fn, followed, first_rank
        self.input_count, self.leaves = len(followed), list[Tensor]()
        self.results: Mapping[str, Any] = {}

    def run_once(self, tensors: Sequence[Tensor]) -> None:
        if not self.results:
            pairs = zip(tensors, self._followed, strict=True)
            self.leaves = [_leaf(tensor, is_followed) for tensor, is_followed in pairs]
            self.results = self._fn(tensors[0].ndim - self._first_rank, self.leaves)


@dataclass(frozen=True)
class _Result:
    call: _Call
    name: str

    def __call__(self, variables: Sequence[Tensor], keeps_graph: bool) -> list[Tensor]:
        return tensors_of(self.call.results[self.name])


@dataclass(frozen=True)
class _Derivative:
    """Its variables are those of ``of``, and then a direction for each one that ``given`` names."""

    of: "_Result | _Derivative"
    given: list[int]
    wanted: list[int] | None  # the variables, in reverse mode; None is forward mode

    @property
    def call(self) -> _Call:
        return self.of.call

    def __call__(self, variables: Sequence[Tensor], keeps_graph: bool) -> list[Tensor]:
        count = len(variables) - len(self.given)
        inputs, directions = variables[:count], variables[count:]
        outputs = self.of(inputs, True)
        if self.wanted is not None:
            outputs, inputs = [outputs[k] for k in self.given], [inputs[k] for k in self.wanted]
            return pull_back(outputs, inputs, directions, keeps_graph)
        slots = [_leaf(torch.zeros_like(output), True) for output in outputs]
        gradients = pull_back(outputs, [inputs[k] for k in self.given], slots, True)
        return pull_back(gradients, slots, directions, keeps_graph)


def _leaf(tensor: Tensor, is_followed: bool) -> Tensor:
    return tensor.detach().requires_grad_(is_followed and tensor.is_floating_point())


def pull_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], keeps: bool
) -> list[Tensor]:
    """`torch.autograd.grad`, with zeros where nothing flows."""
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    live, found = [tensor for tensor in inputs if tensor.requires_grad], {}
    if pairs and live:
        ends, weights = zip(*pairs, strict=True)
        options = {"retain_graph": True, "create_graph": keeps, "allow_unused": True}
        found = dict(zip(live, torch.autograd.grad(ends, live, weights, **options), strict=True))
    return [torch.zeros_like(t) if (g := found.get(t)) is None else g for t in inputs]


class _Crossing(torch.autograd.Function):
    """Its tensors are the function's inputs, and then the directions of each derivative."""

    @staticmethod
    def forward(operation: _Result | _Derivative, *tensors: Tensor) -> tuple[Tensor, ...]:
        call = operation.call

        def evaluate(*directions: Tensor) -> list[Tensor]:
            variables = call.leaves + [_leaf(direction, True) for direction in directions]
            return [output.detach().clone() for output in operation(variables, False)]

        with torch.inference_mode(False), torch.enable_grad():
            call.run_once(tensors[: call.input_count])
            return tuple(one_at_a_time(evaluate, tensors[call.input_count :]))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.operation, *tensors = inputs
        ctx.is_real = [tensor.is_floating_point() for tensor in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: Maybe) -> Any:
        needs = ctx.needs_input_grad[1:]
        wanted = [k for k, is_needed in enumerate(needs) if is_needed]
        found = dict(zip(wanted, _derivative(ctx, upstream, wanted), strict=True))
        return None, *(found.get(k) for k in range(len(needs)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Maybe) -> Any:
        found = zip(_derivative(ctx, tangents, None), ctx.is_real, strict=True)
        return tuple(tangent if is_real else None for tangent, is_real in found)

    @staticmethod
    def vmap(info: Any, dims: Any, operation: _Result | _Derivative, *tensors: Tensor) -> Any:
        size, pairs = info.batch_size, list(zip(tensors, dims[1:], strict=True))
        if any(dim is not None for _, dim in pairs[: operation.call.input_count]):
            batch = (t.expand(size, *t.shape) if d is None else t.movedim(d, 0) for t, d in pairs)
            return _Crossing.apply(operation, *batch), 0
        each = ([t if d is None else t.select(d, k) for t, d in pairs] for k in range(size))
        results = [_Crossing.apply(operation, *chosen) for chosen in each]
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), 0


def _derivative(ctx: Any, directions: Sequence[Maybe], wanted: list[int] | None) -> Any:
    given = {k: direction for k, direction in enumerate(directions) if direction is not None}
    operation = _Derivative(ctx.operation, list(given), wanted)
    return _Crossing.apply(operation, *ctx.saved_tensors, *given.values())


def one_at_a_time(fn: Callable[..., Sequence[Any]], directions: Sequence[Maybe]) -> Sequence[Any]:
    """``fn(*directions)``, also where `torch.autograd` batches them, as for ``vectorize=True``.

    That is an older vmap than `torch.vmap`, and it asks no function for a rule.
    """
    is_batched = [d is not None and _is_batched_by_autograd(d) for d in directions]
    if not any(is_batched):
        return fn(*directions)
    level = torch._C._vmapmode_increment_nesting() - 1
    torch._C._vmapmode_decrement_nesting()
    batches: dict[int, Any] = {k: d for k, d in enumerate(directions) if is_batched[k]}
    stacks = {k: torch._remove_batch_dim(batch, level, 1, 0) for k, batch in batches.items()}
    results = []
    for parts in zip(*stacks.values(), strict=True):
        chosen = dict(zip(stacks, parts, strict=True))
        results.append(fn(*(chosen.get(k, d) for k, d in enumerate(directions))))
    return [
        None if parts[0] is None else torch._add_batch_dim(torch.stack(parts), 0, level)
        for parts in zip(*results, strict=True)
    ]
