"""A case as CVXPY sees it: minimised, in units of 1, and without its empty points."""

import warnings

import cvxpy as cp
import numpy as np


class Reference:
    def __init__(self, case):
        family, self.unnormalized = case.family, case.unnormalized
        x, y, a, b = (tensor.double().numpy() for tensor in (case.x, case.y, case.a, case.b))
        self.present = np.ix_(a > 0, b > 0)
        x, y = x[a > 0], (y[b > 0] - case.offset) / case.unit
        x = (x - case.offset) / case.unit if family.sources_are_points else x
        self.a, self.b = a, b = a[a > 0] / a.sum(), b[b > 0] / b.sum()

        self.kernel = kernel = cp.Variable((len(a), len(b)), nonneg=True)
        total, constraints = family.objective(x, y, a)(kernel)
        self.total = -total if family.maximize else total
        if case.reg:
            divergence = cp.sum(cp.rel_entr(kernel, np.tile(b, (len(a), 1))), axis=1)
            self.total += case.reg * (a @ divergence)
        self.constraints, self.is_soft = list(constraints), np.isfinite(case.reg_b)
        if self.is_soft:
            self.total += case.reg_b * cp.sum(cp.kl_div(a @ kernel, b))
            self.total += case.reg * case.unnormalized * (1 - cp.sum(a @ kernel))
        else:
            self.constraints.append((a / b.mean()) @ kernel == b / b.mean())
        if not case.unnormalized:
            self.constraints.append(cp.sum(kernel, axis=1) == 1)
        if hasattr(family, "allowed"):
            self.constraints.append(cp.multiply(~family.allowed[self.present], kernel) == 0)
        self.can_round = not family.has_hard_constraints

    def optimum(self):
        """By HiGHS or Clarabel, and whether that is accurate. A failure gives NaN.

        Where it can be, the solver's plan is made feasible, so that its errors only raise this.
        """
        problem = cp.Problem(cp.Minimize(self.total), self.constraints)
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        options = {"solver": cp.CLARABEL, **tight}
        if self.total.is_affine():
            names = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
            options = {"solver": cp.HIGHS, "time_limit": 10.0, **dict.fromkeys(names, 1e-10)}
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(**options)
        except KeyboardInterrupt:
            raise
        except BaseException:  # Clarabel can panic, which is no Exception
            return np.nan, False
        if self.kernel.value is None or not (self.can_round or problem.status == cp.OPTIMAL):
            return np.nan, False
        if not self.can_round and max(c.violation().max() for c in self.constraints) > 1e-6:
            return np.nan, False  # Clarabel can call a wild point optimal
        claimed, plan = problem.value, self.a[:, None] * self.kernel.value.clip(0)
        found = self.value(self.rounded(plan)) if self.can_round else claimed
        is_accurate = problem.status == cp.OPTIMAL and np.isclose(found, claimed, 1e-9, 1e-10)
        if self.can_round and np.array_equal(self.a, self.b):
            # Between equal clouds this plan may be optimal, at a kink that Clarabel stops short of.
            found = np.fmin(found, self.value(np.diag(self.a)))
        return found, is_accurate

    def value(self, plan):
        self.kernel.value = plan / self.a[:, None]
        with np.errstate(all="ignore"):
            return float(self.total.value)

    def marginal_error(self, plan):
        error = 0 if self.is_soft else np.abs(plan.sum(0) - self.b).sum()
        return error if self.unnormalized else error + np.abs(plan.sum(1) - self.a).sum()

    def rounded(self, plan):
        """On the marginals, by scaling down and then spreading what is missing."""
        if self.is_soft:
            return plan if self.unnormalized else plan * (self.a / plan.sum(1))[:, None]
        if not self.unnormalized:
            plan = plan * (self.a / np.maximum(plan.sum(1), self.a))[:, None]
        plan = plan * (self.b / np.maximum(plan.sum(0), self.b))
        rows = plan.sum(1) + 1e-300 if self.unnormalized else (self.a - plan.sum(1)).clip(1e-300)
        return plan + np.outer(rows / rows.sum(), (self.b - plan.sum(0)).clip(0))
