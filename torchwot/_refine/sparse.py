"""From a sparse solve to the exact solution, in memory that grows as its support does."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchwot._certify import Certificate, StoppingCriteria, certify
from torchwot._problem import Problem
from torchwot._runtime.batch import take
from torchwot._runtime.shapes import PerProblem
from torchwot.solvers._multiscale.solver import candidates_of

# Of the value. Down to here the solver's own rounds are quicker, and keep the support small.
_FIRST_GAP = StoppingCriteria(1e-4, None, None, ignores_offset=True)


class SparseFace(NamedTuple):
    """Where it is not found, the certificate's barrier is still on the central path."""

    certificate: Certificate
    is_found: PerProblem
    is_tied: Tensor  # for each pair of that barrier


def sparse_face(problem: Problem, start: Certificate, is_sought: PerProblem) -> SparseFace:
    """For a float64 problem. If the start has no barrier, the path is followed from its top."""
    from torchwot.solvers._multiscale.path import Path  # Numba is slow to load

    problem, paths, found = replace(problem, result_dtype=torch.float64), [], []
    for k in torch.arange(problem.shape[0], device=problem.a.device).unsqueeze(1):
        paths.append(Path(take(problem, k), _FIRST_GAP, take(start, k)))
        found.append(bool(is_sought[k]) and paths[-1].finish())
    is_tied = pad_sequence([torch.from_numpy(path.is_tied) for path in paths], True)
    is_found = problem.scale.new_tensor(found, dtype=torch.bool)
    return SparseFace(certify(problem, candidates_of(problem, paths)), is_found, is_tied)
