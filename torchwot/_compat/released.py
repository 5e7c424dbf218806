"""What the private modules of earlier releases held, in today's terms."""

from types import SimpleNamespace
from typing import Any

from torchwot import _pairs, solvers
from torchwot._api.solution import Solution, Trace
from torchwot._api.solve import solve
from torchwot._certify import Dual
from torchwot._pairs import Dense, Exponential, Factored
from torchwot._problem import Tangent
from torchwot._runtime import memory, status
from torchwot.solvers._mirror.start import WarmState


class _ReleasedSolution:
    """That of 65047a6. It turns into today's class as it is loaded."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        old = fields["_trace"]
        dual, warm = old.dual, old.footing
        tangent = Tangent(dual.tangent.slope, dual.tangent.intercept)
        state = warm.slope, warm.potential, warm.temperature, warm.step_length, warm.drift, warm.age
        # The gradient in a whole kernel row then included the pair cost, so it must not be reused.
        if old.moments.shape[2] == old.b.shape[1]:
            tangent = Tangent(tangent.gradient[..., :0], tangent.intercept)
        trace = Trace(
            **{name: getattr(old, name) for name in ("a", "b", "density", "moments", "origin")},
            dual=Dual(tangent, dual.row, dual.column, dual.noise, dual.bound),
            warm_state=WarmState(*state),
            history=old.history,
        )
        vars(self).update(fields, _log_plan=None, _trace=trace, _setting=None)
        self.__class__ = Solution  # type: ignore[assignment]


RELEASED: dict[str, dict[str, Any]] = {
    # Release 65047a6
    "_curve": {"Tangent": SimpleNamespace},
    "_memory": {
        "MemoryLimitError": memory.MemoryLimitError,
        "set_memory_limit": memory.set_memory_limit,
    },
    "_plans": {"DensePlan": Dense, "StreamedPlan": Exponential},
    "_solution": {"Solution": _ReleasedSolution, "Trace": SimpleNamespace},
    "_solve": {"solve": solve},
    "_status": {n: getattr(status, n) for n in ("Status", "ConvergenceWarning", "GradientWarning")},
    "solvers._certificate": {"Dual": SimpleNamespace},
    "solvers._method": {"Footing": SimpleNamespace},
    # Release 6723abf
    "solvers._first_order.accelerated": {"WarmState": WarmState},
    "solvers._first_order.dual": {"DualDescent": solvers.DualDescent},
    "solvers._first_order.mirror": {"MirrorAscent": solvers.MirrorAscent},
    "solvers._multiscale.line": {"Isotonic": solvers.Isotonic},
    "solvers._multiscale.multiscale": {"Multiscale": solvers.Multiscale},
    "solvers._second_order.interior": {"InteriorPoint": solvers.InteriorPoint},
    "solvers._second_order.newton": {"SemismoothNewton": solvers.SemismoothNewton},
}

# This module's name is now a package's. A pickle reaches it only after naming `_solution`.
vars(_pairs)["PairMatrix"] = Factored
