"""Modules that are called from several threads at once."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.helpers import assert_close, double
from torchwot import WageLayer


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_the_wage_layer_leaves_the_warning_filters_alone(monkeypatch):
    def wages(m):
        y = torch.randn(m, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(m))
        z, prices = y[:3] / 2 + y.mean(0) / 2, double([1, 2])
        assert_close(WageLayer()(z, y, y @ prices), z @ prices, atol=1e-6)

    wages(5)  # importing CVXPY adds filters of its own
    filters, entries = warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(wages, [11, 12, 13, 14]))
        with monkeypatch.context() as patch:
            patch.setattr(warnings, "catch_warnings", None)
            list(pool.map(wages, [11, 12, 13, 14] * 2))
    assert warnings.filters is filters and filters == entries
