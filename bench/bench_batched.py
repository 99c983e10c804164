"""The batched core, beside the same steps in plain PyTorch, and on a GPU in plain CuPy too."""

import functools
import os
import sys
from unittest import mock

import numpy as np
import pytest

import tensorsketch as ts
from bench import peers
from bench.harness import Runner
from tests.support import host, normal

SHAPES = [
    *[(8, 8, 4096), (32, 32, 1024), (128, 128, 64), (400, 400, 16), (600, 600, 3)],
    *[(1000, 50, 32), (2000, 200, 8), (50, 1000, 32), (16, 256, 128)],
]


def plain_runner(name, backend, operation, pair, target):
    xp, placed = sys.modules[backend.library], [backend.from_host(array) for array in pair]
    run = peers.on(backend, lambda: peers.plain_tubal(xp, operation, *placed))
    return Runner(name, run, None, target)


def looping(settings, operation, run):
    """Return, on CuPy, a runner for our function with CuPy's loop in place of the batched route."""

    def looped():
        with mock.patch.dict(os.environ, TENSORSKETCH_CUDA_STACKS="loop"):
            return run()

    has_routes = settings.backend.library == "cupy" and operation != "tprod"
    return [Runner("ours, with CuPy's loop", looped)] * has_routes


def plain_libraries(settings):
    libraries = peers.plain_libraries(settings)
    if "NumPy" in libraries:  # on a CPU, PyTorch is the faster of the two
        pytest.importorskip("torch", reason="PyTorch is not installed")
        return {"PyTorch": ts.backends.get_backend("torch:cpu")}
    return libraries


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("operation", ["tprod", "tqr", "tsvd"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_beside_torch(bench, settings, dtype, operation, shape):
    shape = settings.pick(shape, tuple(-(-n // 16) for n in shape))
    pair = [normal(shape, 0, dtype), normal((shape[1], min(shape[:2]), shape[2]), 1, dtype)]
    operands = [settings.place(array) for array in pair[: 1 + (operation == "tprod")]]
    run = functools.partial(getattr(ts.tubal, operation), *operands)
    bench.race(
        f"{operation}, {' x '.join(map(str, shape))}, {dtype}",
        Runner("ours", run),
        *looping(settings, operation, run),
        *(plain_runner(*item, operation, pair, 0.9) for item in plain_libraries(settings).items()),
        rounds=4 if operation == "tsvd" else 7,
    )


@pytest.mark.parametrize("operation", ["tprod", "tqr"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_batch(bench, settings, dtype, operation):
    pair = [normal((settings.pick(2000, 20), 8, 8, 8), seed, dtype) for seed in (0, 1)]
    operands = [settings.place(array) for array in pair[: 1 + (operation == "tprod")]]
    run = functools.partial(getattr(ts.tubal, operation), *operands, batch=1)
    bench.race(
        f"{operation}, {len(pair[0])} tensors of 8 x 8 x 8, {dtype}",
        Runner("ours", run),
        *looping(settings, operation, run),
        *(plain_runner(*item, operation, pair, 0.8) for item in plain_libraries(settings).items()),
        rounds=7,
    )


def faults(tensor, factors):
    """Return the relative residual, and the largest fault of orthogonality in any slice."""

    def slices(array):
        return np.moveaxis(np.fft.rfft(host(array).astype(float)), -1, 0)

    first, *others = map(slices, factors)
    if len(others) == 2:  # the singular tubes are one row, or one matrix with no middle axis
        rebuilt = first * others[0].reshape(len(first), 1, -1) @ others[1].conj().mT
    else:
        rebuilt = first @ others[0]
    grams = [side.conj().mT @ side for side in (first, *others[1:])]
    residual = np.linalg.norm(rebuilt - slices(tensor)) / np.linalg.norm(slices(tensor))
    return np.array([residual, max(abs(gram - np.eye(gram.shape[1])).max() for gram in grams)])


@pytest.mark.parametrize("operation", ["tqr", "tsvd"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_accuracy(bench, settings, dtype, operation):
    """The worst ratio of our faults to PyTorch's, on random, graded and deficient slices."""
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")

    def ratios(shape, weights):
        rows, columns, length = settings.pick(shape, tuple(-(-n // 16) for n in shape))
        side = min(rows, columns)
        left = normal((rows, side, length)) * weights(side)[:, None]
        tensor = ts.tubal.tprod(left, normal((side, columns, length), 1)).astype(dtype)
        ours = getattr(ts.tubal, operation)(settings.place(tensor))
        ours = ours if operation == "tqr" else (ours.U, ours.singular_tubes, ours.V)
        theirs = peers.plain_tubal(torch, operation, torch.from_numpy(tensor))
        return faults(tensor, ours) / np.maximum(faults(tensor, theirs), np.finfo(dtype).eps)

    kinds = [np.ones, lambda n: np.logspace(0, -18, n), lambda n: np.arange(n) < 2]
    found = bench.whole(lambda: [ratios(shape, kind) for shape in SHAPES for kind in kinds])
    for name, worst in zip(("residual", "orthogonality"), np.max(found, axis=0), strict=True):
        bench.note(f"{operation} beside PyTorch, {dtype}", name, ratio=float(worst), limit=10)


def test_a_small_rank(bench, settings):
    data = settings.place(normal((*[settings.pick(400, 40)] * 2, 16), dtype=settings.precision))
    bench.race(
        f"tsvd of noise, {' x '.join(map(str, data.shape))}",
        Runner("rank 10", lambda: ts.tubal.tsvd(data, 10)),
        Runner("whole", lambda: ts.tubal.tsvd(data), None, 2.5),
    )


def test_count_maps(bench, settings):
    side, k = settings.pick((1000, 200), (300, 60))
    data = settings.place(normal((side, side, 10), dtype=settings.precision))

    def adding(maps):
        return lambda: ts.TwoSidedSketch(data.shape, range_size=k, maps=maps).add(data)

    bench.race(
        f"TwoSidedSketch.add, {side} x {side} x 10, k {k}, s {2 * k + 1}",
        Runner("count maps", adding("count")),
        Runner("Gaussian maps", adding("gaussian"), None, 2),
    )
