import os

import pytest
import torch

import torchwot

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    # The problems here are so small that threads only wait for each other.
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def default_backend():
    """On a CPU the loops run at any size, and whatever the cache holds."""
    torchwot.set_backend("auto" if torch.cuda.is_available() else "numba")


@pytest.fixture
def as_installed(default_backend):
    torchwot.set_backend("auto")


@pytest.fixture
def tensor_operations(default_backend):
    torchwot.set_backend("torch")


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["mirror", "dual", "interior"])
def method(request):
    return request.param
