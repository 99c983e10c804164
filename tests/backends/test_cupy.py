"""The CuPy back end's own code, on the test double."""

import contextlib
import copy
import logging
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from bench.device_counts import counted, placed
from tensorsketch_backends import _batched, own_device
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


def solve_with_broadcasting(backend, held, *steps):
    identity = backend.from_host(np.eye(held[0].shape[-1]))
    return backend.xp.linalg.solve(identity, backend.adjoint(held[0]))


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
@pytest.mark.slow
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
@pytest.mark.thorough
def test_silent_solver_failures_lose_nothing(gpu, method, solvers, times):
    gpu.failing.update(dict.fromkeys(solvers.split(), times))
    found = ts.compress(DATA, rank=3, method=method, device="cuda")
    assert error(found, ts.compress(DATA, rank=3, method=method).to_dense()) < 1e-6


@each_sketch
@pytest.mark.slow
def test_running_out_of_memory_at_any_moment_loses_nothing(gpu, name):
    start = SKETCHES[name](SHAPE).append(DATA[:64])
    expected, began = copy.copy(start), gpu.clock
    expected.append(DATA[64:])
    steps = gpu.clock - began
    for step in {*range(1, steps, steps // 25 + 1), *range(max(0, steps - 8), steps)}:
        start._backend._halvings = 0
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
        assert np.median(reads[1:]) <= 3
    else:
        assert max(reads) == 1


@each_sketch
@pytest.mark.slow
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


@pytest.mark.slow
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

    def computed(done, total):
        """The next block's copy goes on by itself, while this thread is held here."""
        deadline = time.monotonic() + 30
        while len(gpu.uploads) < min(4, done // 32 + 1) and time.monotonic() < deadline:
            time.sleep(0.001)
        seen.append(len(gpu.uploads))

    model = ts.compress(blocks(), rank=3, device="cuda", progress=computed)
    assert seen == [2, 3, 4, 4]
    assert error(model, DATA) < 0.02


def test_a_huge_batch_is_split(gpu, monkeypatch):
    monkeypatch.setattr("tensorsketch_backends._solvers._MOST_MATRICES", 2)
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


@pytest.mark.parametrize("noise", [0.1, 0.001])
@pytest.mark.parametrize("by", ["rank", "tol"])
@pytest.mark.thorough
def test_a_steady_block_is_uploaded_once_and_read_seldom(gpu, noise, by):
    options = {"rank": 5} if by == "rank" else {"tol": 2 * noise}
    data, marks = low_rank((560, 96, 128), 5, noise, dtype="float32"), []
    blocks = chunks(data, 40)

    def mark(*_):
        marks.append((gpu.reads, gpu.moved))

    ts.compress(blocks, device="cuda", progress=mark, **options)
    reads, moved = np.median(np.diff(marks, axis=0)[7:-1], axis=0)
    assert reads <= 3
    assert moved <= 6 * blocks[0].nbytes
    assert gpu.uploaded < 1.01 * data.nbytes


CALLS = {
    "tprod": lambda x: ts.tubal.tprod(x, ts.tubal.ttranspose(x)),
    "tqr": ts.tubal.tqr,
    "tsvd": ts.tubal.tsvd,
    "encode": lambda x: ts.codec.encode(x, max_error=0.05),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough
def test_calls_do_not_grow_with_the_batch(gpu, name):
    stacks = (placed(low_rank((40, 36, n), 5, 0.1, dtype="float32")) for n in (200, 500))
    few, many = (counted(CALLS[name], stack).launches for stack in stacks)
    assert many <= (1.25 if name == "encode" else 1) * few
    assert gpu.looped == []


def test_a_user_can_choose_the_loop(gpu, monkeypatch):
    stack = placed(DATA[:40, :, :6])
    batched = ts.tubal.tsvd(stack, 3)
    monkeypatch.setenv("TENSORSKETCH_CUDA_STACKS", "loop")
    assert gpu.looped == []
    assert error(ts.tubal.tsvd(stack, 3), host(batched.to_dense())) < 1e-9
    assert set(gpu.looped) == {"svd"}
    monkeypatch.setenv("TENSORSKETCH_CUDA_STACKS", "fast")
    with pytest.raises(ValueError, match="must be 'batched' or 'loop', not 'fast'"):
        ts.tubal.tqr(stack)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("failures", [0, 1])
def test_singular_values_need_no_vectors(gpu, dtype, failures):
    backend, stack = ts.backends.get_backend("cuda"), DATA[:5].astype(dtype)
    given = placed(stack)
    gpu.solved.clear()
    gpu.failing["eigvalsh"] = failures
    found, expected = host(backend.svdvals(given)), np.linalg.svdvals(stack.astype(float))
    np.testing.assert_allclose(found, expected, atol=8 * np.finfo(dtype).eps * expected.max())
    routines = {name for name, _ in gpu.solved} - {"cholesky", "solve"}
    assert routines == ({"eigvalsh", "svd"} if failures else {"eigvalsh"})


def test_nan_from_a_failed_check_reaches_no_solver(gpu):
    gpu.failing["qr"] = 1
    assert ts.tucker.st_hosvd(placed(low_rank((10, 5, 300), 3)), 3).error < 1e-9


@pytest.mark.parametrize(
    ("job", "most"),
    [
        (ts.tubal.tqr, 0),
        (lambda x: ts.compress(x, tol=0.15), 10),
        (lambda x: ts.compress(x, rank=5, method="two-sided"), 30),
        (lambda x: ts.compress(x, rank=5, method="frequent-directions"), 120),
    ],
    ids=["tqr", "default", "two-sided", "directions"],
)
def test_single_precision_takes_few_products_in_double(gpu, job, most):
    data = placed(low_rank((200, 100, 24), 5, 0.1, dtype="float32"))
    assert counted(job, data).double_flops <= most


def test_a_fill_value_on_the_device_is_missing(gpu):
    values = ts.backends.get_backend("cuda").from_host(np.where(DATA > 2, -999, DATA))
    labelled = xr.DataArray(values, attrs={"_FillValue": -999})
    np.testing.assert_array_equal(np.isnan(ts.compress(labelled, rank=3)), DATA > 2)


@pytest.mark.parametrize("fault", [double.CompileException("nvrtc"), double.OutOfMemoryError()])
def test_auto_gives_way_to_any_fault_of_the_probe(gpu, fault):
    gpu.broken = fault
    assert ts.compress(DATA, rank=2, device="auto").device == "cpu"
    with pytest.raises(ValueError, match="is not usable"):
        ts.compress(DATA, rank=2, device="cuda")


@pytest.mark.parametrize("limit", ["largest", "pinnable"])
def test_staging_survives_a_lack_of_memory(gpu, limit):
    data = np.concatenate([DATA] * 8)
    setattr(gpu, limit, 2 << 20)
    assert error(ts.compress(chunks(data, 512), rank=3, device="cuda").to("cpu"), data) < 0.02


def test_a_halved_block_grows_again(gpu):
    sketch = SKETCHES["tucker"](SHAPE)
    full, gpu.out_of_memory_at = sketch._backend.block_bytes, gpu.clock + 3
    assert sketch.append(DATA)._backend.block_bytes == full // 2
    assert feed(sketch, chunks(DATA, 4))._backend.block_bytes == full


def test_a_pickle_opens_where_there_is_no_gpu(gpu, monkeypatch):
    stored = pickle.dumps(ts.compress(DATA, rank=3, device="cuda:1"))
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: 0)
    with pytest.warns(UserWarning, match="loaded on the CPU"):
        assert error(pickle.loads(stored), DATA) < 0.02


def test_a_process_takes_its_own_gpu_and_touches_no_other(gpu):
    def worker():
        return ts.compress(chunks(DATA, 32), rank=3, device=own_device("auto", 3)).device

    with ThreadPoolExecutor(1) as pool:
        assert (pool.submit(worker).result(), gpu.contexts) == ("cuda:1", {1})


def test_threads_share_the_buffers(gpu):
    together, backend = threading.Barrier(4), ts.backends.get_backend("cuda")

    def work(_):
        def blocks():
            for block in chunks(DATA, 32):
                together.wait(60)
                yield block

        sketch = ts.TuckerSketch(SHAPE, 3, device=backend)
        return feed(sketch, backend.ahead(blocks())).shape

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(4))) == {DATA.shape}
    assert len(gpu.pinned) == 4


def test_a_file_is_read_in_the_devices_blocks_and_copied_on_another_thread(gpu, small_blocks):
    np.save("data.npy", DATA)
    ts.compress("data.npy", rank=3, device="cuda")
    assert len(gpu.uploads) == -(-len(DATA) // ((256 << 10) // DATA[0].nbytes))
    assert threading.current_thread().name not in gpu.copiers


def test_fortran_order_is_transposed_on_the_device(gpu, monkeypatch):
    orders, copy_to = [], np.copyto
    monkeypatch.setattr(
        np, "copyto", lambda a, b, **_: orders.append(b.flags.c_contiguous) or copy_to(a, b)
    )
    loaded = ts.backends.get_backend("cuda").load(np.asfortranarray(DATA), DATA.dtype)
    np.testing.assert_array_equal(host(loaded), DATA)
    assert orders == [True]


def test_each_shape_takes_the_routine_that_suits_it(gpu):
    backend, stack = ts.backends.get_backend("cuda"), DATA[:9, :32, :32]
    gpu.solved.clear()
    backend.svd(backend.from_host(stack))
    backend.eigh(backend.from_host(stack[:1] @ stack[:1].mT))
    assert gpu.solved == [("svd", (9, 32, 32)), ("eigh", (32, 32))]
