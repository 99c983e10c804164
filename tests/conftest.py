import os

import pytest

import tensorsketch as ts
from tests.backends import double

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

# "cuda:1" is the CuPy back end on the test double. With `--device cuda` it is a real GPU.
DEVICES = ["cpu", "array_api_strict:device1", "cuda:1", "torch", "jax"]


def pytest_configure(config):
    if not (config.getoption("--device") or "").startswith("cuda"):
        double.install()


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        chosen = metafunc.config.getoption("--device")
        metafunc.parametrize("backend", [chosen] if chosen else DEVICES, indirect=True)


def pytest_collection_modifyitems(config, items):
    """JAX compiles each operation anew for each shape, so it runs a spread of each test's cases."""
    on_jax = {}
    for item in [] if config.getoption("--device") else items:
        if getattr(item, "callspec", None) and item.callspec.params.get("backend") == "jax":
            on_jax.setdefault(item.function, []).append(item)
    left_out = set()
    for cases in on_jax.values():
        left_out |= set(cases) - {cases[(len(cases) - 1) * k // 2] for k in range(3)}
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture
def backend(request):
    """Each array library and device in turn."""
    library = request.param.partition(":")[0]
    if library not in ("cpu", "cuda"):
        pytest.importorskip(library, reason=f"{library} is not installed")
    return ts.backends.get_backend(request.param)


@pytest.fixture
def small_blocks(monkeypatch):
    """Shrink the working block, so that small tensors are cut up as large ones are."""
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 32 << 10)
