"""Run every algorithm on a device, and compare it with NumPy."""

import importlib.metadata
import os
import platform
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator

import numpy as np

import tensorsketch as ts
from tensorsketch._base.arrays import CPU, DType, working_dtype
from tensorsketch._base.optional import require
from tensorsketch._run.methods import CHOICES
from tensorsketch_backends import Array, Backend
from tensorsketch_backends._solvers import STACKS_SETTING

from ._summary import Summary

Algorithm = Callable[[Array, Backend], Array]
_SETTINGS = (
    *("CUDA_VISIBLE_DEVICES", "CUPY_TF32", "CUPY_ACCELERATORS", "CUPY_GPU_MEMORY_LIMIT"),
    STACKS_SETTING,
)
SHAPE = (96, 64, 168)  # tubes this long take the FFT


def _entries(data: Array, device: Backend) -> Array:
    where = np.random.default_rng(0).integers(data.shape, size=(5000, 3))
    sketch = ts.CountSketch(data.shape, 9, repeats=3, device=device).add(data)
    return sketch.add_entries(where, np.ones(len(where), "f4")).recover()[:8]


def _compressing(method: str, rank: int | None = 4, tol: float | None = None) -> Algorithm:
    return lambda data, device: ts.compress(data, method=method, rank=rank, tol=tol, device=device)


_COMPRESSING = {method: _compressing(method) for method in CHOICES}
_COMPRESSING["incremental, by tol"] = _compressing("incremental", None, 0.01)


def _with_gaps(data: Array, device: Backend) -> Array:
    gaps = device.from_host(np.random.default_rng(0).random(data.shape) < 0.05)
    with device.scope():
        nan = device.from_host(np.array(np.nan), device.dtype_of(data))
        model = ts.compress(device.xp.where(gaps, nan, data), tol=5e-4)
        return device.xp.where(gaps, data, model.to_dense())


def _filled(data: Array, device: Backend) -> Array:
    with device.scope():
        part = data[:20, :16, :12]
        gaps = np.where(np.random.default_rng(0).random(tuple(part.shape)) < 0.02, np.nan, 0)
        return ts.fill(part + device.from_host(gaps, device.dtype_of(data))).values


def _windowed(data: Array, device: Backend) -> Array:
    return ts.IncrementalTucker(data.shape, tol=0.01, window=40).append(data).recover()


def _coded(data: Array, device: Backend) -> Array:
    return ts.codec.decode(ts.codec.encode(data, tol=1e-4), device=device)


def _packed(data: Array, device: Backend) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        ts.pack(data, f"{folder}/check.zarr", max_error=1e-3, device=device)
        return device.from_host(require("zarr").open_array(f"{folder}/check.zarr/data")[...])


def _solved(data: Array, device: Backend) -> Array:
    with device.scope():
        matrix = data[:40, :36, :6] + device.from_host(np.eye(40, 36, dtype="f4")[..., None] * 50)
    return ts.tubal.tlstsq(matrix, data[:40, 36:, :6], rtol=1e-3)


def _mended(data: Array, device: Backend) -> Array:
    spikes = 30 * (np.random.default_rng(0).random((40, 40, 4)) < 0.02)
    with device.scope():
        spoiled = data[:40, :40, :4] + device.from_host(spikes, device.dtype_of(data))
    return ts.tubal.robust_pca(spoiled, tol=1e-4)[0]


ALGORITHMS: dict[str, Algorithm] = {
    **_COMPRESSING,
    "missing cells": _with_gaps,
    "fill": _filled,
    "codec": _coded,
    "pack": _packed,
    "count sketch": _entries,
    "count product": lambda data, _: ts.count.kron(data[0, :8, :], data[1, :8, :8], 16),
    "hooi": lambda data, _: ts.tucker.hooi(data, 4),
    "tqr": lambda data, _: ts.tubal.tprod(*ts.tubal.tqr(data[:16, :8, :])),
    "per slice": lambda data, _: ts.tubal.tsvd(data[:16, ...], tol=0.01, per_slice=True),
    "train sketch": lambda data, _: ts.TrainSketch(data.shape, 4).add(data).recover(),
    "window": _windowed,
    "statistics": lambda data, _: ts.tucker.st_hosvd(data, 4).std((1, 2)),
    "svt": lambda data, _: ts.tubal.svt(data[:40, :, :6], 1.0),
    "tlstsq": _solved,
    "robust PCA": _mended,
    "tsvd": lambda data, _: ts.tubal.tsvd(data[:16, ...], 4),
}


def _sample(dtype: DType) -> Array:
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, 4)) for n in SHAPE]
    if dtype.kind == "c":
        factors[0] = factors[0] + 1j * rng.standard_normal(factors[0].shape)
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    return (signal + 1e-4 * rng.standard_normal(SHAPE)).astype(dtype)


def check(backend: Backend) -> Iterator[Summary]:
    """Yield each algorithm's difference from NumPy and its speed, or the error that it gave."""
    for dtype in (np.dtype("float32"), working_dtype(np.dtype("complex128"), backend)):
        data = _sample(dtype)
        for name, run in ALGORITHMS.items():
            row: Summary = {"device": backend.name, "algorithm": name, "dtype": dtype.name}
            expected = np.asarray(run(data, CPU))
            try:
                # The first run loads libraries and, for `compress`, comes from the host.
                placed = backend.from_host(data)
                first = run(data if name in _COMPRESSING else placed, backend)
                backend.wait()
                start = time.perf_counter()
                second = run(placed, backend)
                backend.wait()
                seconds = time.perf_counter() - start
                found = [backend.to_host(result[...]) for result in (first, second)]
            except Exception as error:  # report it, and go on to the others
                row |= {"agrees": False, "detail": f"{type(error).__name__}: {error}"}
                yield row | {"traceback": traceback.format_exc()}
                continue
            difference = max(np.linalg.norm(f - expected) for f in found) / np.linalg.norm(expected)
            row |= {"agrees": bool(difference < 1e-3), "difference": float(difference)}
            yield row | {"bytes_per_second": data.nbytes / seconds}


def environment() -> Summary:
    """Return the versions and settings that a report of a fault needs."""
    packages = ("numpy", "scipy", "array-api-compat", "pcodec", "zarr")
    versions = {name: importlib.metadata.version(name) for name in packages}
    settings = {name: os.environ[name] for name in _SETTINGS if name in os.environ}
    about = {"tensorsketch": ts.__version__, "python": platform.python_version()}
    return about | versions | {"platform": platform.platform(), "settings": settings}
