"""Best replies under ``reg``, by Newton's method in log π, with backtracking for each row."""

from typing import NamedTuple

import torch

from torchwot._linalg import Residual
from torchwot._pairs import Dense
from torchwot._problem import Problem
from torchwot._problem.kkt import KKTSystem
from torchwot._refine.replies.reply import EXCLUDED, MOST_STEPS, Reply, net_costs
from torchwot._runtime.batch import dot
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget

_MOST_CUTS = 40  # of one step; more would not move it
_CUT, _REGROWTH = 3, 4  # of a step's length; larger ones find its order sooner, and more roughly
_LEAST_LOG = -230.0  # of a density; below it, a pair only slows the arithmetic
_STEP_TOL = 1e-3  # of a step's linear solve; tighter refines it further, and looser adds steps


class _Iterate(NamedTuple):
    log_density: PerPair
    density: PerPair
    moments: Moments
    value: PerSource
    noise: PerSource  # the rounding error of the value


class _Objective:
    def __init__(self, problem: Problem, potential: PerTarget) -> None:
        net = net_costs(problem, torch.zeros_like(problem.product_moments()), potential)
        self._problem, self._b = problem, problem.b.unsqueeze(1)
        self.is_open = net < 1e20 * problem.scale.view(-1, 1, 1)
        self.net = net.where(self.is_open, 0)

    def at(self, log_density: PerPair, log_size: PerSource | None = None) -> _Iterate:
        """Each row is first scaled to this sum, if one is given, and then as its marginal asks."""
        problem, b, convex = self._problem, self._b, self._problem.convex
        log_density = log_density.masked_fill(~self.is_open, -EXCLUDED)
        log_sums = (log_density + b.log()).logsumexp(2)
        wanted = (1 - problem.rows.sinkhorn_power) * (log_sums if log_size is None else log_size)
        log_density += (wanted - log_sums).unsqueeze(2)

        density = _bounded_exp(log_density)
        z, kernel = problem.moments(Dense(density)), density * b * self.is_open
        divergence = dot(kernel, log_density - 1) + 1
        terms = torch.stack([convex.value(z), dot(kernel, self.net), problem.reg * divergence])
        noise = 100 * max(convex.resolution, 2e-16) * (problem.reg + terms.abs().sum(0))
        return _Iterate(log_density, density, z, terms.sum(0), noise)

    def newton_step(self, at: _Iterate) -> PerPair:
        """In log π."""
        problem = self._problem
        gradient = self.net + problem.features.on_pairs(problem.convex.gradient(at.moments))
        gradient = gradient.add_(at.log_density, alpha=problem.reg).where(self.is_open, 0)
        system = KKTSystem(problem, at.moments, at.density, problem.reg / at.density)
        zeros = map(torch.zeros_like, (problem.a, problem.b, at.moments))
        step, _ = system.solve(Residual(-gradient, *zeros), _STEP_TOL)
        return step.density / at.density


def entropic_reply(problem: Problem, potential: PerTarget, tol: float) -> Reply:
    objective, b, reg = _Objective(problem, potential), problem.b.unsqueeze(1), problem.reg
    if problem.convex.is_linear:
        at = objective.at(-objective.net / reg)
        return Reply(
            at.value, at.moments, at.value.isfinite(), None, at.density * objective.is_open
        )

    at, length = objective.at(torch.zeros_like(objective.net)), torch.ones_like(problem.a)
    for _ in range(MOST_STEPS):
        step, size = objective.newton_step(at), dot(at.density, b)
        moved_mass = dot((_bounded_exp(at.log_density + step) - at.density).abs_(), b)
        is_settled = moved_mass <= size * (tol + at.noise / reg / size.clamp(min=1))

        # A row's size follows its own linearisation, which the exponentials would overshoot.
        log_size_step = dot(at.density * step, b) / size
        length = (_REGROWTH * length).clamp_(max=1)
        for _ in range(_MOST_CUTS):
            log_density = at.log_density.addcmul(length.unsqueeze(2), step)
            trial = objective.at(log_density, size.log() + length * log_size_step)
            is_accepted = (trial.value <= at.value + at.noise) | is_settled
            if is_accepted.all():
                break
            length = length.where(is_accepted, length / _CUT)
        at = trial
        if is_settled.all():
            break
    return Reply(at.value, at.moments, is_settled, None, at.density * objective.is_open)


def _bounded_exp(log_density: PerPair) -> PerPair:
    return log_density.clamp(_LEAST_LOG, -_LEAST_LOG).exp_()
