"""Where mirror steps start: at the product plan, or where an earlier solve stood."""

from dataclasses import dataclass, replace

import torch

from torchwot._kernels.mirror import rules
from torchwot._kernels.mirror.driver import filled
from torchwot._kernels.mirror.records import RECORDED_CHECKS, Kind, State, Task
from torchwot._kernels.mirror.reference import unpacked
from torchwot._kernels.mirror.rules import HUGE, Progress, Sizes, Stepping
from torchwot._problem import Problem, QuadraticTerm
from torchwot._problem.marginals import Soft
from torchwot._runtime.batch import choose, per_problem
from torchwot._runtime.shapes import Moments, PerProblem, PerTarget
from torchwot.solvers._solver import WarmStart

_EASY_WEIGHT = 15.0  # Sinkhorn is quick from scratch at temperatures down to scale / this


@dataclass(frozen=True, eq=False)
class WarmState:
    """Where the steps stood: at the plan ``exp((potential − G) / temperature)``."""

    gradient: Moments
    potential: PerTarget
    temperature: PerProblem
    length: PerProblem
    potential_step: PerTarget
    age: PerProblem

    @staticmethod
    def of(state: State) -> "WarmState":
        stepping = Stepping(*state.stepping.clone().unbind(1))
        temperature = stepping.weight.clamp(min=1e-30).reciprocal()
        gradient = state.exponent * per_problem(temperature.to(state.exponent), state.exponent)
        potential, step = state.potential.clone(), state.potential_step.clone()
        return WarmState(gradient, potential, temperature, stepping.length, step, stepping.age)

    @staticmethod
    def at_rest(
        problem: Problem, gradient: Moments, potential: PerTarget, temperature: PerProblem
    ) -> "WarmState":
        still = torch.zeros_like(potential)
        return WarmState(gradient, potential, temperature, 1 / problem.scale, still, still[:, 0])


def cold_state(problem: Problem, task: Task, first_check: int, length: float | None) -> State:
    """The product plan. ``length`` is a fixed one."""
    model, (size, n, _) = task.model, task.shape
    z = _lifted(task, problem.product_moments()[:, :1]).expand(-1, n, -1)
    moments = z.expand(5, -1, -1, -1).clone(memory_format=torch.contiguous_format)
    lengths = (
        problem.scale.reciprocal() if length is None else torch.full_like(problem.scale, length)
    )
    if task.kind == Kind.LINEAR and problem.reg and length is None and task.settings.sweeps > 1:
        lengths = _first_linear_length(problem, task)
    stepping = lengths.new_zeros(size, len(Stepping._fields))
    stepping[:, 2:4] = lengths.unsqueeze(1)  # the length, and the last size
    return State(
        stepping=stepping,
        progress=filled(stepping, Progress(-HUGE, 0.0, HUGE, 0.0, 0.0, 0.0, first_check, 0.0)),
        history=stepping.new_zeros(size, RECORDED_CHECKS, 2),
        exponent=z.new_zeros(size, n, problem.features.count),
        **dict(
            zip(
                ("moments", "mean_moments", "query", "mean_query", "best_query"),
                moments,
                strict=True,
            )
        ),
        factor=torch.zeros_like(problem.b),
        ratio=torch.ones_like(problem.b),
        potential=_first_potential(problem).clone(memory_format=torch.contiguous_format),
        potential_step=torch.zeros_like(problem.b),
        best_potential=torch.zeros_like(problem.b),
        gibbs=z.new_empty(size, 0, 0),
        row_scaling=torch.empty_like(model.a),
        scaling=torch.empty_like(model.b),
        row_peaks=torch.empty_like(model.a),
        paid=torch.empty_like(model.a),
    )


def _first_potential(problem: Problem) -> PerTarget:
    """About the one that the first step will find, or its sweeps would have far to go."""
    potential = problem.initial_potential
    if not isinstance(problem.columns, Soft):
        return potential
    rho = problem.columns.rho
    return problem.levelled(potential * rho / (rho + problem.scale.unsqueeze(1)))


def warmed(problem: Problem, task: Task, cold: State, warm: WarmStart) -> State:
    """Each problem starts where it stood, if that is of use."""
    stand, dtype = resumed(problem, warm), cold.exponent.dtype
    weight = 1 / stand.temperature.clamp(min=problem.reg)
    z = mean_query = _lifted(task, warm.moments)
    gradient = stand.gradient
    if knows_its_mean_query(problem):
        assert isinstance(problem.convex, QuadraticTerm)
        mean_query = problem.convex.point_with_gradient(gradient.double())
        gradient = problem.convex.gradient(mean_query)
    stepping = Stepping(*cold.stepping.unbind(1))._replace(weight=weight, age=stand.age)
    if task.settings.safety_factor:
        stepping = stepping._replace(length=stand.length)
    state = cold._replace(
        stepping=torch.stack(stepping, 1),
        exponent=(per_problem(weight, gradient) * gradient).to(dtype),
        moments=z,
        mean_moments=z,
        query=z,
        mean_query=mean_query.to(dtype),
        factor=weight.unsqueeze(1) * stand.potential,
        potential=stand.potential,
        potential_step=stand.potential_step,
    )
    return choose(_is_usable(problem, task, warm.gap, stand.temperature), state, cold)


def knows_its_mean_query(problem: Problem) -> bool:
    """An old exponent helps the bound only if some point is known to have its gradient."""
    return isinstance(problem.convex, QuadraticTerm) and problem.convex.has_conjugate


def resumed(problem: Problem, warm: WarmStart) -> WarmState:
    """Where these steps stood in the earlier solve, or else a place near its dual point."""
    if not isinstance(warm.state, WarmState):
        gradient, temperature = warm.dual.tangent.gradient, warm.gap + problem.reg
        return WarmState.at_rest(problem, gradient, warm.dual.potential, temperature)
    return replace(warm.state, potential=warm.state.potential + warm.potential_shift)


def _is_usable(
    problem: Problem, task: Task, gap: PerProblem, temperature: PerProblem
) -> PerProblem:
    """Whether a warm start's temperature is high enough for its gap.

    A cold plan is thrown far by a small move, and mending it can take longer than starting
    afresh. It is quick if the projection is exact, or if the old gradients still prove a bound.
    """
    is_robust = not task.settings.has_exact_rows or problem.convex.has_conjugate
    fragility = 5.0 if task.settings.sweeps == 1 else 0.05 if is_robust else 1.0
    return gap * fragility <= temperature


def _first_linear_length(problem: Problem, task: Task) -> PerProblem:
    """Straight to the temperature ``reg``, if that needs no annealing."""
    sizes = Sizes(*unpacked(task.model.sizes))
    direct = rules.length_to_reach(task.settings, sizes, _EASY_WEIGHT / sizes.scale)[:, 0]
    return direct.where(problem.scale <= _EASY_WEIGHT * problem.reg, 1 / problem.scale)


def _lifted(task: Task, z: Moments) -> Moments:
    z = z.to(task.model.a.dtype)
    return torch.cat([z, z @ task.model.gram], 2) if task.kind == Kind.GRAM else z
