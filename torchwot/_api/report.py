"""What a solve tells its caller on the side: warnings and the progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchwot._certify import SolverResult
from torchwot._problem import Problem
from torchwot._runtime.status import ConvergenceWarning, Status, name_problems, warn
from torchwot.solvers._loop import Report, no_report


def warn_of_failures(
    problem: Problem, result: SolverResult, batch_shape: tuple[int, ...], tol: float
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
        state = f"the gap is {gap:.3g} at a value of size {abs(value):.6g}, with tol={tol:g}"
        if status == Status.MAX_ITER:
            steps = int(result.n_iter[chosen].amax())
            advice = "Raise max_iter or tol" + (", or try method='interior'" * (steps > 500))
            if problem.convex.is_user_code:
                advice += ". If the cost has a kink, smoothing it helps most"
            sentences.append(f"max_iter={steps} ran out for {subject}: {state}. {advice}.")
        else:
            sentences.append(
                f"Progress stalled for {subject}: {state}. {_why_stalled(problem, result)}"
            )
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
