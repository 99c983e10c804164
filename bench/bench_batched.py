"""The batched core, beside the same steps in plain PyTorch, and on a GPU in plain CuPy too."""

import sys

import pytest

import tensorsketch as ts
from bench import peers
from bench.harness import Runner
from tests.support import normal


def in_plain_code(xp, operation, a, b):
    """Transform the tubes, do the operation on all slices at once, and transform back."""

    def slices(tensor):
        return xp.moveaxis(xp.fft.rfft(tensor), -1, 0)

    def tensor(stack):
        return xp.fft.irfft(xp.moveaxis(stack, 0, -1), n=a.shape[2])

    if operation == "tprod":
        return tensor(slices(a) @ slices(b))
    if operation == "tqr":
        return [tensor(factor) for factor in xp.linalg.qr(slices(a))]
    u, s, vh = xp.linalg.svd(slices(a), full_matrices=False)
    return tensor(u), tensor(s), tensor(vh.conj().swapaxes(1, 2))


def plain_runner(name, backend, operation, pair):
    xp, placed = sys.modules[backend.library], [backend.from_host(array) for array in pair]
    return Runner(
        name, peers.on(backend, lambda: in_plain_code(xp, operation, *placed)), None, 0.85
    )


@pytest.mark.parametrize("shape", [(32, 32, 1024), (128, 128, 64), (400, 400, 16)])
@pytest.mark.parametrize("operation", ["tprod", "tqr", "tsvd"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_beside_torch(bench, settings, dtype, operation, shape):
    pytest.importorskip("torch", reason="PyTorch is not installed")
    shape = settings.pick(shape, tuple(n // 8 for n in shape))
    pair = [normal(shape, seed, dtype) for seed in (0, 1)]
    operands = [settings.place(array) for array in pair[: 1 + (operation == "tprod")]]
    libraries = peers.plain_libraries(settings)
    if "NumPy" in libraries:  # on a CPU, PyTorch is the faster of the two
        libraries = {"PyTorch": ts.backends.get_backend("torch:cpu")}
    bench.race(
        f"{operation}, {' x '.join(map(str, shape))}, {dtype}",
        Runner("ours", lambda: getattr(ts.tubal, operation)(*operands)),
        *(plain_runner(*library, operation, pair) for library in libraries.items()),
        rounds=3 if operation == "tsvd" else 5,
    )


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
