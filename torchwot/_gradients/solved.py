"""What a derivative starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchwot._certify import Certificate, SolverResult, StoppingCriteria
from torchwot._gradients.line import LineOptimum, is_sortable
from torchwot._gradients.optimum import Optimum, find_optimum
from torchwot._gradients.sparse import on_listed_pairs, sparse_optimum
from torchwot._pairs import Sparse
from torchwot._problem import Clouds, Problem, Terms, rebuilt_in_float64
from torchwot._refine.exact import can_be_finished, require_room
from torchwot._refine.point import Point
from torchwot._refine.sparse import sparse_face
from torchwot._runtime.batch import cast, choose
from torchwot._runtime.shapes import PerProblem
from torchwot._runtime.status import Status
from torchwot.solvers._multiscale.solver import in_storage

STREAMED_GRADIENT = (
    "a streamed solve has no derivative of its plan, and after mirror ascent only first "
    "derivatives of its value; for any other, "
    "pass method=MirrorAscent(streaming=False), or detach the output"
)
_KINKED_GRADIENT = (
    "Norm has first derivatives of its value alone, since its barycenters are seldom unique; "
    "for any other, give a smoothed distance to costs.Barycentric, or detach the output"
)


@dataclass(frozen=True, eq=False)
class Solved:
    """``clouds``, ``terms`` and ``reg`` are attached to the caller's graph; the rest is not."""

    clouds: Clouds
    terms: Terms
    terms_on: Callable[[Clouds], Terms]  # the same cost on other points, in float64
    criteria: StoppingCriteria
    problem: Problem
    result: SolverResult
    reg: PerProblem | None = None  # if it was given as a tensor; each entry is `problem.reg`
    magnification: PerProblem | None = None  # of the objective and of reg, over the caller's
    reg_b: PerProblem | None = None  # likewise attached and magnified, if the columns are soft
    is_storable: bool = False  # whether the plan is sparse only because that was faster

    @property
    def sign(self) -> int:
        """What turns the minimised objective into the cost's own."""
        return -1 if self.terms.maximize else 1

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.result.certificate.primal.plan, Sparse)

    @property
    def is_on_line(self) -> bool:
        """Whether sorting gives its exact solution and derivatives, whichever method ran."""
        return is_sortable(self.problem) and not (self.result.status == Status.MAX_ITER).any()

    @cached_property
    def stored(self) -> "Solved":
        """With the whole plan, if it `is_storable`."""
        if not self.is_storable:
            return self
        problem = replace(self.problem, storage=self.problem.storage.dense())
        primal, dual = self.result.certificate.primal, self.result.certificate.dual
        certificate = Certificate(replace(primal, plan=in_storage(problem, primal.plan)), dual)
        result = replace(self.result, certificate=certificate, warm_state=None)
        return replace(self, problem=problem, result=result, is_storable=False)

    @cached_property
    def optimum(self) -> Optimum | LineOptimum:
        """Sought when a derivative first needs it, unless `finished` has found it."""
        problem = self.problem
        if problem.convex.has_kinks:
            raise NotImplementedError(_KINKED_GRADIENT)
        if self.is_on_line:
            with torch.no_grad():
                return LineOptimum(problem.to(torch.float64), self.clouds.batch_shape)
        if self.is_sparse and problem.linear.line is not None:
            return self.listed_optimum
        if self.is_sparse:
            return self._finished_sparse().optimum
        if not problem.storage.is_dense:
            raise NotImplementedError(STREAMED_GRADIENT)
        require_room(problem)
        with torch.no_grad():
            solved = self._in_float64()
            return find_optimum(solved.problem, self.result, self.clouds.batch_shape)[0]

    @cached_property
    def listed_optimum(self) -> Optimum:
        """For the derivative of a sparse plan, once that is `finished`."""
        if self.problem.convex.has_kinks:
            raise NotImplementedError(_KINKED_GRADIENT)
        certificate, batch_shape = self.result.certificate, self.clouds.batch_shape
        assert isinstance(certificate.primal.plan, Sparse)
        with torch.no_grad():
            problem = self.problem.to(torch.float64)
            listed = on_listed_pairs(
                problem, certificate.primal.plan, certificate.dual, batch_shape
            )
        if problem.linear.line is None and isinstance(self.optimum, Optimum):
            listed.doubts, listed.refusals = self.optimum.doubts, self.optimum.refusals
        return listed

    def finished(self) -> "Solved":
        """With the exact solution in place of the solver's, if that can be afforded.

        A problem that ran out of steps keeps its result, as ``max_iter`` promises.
        """
        if self.is_on_line:
            solved = self._in_float64()
            assert isinstance(solved.optimum, LineOptimum)
            return solved.with_certificate(solved.optimum.certificate)
        is_open = self.result.status == Status.MAX_ITER
        if is_open.all() or self.problem.convex.has_kinks:
            return self
        if self.is_sparse:
            return self._finished_sparse() if self.problem.linear.line is None else self
        if not can_be_finished(self.problem):
            return self
        solved = self._in_float64()
        with torch.no_grad():
            optimum, exact = find_optimum(solved.problem, self.result, self.clouds.batch_shape)
        return solved._at(optimum, exact, ~is_open)

    def _finished_sparse(self) -> "Solved":
        solved, is_open = self._in_float64(), self.result.status == Status.MAX_ITER
        with torch.no_grad():
            face = sparse_face(solved.problem, self.result.certificate, ~is_open)
            dense = replace(self.problem, storage=self.problem.storage.dense())
            if self.is_storable and not (face.is_found | is_open).all() and can_be_finished(dense):
                return self.stored.finished()
            options = self.criteria.tol, self.clouds.batch_shape
            optimum = sparse_optimum(solved.problem, self.result, face, *options)
        return solved._at(optimum, face.certificate, face.is_found)

    def _at(self, optimum: Optimum, exact: Certificate, is_wanted: PerProblem) -> "Solved":
        """With the exact certificate, wherever that still meets the tolerance."""
        rough = cast(replace(self.result.certificate, barrier=None), torch.float64)
        exact = replace(exact, barrier=None)
        allowed = rough.gap.maximum(self.criteria.threshold(self.problem, rough))
        solved = self.with_certificate(choose(is_wanted & (exact.gap <= allowed), exact, rough))
        vars(solved)["optimum"] = optimum
        return solved

    @property
    def exact_point(self) -> Point | None:
        """That of the certificate, if `finished` has found one for every problem."""
        if not isinstance(optimum := vars(self).get("optimum"), Optimum):
            return None
        is_exact = optimum.point.is_found & (self.result.status == Status.CONVERGED)
        return optimum.point if is_exact.all() else None

    def with_certificate(self, certificate: Certificate) -> "Solved":
        solved = replace(self, result=replace(self.result, certificate=certificate))
        if "optimum" in vars(self):
            vars(solved)["optimum"] = self.optimum
        return solved

    def _in_float64(self) -> "Solved":
        """Terms that were rounded to float32 are formed again, or they could not be refined."""
        old = self.problem
        if old.storage.dtype == torch.float64:
            return self
        if self.terms.pair_cost is None:
            return replace(self, problem=old.to(torch.float64))
        terms = self.terms_on(self.clouds)
        with torch.no_grad():
            problem = rebuilt_in_float64(old, self.clouds, terms)
        return replace(self, terms=terms, problem=problem)
