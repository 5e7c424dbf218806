"""Each source's best reply to a given potential v of the targets, on its own:

    minimise  c(x_i, K) − v·K + reg Σ_j (K_j log(K_j / b_j) − K_j + b_j)

over K >= 0, with Σ K = 1 in WOT. This is the problem itself, with v paid and the columns free.
"""

from dataclasses import replace

from torch import Tensor

from torchwot._problem import Problem
from torchwot._problem.marginals import Free
from torchwot._refine.replies.entropic import entropic_reply
from torchwot._refine.replies.reply import Reply as Reply
from torchwot._refine.replies.sparse import cheapest_target, sparse_reply
from torchwot._runtime.batch import dot, entries
from torchwot._runtime.shapes import PerTarget

_FLAT = 1e-4  # of the slope, as the scale of a flat cost; more slows far sources, less loses digits
_SAMPLED_ROWS = 16  # for that slope; more are a steadier guide, and cost a sort each


def best_reply(problem: Problem, potential: PerTarget, tol: float) -> Reply:
    """For a float64 problem whose h has a Hessian. ``tol`` is on the relative change of a step."""
    problem = replace(problem, columns=Free())
    if problem.reg:
        return entropic_reply(problem, potential, tol)
    if problem.convex.is_linear:
        return cheapest_target(problem, potential)
    return sparse_reply(problem, potential, tol)


def for_new_sources(problem: Problem, potential: PerTarget) -> Problem:
    """With free columns, and scaled by what a typical source sees, whatever outliers there are."""
    z, b, points = problem.product_moments(), problem.b, problem.features.matrix
    net = problem.reduced_costs(problem.convex.gradient(z), column=potential).rows()
    net = net[:, :: -(-problem.shape[1] // _SAMPLED_ROWS)]
    scale = _FLAT * _median(_median((net - net[..., :1]).abs()))
    if not problem.convex.is_linear:
        far = entries(points, (b * (points - z[:, :1]).square().sum(2)).argmax(1, keepdim=True))
        times = problem.convex.hessian_operator(z)
        for share, direction in ((1.0, far - z), (_FLAT, z)):
            curvature = dot(direction, times(direction)).nan_to_num(0, 0, 0)
            scale = scale.maximum(share * _median(curvature))
    scale = scale.where(scale > 0, problem.scale)
    return replace(problem, columns=Free(), scale=scale, near_zero=None)


def _median(values: Tensor) -> Tensor:
    """Along the last dimension. On CUDA, torch's own is refused among deterministic algorithms."""
    return values.sort().values[..., (values.shape[-1] - 1) // 2]


def without_empty_targets(problem: Problem, potential: PerTarget) -> tuple[Problem, PerTarget]:
    """As far as the batch allows."""
    features = problem.features
    if features.is_identity:
        return problem, potential
    b, index = problem.b.topk(int((problem.b > 0).sum(1).amax()), sorted=False)
    linear = problem.linear
    if linear.matrix is not None:
        linear = replace(linear, matrix=linear.matrix.take_along_dim(index.unsqueeze(1), 2))
    features = replace(features, points=entries(features.matrix, index))  # type: ignore[call-arg]
    return replace(problem, b=b, linear=linear, features=features), entries(potential, index)
