import gc
import os
import random
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

import flagtorch
from experiments import datasets
from flagtorch import runtime
from tests.gpu import as_on_a_gpu, move_stages
from tests.helpers import location_model, tensor

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
WAITING = ("test_flower.py", "test_door.py", "test_network.py")


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    """A stage that is given no seed takes one from a fixed sequence."""
    torch.manual_seed(0)
    monkeypatch.setattr(runtime, "secrets", SimpleNamespace(randbits=random.Random(0).getrandbits))


@pytest.fixture
def doubles():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(scope="session")
def shared():
    root = datasets.default_root()
    if not root.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the public data in {root}")
        pytest.skip("the public data are absent; set FLAGTORCH_DATA")
    return root


@pytest.fixture(scope="session")
def faults(shared):
    folder = shared.parent / "faults" / "files"
    if not folder.is_dir() and not os.environ.get("CI"):
        pytest.skip(f"the faulty files are absent from {folder}")
    return folder


@pytest.fixture
def standard():
    """Draws from a standard normal in two dimensions."""
    return flagtorch.Reservoir.from_draws({"x": torch.randn(4000, 2)})


@pytest.fixture(scope="session")
def relayed():
    data = {"y": tensor([0.5, -0.5]), "noise": 1.0}
    first = flagtorch.fit(location_model, data, holder="first", num_draws=2000, seed=0)
    return flagtorch.update(first, location_model, data, holder="second", num_draws=2000, seed=0)


@pytest.fixture
def on_gpu_path(monkeypatch):
    as_on_a_gpu(monkeypatch)


def pytest_addoption(parser):
    parser.addoption(
        "--stages-on",
        choices=["cuda", "gpu-path"],
        help="run each stage that names no device on CUDA, or on the CPU by a GPU's code path",
    )


@pytest.fixture(autouse=True)
def _stages_on(request, monkeypatch):
    if (where := request.config.getoption("--stages-on")) == "gpu-path":
        as_on_a_gpu(monkeypatch)
    elif where:
        move_stages(monkeypatch, where)


def pytest_collection_modifyitems(items):
    """Federation tests mostly wait, so they start first and the rest run beside them."""
    items.sort(key=lambda item: item.path.name not in WAITING)
    gc.freeze()  # or every full collection would walk through all of torch again
