"""Every sketch and batched kernel, against what this device can do at best. No peer is needed."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import tensorsketch as ts
from bench.harness import Runner, error_against
from tests.support import low_rank, normal, peak_bytes

# Each sketch, and the operations that it needs for an element.
SKETCHES = {
    "IncrementalTucker, rank 10": (lambda shape: ts.IncrementalTucker(shape, 10), 50),
    "IncrementalTucker, tol 0.15": (lambda shape: ts.IncrementalTucker(shape, tol=0.15), 22),
    "TuckerSketch": (lambda shape: ts.TuckerSketch(shape, range_size=21, core_size=43), 170),
    "TwoSidedSketch": (lambda shape: ts.TwoSidedSketch(shape, 10), 322),
    "FrequentDirections": (lambda shape: ts.FrequentDirections(shape, 20), 320),
    "CountSketch": (lambda shape: ts.CountSketch(shape, 32), 1),
}


@pytest.fixture(scope="module")
def rates(settings):
    """The device's operations per second in a large product, and bytes per second in reading."""
    backend, side = settings.backend, settings.pick(3000, 200)
    square = settings.place(normal((side, side), dtype=settings.precision))
    long = settings.place(np.ones((8, side**2), settings.precision))

    def best(run):
        times = []
        for _ in range(4):
            with threadpool_limits(settings.threads), backend.scope():
                start = time.perf_counter()
                run()
                backend.wait()
            times.append(time.perf_counter() - start)
        return min(times)

    product = 2 * side**3 / best(lambda: backend.matmul(square, square))
    reading = best(lambda: backend.map(lambda i: backend.xp.max(long[i, :]), range(8)))
    return product, 8 * side**2 * np.dtype(settings.precision).itemsize / reading


def peak(settings, run):
    """The most memory that a run adds, where the library tells it."""
    if settings.backend.library == "cupy":
        import cupy

        pool = cupy.get_default_memory_pool()
        with settings.backend.scope():
            pool.free_all_blocks()
            before = pool.total_bytes()
            run()
            return pool.total_bytes() - before
    return peak_bytes(run) if settings.backend.library == "numpy" else None


def measure(bench, rates, case, runner, data, operations):
    most = peak(bench.settings, runner.run)
    bench.race(case, runner, rounds=3, peak_bytes=most)
    row = bench.rows[-1]
    del row["ratio"]
    row["bytes_per_second"] = data.nbytes / row["seconds"]
    row["product_share"] = operations * data.size / row["seconds"] / rates[0]
    row["bandwidth_share"] = row["bytes_per_second"] / rates[1]


def test_device(bench, rates):
    note = f"{rates[0] / 1e9:.0f} GFLOP/s in a product"
    bench.whole(lambda: bench.note("this device", "at best", bytes_per_second=rates[1], note=note))


@pytest.fixture(scope="module")
def tensor(settings):
    return low_rank(settings.pick((1000, 512, 64), (60, 50, 8)), 10, 0.1, dtype=settings.precision)


@pytest.mark.parametrize("name", SKETCHES)
def test_sketch(bench, settings, rates, tensor, name):
    (make, operations), placed = SKETCHES[name], settings.place(tensor)

    def error(sketch):
        if isinstance(sketch, ts.CountSketch):  # of the norm: a dense field has no heavy entry
            return abs(ts.count.norm(sketch) / np.linalg.norm(tensor) - 1)
        again = {"rank": 10, "source": placed} if isinstance(sketch, ts.FrequentDirections) else {}
        if isinstance(sketch, ts.TuckerSketch):
            again = {"rank": 10}
        return error_against(tensor)(sketch.recover(**again))

    runner = Runner(name, lambda: make(tensor.shape).append(placed), error)
    case = "append " + " x ".join(map(str, tensor.shape))
    measure(bench, rates, case, runner, tensor, operations)


@pytest.mark.parametrize("name", ["FFT", "QR", "SVD"])
def test_kernel(bench, settings, rates, name):
    from tensorsketch.tubal._transform import Transform

    backend, side = settings.backend, settings.pick(500, 20)
    data = normal((side, side // 10, 256), dtype=settings.precision)
    placed = settings.place(data)
    with backend.scope():
        domain = Transform.of(backend, "dft", placed)
        slices = domain.forward(placed)

    def run():
        with backend.scope():
            if name == "FFT":
                return [domain.forward(placed)]
            return domain.each(backend.qr if name == "QR" else backend.svd, slices)

    def rebuilt(parts):
        with backend.scope():
            stacks = []
            for first, *others in zip(*parts, strict=True):
                if name == "SVD":
                    first = first * backend.cast(others[0], backend.dtype_of(first))[:, None, :]
                stacks.append(first @ others[-1] if others else first)
            return backend.to_host(domain.inverse(stacks))

    operations = {"FFT": 20, "QR": 8 * data.shape[1], "SVD": 16 * data.shape[1]}[name]
    runner = Runner(f"batched {name}", run, error_against(data, rebuilt))
    measure(bench, rates, "slices of " + " x ".join(map(str, data.shape)), runner, data, operations)


def test_all_ranks_together(bench, settings, tensor):
    if not settings.mpi:
        pytest.skip("this needs --mpi")
    placed, size = settings.place(tensor), settings.comm.size

    def run():
        return ts.cluster.merge(
            ts.IncrementalTucker((None, *tensor.shape[1:]), tol=0.15).append(placed)
        )

    bench.race(f"{size} ranks, each with that tensor", Runner("append and merge", run), rounds=3)
    bench.rows[-1]["bytes_per_second"] = size * tensor.nbytes / bench.rows[-1]["seconds"]
