"""The sparse factorisation, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from torchwot._linalg import cholesky
from torchwot._linalg.cholesky import SparseCholesky


def couplings(seed, m, density):
    half = sparse.random_array((m, m), density=density, format="csr", rng=seed)
    return half, (half + half.T).toarray()


@pytest.mark.parametrize(
    ("m", "density"), [(1, 1), (40, 0), (300, 0.002), (500, 0.01), (600, 0.05), (300, 0.5)]
)
def test_one_analysis_serves_several_matrices(monkeypatch, m, density):
    monkeypatch.setattr(cholesky, "splu", None)
    half, full = couplings(m, m, density)
    pattern, side = SparseCholesky(half.indptr, half.indices), np.cos(np.arange(m))
    for share in (1, 0.3):
        diagonal = full.sum(1) + 0.01
        found = pattern.factored(diagonal, share * half.data)(side)
        expected = np.linalg.solve(np.diag(diagonal) - share * full, side)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_negative_pivot_is_left_to_lu():
    half, full = couplings(0, 50, 0.05)
    diagonal, side = (full.sum(1) + 1) * (-1) ** np.arange(50), np.ones(50)
    found = SparseCholesky(half.indptr, half.indices).factored(diagonal, half.data)(side)
    np.testing.assert_allclose((np.diag(diagonal) - full) @ found, side)
