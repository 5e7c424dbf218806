"""What a solve tells its caller on the side: warnings and the progress bar."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from torchwot._certify import SolverResult
from torchwot._problem import Problem
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import ConvergenceWarning, Status, is_terminal, name_problems, warn
from torchwot.solvers._loop import Report, no_report

_SECONDS_BEFORE_A_BAR = 3.0  # fewer would flash a bar at each step of a training loop
_AT_A_KINK = "If the cost has a kink, smooth it; if it is a distance, use costs.Norm."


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
            advice = "Raise max_iter or tol" + (", or try method='interior'" * (steps > 500))
            sentences.append(f"max_iter={steps} ran out for {subject}: {state}. {advice}.")
        else:
            sentences.append(
                f"Progress stalled for {subject}: {state}. {_why_stalled(problem, result)}"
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


def _why_stalled(problem: Problem, result: SolverResult) -> str:
    dtype = str(problem.result_dtype).removeprefix("torch.")
    remedy = "raise tol or atol" + ", or pass float64 points" * (dtype != "float64")
    if result.is_at_precision(problem)[result.status == Status.STALLED].all():
        return f"That is the limit of {dtype} precision: {remedy}."
    return (
        f"Either tol is beyond {dtype} precision, or this method can do no better here. "
        f"Try another method, or {remedy}."
    )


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
