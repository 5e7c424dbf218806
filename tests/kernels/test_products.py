"""Products that are shared out between threads, against plain matrix products."""

import pytest
import torch

from tests.helpers import assert_close
from torchwot._kernels import products


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize(("size", "n"), [(1, 12), (1, 7), (2, 12), (3, 6)])
@pytest.mark.parametrize("k", [1, 3, 9])
@pytest.mark.parametrize("transposed", [False, True])
def test_bands_of_rows_change_no_product(monkeypatch, device, threads, size, n, k, transposed):
    monkeypatch.setattr(products, "_FEWEST_ENTRIES_A_BAND", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    generator = torch.Generator().manual_seed(0)
    matrix, tall, thin = (
        torch.randn(size, *shape, generator=generator, dtype=torch.float64).to(device)
        for shape in ((n, 5), (n, k), (5, k))
    )
    if transposed:
        matrix = matrix.mT.contiguous().mT
    assert_close(products.thin_product(matrix, thin), matrix @ thin, atol=1e-13)
    assert_close(products.transposed_product(matrix, tall), matrix.mT @ tall, atol=1e-13)
    assert_close(products.right_product(matrix, thin[..., 0]), (matrix @ thin)[..., 0], atol=1e-13)
    assert_close(products.left_product(tall[..., 0], matrix), (tall.mT @ matrix)[:, 0], atol=1e-13)
    out = matrix.new_empty(size, n, 5)
    assert products.outer_product(tall, thin.mT, out).data_ptr() == out.data_ptr()
    assert_close(out, tall @ thin.mT, atol=1e-13)
