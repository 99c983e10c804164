"""Tensors of float16, and of the short floats that NumPy lacks."""

import numpy as np
import pytest
import zarr

import tensorsketch as ts
from tests.codec import search
from tests.support import low_rank

FIELD = low_rank((12, 20, 30), 3, noise=0.05, dtype="f4")
FIELD /= FIELD.std()
pytestmark = [
    pytest.mark.parametrize("library", ["torch", pytest.param("jax", marks=pytest.mark.slow)]),
    pytest.mark.parametrize("name", ["float16", "bfloat16", "float8_e4m3fn", "float8_e5m2"]),
]


def tensor_of(library, name, values):
    """Return a tensor, and its values in the type that they should come back in."""
    module = pytest.importorskip(library, reason=f"{library} is not installed")
    if library == "torch":
        tensor = module.tensor(values).to(getattr(module, name))
        exact = tensor.float().numpy()
    else:
        tensor = module.numpy.asarray(values).astype(name)
        exact = np.asarray(tensor.astype("float32"))
    return tensor, exact.astype("f2" if name == "float16" else "f4")


def test_the_host_gets_the_type_that_the_back_end_names(library, name):
    tensor, exact = tensor_of(library, name, FIELD)
    backend = ts.backends.backend_of(tensor)
    assert backend.dtype_of(tensor) == exact.dtype
    assert backend.cast(tensor, exact.dtype).dtype == getattr(backend.xp, exact.dtype.name)
    np.testing.assert_array_equal(backend.to_host(tensor), exact, strict=True)


@pytest.mark.parametrize("bound", [{"max_error": 0}, {"max_error": 0.05}, {"tol": 0.02}])
@pytest.mark.parametrize("first", [1, np.nan])
def test_a_stream_and_a_store_meet_their_bound(library, name, bound, first, tmp_path):
    values = FIELD.copy()
    values[0, 0, :5] = first
    tensor, exact = tensor_of(library, name, values)
    stream = ts.codec.encode(tensor, **bound)
    search.assert_kept(exact, ts.codec.decode(stream), stream, **bound)
    ts.pack(tensor, tmp_path / "a.zarr", **bound)
    search.assert_kept(exact, zarr.open_array(tmp_path / "a.zarr" / "data")[...], b"", **bound)


def test_a_missing_value_is_rounded_as_the_cells_were(library, name):
    gaps = FIELD > 1
    tensor, exact = tensor_of(library, name, np.where(gaps, np.float32(9.9), FIELD))
    back = ts.codec.decode(ts.codec.encode(tensor, rmse=0.1, missing_values=[9.9, 1e300]))
    search.assert_kept(exact, back, b"", missing_values=[exact[gaps][0]], rmse=0.1)


def test_models_are_those_of_the_exact_values(library, name):
    tensor, exact = tensor_of(library, name, FIELD)
    found, expected = (ts.compress(data, rank=3) for data in (tensor, exact))
    assert found.dtype == "float32"
    backend = ts.backends.backend_of(tensor)
    np.testing.assert_allclose(backend.to_host(found[...]), expected[...], atol=0.02)
    product = backend.to_host(ts.tubal.tprod(tensor, ts.tubal.ttranspose(tensor)))
    np.testing.assert_allclose(
        product, ts.tubal.tprod(exact, ts.tubal.ttranspose(exact)), atol=0.02
    )
