"""The γ-weak costs of neural optimal transport, which reward a kernel row for its variance."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchwot._problem import Clouds, QuadraticForm, Terms
from torchwot._problem.functions import require_output
from torchwot._runtime.batch import dot
from torchwot._runtime.checks import Array, require
from torchwot.costs._base import Cost, Request, describe, require_same_space
from torchwot.costs._distances import distances
from torchwot.costs._gram import gram_terms, prefers_gram


class _VarianceReward(Cost):
    _needs_unit_rows = True
    gamma: float | Tensor

    def _check_parameters(self) -> None:
        self._require("gamma", lambda gamma: gamma >= 0, ">= 0, for a convex cost")

    def _check(self, clouds: Clouds) -> None:
        self._check_parameters()
        require_same_space(self, clouds)


class WeakQuadratic(_VarianceReward):
    """``∫ ½‖x − y‖² dK(y) − (γ/2) Var(K)``, for WOT.

    Args:
        gamma: ``γ >= 0``. At 0 this is classic transport, and at 1 half of `Quadratic`.
    """

    _parameter_names = ("gamma",)

    def __init__(self, gamma: Array) -> None:
        super().__init__()
        self._hold("gamma", gamma)
        self._check_parameters()

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        gamma = self._parameter("gamma", clouds.x.device).expand(clouds.batch_shape)[
            ..., None, None
        ]
        if prefers_gram(clouds, request):
            return gram_terms(clouds, request, 1.0, gamma)
        return weak_quadratic_terms(clouds, gamma)

    def _is_sortable(self) -> bool:
        return True


def weak_quadratic_terms(clouds: Clouds, gamma: Tensor, weight: float = 1.0) -> Terms:
    """``weight`` times the cost, for γ of shape ``(..., 1, 1)``."""
    # The cost ignores translations, and squares of distant points would cancel badly.
    centre = (clouds.b.unsqueeze(-2) @ clouds.y).detach()
    x, y = clouds.x - centre, clouds.y - centre
    # With s = ∫ ‖y‖² dK, the cost is (γ/2) ‖z − x‖² + (1 − γ) (½‖x‖² − x·z + s / 2).
    form = QuadraticForm(
        matrix=pad(gamma.expand(*clouds.batch_shape, 1, y.shape[-1]), (0, 1)),
        is_diagonal=True,
        centre=pad(x, (0, 1)),
        linear=(gamma - 1) * pad(x, (0, 1), value=-0.5),
        constant=(1 - gamma[..., 0]) / 2 * dot(x, x),
    )
    form = form if weight == 1 else form.magnified(x.new_full((1,), weight))
    return Terms(features=torch.cat([y, dot(y, y).unsqueeze(-1)], -1), function=form)


class WeakKernel(_VarianceReward):
    """`WeakQuadratic` in the feature space of a kernel k, for WOT.

    With ``d(x, y) = k(x, x) + k(y, y) − 2 k(x, y)``, the cost is
    ``½ ∫ d(x, y) dK(y) − (γ/4) ∬ d(y, y') dK(y) dK(y')``.

    Args:
        kernel: ``"distance"`` for ``d = ‖x − y‖``; ``"gaussian"`` for
            ``k = exp(−‖x − y‖² / (2 bandwidth²))``; or a positive-definite function from
            ``(..., n, q)`` and ``(..., m, q)`` to ``(..., n, m)``.
        gamma: ``γ >= 0``.
        bandwidth: of the Gaussian kernel.
    """

    _needs_dense_plan = True
    _parameter_names = ("gamma", "bandwidth")
    bandwidth: float | Tensor

    def __init__(
        self,
        kernel: str | Callable[[Tensor, Tensor], Tensor],
        gamma: Array,
        *,
        bandwidth: Array = 1.0,
    ) -> None:
        super().__init__()
        if not callable(kernel) and kernel not in ("distance", "gaussian"):
            raise ValueError(f"kernel must be 'distance', 'gaussian' or a function, got {kernel!r}")
        self.kernel = kernel
        self._hold("gamma", gamma)
        self._hold("bandwidth", bandwidth)
        self._check_parameters()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._require("bandwidth", lambda bandwidth: bandwidth > 0, "positive")

    def _check(self, clouds: Clouds) -> None:
        super()._check(clouds)
        if callable(self.kernel):
            with torch.no_grad():
                gram = self._centred_gram(clouds, torch.float64)
            require(gram.isfinite(), "the kernel", gram, "finite")
            spectrum = torch.linalg.eigvalsh(gram)
            least, most = spectrum[..., 0], spectrum[..., -1]
            noise = torch.finfo(clouds.dtype).eps ** 0.5 * most.abs()
            rule = ">= 0, for a positive-definite kernel and so a convex cost"
            require(least >= -noise, "the kernel's least eigenvalue on y", least, rule)

    def _terms(self, clouds: Clouds, request: Request) -> Terms:
        gamma = self._parameter("gamma", clouds.x.device)[..., None, None].to(request.dtype)
        gram = gamma * self._centred_gram(clouds, request.dtype)
        # Var(K) = K·diag(gram) − K·gram·K.
        norms = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        pair_cost = (self._feature_distances(clouds.x, clouds, request.dtype) - norms) / 2
        return Terms(pair_cost, function=QuadraticForm(gram, is_diagonal=False))

    def _centred_gram(self, clouds: Clouds, dtype: torch.dtype) -> Tensor:
        """Inner products of the features of y, measured from their mean."""
        between = self._feature_distances(clouds.y, clouds, dtype)
        b = clouds.b.detach().unsqueeze(-2).to(dtype)
        to_mean = b @ between
        to_mean = to_mean - to_mean @ b.mT / 2
        return (to_mean + to_mean.mT - between) / 2

    def _feature_distances(self, x: Tensor, clouds: Clouds, dtype: torch.dtype) -> Tensor:
        y = clouds.y
        if callable(self.kernel):
            kernel = self.kernel

            def k(first: Tensor, second: Tensor) -> Tensor:
                matrix = kernel(first.to(clouds.dtype), second.to(clouds.dtype))
                require_output(matrix, (*first.shape[:-1], second.shape[-2]), "one for each pair")
                return matrix.to(torch.float64)

            x_norms, y_norms = (k(p, p).diagonal(dim1=-2, dim2=-1) for p in (x, y))
            return (x_norms.unsqueeze(-1) + y_norms.unsqueeze(-2) - 2 * k(x, y)).to(dtype)
        distance = distances(x, y, dtype)
        if self.kernel == "distance":
            return distance
        bandwidth = self._parameter("bandwidth", x.device)[..., None, None].to(dtype)
        return -2 * torch.expm1(-(distance / bandwidth).square() / 2)

    def extra_repr(self) -> str:
        return f"{describe(self.kernel)}, {super().extra_repr()}"
