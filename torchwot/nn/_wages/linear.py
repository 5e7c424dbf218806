"""The ``"cvxpylayers"`` backend: one linear program for each point."""

import functools
import threading
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch.overrides import TorchFunctionMode

from torchwot.nn._wages.program import Floats, Hires, Program, just_inside, settle_with_highs

# The default solver is too rough for the dual variables, which are the gradients here.
_SOLVER = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
}
_ACCEPTED_ERROR = 1e-8
_STEEPEST_PRICE = 1e4  # beyond it, prices · target cancels away the solver's digits
_POINTS_PER_CALL = 512
# cvxpylayers and diffcp save and restore settings of the whole process, which threads would mix up.
_ONE_AT_A_TIME = threading.Lock()


def hire(program: Program) -> Hires:
    count, (m, rank) = len(program.targets), program.rays.shape
    hires = Hires.nobody(count, m, rank)
    hires.workers[:] = np.arange(m)
    # A single infeasible program would fail the whole call, so those never reach the layer.
    targets = {k: just_inside(program, target) for k, target in enumerate(program.targets)}
    inside = [k for k, target in targets.items() if target is not None]
    hires.inside[inside] = True
    for first in range(0, len(inside), _POINTS_PER_CALL):
        chunk = inside[first : first + _POINTS_PER_CALL]
        points = np.array([targets[k] for k in chunk])
        hires.prices[chunk], hires.amounts[chunk] = prices, amounts = _solve(program, points)
        for k in np.array(chunk)[~_is_optimal(program, points, prices, amounts)]:
            settle_with_highs(program, hires, k)
    return hires


def _solve(program: Program, points: Floats) -> tuple[Floats, Floats]:
    m, rank = program.rays.shape
    padding = ((0, 0), (0, program.full_width - rank))
    data = np.pad(program.rays, padding), program.wages, np.pad(points, padding)
    with _ONE_AT_A_TIME, torch.device("cpu"), torch.inference_mode(False), _QuietSlices():
        try:
            layer, threads = _layer(m, program.full_width), torch.get_num_threads()
            solver = {**_SOLVER, "n_jobs_forward": threads}
            prices, amounts = layer(*map(torch.from_numpy, data), solver_args=solver)
        except SolverError:
            return np.full(points.shape, np.nan), np.full((len(points), m), np.nan)
    return prices.numpy()[:, :rank], amounts.numpy()


class _QuietSlices(TorchFunctionMode):
    """cvxpylayers calls ``np.array`` on slices of tensors, and NumPy 2 warns at each of them.

    These slices take the ``copy`` argument that it misses. A mode belongs to one thread, whereas
    a filter for the warning would belong to the process.
    """

    class Slice(torch.Tensor):
        def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
            return np.array(self.numpy(), dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        return result.as_subclass(self.Slice) if func is torch.Tensor.__getitem__ else result


def _is_optimal(program: Program, points: Floats, prices: Floats, amounts: Floats) -> np.ndarray:
    bill = amounts @ program.wages
    shortfall = np.abs(amounts @ program.rays - points).max(1)
    overpricing = (prices @ program.rays.T - program.wages).max(1)
    gap = np.abs(bill - (prices * points).sum(1))
    error = np.maximum(shortfall, np.maximum(overpricing, gap) / (1 + bill))
    return (error <= _ACCEPTED_ERROR) & (np.abs(prices).max(1) <= _STEEPEST_PRICE)


@functools.lru_cache(maxsize=32)
def _layer(m: int, width: int) -> CvxpyLayer:
    """Compiled once for a shape. It lives outside the module, since it cannot be copied."""
    rays, wages, target = cp.Parameter((m, width)), cp.Parameter(m), cp.Parameter(width)
    prices = cp.Variable(width)
    no_bargain = rays @ prices <= wages
    problem = cp.Problem(cp.Maximize(target @ prices), [no_bargain])
    variables = [prices, no_bargain.dual_variables[0]]
    return CvxpyLayer(problem, [rays, wages, target], variables)
