"""The result of a solve."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

from torchwot._api import sampling
from torchwot._api.setting import Setting
from torchwot._api.transform import transformed
from torchwot._certify import Dual
from torchwot._gradients.guards import without_derivative
from torchwot._gradients.solved import STREAMED_GRADIENT
from torchwot._pairs import Plan, Sparse
from torchwot._runtime.batch import map_tensors, take, tensors_of, with_tensors
from torchwot._runtime.checks import Array, as_count, as_tensor, require
from torchwot._runtime.memory import require_memory
from torchwot._runtime.modes import full_precision, uncompiled
from torchwot._runtime.shapes import Moments, PerPair, PerProblem, PerSource, PerTarget
from torchwot._runtime.status import Status


@dataclass(frozen=True, eq=False)
class Trace:
    """The solver's own view of a solution, flat and detached, for warm starts and plan rows."""

    a: PerSource
    b: PerTarget
    density: Plan
    moments: Moments  # measured from the origin
    origin: Tensor
    dual: Dual
    warm_state: Any
    history: tuple[tuple[int, float], ...]
    mass: PerProblem | None = None  # of the whole plan, if it is not 1

    @property
    def target_masses(self) -> PerTarget:
        return self.b if self.mass is None else self.b * self.mass.unsqueeze(1)


class Start(NamedTuple):
    """What a warm start takes from a solution."""

    batch_shape: tuple[int, ...]
    trace: Trace

    @staticmethod
    def of(init: Any) -> "Start | None":
        if isinstance(init, Solution):
            return Start(tuple(init.status.shape), init._trace)
        return init if isinstance(init, Start) else None


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A plan, its dual potentials, and the proof of how good they are.

    Every field has the batch shape in front. The true optimum lies between ``value`` and
    ``bound``. An infeasible problem has an infinite value, bound and gap, and NaN elsewhere.

    Attributes:
        value: the objective at ``plan``, in the cost's own sign: output, for a production.
        unregularized_value: the same without the term of ``reg``.
        bound: a proven bound from the dual side.
        gap: ``abs(value - bound)``. It carries no gradient.
        converged: whether the gap met the tolerance.
        status: a `Status` for each problem, as integers.
        n_iter: the solver's steps.
        barycenters: ``(n, q)``, ``K y``: each firm's aggregate skill; 0 for a padded point.
        marginal_a: ``(n,)``, the row sums of the plan.
        marginal_b: ``(m,)``, its column sums, which differ from ``b`` only under ``reg_b``.
        sizes: ``(n,)``, the row sums over ``a``; 0 for a padded point.
        potential_a: ``(n,)``, profits.
        potential_b: ``(m,)``, wages. ``a·potential_a + b·potential_b = bound``, and in WOT
            ``b·potential_b = 0``. With ``reg_b`` = ρ neither holds, and instead
            ``marginal_b = b exp(−potential_b / ρ)``, without the minus for a production.
    """

    value: Tensor
    unregularized_value: Tensor
    bound: Tensor
    gap: Tensor
    converged: Tensor
    status: Tensor
    n_iter: Tensor
    barycenters: Tensor
    marginal_a: Tensor
    sizes: Tensor
    potential_a: Tensor
    potential_b: Tensor
    marginal_b: Tensor
    _plan: Tensor | None  # None if it was streamed
    _log_plan: Tensor | None  # None if it was streamed, or had no reg
    _trace: Trace
    _setting: Setting | None  # None if it was saved without one
    _listed: Tensor | None  # the masses that a sparse plan lists, if they have derivatives

    @staticmethod
    def _across(fetch: Callable[[str], Any], **known: Any) -> "Solution":
        """A solution whose other fields are fetched when they are first read."""
        solution = object.__new__(Solution)
        vars(solution).update(known, _fetch=fetch)
        return solution

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if "_fetch" in vars(self) and name in self.__dataclass_fields__:
                return vars(self).setdefault(name, self._fetch(name))
            # An earlier release saved neither of these.
            if name == "marginal_b" and "_trace" in vars(self):
                return self._trace.b.to(self.potential_b).reshape(self.potential_b.shape)
            if name == "_listed":
                return None
            raise AttributeError(f"'Solution' object has no attribute {name!r}")

    @property
    def plan(self) -> Tensor:
        """``(n, m)``, feasible to rounding error. After a streamed solve it is built on request."""
        return self.plan_rows(slice(None)) if self._plan is None else self._plan

    @property
    def sparse_plan(self) -> Tensor:
        """`plan` as a coalesced COO tensor. After a sparse solve, no n × m array is formed."""
        trace = self._trace
        if not isinstance(trace.density, Sparse):
            return self.plan.to_sparse()
        (item, *pair), mass = (self._listed_plan() or trace.density).masses()
        if trace.mass is not None and self._listed is None:
            mass = mass * trace.mass[item]
        places = torch.stack([*torch.unravel_index(item, self.value.shape), *pair])
        shape = (*self.value.shape, trace.a.shape[1], trace.b.shape[1])
        mass = mass.to(self.value.dtype).masked_fill(self.value.flatten()[item].isnan(), torch.nan)
        plan = torch.sparse_coo_tensor(
            places, mass, shape, is_coalesced=True, check_invariants=False
        )
        return self._guarded(plan)

    def _listed_plan(self) -> Sparse | None:
        """The plan itself, and not its density."""
        if self._listed is None:
            return None
        pairs = self._trace.density
        assert isinstance(pairs, Sparse)
        masses = self._listed.reshape(pairs.row.shape)
        return replace(
            pairs, density=masses, a=torch.ones_like(pairs.a), b=torch.ones_like(pairs.b)
        )

    def _guarded(self, plan: Tensor) -> Tensor:
        if self._listed is not None:
            return plan
        return without_derivative(plan, self.value, STREAMED_GRADIENT)

    @property
    def log_plan(self) -> Tensor:
        """``(n, m)``. With ``reg`` it comes from the potentials, and holds where ``plan`` is 0."""
        if self._log_plan is not None:
            return self._log_plan
        trace, dtype = self._trace, self.value.dtype
        if self._plan is None:
            needed = 2 * trace.a.numel() * trace.b.shape[1] * dtype.itemsize
            require_memory(needed, trace.a.device, "a dense log_plan", "Use fewer points")
        if self._plan is not None or isinstance(trace.density, Sparse):
            plan = self.plan
            is_empty = plan == 0  # and passes no gradient, where log would pass NaN
            return plan.masked_fill(is_empty, 1).log_().masked_fill_(is_empty, -torch.inf)
        with full_precision(trace.a.device):
            logs = trace.density.log_rows().add_(trace.a.log().unsqueeze(2))
        logs = logs.add_(trace.target_masses.log().unsqueeze(1)).to(dtype)
        return self._guarded(self._nan_if_invalid(logs).reshape(*self.value.shape, *logs.shape[1:]))

    def plan_rows(self, rows: int | slice | Array) -> Tensor:
        """``plan[..., rows, :]``, computing no other row after a streamed solve."""
        trace = self._trace
        chosen = (
            rows if isinstance(rows, int | slice) else as_tensor("rows", rows).to(trace.a.device)
        )
        index = torch.arange(trace.a.shape[1], device=trace.a.device)[chosen]
        if self._plan is not None:
            return self._plan[..., index, :]
        flat, dtype = index.flatten(), self.value.dtype
        require_memory(
            trace.b.numel() * len(flat) * self.value.dtype.itemsize,
            trace.a.device,
            f"a dense plan of {len(flat)} rows",
            "Ask for fewer rows at a time, with plan_rows",
        )
        if listed := self._listed_plan():
            block = listed.rows(flat).to(dtype)
        else:
            with full_precision(trace.a.device):
                block = trace.density.rows(flat).mul_(trace.a[:, flat, None].to(dtype))
            block = block.mul_(trace.target_masses[:, None].to(dtype)).to(dtype)
        block = self._nan_if_invalid(block)
        return self._guarded(block.reshape(*self.value.shape, *index.shape, trace.b.shape[1]))

    def _nan_if_invalid(self, rows: PerPair) -> PerPair:
        return rows.masked_fill_((self.status == Status.INVALID).view(-1, 1, 1), torch.nan)

    @uncompiled
    def sample(
        self, count: int, *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Indices ``i, j`` into x and y, each ``(..., count)``, of pairs drawn from the plan.

        The draws are independent. A plan that is not stored whole is never formed.

        Raises:
            ValueError: if a problem of the batch is infeasible or invalid, and so has no plan.
        """
        count, trace, shape = as_count("count", count, least=0), self._trace, self.value.shape
        row_sums = self.marginal_a.detach().reshape(trace.a.shape)
        has_plan = (row_sums.sum(1) > 0).reshape(shape)
        require(has_plan, "the mass of a plan to draw from", self.marginal_a.sum(-1), "positive")
        device = trace.a.device if generator is None else generator.device
        size = 2, len(trace.a), count
        uniform = torch.rand(size, generator=generator, dtype=torch.float64, device=device)
        first, second = uniform.to(trace.a.device)
        if self._plan is not None:
            pairs = sampling.from_dense(self._plan.detach().reshape(*trace.a.shape, -1), first)
        elif isinstance(trace.density, Sparse):
            pairs = sampling.from_sparse(trace.density, first)
        else:
            with full_precision(trace.a.device):
                pairs = sampling.from_streamed(trace.density, row_sums, trace.b, first, second)
        return pairs[0].reshape(*shape, count), pairs[1].reshape(*shape, count)

    def _row_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """One problem's plan on the CPU, in blocks, as a large one is never whole in memory."""
        n, m = self._trace.a.shape[1], self._trace.b.shape[1]
        step = sampling.rows_at_once(m)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            yield rows, self.plan_rows(rows).detach().cpu()

    def _matches(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The rows, columns and masses in use in one problem's plan, in parts that fit memory."""
        if isinstance(self._trace.density, Sparse):
            plan = self.sparse_plan.detach().cpu()
            yield plan.indices()[0], plan.indices()[1], plan.values()
            return
        for rows, block in self._row_blocks():
            row, column = block.nonzero(as_tuple=True)
            yield row + rows.start, column, block[row, column]

    @uncompiled
    def transform(self, x: Array) -> Tensor:
        """The barycenters ``(..., k, q)`` of new sources ``(..., k, p)``.

        Each source makes its best reply to ``potential_b``, on its own: a firm hires whom it likes
        at today's wages. A solved source gets its barycenter back wherever that reply is unique.
        The result has first derivatives in x, and in all that the solution has them in.

        Raises:
            ValueError: if the cost gives new sources no reply, as a matrix does.
        """
        if self._setting is None:
            raise ValueError("this solution was saved without its cost and targets; solve again")
        return transformed(self._setting, self.potential_b, x)

    def detach(self) -> "Solution":
        """The same solution, cut from the autograd graph."""
        return map_tensors(Tensor.detach, self)

    def __getitem__(self, index: Any) -> "Solution":
        """Some problems of the batch. ``index`` applies to the batch dimensions alone."""
        shape = self.value.shape
        chosen = torch.arange(shape.numel(), device=self.value.device).reshape(shape)[index]

        def pick(field: Tensor) -> Tensor:
            return field.reshape(shape.numel(), *field.shape[len(shape) :])[chosen]

        public = map_tensors(pick, replace(self, _trace=None))  # type: ignore[arg-type]
        setting = public._setting and public._setting.for_part(chosen.shape)
        return replace(public, _trace=take(self._trace, chosen.flatten()), _setting=setting)

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """On another device, or in another dtype, as `torch.Tensor.to` takes them.

        In a narrower dtype the value and the bound are rounded outwards, so they still hold.
        """
        like = self.value.detach().to(*args, **kwargs)
        if not like.is_floating_point():
            raise TypeError(f"a solution needs a floating-point dtype, got {like.dtype}")

        def moved(field: Tensor) -> Tensor:
            return field.to(like.device, like.dtype if field.is_floating_point() else None)

        def rounded_from(other: Tensor, field: Tensor) -> Tensor:
            nearest, side = moved(field), (field - other).detach().sign().to(like.device)
            error = nearest.detach().double() - field.detach().to(like.device)
            outward = nearest.detach().nextafter((side * torch.inf).to(like.dtype))
            return nearest + (outward - nearest.detach()).where(error * side < 0, 0)

        value, bound = rounded_from(self.bound, self.value), rounded_from(self.value, self.bound)
        gap = (value - bound).detach().abs().where(moved(self.gap).isfinite(), moved(self.gap))
        public = map_tensors(moved, replace(self, _trace=None))  # type: ignore[arg-type]
        trace = map_tensors(lambda tensor: tensor.to(like.device), self._trace)
        return replace(public, value=value, bound=bound, gap=gap, _trace=trace)

    def __repr__(self) -> str:
        shape = f"n={self._trace.a.shape[1]}, m={self._trace.b.shape[1]}"
        if self.value.ndim == 0:
            return (
                f"Solution(value={self.value.item():.8g}, gap={self.gap.item():.2g}, "
                f"status={Status(int(self.status)).name}, n_iter={int(self.n_iter)}, {shape})"
            )
        return (
            f"Solution(batch={tuple(self.value.shape)}, "
            f"converged={int(self.converged.sum())}/{self.converged.numel()}, "
            f"largest gap={self.gap.max().item():.2g}, {shape})"
        )


def _flatten(solution: Solution) -> tuple[list[Tensor], "_Template"]:
    if "_stand_in" in vars(solution):
        return vars(solution)["_stand_in"]
    batch_shape = solution.status.shape
    trace = map_tensors(lambda t: t.reshape((*batch_shape, *t.shape[1:])), solution._trace)
    ranks = [tensor.ndim - len(batch_shape) for tensor in tensors_of(trace)]
    solution = replace(solution, _trace=trace)
    blank = map_tensors(lambda _: torch.empty(0), solution)
    return tensors_of(solution), _Template(ranks, blank)


def _unflatten(leaves: Iterable[Any], template: "_Template") -> Solution:
    leaves = list(leaves)
    solution = with_tensors(template.blank, leaves)
    if not isinstance(solution.status, Tensor):  # torch also builds trees of other things
        vars(solution)["_stand_in"] = leaves, template
        return solution
    pairs = zip(tensors_of(solution._trace), template.ranks, strict=True)
    flat = (t.reshape(solution.status.numel(), *t.shape[t.ndim - rank :]) for t, rank in pairs)
    return replace(solution, _trace=with_tensors(solution._trace, flat))


@dataclass(frozen=True)
class _Template:
    ranks: list[int]  # of the trace's tensors, without the batch
    blank: Solution = dataclasses.field(compare=False)


# This lets a function under `torch.vmap` take or return a whole solution.
register_pytree_node(Solution, _flatten, _unflatten)
