"""The same problems, solved by other libraries. The tests use these as independent answers."""

import cvxpy as cp
import numpy as np
import ot


def pot_quadratic(x, y, a, b, **options):
    """The objective at the plan that POT's ``weak_optimal_transport`` returns."""
    plan = ot.weak_optimal_transport(x, y, a, b, **options)
    return float(a @ ((x - plan @ y / a[:, None]) ** 2).sum(1))


def cvxpy_optimum(objective, a, b, *, unnormalized=False, reg=0.0, maximize=False, **options):
    """Optimise ``objective(kernel) -> (expression, constraints)`` with Clarabel."""
    kernel = cp.Variable((len(a), len(b)), nonneg=True)
    total, constraints = objective(kernel)
    constraints = [*constraints, (a / b.mean()) @ kernel == b / b.mean()]
    if not unnormalized:
        constraints.append(cp.sum(kernel, axis=1) == 1)
    if reg:
        divergence = a @ cp.sum(cp.rel_entr(kernel, np.tile(b, (len(a), 1))), axis=1)
        total = total - reg * divergence if maximize else total + reg * divergence
    problem = cp.Problem(cp.Maximize(total) if maximize else cp.Minimize(total), constraints)
    problem.solve(solver=cp.CLARABEL, **options)
    return problem.value


def quadratic_objective(x, y, a):
    return lambda kernel: (cp.sum_squares(cp.multiply(np.sqrt(a)[:, None], x - kernel @ y)), [])


def norm_objective(x, y, a, p):
    return lambda kernel: (a @ cp.norm(x - kernel @ y, p, axis=1), [])


def ces_objective(x, y, a, zeta=0.5, sigma=0.5):
    productivity, alpha = x[:, 0], x[:, 1:]

    def objective(kernel):
        z = kernel @ y
        if zeta == sigma:
            return (a * productivity / zeta) @ cp.sum(cp.multiply(alpha, z**sigma), axis=1), []
        if sigma == 0:
            means = [cp.geo_mean(z[i], alpha[i], approx=False) for i in range(len(x))]
        elif sigma == 1:
            means = [alpha[i] @ z[i] for i in range(len(x))]
        else:
            means = [
                cp.pnorm(cp.multiply(w ** (1 / sigma), z[i]), sigma) for i, w in enumerate(alpha)
            ]
        return (a * productivity / zeta) @ cp.hstack(means) ** zeta, []

    return objective
