"""Run every algorithm on a device, and compare it with NumPy."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import tensorsketch as ts
from tensorsketch._base.arrays import CPU, working_dtype
from tensorsketch_backends import Array, Backend

SHAPE = (96, 64, 168)  # tubes this long take the FFT


def _entries(data: Array, device: Backend) -> Array:
    where = np.random.default_rng(0).integers(data.shape, size=(5000, 3))
    sketch = ts.CountSketch(data.shape, 9, repeats=3, device=device).add(data)
    return sketch.add_entries(where, np.ones(len(where), "f4")).recover()[:8]


def _compressing(**options: Any) -> Callable[[Array, Backend], Any]:
    return lambda data, device: ts.compress(data, device=device, **options)


ALGORITHMS: dict[str, Callable[[Array, Backend], Any]] = {
    "incremental": _compressing(rank=4),
    "incremental, by tol": _compressing(tol=0.01),
    "tucker-sketch": _compressing(rank=4, method="tucker-sketch"),
    "two-sided": _compressing(rank=4, method="two-sided"),
    "frequent-directions": _compressing(rank=4, method="frequent-directions"),
    "count sketch": _entries,
    "count product": lambda data, _: ts.count.kron(data[0, :8, :], data[1, :8, :8], 16),
    "hooi": lambda data, _: ts.tucker.hooi(data, 4),
    "tsvd": lambda data, _: ts.tubal.tsvd(data[:16, ...], 4),
}


def _sample(dtype: np.dtype[Any]) -> Array:
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, 4)) for n in SHAPE]
    if dtype.kind == "c":
        factors[0] = factors[0] + 1j * rng.standard_normal(factors[0].shape)
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    return (signal + 1e-4 * rng.standard_normal(SHAPE)).astype(dtype)


def check(backend: Backend) -> Iterator[dict[str, Any]]:
    """Yield each algorithm's difference from NumPy and its speed, or the error that it gave."""
    for dtype in (np.dtype("float32"), working_dtype(np.dtype("complex128"), backend)):
        data = _sample(dtype)
        for name, run in ALGORITHMS.items():
            row: dict[str, Any] = {"device": backend.name, "algorithm": name, "dtype": dtype.name}
            expected = np.asarray(run(data, CPU))
            try:
                # The first run loads libraries and, for `compress`, comes from the host.
                placed = backend.from_host(data)
                first = run(data if name.startswith("incremental") else placed, backend)
                backend.wait()
                start = time.perf_counter()
                second = run(placed, backend)
                backend.wait()
                seconds = time.perf_counter() - start
                found = [backend.to_host(result[...]) for result in (first, second)]
            except Exception as error:  # report it, and go on to the others
                yield row | {"agrees": False, "detail": f"{type(error).__name__}: {error}"}
                continue
            difference = max(np.linalg.norm(f - expected) for f in found) / np.linalg.norm(expected)
            row |= {"agrees": bool(difference < 1e-3), "difference": float(difference)}
            yield row | {"bytes_per_second": data.nbytes / seconds}
