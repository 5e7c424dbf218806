"""Rough running times, in microseconds on two CPU cores, for choosing between methods.

The constants are fitted to ``python -m experiments.benchmarks.auto``. Only their ratios matter,
and only to speed: every method is held to the same certificate.
"""

import math

import torch

from torchwot._pairs import sum_over_pairs
from torchwot._problem import Problem
from torchwot._runtime.batch import dot


def newton_step_time(problem: Problem) -> float:
    size, n, m = problem.shape
    d = problem.features.count
    rows = n * max(1, d + (problem.is_balanced))
    side = min(m, rows)
    passes = n * m * (0.02 + 0.004 * d + 6e-5 * d * d) + n * (0.3 * d + 0.02 * d * d)
    factorisation = 2.2e-5 * rows * m * side + 1e-5 * side**3
    return 900 + _cost_overhead(problem, 8 + 2 * d) + size * (passes + factorisation)


def mirror_step_time(problem: Problem) -> float:
    size, n, m = problem.shape
    d = problem.features.count
    per_pair = 0.002 + (0.012 if problem.features.is_identity else 5e-5 * d) + 0.002 * (d == 0)
    if not problem.is_balanced:
        per_pair *= 0.7
    width = 1 if problem.storage.dtype == torch.float32 else 2
    newton = 0 if not problem.is_balanced or m > 32 else 150 + size * (4 + 0.03 * m * m)
    sweeps = 300 * (d == 0 and m > 32)
    return (
        300
        + sweeps
        + _cost_overhead(problem, 2)
        + newton
        + size * n * (m * per_pair * width + 0.01 * d)
    )


def round_time(problem: Problem) -> float:
    (size, n, m), d = problem.shape, problem.features.count
    return size * (5000 + _cost_overhead(problem, 40) + n * (4 + 2 * d * d) + m * d * d / 2)


def multiscale_rounds(accuracy: float) -> float:
    return 4 + 3.3 * _digits(accuracy)


def _cost_overhead(problem: Problem, calls: int) -> float:
    return 70 * calls * (not problem.convex.is_quadratic)


def relative_accuracy(problem: Problem, tol: float, atol: float) -> float:
    """The gap that is asked for, over the problem's scale, guessing the optimum from the start."""
    value = dot(problem.a, problem.convex.value(problem.product_moments()))
    if problem.linear.matrix is not None and problem.linear.avoided is None:
        value = value + sum_over_pairs(problem.a, problem.linear.matrix, problem.b)
    least = problem.scale / (50 if 0 < problem.features.count <= 8 else 12)
    size = torch.where(value > 0, value - 2 * problem.scale, -value).maximum(least)
    return max(float(((tol * size + atol) / problem.scale).amin()), 1e-16)


def newton_steps(problem: Problem, accuracy: float) -> float:
    is_hard = 0 < problem.features.count < 6 and not problem.reg and problem.is_balanced
    doublings = math.log2(max(8, math.sqrt(problem.shape[1] * problem.shape[2])) / 8)
    lopsided = (
        1.5 * abs(math.log2(problem.shape[1] / problem.shape[2])) * (problem.convex.is_linear)
    )
    return 2.5 + lopsided + _digits(accuracy) * (0.65 + doublings * (0.24 if is_hard else 0.15))


def mirror_steps(problem: Problem, accuracy: float) -> float:
    if problem.linear.avoided is not None:
        return math.inf
    if problem.convex.is_linear and not problem.is_balanced:
        return 4
    if problem.convex.is_linear:
        steps = 5 + (problem.shape[1] * problem.shape[2] / 200**2) ** 0.25 * 1.4 / accuracy**0.4
    else:
        steps = (3.3 if not problem.is_balanced else 1.7) / accuracy**0.5
    if problem.reg:
        stiffness = float(problem.scale.amax()) / problem.reg
        per_digit = 1 + math.sqrt(stiffness) * (0.12 if problem.convex.is_linear else 0.4)
        steps = min(steps, per_digit * _digits(accuracy) ** 1.5)
    return max(steps, 6 if problem.convex.is_linear else 10)


def _digits(accuracy: float) -> float:
    return max(1.0, -math.log10(accuracy))


def fused_step_time(problem: Problem) -> float:
    (size, n, m), d = problem.shape, problem.features.count
    width = 1 if problem.storage.dtype == torch.float32 else 1.7
    # Threads share a large problem. In a batch, problems also stop as soon as each is done.
    speedup = 1 if size * n * m < 2**16 else 1.8 if size == 1 else 3
    per_row = 0.1 if problem.convex.is_quadratic else 0.2 * d  # CES takes logarithms
    return (
        size * (2 + 0.05 * m + n * (m * width * (1.2e-3 + 6e-5 * min(d, 200)) + per_row)) / speedup
    )


def sparse_step_time(problem: Problem, seen_support: float) -> float:
    (size, n, m), d = problem.shape, problem.features.count
    support = max((25 if d <= 8 else 35) * max(1, m / n), min(seen_support, m))
    if not problem.convex.is_quadratic:
        support = max(support, m / 4)  # wages are often linear over many workers
    row = 0.004 * m + 2e-4 * support * m + 0.02 * support**2 + 5e-4 * support**3
    return 900 + _cost_overhead(problem, 10) + size * n * row


def sparse_steps(problem: Problem, accuracy: float) -> float:
    return 6 + _digits(accuracy) * (6 if problem.features.count <= 8 else 1.5)
