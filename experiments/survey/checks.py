"""What can be wrong with one answer."""

import warnings

import numpy as np
import torch

import torchwot
from experiments.survey.reference import Reference

FAULTS = ("exception", "false certificate", "converged far off", "wrong gradient")
TOL = 1e-4  # the default
REFERENCE_GAP = 1e-10  # at which Clarabel stops
STEP = 1e-4  # of a finite difference


def findings(case, with_gradients):
    """The faults, and notes on how far each check got, with a sentence on each."""
    try:
        with warnings.catch_warnings(action="ignore", category=torchwot.ConvergenceWarning):
            solution = torchwot.solve(case.x, case.y, case.a, case.b, **case.options)
            found = dict(value_findings(case, solution))
            return found | dict(gradient_findings(case) if with_gradients else ())
    except Exception as error:
        return {"exception": repr(error)}


def value_findings(case, solution):
    reference, sign = Reference(case), -1 if case.family.maximize else 1
    value, bound = (sign * t.item() / case.value_unit for t in (solution.value, solution.bound))
    is_single = solution.value.dtype == torch.float32
    if case.method == "auto" and not solution.converged:
        yield "unconverged", repr(solution)
    if solution.status == torchwot.Status.INFEASIBLE:
        yield "false certificate", "a feasible problem was called infeasible"
        return

    optimum, is_accurate = reference.optimum()
    # What the reference's own arithmetic, or under hard constraints its tolerance, may be off by.
    slack = (1e-10 if reference.can_round else 1e-5 if is_single else 1e-6) * (1 + abs(optimum))
    state = f"value {value:.12g}, bound {bound:.12g}, reference {optimum:.12g}"
    if bound > optimum + slack:
        yield "false certificate", state
    if np.isfinite(value):
        plan = solution.plan.double().numpy()[reference.present]
        error = reference.marginal_error(plan)
        if is_single and not case.unnormalized:
            # Far from the origin, the rounding of a row's sum would move its barycenter.
            plan = plan * (reference.a / plan.sum(1))[:, None]
        plans, paid = [plan], reference.value(plan)
        if is_single:  # likewise at a kink, where even the plan's own rounding costs a lot
            unrounded = unrounded_plan(solution)[reference.present]
            plans, paid = [plan, unrounded], min(paid, reference.value(unrounded))
        if not (plan.min() >= 0 and error <= (5e-6 if is_single else 1e-9)):
            yield "false certificate", f"the plan is off its marginals by {error:.2g}"
        if paid - value > (1e-4 if is_single else 1e-8) * (1 + abs(value)):
            yield "false certificate", f"{state}, and the plan costs {paid:.12g}"
        # To beat the reference is no fault if the plan, made exactly feasible, does so too.
        least = min(optimum - REFERENCE_GAP, *map(reference.value, map(reference.rounded, plans)))
        if is_accurate and value < least - slack:
            yield "false certificate", state
    allowed = 10 * TOL * abs(optimum) + 1e-5
    if solution.converged and value - optimum > allowed:
        yield "converged far off", state
    if optimum - value <= allowed:
        yield "confirmed", state


def unrounded_plan(solution):
    """The one that was certified, if the returned one is that rounded to float32."""
    trace, plan = solution._trace, solution.plan.double()
    held = (trace.a.unsqueeze(2) * trace.density.rows() * trace.b.unsqueeze(1))[0]
    return (held if torch.allclose(held, plan, rtol=2e-7, atol=1e-38) else plan).numpy()


def gradient_findings(case):
    """Along a random direction in all four inputs, in float64 and at a tight tolerance."""
    inputs = [t.double().requires_grad_() for t in (case.x, case.y, case.a, case.b)]
    generator = torch.Generator().manual_seed(case.seed)
    draws = [torch.randn(t.shape, generator=generator, dtype=t.dtype) for t in inputs]
    sizes = [t.detach() for t in inputs]  # relative moves keep what is 0 or positive so
    if case.family.sources_are_points:
        sizes[:2] = case.unit, case.unit
    else:
        draws[0][:, 1:] = 0  # the intensities must go on summing to 1
    if case.family.has_hard_constraints:
        sizes[2:] = 0, 0  # other weights may have no plan
    direction = [draw * size for draw, size in zip(draws, sizes, strict=True)]
    options = case.options | {"method": "auto", "tol": 1e-10, "max_iter": 300}

    def solved(step):
        moved = (t + step * move for t, move in zip(inputs, direction, strict=True))
        return torchwot.solve(*moved, **options)

    centre = solved(0)
    with torch.no_grad():
        behind, ahead = solved(-STEP), solved(STEP)
    gradients = torch.autograd.grad(centre.value, inputs, materialize_grads=True)
    terms = torch.cat([(g * move).flatten() for g, move in zip(gradients, direction, strict=True)])
    slope, size = terms.sum().item(), terms.norm().item() + 1e-2 * case.value_unit
    noise = 2 * max(s.gap.item() for s in (behind, centre, ahead)) / STEP
    if not noise < 1e-3 * size:
        return
    # At a kink, any slope between the two one-sided ones is right.
    low, high = sorted(
        ((s.value - centre.value) / h).item() for s, h in ((behind, -STEP), (ahead, STEP))
    )
    yield "gradient checked", ""
    if not low - 5e-3 * size <= slope <= high + 5e-3 * size:
        yield "wrong gradient", f"slope {slope:.6g}, differences {low:.6g} and {high:.6g}"
