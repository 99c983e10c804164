"""Data stays on its device: how many bytes reach the host."""

import functools

import numpy as np
import pytest

import tensorsketch as ts
from bench.device_counts import with_gaps
from tensorsketch._base.arrays import mask_to_host
from tensorsketch.codec._crossing import integers_to_host
from tests.codec.search import assert_kept
from tests.support import chunks, error, host, low_rank, normal

DATA = low_rank((64, 72, 80), 5, 0.1, dtype="float32")
GAPS = {
    "none": lambda data: data,
    "moving": lambda data: with_gaps(data, True),
    "lasting": lambda data: with_gaps(data, False),
}
FIELDS = {
    "noisy": DATA,
    "rain": np.maximum(low_rank(DATA.shape, 3, dtype="float32") - 1, 0),
    "counts": np.round(3 * DATA).cumsum(0),
}


def kept(function, results):
    return lambda data: results.append(function(data))


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("tol", [0.15, 0.09])
@pytest.mark.parametrize("streams", [False, True])
@pytest.mark.thorough
def test_compress(cuda, counted, gaps, tol, streams):
    data, models = GAPS[gaps](DATA), []

    def compress(array):
        return ts.compress(iter(chunks(array, 32)) if streams else array, tol=tol)

    assert counted(kept(compress, models), cuda.from_host(data)).to_host <= 0.15
    assert error(models[0], data) <= tol
    assert models[0].nbytes <= 1.1 * compress(data).nbytes


@pytest.mark.parametrize("method", ["tucker-sketch", "two-sided", "frequent-directions", "train"])
def test_the_other_methods(cuda, counted, method):
    compress = functools.partial(ts.compress, rank=5, method=method)
    assert counted(compress, cuda.from_host(DATA)).to_host <= 0.15


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("bound", [{"max_error": 0.05}, {"rmse": 0.02, "relative_to": "std"}])
@pytest.mark.thorough
def test_the_codec(cuda, counted, gaps, field, bound):
    data, streams, arrays = GAPS[gaps](FIELDS[field]), [], []
    encode = functools.partial(ts.codec.encode, **bound)
    # Such counts are about as small with no transform, so the integers of both codings cross.
    most = 1.2 if field == "counts" and "max_error" in bound else 0.8
    assert counted(kept(encode, streams), cuda.from_host(data)).to_host <= most
    assert len(streams[0]) <= 1.1 * len(encode(data))
    counts = counted(kept(lambda _: ts.codec.decode(streams[0], device="cuda"), arrays), data)
    assert counts.to_host < 0.001
    for back in (host(arrays[0]), ts.codec.decode(streams[0])):
        assert_kept(data, back, streams[0], **bound)


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint16"])
def test_a_tile_with_gaps_is_transformed_on_the_device(cuda, counted, monkeypatch, dtype):
    data = (1000 * (low_rank(DATA.shape, 2) + 20)).astype(dtype)
    data[:, :9], arrays = 7, []
    stream = ts.codec.encode(data, max_error=50, missing_values=[7])
    monkeypatch.setattr(type(ts.backends.get_backend("cpu")), "matmul", None)
    counted(kept(lambda _: ts.codec.decode(stream, device="cuda"), arrays), data)
    assert_kept(data, host(arrays[0]), stream, missing_values=[7], max_error=50)


@pytest.mark.parametrize("shape", [(5,), (33, 37), (8, 16, 8)])
def test_a_mask_crosses_whole(cuda, shape):
    mask = normal(shape) > 0.3
    np.testing.assert_array_equal(mask_to_host(cuda, cuda.from_host(mask).T), mask.T)


@pytest.mark.parametrize("dtype", ["float32", "int32", "int64"])
@pytest.mark.parametrize(("size", "offset"), [(9, 0), (9, 32760), (60, -300), (4000, 0), (1e6, 0)])
def test_integers_cross_whole(cuda, dtype, size, offset):
    numbers = np.round(size * normal((70, 90)) + offset).astype(dtype)
    numbers[3, :4] = [2**30, -(2**30), 128, -128] if offset <= 0 else 32767
    np.testing.assert_array_equal(integers_to_host(cuda, cuda.from_host(numbers)), numbers)
