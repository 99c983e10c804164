import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tensorsketch as ts
from tests.support import low_rank

CPU = ts.backends.get_backend("cpu")


def limits():
    return [library["num_threads"] for library in threadpool_info()]


def test_limits_are_restored_when_callers_overlap():
    before, steps = limits(), [threading.Event() for _ in range(3)]

    def first():
        with CPU.scope():
            steps[0].set()
            steps[1].wait(10)
        steps[2].set()

    def second():
        steps[0].wait(10)
        with CPU.scope():
            steps[1].set()
            steps[2].wait(10)

    with ThreadPoolExecutor(2) as pool:
        for job in [pool.submit(first), pool.submit(second)]:
            job.result()
        assert limits() == before


def test_no_thread_or_limit_outlives_a_call():
    data = low_rank((100, 100, 100), 3)
    ts.compress(data[:2], rank=3)
    before, threads = limits(), threading.active_count()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: ts.compress(data, rank=3), range(6)))
    assert (limits(), threading.active_count()) == (before, threads)


def test_a_callers_limit_is_a_ceiling():
    with threadpool_limits(1), CPU.scope():
        assert set(CPU.map(lambda _: threading.get_ident(), range(50))) == {threading.get_ident()}


def test_an_error_in_a_piece_reaches_the_caller():
    before = limits()
    with pytest.raises(ZeroDivisionError), CPU.scope():
        CPU.map(lambda n: 1 / (n - 7), range(20))
    assert limits() == before


def test_import_starts_no_thread_and_loads_no_optional_package():
    optional = "cupy torch jax h5py xarray zarr av dask matplotlib sklearn mpi4py tifffile PIL"
    script = (
        "import sys, threading, tensorsketch, tensorsketch._cli as cli\n"
        "try: cli.main(['--help'])\n"
        "except SystemExit: pass\n"
        f"assert not set({optional!r}.split()) & set(sys.modules)\n"
        "assert threading.active_count() == 1"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
