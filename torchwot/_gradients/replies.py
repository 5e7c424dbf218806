"""Each source's best reply to given wages v, on its own:

    minimise  c(x_i, K) − v·K + reg Σ_j (K_j log(K_j / b_j) − K_j + b_j)

over K >= 0, with Σ K = 1 in WOT. Both methods here are Newton's, with a line search for each row.
Without ``reg``, a step minimises the second-order model of h by active sets (sequential quadratic
programming). With it, a step is taken in log K.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._gradients.linearisation import Load, RowLinearisation
from torchwot._kernels.active_sets import QuadraticModel, SparseRows, at_pairs
from torchwot._pairs import Dense, Plan
from torchwot._problem import Problem
from torchwot._problem.kkt import curvature_root
from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import Moments, PerPair, PerSource, PerTarget
from torchwot.solvers._active_set.rows import minimise_rows

_MOST_STEPS = 200  # most rows need under ten; a firm of an extreme size needs many
_RIDGE = 1e-7  # over the scale; a smaller one loses digits, and a larger one takes more steps
_LEAST_MARGIN = 1e-11  # over the scale; a smaller one lets in pairs for their rounding errors
_LARGEST = 1e30  # size of a firm; one that passes it is taken to grow without bound
_WIDTH = 12  # slots a row; wider lists cost memory, and narrower ones a second solve
_SHARES = (0.99, 0.9, 0.5, 0.1, 0.01, 1e-3, 0.0)  # of a step; each costs a value of h
_MOST_HALVINGS = 40  # of a step in log K; more would not move it
_LEAST_LOG = -230.0  # of a density; below it, a pair only slows the arithmetic
_EXCLUDED = 1e100  # the cost of a target that has no weight


@dataclass(frozen=True, eq=False)
class Reply:
    """The kernel is ``rows``, or without them ``density ⊙ b``."""

    value: PerSource
    moments: Moments
    is_settled: PerSource
    rows: SparseRows | None = None
    density: PerPair | None = None

    def plan(self, b: PerTarget) -> Plan:
        if self.rows is None:
            assert self.density is not None
            return Dense(self.density)
        return Dense(self.rows.dense(b.shape[1]).div_(b.clamp(min=1e-300).unsqueeze(1)))

    def average(self, b: PerTarget, points: Tensor) -> Tensor:
        """``K points``."""
        if self.rows is None:
            return self.plan(b).times(b.unsqueeze(2) * points)
        return (self.rows.mass.unsqueeze(3) * at_pairs(points, self.rows.index)).sum(2)


def best_reply(problem: Problem, wages: PerTarget, tol: float) -> Reply:
    """For a float64 problem whose h has a Hessian. ``tol`` is on the relative change of a step."""
    if problem.reg:
        return _in_logarithms(problem, wages, tol)
    return _cheapest(problem, wages) if problem.convex.is_linear else _sparse(problem, wages, tol)


def _net_costs(problem: Problem, gradient: Moments, wages: PerTarget) -> PerPair:
    offered = wages.masked_fill(problem.b == 0, -_EXCLUDED)
    return problem.reduced_costs(gradient, column=offered).rows()


def _cheapest(problem: Problem, wages: PerTarget) -> Reply:
    z = problem.product_moments()
    value, index = _net_costs(problem, z, wages).min(2, keepdim=True)
    rows = SparseRows(index, torch.ones_like(value), torch.zeros_like(value))
    return Reply(value[..., 0], z, value[..., 0].isfinite(), rows)


def _sparse(problem: Problem, wages: PerTarget, tol: float) -> Reply:
    convex, (_, n, m) = problem.convex, problem.shape
    ridge = (_RIDGE * problem.scale).unsqueeze(1).expand_as(wages).contiguous()
    index = problem.b.argmax(1).view(-1, 1, 1).expand(-1, n, 1)
    mass = torch.full_like(index, float(not problem.unnormalized), dtype=torch.float64)
    rows = SparseRows(index, mass, torch.zeros_like(mass)).widened(min(m, _WIDTH))
    # The iterate is known by its moments, its size and its linear cost. It starts at K = b.
    z, size = problem.product_moments(), torch.ones_like(problem.a)
    paid = -dot(problem.b, wages).unsqueeze(1).expand_as(size)
    if problem.linear.matrix is not None:
        paid = paid + dot(problem.linear.matrix.nan_to_num(0, 0, 0), problem.b.unsqueeze(1))
    model, move, tol = None, torch.ones_like(size), max(tol, 100 * convex.resolution)
    for _ in range(_MOST_STEPS):
        if model is None or not convex.is_quadratic:
            model, unit = _model(problem, wages, z, size, paid)
        # A pair enters only for more than the ridge offers, or a row would spread over its ties.
        pull = 2 * _RIDGE * (10 * move.nan_to_num(0, 0).amax(1)).clamp(max=1)
        margin, rows = problem.scale * pull.clamp(min=_LEAST_MARGIN), _scaled(rows, 1 / unit)
        rows = minimise_rows(
            problem, model, torch.zeros_like(wages), ridge, rows, rows, margin
        ).rows
        rows = _scaled(rows, unit if problem.unnormalized else 1 / rows.mass.sum(2))
        new = _moments(problem, rows), rows.mass.sum(2), _paid(problem, wages, rows)
        move, share = _relative_move(problem, z, new[0]), torch.ones_like(size)
        is_settled = move <= tol
        if not convex.is_quadratic:
            share = _best_share(problem, z, paid, new[0], new[2])
            # A production is infinitely steep at a size of 0, so a firm only nears it.
            share = share.where(new[1] > 0, share.clamp(max=_SHARES[0]) * ~is_settled)
        # At a kink, no share of the step helps.
        is_lost = (share == 0) | ~(new[1] < _LARGEST)
        move = move.masked_fill(is_lost, 0)
        z, size = z.lerp(new[0], share.unsqueeze(2)), size.lerp(new[1], share)
        paid = paid.lerp(new[2], share)
        if (is_settled | is_lost).all() and (pull <= 1e-3 * tol).all():
            break
    return Reply(convex.value(z) + paid, z, is_settled, rows)


def _model(
    problem: Problem, wages: PerTarget, z: Moments, size: PerSource, paid: PerSource
) -> tuple[QuadraticModel, PerSource]:
    """The objective to second order around z, as a function of the kernel over a unit of size."""
    convex, basis, unit = problem.convex, problem.features.thin.mT, torch.ones_like(size)
    if convex.is_quadratic:
        hessians, slope = convex.hessian(z), convex.gradient(torch.zeros_like(z))
    else:
        root, gradient = curvature_root(problem, z), convex.gradient(z)
        assert root is not None
        hessians = root @ root.mT
        slope = gradient - (hessians @ z.unsqueeze(3)).squeeze(3)
    linear = _net_costs(problem, slope, wages)
    if not problem.unnormalized:
        # A curvature in Σ K changes no answer, and spares the ridge from holding that direction.
        stiffness = problem.scale.view(-1, 1, 1)
        if problem.features.is_identity:
            hessians = hessians + stiffness.unsqueeze(3)
        else:
            basis, hessians = pad(basis, (0, 0, 0, 1), value=1.0), pad(hessians, (0, 1, 0, 1))
            hessians[..., -1, -1:] = stiffness
    elif not convex.is_quadratic:
        # All rows share the ridge and the margin, so each is brought to the same size and scale.
        unit, turnover = size, dot(gradient.abs(), z.abs()) + paid.abs()
        weight = (problem.scale.unsqueeze(1) * unit / turnover).nan_to_num(1, 1).unsqueeze(2)
        linear, hessians = linear * weight, hessians * (weight * unit.unsqueeze(2)).unsqueeze(3)
    return QuadraticModel(
        linear, hessians.contiguous(), basis.contiguous(), not problem.unnormalized
    ), unit


def _scaled(rows: SparseRows, factor: PerSource) -> SparseRows:
    return replace(rows, mass=rows.mass * factor.unsqueeze(2))


def _moments(problem: Problem, rows: SparseRows) -> Moments:
    if problem.features.is_identity:
        return rows.dense(problem.shape[2])
    return (rows.mass.unsqueeze(2) @ at_pairs(problem.features.matrix, rows.index)).squeeze(2)


def _paid(problem: Problem, wages: PerTarget, rows: SparseRows) -> PerSource:
    """``(C_i − v)·K``."""
    net = -entries(wages, rows.index.flatten(1)).view_as(rows.mass)
    if problem.linear.matrix is not None:
        net += problem.linear.matrix.gather(2, rows.index)
    return dot(rows.mass, net.where(rows.mass > 0, 0))


def _relative_move(problem: Problem, old: Moments, new: Moments) -> PerSource:
    if problem.convex.is_quadratic:  # what has no curvature drifts among ties, and is not counted
        times = problem.convex.hessian_operator(old)
        reach = problem.scale.unsqueeze(1) + dot(old, times(old))
        return (dot(new - old, times(new - old)).abs() / reach).sqrt()
    least = 1 / _LARGEST if problem.unnormalized else 1
    reach = old.abs().amax(2) + least * problem.features.magnitude.amax(1, keepdim=True)
    return (new - old).abs().amax(2) / reach.clamp(min=1e-300)


def _best_share(
    problem: Problem, z: Moments, paid: PerSource, new_z: Moments, new_paid: PerSource
) -> PerSource:
    """Of the way to the model's minimum. The whole way wins a tie within rounding error."""
    convex = problem.convex
    value, best = convex.value(new_z), torch.ones_like(paid)
    least = value + new_paid - 100 * convex.resolution * (value.abs() + new_paid.abs())
    for share in _SHARES:
        value = convex.value(z.lerp(new_z, share)) + paid.lerp(new_paid, share)
        is_better = (value < least) | least.isnan()
        least, best = value.where(is_better, least), best.masked_fill(is_better, share)
    return best


@dataclass(frozen=True, eq=False)
class _Iterate:
    log_density: PerPair
    density: PerPair
    moments: Moments
    value: PerSource
    noise: PerSource  # the rounding error of the value


def _in_logarithms(problem: Problem, wages: PerTarget, tol: float) -> Reply:
    b, reg, convex = problem.b.unsqueeze(1), problem.reg, problem.convex
    net = _net_costs(problem, torch.zeros_like(problem.product_moments()), wages)
    is_open = net < 1e20 * problem.scale.view(-1, 1, 1)
    net = net.where(is_open, 0)

    def evaluated(log_density: PerPair, log_size: PerSource | None = None) -> _Iterate:
        log_density = log_density.masked_fill(~is_open, -_EXCLUDED)
        if not problem.unnormalized:
            log_size = torch.zeros_like(problem.a)
        if log_size is not None:
            log_density += (log_size - (log_density + b.log()).logsumexp(2)).unsqueeze(2)
        density = log_density.clamp(_LEAST_LOG, -_LEAST_LOG).exp_()
        z, kernel = problem.moments(Dense(density)), density * b * is_open
        parts = convex.value(z), dot(kernel, net), reg * (dot(kernel, log_density - 1) + 1)
        terms = torch.stack(parts)
        noise = 100 * max(convex.resolution, 2e-16) * (reg + terms.abs().sum(0))
        return _Iterate(log_density, density, z, terms.sum(0), noise)

    at = evaluated(-net / reg if convex.is_linear else torch.zeros_like(net))
    is_settled, length = at.value.isfinite() & convex.is_linear, torch.ones_like(at.value)
    for _ in range(0 if convex.is_linear else _MOST_STEPS):
        growth = _newton_growth(problem, net, is_open, at)
        goal = (at.log_density + growth).clamp_(_LEAST_LOG, -_LEAST_LOG).exp_()
        moved, size = dot((goal - at.density).abs_(), b), dot(at.density, b)
        is_settled = moved <= size * (tol + at.noise / reg / size.clamp(min=1))
        length = (4 * length).clamp_(max=1)
        # A row's size follows its own linearisation, which the exponentials would overshoot.
        rate = dot(at.density * growth, b) / size
        for _ in range(_MOST_HALVINGS):
            moved_logs = at.log_density.addcmul(length.unsqueeze(2), growth)
            trial = evaluated(moved_logs, size.log() + length * rate)
            is_worse = ~(trial.value <= at.value + at.noise) & ~is_settled
            if not is_worse.any():
                break
            length = length.where(~is_worse, length / 3)
        at = trial
        if is_settled.all():
            break
    return Reply(at.value, at.moments, is_settled, density=at.density * is_open)


def _newton_growth(problem: Problem, net: PerPair, is_open: PerPair, at: _Iterate) -> PerPair:
    """The Newton step in log π."""
    force = -net - problem.features.on_pairs(problem.convex.gradient(at.moments))
    force = force.sub_(at.log_density, alpha=problem.reg).where(is_open, 0)
    system = RowLinearisation(problem, at.moments, at.density, problem.reg / at.density)
    zeros = map(torch.zeros_like, (problem.a, problem.b, at.moments))
    return system.solve(Load(force, *zeros), 1e-3)[0].density / at.density


def among_hired(problem: Problem, wages: PerTarget) -> tuple[Problem, PerTarget]:
    """Without the targets that have no weight, as far as the batch allows."""
    features = problem.features
    if features.is_identity:
        return problem, wages
    b, index = problem.b.topk(int((problem.b > 0).sum(1).amax()), sorted=False)
    linear = problem.linear
    if linear.matrix is not None:
        linear = replace(linear, matrix=linear.matrix.take_along_dim(index.unsqueeze(1), 2))
    features = replace(features, points=entries(features.matrix, index))  # type: ignore[call-arg]
    return replace(problem, b=b, linear=linear, features=features), entries(wages, index)
