"""Count what each job asks of a GPU, beside plain CuPy. It needs no GPU, and times nothing.

`python -m bench.device_counts` prints the table of docs/gpu.md. It counts on the real CuPy if the
emulated driver `cpu_cuda` can be imported. Otherwise, or with `--double`, it counts on the test
double, whose launches are only the calls that we make.
"""

import argparse
import functools
import gc
import importlib.util
import sys
import warnings
from typing import NamedTuple

import numpy as np

import tensorsketch as ts
from bench.peers import plain_tubal, plain_tucker
from bench.report import markdown
from tests.backends import double
from tests.support import low_rank, normal

STACKS = [(64, 64, 32), (144, 100, 48), (300, 300, 16)]
FIELD, BLOCKS, NOISE = (256, 96, 128), 8, 0.1


class Counts(NamedTuple):
    """Bytes are in units of the input's. The peak is of what is allocated besides the input."""

    launches: int
    library_calls: int
    reads: int
    to_host: float
    to_device: float
    peak: float
    double_flops: float | None = None  # in products, for each cell


def is_real():
    """Say whether CuPy is the real one, over the emulated driver."""
    return "cpu_cuda" in sys.modules and sys.modules["cupy"].ndarray is not double.ndarray


def counted(job, data):
    """Count a function of an array, which may be on the host or on the device."""
    gc.collect()
    return (_on_cupy if is_real() else _on_double)(job, data)


def _on_cupy(job, data):
    import cpu_cuda
    import cupy

    pool = cupy.get_default_memory_pool()
    before = pool.used_bytes()

    class Watch(cupy.cuda.MemoryHook):
        peak = before

        def malloc_postprocess(self, **_):
            self.peak = max(self.peak, pool.used_bytes())

    with cpu_cuda.counting() as found, Watch() as watch:
        job(data)
    calls = found.blas + found.solver + found.fft + found.cub
    sizes = (found.read_bytes, found.uploaded_bytes, watch.peak - before)
    return Counts(found.launches, calls, found.reads, *(size / data.nbytes for size in sizes))


def _on_double(job, data):
    gpu = double.gpu

    def totals():
        counts = (gpu.clock, len(gpu.solved), gpu.reads)
        return np.array([*counts, gpu.downloaded, gpu.uploaded, gpu.peak, gpu.double_flops])

    gpu.peak = gpu.allocated
    before = totals()
    job(data)
    operations, solved, reads, *sizes, flops = (totals() - before).tolist()
    sizes = (size / data.nbytes for size in sizes)
    return Counts(operations - solved, solved, reads, *sizes, flops / data.size)


def placed(array):
    return ts.backends.get_backend("cuda").from_host(array)


def with_gaps(data, moving):
    """Take out a tenth of the cells at random, or else a fifth of each slice."""
    if moving:
        return np.where(np.random.default_rng(0).random(data.shape) < 0.1, np.nan, data)
    return np.where(np.arange(data.shape[-1]) < data.shape[-1] // 5, np.nan, data)


def streamed(**options):
    """Return the job that compresses an array on the host, block by block."""
    return lambda data: ts.compress(np.split(data, BLOCKS), device="cuda", **options)


def _algebra():
    cupy = sys.modules["cupy"]
    for shape in STACKS:
        data, size = placed(normal(shape, 0, "float32")), " x ".join(map(str, shape))
        for name in ("tsvd", "tqr"):
            yield f"`{name}`, {size}", getattr(ts.tubal, name), data
            yield "plain CuPy", functools.partial(plain_tubal, cupy, name), data
    data = placed(normal(STACKS[0], 0, "float32"))
    yield "`tprod`, 64 x 64 x 32", lambda a: ts.tubal.tprod(a, a), data
    yield "plain CuPy", lambda a: plain_tubal(cupy, "tprod", a, a), data
    yield "`tubal_rank`, the same", ts.tubal.tubal_rank, data
    yield "`tpinv`, the same", ts.tubal.tpinv, data
    spikes = 10 * (normal(STACKS[0], 1) > 2)
    data = placed((low_rank(STACKS[0], 3) + spikes).astype("float32"))
    yield "`robust_pca`, the same", ts.tubal.robust_pca, data


def _fields():
    field = low_rank(FIELD, 5, NOISE, dtype="float32")
    whole, holed = placed(field), placed(with_gaps(field, True))
    yield "`compress`, rank 5", functools.partial(ts.compress, rank=5), whole
    above, near = (functools.partial(ts.compress, tol=share * NOISE) for share in (1.5, 0.9))
    yield "`compress`, `tol` above the noise", above, whole
    yield "plain CuPy, ST-HOSVD", functools.partial(plain_tucker, tol=1.5 * NOISE), whole
    yield "`compress`, `tol` just below the noise", near, whole
    yield "`compress`, a tenth missing at random", above, holed
    yield "`compress`, a fifth always missing", above, placed(with_gaps(field, False))
    for method in ("incremental", "tucker-sketch", "two-sided", "frequent-directions", "train"):
        yield f'from the host, "{method}"', streamed(rank=5, method=method), field
    encode = functools.partial(ts.codec.encode, max_error=0.05 * float(field.std()))
    yield "`encode`, to 5% of the deviation", encode, whole
    yield "`encode`, a tenth missing at random", encode, holed
    stream = encode(holed)
    yield "`decode`, the same", lambda _: ts.codec.decode(stream, device="cuda"), holed


def table():
    head = ["Job", "Launches", "Library calls", "Reads", "To the host", "To the device", "Peak"]
    lines = [head + ["Float64 flops"] * (not is_real())]
    for jobs in (_algebra, _fields):
        for name, job, data in jobs():
            job(data)  # the first call makes plans and handles
            c = counted(job, data)
            cells = [c.launches, c.library_calls, c.reads, f"{c.to_host:.3f}", f"{c.to_device:.2f}"]
            flops = [] if is_real() else [f"{c.double_flops:.0f}"]
            lines.append([name, *map(str, cells), f"{c.peak:.1f}", *flops])
    return markdown(lines, pad=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--double", action="store_true", help="count on the test double")
    if parser.parse_args().double or not importlib.util.find_spec("cpu_cuda"):
        double.install()
    else:
        importlib.import_module("cpu_cuda").install()
    importlib.import_module("cupy")
    warnings.simplefilter("ignore", ts.VariationWarning)
    print(f"On {'the real CuPy' if is_real() else 'the test double'}:\n\n{table()}")
