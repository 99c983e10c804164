"""Test data, and slow, obvious oracles."""

import functools
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import tensorsketch as ts
from examples import sample_data
from tensorsketch._base.stored import packed

DTYPES = ["float32", "float64", "complex64", "complex128"]


def normal(shape, seed=0, dtype="float64"):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def multiply(core, matrices):
    for mode, matrix in enumerate(matrices):
        core = np.moveaxis(np.tensordot(matrix, core, (1, mode)), 0, mode)
    return np.ascontiguousarray(core)


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def low_rank(shape, rank, noise=0.0, seed=0, dtype="float64", decay=1.0):
    """A tensor of this multilinear rank and unit mean square, plus relative noise."""
    wide = np.result_type(dtype, "float64")
    ranks = np.minimum(rank, shape)
    factors = [
        np.linalg.qr(normal((n, r), (seed, mode), wide))[0] * decay ** np.arange(r)
        for mode, (n, r) in enumerate(zip(shape, ranks, strict=True))
    ]
    signal = multiply(normal(tuple(ranks), (seed, 100), wide), factors)
    signal /= np.sqrt(np.mean(abs(signal) ** 2))
    return (signal + noise * normal(shape, (seed, 101), wide)).astype(dtype)


def host(array):
    return np.asarray(
        ts.backends.backend_of(array).to_host(array) if array.ndim else complex(array)
    )


def error(model, data):
    """The true relative error, over the cells that are not NaN."""
    dense = host(model.to_dense()) if hasattr(model, "to_dense") else host(model)
    data = np.asarray(data, np.result_type(data.dtype, "float64"))
    assert dense.shape == data.shape
    seen = ~np.isnan(data)
    scale = abs(data[seen]).max() or 1.0
    difference = np.linalg.norm((dense[seen] - data[seen]) / scale)
    return float(difference / (np.linalg.norm(data[seen] / scale) or 1.0))


def close(dtype):
    return 2e-4 if np.finfo(dtype).bits == 32 else 1e-10


def assert_orthonormal(model):
    for factor in map(host, model.factors):
        gram = factor.conj().T @ factor
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=close(factor.dtype))


def chunks(data, size, axis=0):
    return np.split(data, range(size, data.shape[axis], size), axis)


def feed(sketch, blocks):
    for block in blocks:
        sketch.append(block)
    return sketch


def snapshot(item):
    """Everything that a sketch or a result holds, in a form that compares exactly."""
    _, fields, arrays = packed(item)
    return repr(fields), {name: (a.shape, a.tobytes()) for name, a in arrays.items()}


def assert_same_sums(sketch, other, atol=1e-9):
    ours, theirs = (packed(linear).arrays for linear in (sketch, other))
    assert ours.keys() == theirs.keys()
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, atol=atol)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def shared(name):
    """A file in the folder of real data that TENSORSKETCH_DATA names."""
    if not os.environ.get("TENSORSKETCH_DATA"):
        pytest.skip("TENSORSKETCH_DATA does not name the folder of real data")
    return Path(os.environ["TENSORSKETCH_DATA"], name)


@functools.cache
def real(name):
    if name == "taxi":
        return np.load(shared("traffic/yellow_taxi_trip_2020.npz"))["arr_0"]
    if name in ("airport", "hall", "nyc", "hangzhou"):
        from scipy.io import loadmat

        file, variable = {
            "airport": ("video/airport_hall_testVideo.mat", "D"),
            "hall": ("video/hall_qcif.mat", "hall_qcif"),
            "nyc": ("traffic/NYC_tensor.mat", "tensor"),
            "hangzhou": ("traffic/Hangzhou_tensor.mat", "tensor"),
        }[name]
        return loadmat(shared(file))[variable]
    return getattr(sample_data, name)()
