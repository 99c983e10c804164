import importlib

import pytest

import tensorsketch as ts

DEVICES = ["cpu", "array_api_strict:device1"]


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("--device")
        metafunc.parametrize("backend", [chosen] if chosen else DEVICES, indirect=True)


@pytest.fixture
def backend(request):
    """Each array library and device in turn."""
    library = request.param.partition(":")[0]
    if library not in ("cpu", "cuda"):
        importlib.import_module(library)
    return ts.backends.get_backend(request.param)


@pytest.fixture
def small_blocks(monkeypatch):
    """Shrink the working block, so that small tensors are cut up as large ones are."""
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 32 << 10)
