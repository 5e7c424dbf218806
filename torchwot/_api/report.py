"""What a solve tells its caller on the side: warnings and the progress bar."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from torchwot._certify import SolverResult
from torchwot._problem import Problem
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import ConvergenceWarning, Status, is_terminal, name_problems, warn
from torchwot.solvers import InteriorPoint
from torchwot.solvers._loop import Report, no_report

_SECONDS_BEFORE_A_BAR = 3.0  # fewer would flash a bar at each step of a training loop
_NORMS = {2: "2", 1: "1", torch.inf: "math.inf"}
_FEWEST_PROBES = 4  # fewer sources could fit a norm by chance
_ROUNDINGS = 10  # of a result; a finer tolerance may be beyond its dtype
_AT_A_KINK = "If the cost has a kink, smooth it; if it is a distance, use costs.Norm."


def warn_of_a_norm(problem: Problem) -> None:
    """Before the solve, which is slow and may fail, if a user's cost is a multiple of `Norm`."""
    features, x = problem.features, problem.sources
    if not problem.convex.is_user_code or features.is_identity or x is None:
        return
    if x.shape[2] != features.count or x.shape[1] < _FEWEST_PROBES:
        return
    z = problem.product_moments()
    offsets, values = z + features.origin - x, problem.convex.value(z)
    norms = torch.stack([torch.linalg.vector_norm(offsets, p, 2) for p in _NORMS])
    least, most = (values / norms).aminmax(dim=2)
    # Sources that are all equally far away show nothing.
    is_varied = norms.amax(2) > 1.1 * norms.amin(2)
    fits = (is_varied & (most - least < 1e-6 * least)).all(1).tolist()
    if any(fits):
        name = list(_NORMS.values())[fits.index(True)]
        warn(
            "this cost seems to be a multiple of the distance between x and z. A Barycentric is "
            f"slow at its kink, and may not converge: use costs.Norm({name}), which is exact.",
            UserWarning,
        )


def warn_of_failures(
    problem: Problem,
    result: SolverResult,
    batch_shape: tuple[int, ...],
    tol: float,
    magnification: PerProblem | None,
) -> None:
    """One warning for the whole batch, with a sentence for each kind of failure."""
    sentences = []
    for status in map(
        Status, sorted(set(result.status.tolist()) - {Status.CONVERGED, Status.INVALID})
    ):
        chosen = result.status == status
        subject = name_problems(chosen, batch_shape)
        if status == Status.INFEASIBLE:
            sentences.append(f"No feasible plan exists for {subject}: {_why_infeasible(problem)}")
            continue
        gaps = result.certificate.gap[chosen]
        worst = gaps.argmax()
        gap, value = float(gaps[worst]), float(result.certificate.primal.value[chosen][worst])
        if magnification is not None:
            gap, value = (number / float(magnification[chosen][worst]) for number in (gap, value))
        state = f"the gap is {gap:.3g} at a value of size {abs(value):.6g}, with tol={tol:g}"
        if status == Status.MAX_ITER:
            steps = int(result.n_iter[chosen].amax())
            advice = "Raise max_iter or tol"
            if steps > 500 and not problem.convex.is_user_code and _interior_fits(problem):
                advice += ", or try method='interior'"
            sentences.append(f"max_iter={steps} ran out for {subject}: {state}. {advice}.")
        else:
            sentences.append(
                f"Progress stalled for {subject}: {state}. {_why_stalled(problem, result, tol)}"
            )
    if sentences and problem.convex.is_user_code and not result.is_at_precision(problem).all():
        sentences.append(_AT_A_KINK)
    if sentences:
        warn(" ".join(sentences), ConvergenceWarning)


def _why_infeasible(problem: Problem) -> str:
    if not problem.convex.is_constraint:
        return (
            "it is infeasible, as the allowed pairs cannot carry the weights. Forbid fewer pairs."
        )
    return (
        "it is infeasible, as x and y are not in convex order"
        + (" (or too many pairs are forbidden)" if problem.linear.forbidden is not None else "")
        + ". Samples seldom are, even from laws that are. Project x first, with "
        "x = torchwot.solve(x, y, a, b, tol=1e-8).barycenters."
    )


def _interior_fits(problem: Problem) -> bool:
    """It would store the whole plan, however this solve kept it."""
    return InteriorPoint()._refusal(replace(problem, storage=problem.storage.dense())) is None


def _why_stalled(problem: Problem, result: SolverResult, tol: float) -> str:
    """A stall in float32 was tried again in float64, so the points' dtype is seldom to blame."""
    is_stalled = result.status == Status.STALLED
    rounding = max(torch.finfo(problem.result_dtype).eps, problem.convex.resolution)
    is_narrow = problem.result_dtype != torch.float64 and (
        tol < _ROUNDINGS * rounding or problem.convex.resolution > 1e-10
    )
    remedy = "raise tol or atol above that gap" + ", or pass float64 points" * is_narrow
    if result.is_at_precision(problem)[is_stalled].all():
        return f"That is the limit of {'float32' if is_narrow else 'float64'} precision: {remedy}."
    if _interior_fits(problem):
        return f"This method can do no better here. Try another method, or {remedy}."
    return f"This method can do no better here: {remedy}."


@contextmanager
def progress_bar(shown: bool | None, size: int) -> Iterator[Report]:
    """With None, the bar appears on a terminal once the solve has proved long, and then goes."""
    if not (is_terminal() if shown is None else shown):
        yield no_report
        return
    bar, due = None, time.monotonic() + (0 if shown else _SECONDS_BEFORE_A_BAR)

    def report(done: int, left: int, gap: float) -> None:
        nonlocal bar
        if time.monotonic() < due:
            return
        solved = f", {size - left}/{size} solved" if size > 1 else ""
        postfix = f"relative gap={gap:.2e}{solved}"
        if bar is None:
            from tqdm.auto import tqdm

            options = {"initial": done, "postfix": postfix, "leave": bool(shown), "miniters": 0}
            bar = tqdm(desc="torchwot", unit=" steps", **options)
        bar.set_postfix_str(postfix, refresh=False)
        bar.update(done - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
