"""A cost's function h, in the caller's shapes and sign, with its first two derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import torch
from torch import Tensor

from torchwot._runtime.batch import dot
from torchwot._runtime.modes import local_autograd


class ConvexFunction(ABC):
    """``h_i(z_i)`` for float64 moments z of shape ``(..., n, d)``.

    In grad mode, values and gradients are differentiable in everything but z.
    """

    is_user_code = False
    # For a user's code, once these have been tried.
    has_hessian: bool | None = None
    first_misfit: float | None = None  # of a quadratic model
    resolution = torch.finfo(torch.float64).eps

    def value(self, z: Tensor) -> Tensor:
        return self.value_and_gradient(z)[0]

    def gradient(self, z: Tensor) -> Tensor:
        return self.value_and_gradient(z)[1]

    @abstractmethod
    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]: ...

    def hessian(self, z: Tensor) -> Tensor:
        """``(..., n, d, d)``. A `QuadraticForm` needs none, as its matrix is at hand."""
        raise NotImplementedError

    def hessian_operator(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        """The product of the Hessian with a direction, for moments too many to form it."""
        hessian = self.hessian(z)
        return lambda direction: (hessian @ direction.unsqueeze(-1)).squeeze(-1)

    def traced(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        """With the derivatives of `value_and_gradient` in everything but z. None has none."""
        return self.value_and_gradient(z)

    def magnified(self, factor: Annotated[Tensor, "... 1"]) -> "ConvexFunction":
        """This function times a positive number for each problem."""
        return _Magnified(self, factor)


class _Magnified(ConvexFunction):
    def __init__(self, function: ConvexFunction, factor: Tensor) -> None:
        self._function, self._factor, self.is_user_code = function, factor, function.is_user_code

    resolution = property(lambda self: self._function.resolution)

    def value(self, z: Tensor) -> Tensor:
        return self._factor * self._function.value(z)

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._function.value_and_gradient(z)
        return self._factor * value, self._factor[..., None] * gradient

    def traced(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        value, gradient = self._function.traced(z)
        gradient = None if gradient is None else self._factor[..., None] * gradient
        return self._factor * value, gradient

    def hessian(self, z: Tensor) -> Tensor:
        return self._factor[..., None, None] * self._function.hessian(z)

    def hessian_operator(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        times = self._function.hessian_operator(z)
        return lambda direction: self._factor[..., None] * times(direction)


@dataclass(frozen=True, eq=False)
class QuadraticForm(ConvexFunction):
    """``constant_i + linear_i·z + ½ (z − centre_i)·matrix·(z − centre_i)``; None stands for 0."""

    matrix: Annotated[Tensor, "... d d"]  # or (..., 1, d), its diagonal
    is_diagonal: bool
    centre: Annotated[Tensor, "... n d"] | None = None
    linear: Annotated[Tensor, "... n d"] | None = None
    constant: Annotated[Tensor, "... n"] | None = None

    def times(self, direction: Tensor) -> Tensor:
        return direction * self.matrix if self.is_diagonal else direction @ self.matrix

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        offset = z if self.centre is None else z - self.centre
        gradient = self.times(offset.to(self.matrix.dtype))
        value = dot(gradient, offset) / 2
        if self.linear is not None:
            value, gradient = value + dot(self.linear, z), gradient + self.linear
        return value if self.constant is None else value + self.constant, gradient

    def traced(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.is_diagonal or self.matrix.requires_grad:
            return self.value_and_gradient(z)
        # A product with a Gram matrix is dear, and nothing would flow through it.
        return z.new_zeros(z.shape[:-1]) if self.constant is None else self.constant, None

    def magnified(self, factor: Tensor) -> "QuadraticForm":
        def times(part: Any, factor: Tensor) -> Any:
            return None if part is None else part * factor.to(part.dtype)

        matrix, linear = (
            times(self.matrix, factor[..., None]),
            times(self.linear, factor[..., None]),
        )
        return replace(self, matrix=matrix, linear=linear, constant=times(self.constant, factor))


class UserFunction(ConvexFunction):
    """A user's ``fn(*points, z)``, differentiated by autograd."""

    is_user_code = True

    def __init__(self, fn: Callable[..., Tensor], points: tuple[Tensor, ...], dtype: torch.dtype):
        self._fn = fn
        self._points = points
        self._fallback_dtype = dtype
        self._dtype: torch.dtype | None = None

    def value(self, z: Tensor) -> Tensor:
        if self._dtype is None:
            value, self._dtype = in_float64_if_able(partial(self._call, z), self._fallback_dtype)
            return value
        return self._call(z, self._dtype)

    def value_and_gradient(self, z: Tensor) -> tuple[Tensor, Tensor]:
        keep_graph = torch.is_grad_enabled()
        with local_autograd():
            z = _leaf(z)
            value = self.value(z)
            gradient = _derivative(value.sum(), z, create_graph=keep_graph)
        return (value, gradient) if keep_graph else (value.detach(), gradient)

    def traced(self, z: Tensor) -> tuple[Tensor, Tensor | None]:
        value = self.value(z)
        return value, self.gradient(z) if value.requires_grad else None

    def hessian(self, z: Tensor) -> Tensor:
        times = self.hessian_operator(z)
        axes = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        return torch.stack([times(axis.expand_as(z)) for axis in axes], dim=-1)

    def hessian_operator(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        with local_autograd():
            z = _leaf(z)
            gradient = _derivative(self.value(z).sum(), z, create_graph=True)

        def times(direction: Tensor) -> Tensor:
            with local_autograd():
                return _derivative((gradient * direction).sum(), z, create_graph=False)

        return times

    def _call(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        value = self._fn(*(points.to(dtype) for points in self._points), z.to(dtype))
        require_output(value, tuple(z.shape[:-1]), "one number for each point of x")
        self.resolution = max(torch.finfo(dtype).eps, torch.finfo(value.dtype).eps)
        return value.to(torch.float64)


def in_float64_if_able(
    call: Callable[[torch.dtype], Tensor], fallback: torch.dtype
) -> tuple[Tensor, torch.dtype]:
    """Float64 keeps a user's function from limiting accuracy, but a float32 network refuses it."""
    try:
        return call(torch.float64), torch.float64
    except RuntimeError as error:
        if not any(word in str(error).lower() for word in ("dtype", "double", "float")):
            raise
    return call(fallback), fallback


def require_output(value: Any, shape: tuple[int, ...], meaning: str) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"the cost function must return a floating-point tensor, got {found}")
    if value.shape != shape:
        raise ValueError(
            f"the cost function must return shape {shape}, {meaning}, got {tuple(value.shape)}"
        )


def require_callable(fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function or a module, got {type(fn).__name__}")


def _leaf(z: Tensor) -> Tensor:
    return (z.clone() if z.is_inference() else z).detach().requires_grad_()


def _derivative(output: Tensor, z: Tensor, *, create_graph: bool) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(z)
    (gradient,) = torch.autograd.grad(
        output, z, create_graph=create_graph, retain_graph=True, allow_unused=True
    )
    return torch.zeros_like(z) if gradient is None else gradient
