"""The CuPy back end's own code, on the test double."""

import contextlib
import copy
import logging

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch_backends import _batched
from tensorsketch_backends._cupy import CupyBackend
from tests.backends import double
from tests.support import chunks, error, feed, host, low_rank, normal, snapshot

SKETCHES = {
    "tucker": lambda shape: ts.TuckerSketch(shape, 3, device="cuda:1"),
    "two-sided": lambda shape: ts.TwoSidedSketch(shape, 3, device="cuda:1"),
    "count": lambda shape: ts.CountSketch(shape, 5, repeats=2, device="cuda:1"),
    "directions": lambda shape: ts.FrequentDirections(shape, 8, device="cuda:1"),
    "incremental": lambda shape: ts.IncrementalTucker(shape, 3, device="cuda:1"),
    "incremental-tol": lambda shape: ts.IncrementalTucker(shape, tol=0.1, device="cuda:1"),
}
DATA = low_rank((128, 40, 36), 3, noise=0.01)
SHAPE = (None, *DATA.shape[1:])
each_sketch = pytest.mark.parametrize("name", SKETCHES)


def exercise():
    """Use each part of the back end, and check the results."""
    data = DATA.astype(complex)
    for method in ("incremental", "two-sided"):
        model = ts.compress(chunks(data, 32), rank=3, method=method, device="cuda:1")
        assert error(model, data) < 0.02
    ts.CountSketch((9,), 4, device="cuda:1").add_entries([1, 1], [1j, 2])
    stack = ts.backends.get_backend("cuda:1").from_host(DATA[:6, :6, :4])
    ts.tubal.tqr(stack)


def solve_with_broadcasting(backend, stack):
    return backend.xp.linalg.solve(_batched._identity(backend, stack), backend.adjoint(stack))


def complex_add_at(backend, target, rows, values):
    import cupy

    cupy.add.at(target, backend.from_host(rows), values)


def nothing(*arguments):
    pass


FAULTS = {
    "host array": (CupyBackend, "from_host", lambda _, a, t=None: np.array(a, t), "numpy.ndarray"),
    "broadcast solve": (_batched, "_orthonormal", solve_with_broadcasting, "must have"),
    "device not entered": (CupyBackend, "scope", contextlib.nullcontext, "current device"),
    "complex add.at": (CupyBackend, "scatter_add", complex_add_at, "only supports"),
    "buffer reused early": (double.Event, "synchronize", nothing, "pinned buffer was written"),
    "copy not awaited": (double.COMPUTE, "wait_event", nothing, "without waiting"),
    "copy overtakes": (double.Stream, "wait_event", nothing, "kernels may still use"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_double_catches_a_planted_fault(gpu, monkeypatch, fault):
    exercise()
    *place, message = FAULTS[fault]
    monkeypatch.setattr(*place)
    with pytest.raises((TypeError, ValueError, double.Race), match=message):
        exercise()


def test_the_double_catches_a_solver_that_is_not_checked(gpu, monkeypatch):
    monkeypatch.setattr(_batched, "holds", lambda backend, m, *_: backend.xp.all(m == m))
    gpu.failing["eigh"] = 10**6
    assert error(ts.compress(DATA, rank=3, method="frequent-directions", device="cuda"), DATA) > 0.5


@pytest.mark.parametrize(
    "method", ["incremental", "tucker-sketch", "two-sided", "frequent-directions"]
)
@pytest.mark.parametrize("solvers", ["eigh", "cholesky", "cholesky qr", "eigh svd"])
@pytest.mark.parametrize("times", [1, 10**6])
def test_silent_solver_failures_lose_nothing(gpu, method, solvers, times):
    gpu.failing.update(dict.fromkeys(solvers.split(), times))
    found = ts.compress(DATA, rank=3, method=method, device="cuda")
    assert error(found, ts.compress(DATA, rank=3, method=method).to_dense()) < 1e-6


@each_sketch
def test_running_out_of_memory_at_any_moment_loses_nothing(gpu, name):
    start = SKETCHES[name](SHAPE).append(DATA[:64])
    expected, began = copy.copy(start), gpu.clock
    expected.append(DATA[64:])
    steps = gpu.clock - began
    for step in {*range(1, steps, steps // 25 + 1), *range(max(0, steps - 8), steps)}:
        start._backend._block_bytes = 0
        sketch = copy.copy(start)
        gpu.out_of_memory_at = gpu.clock + step
        sketch.append(DATA[64:])
        gpu.out_of_memory_at = -1
        assert snapshot(sketch) == snapshot(expected)


@each_sketch
def test_blocks_shrink_until_they_fit(gpu, name):
    data, gpu.largest = np.concatenate([DATA] * 8), 4 << 20
    sketch = SKETCHES[name](SHAPE).append(data)
    assert (sketch.shape, sketch._backend.block_bytes < 16 << 20) == (data.shape, True)
    before, gpu.largest = snapshot(sketch), 0
    with pytest.raises(MemoryError):
        sketch.append(data)
    gpu.largest = np.inf
    assert snapshot(sketch) == before


@each_sketch
def test_reads_to_the_host_and_looped_routines(gpu, name):
    sketch, reads = SKETCHES[name](SHAPE), []
    for block in chunks(np.concatenate([DATA, DATA[::-1]]), 32):
        before = gpu.reads
        sketch.append(block)
        reads.append(gpu.reads - before)
    assert gpu.looped == []
    if name.startswith("incremental"):
        assert reads[0] <= 50
        assert np.median(reads[1:]) <= 10
    else:
        assert max(reads) == 1


@each_sketch
def test_calls_do_not_grow_with_the_number_of_slices(gpu, name):
    def calls(slices, tubes):
        data = low_rank((slices, 200, tubes), 3, noise=0.01)
        sketch = SKETCHES[name]((None, 200, tubes)).append(data).append(data)
        before = gpu.clock
        sketch.append(data)
        if hasattr(sketch, "add_entries"):
            sketch.add_entries([(0, 0, t) for t in range(tubes)], np.ones(tubes))
        return gpu.clock - before

    assert calls(32, 150) <= calls(32, 50)
    if name != "directions":  # it shrinks once for every `size` slices of the stream
        assert calls(96, 50) <= calls(32, 50)


def test_a_long_stream_reuses_its_fft_plans(gpu, small_blocks):
    feed(SKETCHES["directions"]((None, 4, 200)), [normal((n, 4, 200)) for n in range(50, 80)])
    assert 1 <= len(gpu.plans) <= 8


@pytest.mark.parametrize("dtype", ["u1", ">i2"])
def test_integers_cross_in_their_own_type(gpu, dtype):
    data = (abs(DATA) * 10).astype(dtype)
    model = ts.compress(data, rank=3, device="cuda")
    ts.TuckerSketch(data.shape, 3, device="cuda").add(data)
    assert {sent for sent, _ in gpu.uploads} == {np.dtype(dtype).newbyteorder("=")}
    assert model.dtype == "float32"


def test_the_next_block_is_uploaded_before_this_one_is_computed(gpu):
    buffer, seen = np.empty((32, 40, 36)), []

    def blocks():
        for block in chunks(DATA, 32):
            buffer[...] = block
            yield buffer

    model = ts.compress(
        blocks(), rank=3, device="cuda", progress=lambda *_: seen.append(len(gpu.uploads))
    )
    assert seen == [2, 3, 4, 4]
    assert error(model, DATA) < 0.02


def test_a_huge_batch_is_split(gpu, monkeypatch):
    monkeypatch.setattr("tensorsketch_backends._cupy._MOST_MATRICES", 2)
    backend, stack = ts.backends.get_backend("cuda"), DATA[:7, :5, :5] + DATA[:7, :5, :5].mT
    np.testing.assert_allclose(
        host(backend.eigh(backend.from_host(stack))[0]), np.linalg.eigvalsh(stack)
    )


def test_the_device_is_never_a_surprise(gpu, caplog):
    with caplog.at_level(logging.INFO, "tensorsketch"):
        assert ts.compress(DATA, rank=2, device="auto").device == "cuda:0"
    assert "'auto' chose 'cuda:0'" in caplog.text
    with pytest.raises(ValueError, match="there are 2 GPUs"):
        ts.compress(DATA, rank=2, device="cuda:2")
    first, second = (ts.backends.get_backend(f"cuda:{i}").from_host(DATA) for i in (0, 1))
    with pytest.raises(TypeError, match="is on 'cuda:1', but the sketch is on 'cuda:0'"):
        ts.TuckerSketch(SHAPE, 2).append(first).append(second)
