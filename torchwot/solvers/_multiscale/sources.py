"""The sources of one problem and their convex terms, in NumPy and without padding."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchwot._kernels.numba.tree import spatial_order
from torchwot._problem import NormTerm, Problem, Tangent
from torchwot._problem.curvature import hessian_root
from torchwot._runtime.shapes import Array
from torchwot.solvers._interior.cones import Cones, ConeStep, ConeSystem


class Sources:
    """Those with alike gradients come together, so that their pairs share the cache."""

    def __init__(self, problem: Problem) -> None:
        self.problem, a = problem, problem.a[0].numpy()
        present = np.flatnonzero(a)
        convex, z = problem.convex, problem.product_moments()
        places = convex.required if isinstance(convex, NormTerm) else convex.gradient(z)
        self.index = present[spatial_order(places[0].numpy()[present])]
        self.a, self.unit = a[self.index], float(problem.middle_scale)
        self.place = np.full(len(a), self.a.argmax())
        self.place[self.index] = np.arange(len(present))
        if problem.row_padding is not None:
            self.place = self.place[problem.row_padding[0].numpy()]

    @property
    def curved_features(self) -> Array:
        """Whether the cost may be other than linear in each moment."""
        convex, z = self.problem.convex, self.problem.product_moments()
        if not convex.is_quadratic:
            return np.ones(z.shape[2], bool)
        return convex.hessian(z)[0, 0].diagonal().numpy() != 0

    def own(self, values: Tensor) -> Array:
        return values[0].numpy()[self.index]

    def for_problem(self, values: Array) -> Tensor:
        return torch.from_numpy(values[self.place]).unsqueeze(0)

    def value(self, z: Array) -> float:
        return float(self.a @ self.own(self.problem.convex.value(self.for_problem(z))))

    def model(self, z: Array, gap: float) -> "Model":
        convex = self.problem.convex
        if not isinstance(convex, NormTerm):
            return _Smooth(self, z)
        required = self.own(convex.required)
        offset, weights = _batch(z - required), _batch(np.ones(len(z)))
        return _Conic(self, required, Cones.around(offset, convex.p, torch.tensor([gap]), weights))


class Model(Protocol):
    """The convex term's own unknowns in an interior-point method."""

    def tangent(self) -> Tangent:
        """In the problem's own order."""

    def local(self, z: Array) -> "LocalModel": ...


class LocalModel(Protocol):
    """A step dz in the moments takes the gradient to ``gradient + root rootᵀ (dz + excess)``."""

    root: Array
    excess: Array | None  # of the plan's moments over the model's own

    def gradient(self, target: float, predictor: Any) -> Array:
        """For a step towards this complementarity, with the predictor's `step` if there is one."""

    def step(self, dz: Array, gradient_step: Array) -> Any:
        """What goes with the latest `gradient`."""

    def moved(self, step: Any, z: Array, length: float) -> Model:
        """After this share of the step, which has brought the plan's moments to z."""


@dataclass(frozen=True, eq=False)
class _Smooth:
    """Its gradient is taken at ``query``, which changing the support leaves alone."""

    sources: Sources
    query: Array

    def tangent(self) -> Tangent:
        return self.sources.problem.convex.tangent(self.sources.for_problem(self.query))

    def local(self, z: Array) -> "_LocalSmooth":
        return _LocalSmooth(self, z)


class _LocalSmooth:
    excess: Array | None = None

    def __init__(self, model: _Smooth, z: Array) -> None:
        self._model, self._z, sources = model, z, model.sources
        problem, moments = sources.problem, sources.for_problem(z)
        self._gradient = sources.own(problem.convex.gradient(moments))
        root = hessian_root(problem, moments)
        self.root = root[0].numpy() if root.shape[1] == 1 else sources.own(root)

    def gradient(self, target: float, predictor: Any) -> Array:
        return self._gradient

    def step(self, dz: Array, gradient_step: Array) -> Array:
        return self._z + dz

    def moved(self, step: Array, z: Array, length: float) -> _Smooth:
        query = self._model.query
        # Only a quadratic is sure to be defined beyond the moments that a plan can have.
        is_quadratic = self._model.sources.problem.convex.is_quadratic
        return replace(self._model, query=query + length * (step - query) if is_quadratic else z)


@dataclass(frozen=True, eq=False)
class _Conic:
    sources: Sources
    required: Array
    cones: Cones

    def tangent(self) -> Tangent:
        gradient = self.sources.for_problem(self.cones.gradient[0].numpy())
        return self.sources.problem.convex.tangent_with_gradient(gradient)

    def local(self, z: Array) -> "_LocalConic":
        return _LocalConic(self, z)


class _LocalConic:
    def __init__(self, model: _Conic, z: Array) -> None:
        self._model, self._system = model, ConeSystem(model.cones)
        self.excess: Array | None = z - model.required - model.cones.offset[0].numpy()
        self.root = self._system.root[0].numpy()

    def gradient(self, target: float, predictor: ConeStep | None) -> Array:
        self._aim = self._system.aim(torch.tensor([target]), predictor)
        return self._aim.gradient[0].numpy()

    def step(self, dz: Array, gradient_step: Array) -> ConeStep:
        return self._system.step(self._aim, _batch(dz + self.excess), _batch(gradient_step))

    def moved(self, step: ConeStep, z: Array, length: float) -> _Conic:
        return replace(
            self._model,
            cones=self._model.cones.moved(step, torch.tensor([length], dtype=torch.float64)),
        )


def _batch(values: Array) -> Tensor:
    return torch.from_numpy(values).unsqueeze(0)
