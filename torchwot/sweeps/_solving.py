"""Solving one batch. This runs on a worker, and touches no file."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchwot
from torchwot import ConvergenceWarning, Status, costs, economics, solve
from torchwot._runtime.precision import usable_device
from torchwot._runtime.status import silenced
from torchwot.sweeps._batches import halves
from torchwot.sweeps._measures import measure
from torchwot.sweeps._point import Point
from torchwot.sweeps._settings import CES, MARKET

SCALARS = ("value", "gap", "converged", "n_iter", "bound", "unregularized_value")
VECTORS = ("barycenters", "marginal_a", "marginal_b", "sizes", "potential_a", "potential_b")

Arrays = dict[str, np.ndarray]  # each has one entry for each point


class Failure(NamedTuple):
    key: str
    message: str


def solve_batch(batch: list[Point], device: str) -> list[Arrays | Failure]:
    """One bad point raises for its whole batch, so halve the batch until it stands alone."""
    usable_device(device)  # no point is to blame for this, so it stops the sweep
    try:
        return [_solve_together(batch, device)]
    except Exception as error:
        if len(batch) == 1:
            return [Failure(batch[0].key, describe_error(error))]
    return [outcome for half in halves(batch) for outcome in solve_batch(half, device)]


def describe_error(error: BaseException) -> str:
    message = " ".join(str(error).split())
    return message if isinstance(error, ValueError) else f"{type(error).__name__}: {message}"


def _solve_together(batch: list[Point], device: str) -> Arrays:
    shared, cost = batch[0].parameters, _cost(batch, device)
    x, y, a, b = (torch.stack(parts).to(device) for parts in zip(*map(_inputs, batch), strict=True))
    with silenced(ConvergenceWarning):
        solution = solve(x, y, a, b, cost=cost, progress=False, **batch[0].options)
    if batch[0].options["normalize"]:
        a, b = a / a.sum(-1, keepdim=True), b / b.sum(-1, keepdim=True)
    fields = (*SCALARS, *VECTORS, *["plan"] * shared["plan"])
    tensors = {name: getattr(solution, name) for name in fields}
    tensors |= {"x": x, "y": y, "a": a, "b": b, **measure(y, a, solution)}
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()} | {
        "key": np.array([point.key for point in batch]),
        "status": np.array([Status(code).name.lower() for code in solution.status.tolist()]),
        "torchwot_version": np.array([torchwot.__version__] * len(batch)),
    }


def _inputs(point: Point) -> tuple[Tensor, ...]:
    if point.arrays is not None:
        return tuple(torch.tensor(array, device="cpu") for array in point.arrays)
    return economics.market(**{name: point.parameters[name] for name in MARKET}, device="cpu")


def _cost(batch: list[Point], device: str) -> costs.Cost:
    if batch[0].parameters["cost"] != "ces":
        return costs.Quadratic()
    # Squeezed, so that the error for a lone point names no index.
    zeta, sigma = (
        torch.tensor([p.parameters[name] for p in batch], dtype=torch.float64, device=device)
        for name in CES
    )
    return costs.CES(zeta.squeeze(0), sigma.squeeze(0))
