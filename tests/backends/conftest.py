import contextlib
import gc
import sys

import pytest

from bench import device_counts
from tensorsketch_backends import _registry
from tests.backends import double


@pytest.fixture
def gpu(monkeypatch):
    """A fresh test double of a GPU, and fresh back ends on it."""
    if getattr(sys.modules.get("cupy"), "ndarray", None) is not double.ndarray:
        pytest.skip("a real GPU is in use, in place of the test double")
    monkeypatch.setattr(double, "gpu", double.Gpu())
    monkeypatch.setattr(_registry, "_seen", {_registry._CPU: _registry._CPU})
    return double.gpu


@pytest.fixture
def cuda(monkeypatch):
    """A fresh CuPy back end: on the double, or with `--device cuda` on the real CuPy."""
    monkeypatch.setattr(double, "gpu", double.Gpu())
    monkeypatch.setattr(_registry, "_seen", {_registry._CPU: _registry._CPU})
    return _registry.get_backend("cuda")


@pytest.fixture
def counted(cuda):
    """Count what a job asks of the device."""
    if not device_counts.is_real() and sys.modules["cupy"].ndarray is not double.ndarray:
        pytest.skip("a real GPU counts nothing")
    return device_counts.counted


@pytest.fixture
def room_for(cuda):
    """Limit the pool to so many bytes more, as CUPY_GPU_MEMORY_LIMIT does."""

    @contextlib.contextmanager
    def limited(nbytes):
        pool = sys.modules["cupy"].get_default_memory_pool()
        gc.collect()
        pool.free_all_blocks()
        pool.set_limit(pool.total_bytes() + int(nbytes))
        try:
            yield
        finally:
            pool.set_limit(0)

    return limited
