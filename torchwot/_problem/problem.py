"""A flat batch of problems in the one form that solvers know.

With the density ``π_ij = P_ij / (a_i b_j)`` and the moments ``z_i = Σ_j b_j π_ij Φ_j``, minimise

    Σ_i a_i (Σ_j b_j π_ij C_ij + h_i(z_i)) + reg Σ_ij a_i b_j π_ij log π_ij

over ``π >= 0``. Its marginals say what is asked of the sums ``Σ_j b_j π_ij`` and ``Σ_i a_i π_ij``:
in WOT both are 1, and in WOTUK the first is free. With ``reg_b`` the second pays a penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchwot._linalg import Marginals
from torchwot._pairs import Pairs, Plan, Storage
from torchwot._problem.convex import ConvexTerm
from torchwot._problem.marginals import Free, Marginal
from torchwot._problem.objective import Features, LinearTerm
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerProblem, PerSource, PerTarget, Tall, Thin

NEAR_ZERO = 1e-4  # of the scale; lower holds more values to `tol`, and slows an optimum of 0
_FINEST_SHARE = 3e-13  # of the scale; anything finer is lost in the rounding errors of float64


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of size n × m have the storage's dtype; all smaller ones are float64."""

    a: PerSource
    b: PerTarget
    linear: LinearTerm
    features: Features
    convex: ConvexTerm
    reg: float
    rows: Marginal
    columns: Marginal
    storage: Storage
    result_dtype: torch.dtype
    row_padding: PerSource | None
    column_padding: PerTarget | None
    scale: PerProblem  # how much the objective's gradient varies over the pairs
    initial_potential: PerTarget  # that gradient's column means, at the product plan
    near_zero: PerProblem | None = None  # see `zero_level`
    weight_orders: float = 0.0  # as in `Clouds`
    sources: Tall | None = None  # the points themselves, which serve only for guesses
    targets: Thin | None = None

    @property
    def is_balanced(self) -> bool:
        """Whether both marginals are exact. A constant can then pass between the potentials."""
        return self.rows.is_exact and self.columns.is_exact

    @property
    def marginals(self) -> Marginals:
        """As the Newton system sees them."""
        return Marginals(
            self.rows.newton_block(self.a, self.row_padding),
            self.columns.newton_block(self.b, self.column_padding),
        )

    def marginals_at(self, column_sums: Callable[[], PerTarget]) -> Marginals:
        """Likewise, with soft columns linearised at these sums."""
        rows, columns = self.marginals
        return Marginals(rows, columns._replace(elasticity=self.columns.elasticity(column_sums)))

    @property
    def without_penalty(self) -> "Problem":
        """It has the same feasible plans."""
        return replace(self, columns=Free()) if self.columns.is_soft else self

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.a), self.a.shape[1], self.b.shape[1]

    @property
    def pair_resolution(self) -> float:
        """The relative rounding error of a pair's cost."""
        return max(self.storage.resolution, self.linear.resolution)

    @property
    def zero_level(self) -> PerProblem:
        """A value below this is too small to measure a gap against."""
        return NEAR_ZERO * self.scale if self.near_zero is None else self.near_zero

    def fine_share(self, share: float) -> PerProblem:
        """This share of the scale, or less where far clusters have inflated the scale."""
        return self.zero_level.clamp(_FINEST_SHARE * self.scale, share * self.scale)

    @property
    def local_scale(self) -> PerProblem:
        """The scale, or less where far clusters have inflated it."""
        return self.fine_share(1e-7) * 1e7

    @property
    def middle_scale(self) -> PerProblem:
        """Between the two, as twins lower the local scale and leave rounding errors as they are."""
        return (self.scale * self.local_scale).sqrt()

    @property
    def has_hard_constraints(self) -> bool:
        """Whether there are constraints beyond the marginals, so that no plan need exist."""
        return self.convex.is_constraint or self.linear.forbidden is not None

    def to(self, dtype: torch.dtype) -> "Problem":
        if dtype == self.storage.dtype:
            return self
        storage = replace(self.storage, dtype=dtype)
        convex = self.convex.to(dtype) if self.features.is_identity else self.convex
        return replace(self, linear=self.linear.to(dtype), convex=convex, storage=storage)

    def listed(self) -> "Problem":
        """For a sparse plan, which is in float64."""
        wide = self.to(torch.float64)
        return replace(wide, storage=wide.storage.streamed())

    def moments(self, plan: Plan) -> Moments:
        if self.features.count == 0:
            return self.product_moments()
        return self.features.moments(plan, self.b.to(self.convex.dtype))

    def product_moments(self) -> Moments:
        """The moments of the plan ``a ⊗ b``."""
        return self.features.mean.to(self.convex.dtype).unsqueeze(1).expand(-1, self.shape[1], -1)

    def sizes(self, plan: Plan) -> PerSource:
        """The sums of the kernel's rows, for a feasible plan."""
        return self.rows.feasible_sums(self.a, lambda: plan.row_sums(self.b))

    def marginal_error(self, plan: Plan) -> PerProblem:
        in_rows = self.rows.error(self.a, lambda: plan.row_sums(self.b))
        in_columns = self.columns.error(self.b, lambda: plan.column_sums(self.a))
        return torch.as_tensor(in_columns + in_rows, device=self.a.device)

    def row_potential(self, gradient: Moments, column: PerTarget) -> PerSource:
        """The best one that is feasible beside this gradient and the other potential."""

        def c_transform() -> PerSource:
            return self.reduced_costs(gradient, column=column).row_minima(self.b, self.reg)

        return self.rows.potential(self.a, c_transform)

    def column_potential(self, gradient: Moments, row: PerSource | None) -> PerTarget:
        """Likewise. None stands for a potential of 0."""

        def c_transform() -> PerTarget:
            return self.reduced_costs(gradient, row=row).column_minima(self.a, self.reg)

        return self.columns.potential(self.b, c_transform)

    def unregularized_value(self, plan: Plan, z: Moments) -> PerProblem:
        value = dot(self.a, self.convex.value(z)) + self.linear.value(plan, self.a, self.b)
        return value + self.columns.penalty(self.b, lambda: plan.column_sums(self.a))

    def divergence(self, plan: Plan) -> PerProblem:
        """``KL(P | a ⊗ b) = Σ P log π − Σ P + 1``, for a feasible plan."""
        entropy = plan.divergence(self.a, self.b)
        if self.rows.is_exact or self.columns.is_exact:
            return entropy
        return entropy + 1 - dot(self.b, plan.column_sums(self.a))

    def levelled(self, column: PerTarget) -> PerTarget:
        """The columns' potential, less the constant that the rows' should take."""
        return self.rows.centred(column, lambda: self.columns.level(self.b, column))

    def reduced_costs(
        self, gradient: Moments, row: PerSource | None = None, column: PerTarget | None = None
    ) -> Pairs:
        """``C_ij + gradient_i·Φ_j − row_i − column_j``."""
        dense = self.linear.matrix
        if dense is None and self.linear.line is not None:
            return replace(self.linear.line, row=row, column=column)
        if self.features.is_identity:
            own = gradient.to(self.storage.dtype)
            dense = own if dense is None else dense + own
        return self.storage.combined(gradient, self.thin_features, dense, row, column)

    @cached_property
    def thin_features(self) -> Thin:
        """In the storage's dtype, and laid out as products want them."""
        return (
            self.features.thin.mT.to(self.storage.dtype, memory_format=torch.contiguous_format)
            .contiguous()
            .mT
        )
