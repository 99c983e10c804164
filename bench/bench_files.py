"""The command on large files, in one process and on two MPI ranks."""

import functools
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import tensorsketch as ts
from bench import streams
from examples import sample_data


@pytest.fixture(scope="module")
def large(settings, tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "large.npy"
    streams.write_npy(path, settings.pick(32_768, 512), settings.precision)
    yield path
    path.unlink()


def test_npy(bench, large):
    measured = bench.whole(lambda: bench.command("compress", large, "-o", "out.npz", "--rank=10"))
    case = f"{large.stat().st_size / 1e9:.1f} GB .npy, rank 10"
    bench.note(case, "the command", **measured, error=ts.load("out.npz").error)


APART = """
import time, h5py, tensorsketch as ts
from examples import sample_data
start = time.perf_counter()
ts.compress({read}, tol={tol})
seconds = time.perf_counter() - start
"""


def beside_reading(bench, case, path, read, tol):
    def both():
        apart = bench.in_process(APART.format(read=read, tol=tol))
        return apart, bench.command("compress", path, "-o", "out.npz", f"--tol={tol}")

    runs = bench.whole(lambda: [both() for _ in range(bench.settings.pick(2, 1))])
    apart, ours = (min(side, key=lambda run: run["seconds"]) for side in zip(*runs, strict=True))
    bench.note(case, "read whole, then compress", **apart, ratio=1)
    bench.note(case, "the command", **ours, ratio=ours["seconds"] / apart["seconds"], limit=1.25)


def test_hdf5(bench, settings):
    count, side = settings.pick(16_384, 128), streams.SIDE
    with h5py.File("large.h5", "w") as file:
        dataset = file.create_dataset("x", (count, side, side), float, chunks=(32, 64, 64))
        for number, block in enumerate(streams.slices(count)):
            dataset[number * streams.BLOCK : (number + 1) * streams.BLOCK] = block
    case = f"{os.path.getsize('large.h5') / 1e9:.1f} GB chunked HDF5, tol 0.15"
    beside_reading(bench, case, "large.h5", "h5py.File('large.h5')['x'][()]", 0.15)
    os.remove("large.h5")


def test_video(bench, settings):
    tol = settings.pick(0.1, 0.4)
    read = "sample_data.bikes('rgb24')"
    beside_reading(bench, f"bikes.mp4 in colour, tol {tol}", sample_data.path("bikes"), read, tol)


def test_two_ranks(bench, large):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if mpiexec is None:
        pytest.skip("mpi4py and mpich are not installed")

    def seconds(count):
        line = f"-m tensorsketch compress {large} -o out.npz --force --mpi --rank 30".split()
        start, alone = time.perf_counter(), {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [mpiexec, "-iface", "lo", "-n", str(count), "-bind-to", "core", sys.executable]
        subprocess.run([*command, *line], env=os.environ | alone, check=True, capture_output=True)
        return time.perf_counter() - start

    two, one = np.min(
        bench.whole(lambda: [[seconds(2), seconds(1)] for _ in range(bench.settings.pick(2, 1))]), 0
    )
    case = f"{large.stat().st_size / 1e9:.1f} GB .npy, rank 30, a core for each rank, with start-up"
    bench.note(case, "2 ranks", seconds=two, ratio=1)
    bench.note(case, "1 rank", seconds=one, ratio=one / two, target=1.6)


def test_a_tree_of_merges(bench, settings):
    count, tol = settings.pick(1000, 8), 0.15
    new = functools.partial(ts.IncrementalTucker, (None, streams.SIDE, streams.SIDE), tol=tol)
    whole, parts = new(), []
    for block in streams.slices(count * streams.BLOCK):
        whole.append(block)
        parts.append(new().append(block))
    sent = len(pickle.dumps(parts[0]))

    def merge(items):
        half = len(items) // 2
        return merge(items[:half]).merge(merge(items[half:])) if half else items[0]

    start = time.perf_counter()
    model = bench.whole(lambda: merge(parts)).recover()
    seconds, lost, total = time.perf_counter() - start, 0.0, 0.0
    for number, block in enumerate(streams.slices(count * streams.BLOCK)):
        lost += np.sum((model[number * streams.BLOCK : (number + 1) * streams.BLOCK] - block) ** 2)
        total += np.sum(block**2)
    case, note = (
        f"{count} parts of 64 x 128 x 128, tol {tol}",
        f"each part sends {sent / 1e3:.0f} kB",
    )
    error = np.sqrt(lost / total)
    bench.note(case, "merged in a tree", seconds=seconds, error=error, size=model.nbytes, note=note)
    bench.note(case, "one stream", size=whole.recover().nbytes)
