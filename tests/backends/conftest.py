import sys

import pytest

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
