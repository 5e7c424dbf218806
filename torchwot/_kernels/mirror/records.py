"""What the backends of mirror ascent are given, and what they keep.

Every iterate from ``a ⊗ b`` has the Gibbs form

    log π_ij = row_i + factor_j − weight · C_ij − exponent_i·Φ_j,

so the state holds these factors. Shapes are those of one problem; the batch comes in front. Vectors
over the targets and single numbers are float64, and the rest has the dtype of the pairs.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Protocol

import torch

from torchwot._kernels.mirror.rules import Settings
from torchwot._runtime.shapes import Moments, PerSource

Buffer = Any  # a tensor; inside a backend, an array or a pointer

FEW_MOMENTS = 8  # up to this many, a plan turns so cold that float32 exponents need extra digits
CES_LEAST_SKILL = 1e-100  # keeps logarithms and gradients finite at zero
CES_SERIES_BELOW = 1e-6  # for smaller |σ|, dividing by it loses more than a series does
_STEPS_OF_FAST_GROWTH = 8  # in length, each of which may have to be rejected
_STEPS_BETWEEN_CURVATURES = 4  # more save gradients, and let the length grow further past its limit
RECORDED_CHECKS = 32  # of a problem; later ones share the last place


class Kind(IntEnum):
    """The convex term h. The backends know the formulas of all but the last."""

    LINEAR = 0  # 0
    DIAGONAL = 1  # level + (slope + ½ diagonal z)·z
    GRAM = 2  # level + ½ K G Kᵀ. Its moments are (K, K G), so that a mix of them needs no product
    CES = 3  # −level (Σ_k intensity_k (z_k + origin_k)^σ)^(ζ/σ)
    SEPARABLE = 4  # as `DIAGONAL`, but each row has its own
    CALLBACK = 5  # whatever `Task.term` says, between passes


class Term(Protocol):
    def value(self, z: Moments) -> PerSource: ...

    def gradient(self, z: Moments) -> Moments: ...


class Model(NamedTuple):
    """A part that a problem lacks is empty."""

    a: Annotated[Buffer, "n"]
    b: Annotated[Buffer, "m"]
    features: Annotated[Buffer, "m d"]  # Φ; without it, the convex term sees the whole row
    basis: Annotated[Buffer, "d m"]  # its transpose
    extents: Annotated[Buffer, "d"]  # the largest |Φ_j| in each moment
    pair_cost: Annotated[Buffer, "n m"]
    gram: Annotated[Buffer, "m m"]
    sizes: Annotated[Buffer, "Sizes"]
    # The coefficients of `Kind`, in float64.
    levels: Annotated[Buffer, "n"]
    per_entry: Annotated[Buffer, "n d"]  # slopes, or intensities
    per_moment: Annotated[Buffer, "d"]  # the diagonal, or the origin
    per_problem: Annotated[Buffer, "2"]  # ζ and σ
    diagonals: Annotated[Buffer, "n d"]


@dataclass(frozen=True, eq=False)
class Task:
    model: Model
    settings: Settings
    kind: Kind
    term: Term
    is_streamed: bool  # no n × m array may then be formed,
    block_rows: int  # but only this many rows of one
    backend: str
    is_resident: bool  # on Triton: whether one program holds a whole problem

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.model.a.shape, self.model.b.shape[1]

    def measures_curvature(self, step: int) -> bool:
        """It costs a callback a second gradient. A step without it is accepted as it is.

        With exact rows it is mostly the sweeps that limit a step, and with free ones the curvature.
        """
        if self.kind != Kind.CALLBACK or not self.settings.has_exact_rows:
            return True
        return step < _STEPS_OF_FAST_GROWTH or step % _STEPS_BETWEEN_CURVATURES == 0


class State(NamedTuple):
    """A backend may write to it in place, so no two parts share their memory."""

    stepping: Annotated[Buffer, "Stepping"]
    progress: Annotated[Buffer, "Progress"]
    history: Annotated[Buffer, "RECORDED_CHECKS 2"]  # the steps and the relative gap
    # The last plan that was accepted.
    exponent: Annotated[Buffer, "n d"]
    moments: Annotated[Buffer, "n d"]
    mean_moments: Annotated[Buffer, "n d"]
    factor: Annotated[Buffer, "m"]
    ratio: Annotated[Buffer, "m"]  # its column sums over b
    potential: Annotated[Buffer, "m"]  # the factor after one more column update, over the weight
    potential_step: Annotated[Buffer, "m"]  # its last change
    # Where the gradient was last taken, and the mean of those places as the exponent weighs them.
    query: Annotated[Buffer, "n d"]
    mean_query: Annotated[Buffer, "n d"]
    # The dual point of the best bound.
    best_query: Annotated[Buffer, "n d"]
    best_potential: Annotated[Buffer, "m"]
    # The last plan that was tried: diag(row_scaling) gibbs diag(scaling).
    gibbs: Annotated[Buffer, "n m"]  # empty if the backend recomputes it
    row_scaling: Annotated[Buffer, "n"]
    scaling: Annotated[Buffer, "m"]
    row_peaks: Annotated[Buffer, "n"]  # what the rows of gibbs were divided by, as powers of 2
    paid: Annotated[Buffer, "n"]  # <C_i, K_i>


class Trial(NamedTuple):
    """What a compiled backend hands from one pass of a step to the next."""

    gradient: Annotated[Buffer, "n d"]  # at the query
    moments: Annotated[Buffer, "n d"]
    mean_moments: Annotated[Buffer, "n d"]
    curvature: Annotated[Buffer, "n"]  # each row's part of `Evidence.curvature`,
    tilt: Annotated[Buffer, "n"]  # and what it takes from `Evidence.divergence`
    offset: Annotated[Buffer, "m"]  # the column factor before its peak and its scaling
    column_peaks: Annotated[Buffer, "m"]
    supply: Annotated[Buffer, "m"]  # the column sums over b, before the scaling
    fit: Annotated[Buffer, "m"]  # the scaling without its momentum

    @staticmethod
    def like(state: State, kind: Kind) -> "Trial":
        rows = state.exponent, state.moments, state.moments, state.paid, state.paid
        columns = state.factor, state.scaling, state.scaling, state.scaling
        trial = Trial(*map(torch.empty_like, (*rows, *columns)))
        if kind == Kind.CALLBACK:  # it sees the whole batch, even the problems that take no step
            trial.moments.copy_(state.moments)
            trial.mean_moments.copy_(state.moments)
        return trial

    def ask_for_gradient(self, term: Term, state: State) -> None:
        self.gradient.copy_(term.gradient(state.query))

    def ask_for_curvature(self, term: Term, state: State) -> None:
        change = term.gradient(self.mean_moments) - self.gradient
        torch.sum(change.mul_(self.moments - state.moments), 2, out=self.curvature)

    def ask_for_values(self, term: Term, state: State) -> None:
        """For a check, whose query is in ``moments``: h at the plan, and h's tangent there."""
        self.curvature.copy_(term.value(state.moments))
        self.tilt.copy_(term.value(self.moments))
        self.gradient.copy_(term.gradient(self.moments))
