import gc
import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from belieftorch.runtime import compiling, precision
from tests.devices import needs_cuda
from tests.simulated import simulated

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Absolute, because tests change folder. One thread, because the tests run side by side.
if os.environ.get("BELIEFTORCH_DATA"):
    os.environ["BELIEFTORCH_DATA"] = str(Path(os.environ["BELIEFTORCH_DATA"]).resolve())
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
os.environ["MPLBACKEND"] = "Agg"
# Triton reads this on import. With a card it would also stop torch.compile, so there it stays off.
os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")
if torch.cuda.is_available():
    # PyTorch keeps its first count after starting CUDA, which must not come from a test without it.
    torch.cuda.init()
    torch.cuda.device_count()
torch.set_num_threads(1)
# With the libraries' millions of objects loaded, frequent collections take much of the time.
gc.set_threshold(100_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Hide a real GPU from every test that does not ask for one, so that ``auto`` is the CPU."""
    with pytest.MonkeyPatch.context() as patches:
        if needs_cuda.mark not in item.iter_markers():
            patches.setenv("CUDA_VISIBLE_DEVICES", "")
            if torch.cuda.is_available():
                patches.setattr(torch.cuda, "is_available", lambda: False)
                patches.setattr(torch.cuda, "device_count", lambda: 0)
        return (yield)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real features, images and tables."""
    if not os.environ.get("BELIEFTORCH_DATA"):
        pytest.skip("needs the real data: set BELIEFTORCH_DATA")
    return Path(os.environ["BELIEFTORCH_DATA"])


@pytest.fixture(scope="session")
def _closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path_factory, _closed_port):
    """An empty cache, downloads that can reach no real host, and float32 on any processor."""
    monkeypatch.setattr(precision, "has_native_bfloat16", lambda _: False)
    monkeypatch.setenv("BELIEFTORCH_MIRROR", f"http://127.0.0.1:{_closed_port}")
    monkeypatch.setenv("BELIEFTORCH_CACHE", tempfile.mkdtemp(dir=tmp_path_factory.getbasetemp()))
    torch.manual_seed(0)


@pytest.fixture
def cuda():
    """A simulated CUDA device, for the length of the test."""
    with simulated("cuda") as simulation:
        yield simulation


@pytest.fixture
def mps():
    """A simulated Apple GPU, which refuses float64."""
    with simulated("mps") as simulation:
        yield simulation


@pytest.fixture(params=["cuda", "mps"])
def gpu(request):
    """Each simulated device in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that ``compiled()`` captures. They run as they are, without the C++ compiler."""
    captured, real = [], torch.compile

    def backend(graph, _):
        captured.append(graph)
        return graph

    monkeypatch.setattr(
        torch,
        "compile",
        lambda f, **kw: real(f, fullgraph=True, dynamic=kw["dynamic"], backend=backend),
    )
    monkeypatch.setattr(compiling, "_failed", set())
    compiling._compile.cache_clear()
    yield captured
    compiling._compile.cache_clear()
    torch.compiler.reset()
