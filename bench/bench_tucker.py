"""The main job: speed, accuracy and memory."""

import numpy as np
import pytest

import tensorsketch as ts
from bench import peers
from bench.harness import Runner, error_against
from tests.support import low_rank, real


@pytest.fixture(scope="module")
def cube(settings):
    return low_rank((settings.pick(400, 60),) * 3, 10, noise=0.1, dtype=settings.precision)


def compressing(settings, data, **options):
    placed = settings.place(data)
    return Runner("compress", lambda: ts.compress(placed, **options), error_against(data))


def test_by_rank(bench, settings, cube):
    single = compressing(settings, cube.astype("f4"), rank=10)
    single.name, single.threads = "compress, float32", settings.threads
    bench.race(
        f"{len(cube)}^3, rank 10",
        compressing(settings, cube, rank=10),
        single,
        peers.pyttb_hosvd(cube, rank=10, target=10),
        peers.tensorly_tucker(cube, 10, "TensorLy, 1 random sweep", init="random", n_iter_max=1),
        peers.tensorly_tucker(cube, 10, "TensorLy, 2 random sweeps", init="random", n_iter_max=2),
    )


@pytest.mark.parametrize("tol", [0.2, 0.11])
def test_by_tolerance(bench, settings, cube, tol):
    ours, theirs = compressing(settings, cube, tol=tol), peers.pyttb_hosvd(cube, tol=tol)
    bench.race(f"{len(cube)}^3, tol {tol}", ours, theirs)
    bench.rows[-2]["size"] = ours.result.nbytes // cube.itemsize
    bench.rows[-1]["size"] = peers.pyttb_numbers(theirs.result)


def test_tucker_sketch_update(bench, settings, cube):
    placed, flat = settings.place(cube), cube.reshape(-1, len(cube))
    maps = np.ones((len(cube), 85), cube.dtype)
    bench.race(
        f"{len(cube)}^3, k 21, s 43",
        Runner(
            "TuckerSketch.add",
            lambda: ts.TuckerSketch(cube.shape, range_size=21, core_size=43).add(placed),
            lambda sketch: error_against(cube)(sketch.recover(10)),
        ),
        Runner("one product of width 85", lambda: flat @ maps, target=1 / 1.3),
        rounds=12,
    )


@pytest.mark.parametrize("name", ["pines", "a1b", "bikes", "taxi"])
def test_real_data_by_rank(bench, settings, name):
    data = real(name)[: settings.pick(None, 30)]
    sketching = compressing(settings, data, rank=10, method="tucker-sketch")
    sketching.name, sketching.threads = "compress, tucker-sketch", settings.threads
    hooi = peers.tensorly_tucker(
        data.astype(float), 10, "TensorLy HOOI", svd="randomized_svd", tol=1e-7
    )
    bench.race(f"{name}, rank 10", compressing(settings, data, rank=10), sketching, hooi)


STREAM = """
import time, tensorsketch as ts
from bench.streams import slices
start = time.perf_counter()
ts.compress(slices({count}, {precision!r}), rank=10, device={device!r})
seconds = time.perf_counter() - start
"""


def test_long_streams(bench, settings):
    bench.lengthen("stream of 128 x 128 slices, rank 10", STREAM, settings.pick(32_768, 512))
