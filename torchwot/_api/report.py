"""What a solve tells its caller on the side: warnings and the progress bar."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from torchwot._certify.stopping import Outcome
from torchwot._problem.problem import Problem
from torchwot._runtime.status import ConvergenceWarning, Status
from torchwot.solvers._loop import Report, no_report

_MOST_INDICES_SHOWN = 10


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that is neither ours nor torch's."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchwot", "torch"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def name_problems(chosen: Tensor, batch_shape: tuple[int, ...]) -> str:
    """Name the problems that a mask over the flat batch selects."""
    if not batch_shape:
        return "the problem"
    places = np.argwhere(np.reshape(chosen.tolist(), batch_shape)).tolist()
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_MOST_INDICES_SHOWN]]
    more = f" and {len(places) - len(names)} more" if len(places) > len(names) else ""
    subject = "problem at index" if len(places) == 1 else "problems at indices"
    return f"the {subject} {', '.join(names)}{more}"


def warn_of_failures(
    problem: Problem, outcome: Outcome, batch_shape: tuple[int, ...], tol: float
) -> None:
    """One warning for the whole batch, with a sentence for each kind of failure."""
    sentences = []
    for status in map(Status, sorted(set(outcome.status.tolist()) - {Status.CONVERGED})):
        chosen = outcome.status == status
        subject = name_problems(chosen, batch_shape)
        if status == Status.INFEASIBLE:
            sentences.append(f"No feasible plan exists for {subject}: {_why_infeasible(problem)}")
            continue
        gaps = outcome.certificate.gap[chosen]
        worst = gaps.argmax()
        gap, value = float(gaps[worst]), float(outcome.certificate.primal.value[chosen][worst])
        state = f"the gap is {gap:.3g} at a value of size {abs(value):.6g}, with tol={tol:g}"
        if status == Status.MAX_ITER:
            steps = int(outcome.n_iter[chosen].amax())
            advice = "Raise max_iter or tol" + (", or try method='interior'" * (steps > 500))
            if problem.curve is not None and problem.curve.outer.is_user_code:
                advice += ". If the cost has a kink, smoothing it helps most"
            sentences.append(f"max_iter={steps} ran out for {subject}: {state}. {advice}.")
        else:
            sentences.append(
                f"Progress stalled for {subject}: {state}. {_why_stalled(problem, outcome)}"
            )
    if sentences:
        warn(" ".join(sentences), ConvergenceWarning)


def _why_infeasible(problem: Problem) -> str:
    if problem.target is None:
        return (
            "it is infeasible, as the allowed pairs cannot carry the weights. Forbid fewer pairs."
        )
    return (
        "it is infeasible, as x and y are not in convex order"
        + (" (or too many pairs are forbidden)" if problem.forbidden is not None else "")
        + ". Samples seldom are, even from laws that are. Project x first, with "
        "x = torchwot.solve(x, y, a, b, tol=1e-8).barycenters."
    )


def _why_stalled(problem: Problem, outcome: Outcome) -> str:
    dtype = str(problem.result_dtype).removeprefix("torch.")
    remedy = "raise tol or atol" + ", or pass float64 points" * (dtype != "float64")
    if outcome.is_at_precision(problem)[outcome.status == Status.STALLED].all():
        return f"That is the limit of {dtype} precision: {remedy}."
    return (
        f"Either tol is beyond {dtype} precision, or this method can do no better here, as with "
        f"a cost that has a kink. Try another method, or {remedy}."
    )


@contextmanager
def progress_bar(shown: bool, size: int) -> Iterator[Report]:
    if not shown:
        yield no_report
        return
    from tqdm.auto import tqdm

    with tqdm(desc="torchwot", unit=" steps") as bar:

        def report(done: int, left: int, gap: float) -> None:
            solved = f", {size - left}/{size} solved" if size > 1 else ""
            bar.set_postfix_str(f"relative gap={gap:.2e}{solved}", refresh=False)
            bar.update(done - bar.n)

        yield report
