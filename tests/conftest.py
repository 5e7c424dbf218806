import pytest
import torch

from torchwot._pairs import storage
from torchwot.solvers._mirror import solver as mirror

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    # The problems here are so small that threads only wait for each other.
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def compiled_at_any_size(monkeypatch):
    monkeypatch.setattr(mirror, "_FEWEST_COMPILED_PAIRS", 0)


@pytest.fixture
def tensor_operations(monkeypatch):
    """Run on the CPU what every other device runs, in place of the compiled loops."""
    monkeypatch.setattr(storage, "_COMPILED_DEVICES", ())


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["mirror", "dual", "interior"])
def method(request):
    return request.param
