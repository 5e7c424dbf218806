"""Potentials of padded points, which solvers have only seen as copies of other points.

Such a potential is the rate at which the optimum changes as the point's weight rises from 0.
"""

import numpy as np
import torch
from torch import Tensor

from torchwot._certify.convexity import has_hessian
from torchwot._gradients.line import is_sortable
from torchwot._gradients.solved import Solved
from torchwot._problem import Problem, QuadraticTerm, Tangent, rebuilt_in_float64
from torchwot._refine.replies import best_reply, without_empty_targets
from torchwot._runtime.memory import first_order_bytes, newton_bytes
from torchwot._runtime.shapes import PerSource, PerTarget

_REPLY_TOL = 1e-3  # the error of a value is about its square; a tighter one takes more steps


def price_padding(
    solved: Solved, u: PerSource, v: PerTarget, *, tight: bool
) -> tuple[PerSource, PerTarget]:
    """Replace the copies' potentials, where the padding's own coordinates give finite ones.

    A padded source gets a feasible potential from one tangent, or if ``tight`` its best reply.
    """
    # A row that may take any size makes a tangent's bound infinite, unless the cost is linear.
    may_grow = not solved.problem.rows.is_exact
    wants_reply = (tight or may_grow) and solved.problem.row_padding is not None
    solved = solved.stored if wants_reply else solved
    problem, certificate = solved.problem, solved.result.certificate
    given = _problem_as_given(solved)
    has_row, has_column = problem.a > 0, problem.b > 0
    dual = certificate.dual
    own = given.convex.tangent(certificate.primal.moments, dual.tangent.gradient)
    gradient = dual.tangent.gradient
    if given.features.is_identity:
        gradient = torch.where(has_column.unsqueeze(1), gradient, own.gradient).nan_to_num()

    row = problem.rows.potential(problem.a, lambda: u - dual.tangent.intercept)
    row = torch.where(has_row, row, -1e100 * problem.scale.unsqueeze(1))
    column = given.column_potential(gradient, row)
    v = torch.where(has_column | ~_is_representable(column, problem), v, column)

    if may_grow and given.convex.is_linear:
        return torch.where(has_row, u, 0.0), v
    needed = first_order_bytes(problem.shape, torch.float32, False)
    fits = problem.storage.has_room(newton_bytes(problem.shape, 0) if problem.reg else needed)
    wants_reply &= fits and not given.convex.is_linear
    if tight and is_sortable(problem):
        own_value = _reply_on_line(given, v)
    elif wants_reply and has_hessian(problem) and not problem.convex.has_kinks:
        own_value = best_reply(*without_empty_targets(given, v), _REPLY_TOL).value
    else:
        # A derivative in one weight leaves other empty points empty; potentials must cover them.
        open_to = v.where(has_column, -1e100 * problem.scale.unsqueeze(1)) if tight else v
        own_value = _tangent_bound(given, own, open_to)
    return torch.where(has_row | ~_is_representable(own_value, problem), u, own_value), v


def _problem_as_given(solved: Solved) -> Problem:
    clouds = solved.clouds.as_given()
    return rebuilt_in_float64(solved.problem, clouds, solved.terms_on(clouds), measured=False)


def _reply_on_line(problem: Problem, v: PerTarget) -> PerSource:
    """Each source's least cost: at the z where its gradient is the slope of the potential."""
    convex, features = problem.convex, problem.features.matrix
    assert isinstance(convex, QuadraticTerm)
    heights = v - (features[..., 1:] * convex.slope[:, :1, 1:]).sum(2)
    z, paid = torch.zeros_like(convex.slope), torch.zeros_like(problem.a)
    for k, present in enumerate(problem.b > 0):
        y, first = np.unique(features[k, present, 0].numpy(), return_index=True)
        height, curvature = heights[k, present].numpy()[first], float(convex.form.matrix[k, 0, 0])
        slopes = np.minimum.accumulate(np.diff(height) / np.diff(y)).repeat(2)
        ends = y.repeat(2)[1:-1]  # of each piece of the potential
        best = np.full(len(z[k]), y[0])
        if len(ends):
            best = np.interp(-convex.slope[k, :, 0].numpy(), curvature * ends - slopes, ends)
        z[k, :, 0], paid[k] = torch.from_numpy(best), torch.from_numpy(np.interp(best, y, height))
    return convex.value(z) - paid


def _is_representable(potential: Tensor, problem: Problem) -> Tensor:
    return potential.abs() < min(torch.finfo(problem.result_dtype).max, 1e90)


def _tangent_bound(problem: Problem, tangent: Tangent, v: PerTarget) -> PerSource:
    reduced = problem.reduced_costs(tangent.gradient, column=v)
    return tangent.intercept + reduced.row_minima(problem.b, problem.reg)
