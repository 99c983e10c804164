import os
import subprocess
import sys
from pathlib import Path

import array_api_strict
import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch_backends import _registry
from tests.support import error, low_rank


class Custom(ts.backends.Backend):
    pass


@pytest.mark.parametrize("way", ["call", "entry point"])
def test_others_can_register_a_back_end(monkeypatch, request, way):
    monkeypatch.setattr(_registry, "_classes", dict(_registry._classes))
    monkeypatch.setattr(_registry, "_seen", {_registry._CPU: _registry._CPU})
    if way == "call":
        ts.backends.register_backend("array_api_strict", Custom)
    else:
        Path("plugin-1.dist-info").mkdir()
        Path("plugin-1.dist-info/METADATA").write_text("Name: plugin\nVersion: 1\n")
        Path("plugin-1.dist-info/entry_points.txt").write_text(
            f"[tensorsketch.backends]\narray_api_strict = {__name__}:Custom\n"
        )
        monkeypatch.syspath_prepend(Path.cwd())
        _registry._entry_points.cache_clear()
        request.addfinalizer(_registry._entry_points.cache_clear)
    assert type(ts.compress(array_api_strict.ones((3, 4)), rank=1)._backend) is Custom


@pytest.mark.parametrize("method", ["incremental", "two-sided", "frequent-directions"])
def test_torch_keeps_no_graph_and_takes_bfloat16(method):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    data = low_rank((40, 9, 8), 2)
    tensor = torch.tensor(data, dtype=torch.bfloat16, requires_grad=True)
    model = ts.compress(tensor, rank=2, method=method)
    assert not any(part.requires_grad for part in model._parts().values())
    assert error(model, data) < 0.01


@pytest.mark.slow
def test_jax_without_double_precision():
    pytest.importorskip("jax", reason="JAX is not installed")
    ts.save("double.npz", ts.TuckerSketch((None, 9, 8), 2).append(np.ones((4, 9, 8))))
    script = """
import jax.numpy as jnp, tensorsketch as ts
ones = jnp.ones((4, 9, 8))
resumed = ts.load("double.npz", device="jax").append(ones).recover()
for model in (resumed, ts.compress(ones, tol=0.01)):
    assert model.dtype == "float32" and abs(model[3, 2, 1] - 1) < 1e-4
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True
    )
