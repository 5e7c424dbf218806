"""A cost as a function of its tensors alone: those that it holds, and those that it closes over."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchwot._runtime.transforms import BatchedFunction, Bridge, carries_state
from torchwot.costs import Cost

Module = TypeVar("Module", bound=nn.Module)
_FUNCTION_NAMES = ("fn", "kernel")  # where a cost keeps a user's function, or `Linear` its matrix


def frozen(module: Module, **replaced: Any) -> Module:
    """A shallow copy that keeps the tensors which the module has now.

    A derivative may call a cost again after `torch.func.functional_call` has put others back.
    """
    if not isinstance(module._parameters, dict):  # a scripted module keeps them elsewhere
        return module
    copy = object.__new__(type(module))
    children = {
        name: None if child is None else frozen(child) for name, child in module._modules.items()
    }
    tables = {"_parameters": dict(module._parameters), "_buffers": dict(module._buffers)}
    vars(copy).update(vars(module), _modules=children, **tables)
    vars(copy).update(replaced)  # these are found before the tables are searched
    return copy


def core_ranks(cost: Cost) -> dict[str, int]:
    """For each tensor that a cost may hold, the number of dimensions that are not the batch's."""
    return dict.fromkeys(cost._parameter_names, 0) | dict.fromkeys(_FUNCTION_NAMES, 2)


def own_tensors(cost: Cost) -> dict[str, Tensor]:
    held = {name: getattr(cost, name, None) for name in core_ranks(cost)}
    return {name: tensor for name, tensor in held.items() if isinstance(tensor, Tensor)}


def user_functions(cost: Cost) -> dict[str, Callable[..., Tensor]]:
    held = {name: getattr(cost, name, None) for name in _FUNCTION_NAMES}
    return {name: fn for name, fn in held.items() if callable(fn)}


def bridge_with(
    cost: Cost,
    tensors: Mapping[str, Tensor],
    fn: Callable[[int, Cost, dict[str, Tensor]], Mapping[str, Any]],
    first: str,
) -> tuple[Bridge, Any]:
    """A bridge to ``fn(mapped dimensions, cost, tensors)``, and the result that is named first.

    An entry of ``tensors`` that the cost has too takes the place of the cost's. What a user's
    function closes over shows only when it is called, so the call starts again for each new tensor.
    """
    functions = user_functions(cost)
    modules = [function for function in functions.values() if isinstance(function, nn.Module)]
    closed = [t for m in modules for t in (*m.parameters(), *m.buffers()) if carries_state(t)]

    def plain(closed: list[Tensor]) -> BatchedFunction:
        def call(depth: int, leaves: Sequence[Tensor]) -> Mapping[str, Any]:
            named, values = dict(zip(tensors, leaves, strict=False)), leaves[len(tensors) :]
            own = {name: named.pop(name) for name in own_tensors(cost)}
            bound = {name: _Bound(f, closed, values, depth) for name, f in functions.items()}
            return fn(depth, frozen(cost, **own, **bound), named)

        return call

    while True:
        bridge = Bridge(plain(closed), [*tensors.values(), *closed])
        try:
            return bridge, bridge[first]
        except _NewTensorError as found:
            closed = [*closed, found.tensor]


class _NewTensorError(Exception):
    def __init__(self, tensor: Tensor) -> None:
        super().__init__(
            "under torch.func or forward mode, a cost function must use the same tensors at each "
            "call; pass them in as the parameters of a module, or create them from its arguments"
        )
        self.tensor = tensor


class _Bound:
    """A user's function with plain values for what it closes over, mapped as the caller maps it."""

    def __init__(
        self, fn: Callable[..., Tensor], closed: list[Tensor], values: Sequence[Tensor], depth: int
    ) -> None:
        self._fn, self._closed, self._values, self._depth = fn, closed, values, depth

    def __call__(self, *arguments: Tensor) -> Tensor:
        call = self._substituted
        for _ in range(self._depth):
            call = torch.vmap(call)
        return call(arguments, tuple(self._values))

    def _substituted(self, arguments: tuple[Tensor, ...], values: tuple[Tensor, ...]) -> Tensor:
        mode = _Substitution(dict(zip(map(id, self._closed), values, strict=True)), arguments)
        with forward_ad._set_fwd_grad_enabled(True), mode:
            result = self._fn(*arguments)
            return result.clone() if isinstance(result, Tensor) else result


class _Substitution(TorchFunctionMode):
    def __init__(self, values: dict[int, Tensor], arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._values, self._inner = values, {id(tensor): tensor for tensor in arguments}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._value, (args, kwargs or {}))
        result = func(*args, **kwargs)
        self._inner.update((id(t), t) for t in tree_leaves(result) if isinstance(t, Tensor))
        return result

    def _value(self, tensor: Tensor) -> Tensor:
        if id(tensor) in self._inner or not (id(tensor) in self._values or carries_state(tensor)):
            return tensor
        if not torch._C._is_fwd_grad_enabled():  # which shows the inside of such a function
            raise NotImplementedError(
                "under torch.func or forward mode, a cost cannot hand a tensor that it closes over "
                "straight to a torch.autograd.Function; hand over `tensor.clone()`"
            )
        if id(tensor) not in self._values:
            raise _NewTensorError(tensor)
        return self._values[id(tensor)]
