"""The batched core, beside the same steps in PyTorch on the CPU."""

import pytest

import tensorsketch as ts
from bench.harness import Runner
from tests.support import normal


def in_torch(torch, operation, a, b):
    """Transform the tubes, do the operation on all slices at once, and transform back."""

    def slices(tensor):
        return torch.fft.rfft(tensor).permute(2, 0, 1)

    def tensor(stack):
        return torch.fft.irfft(stack.movedim(0, -1), n=a.shape[2])

    if operation == "tprod":
        return tensor(slices(a) @ slices(b))
    if operation == "tqr":
        return [tensor(factor) for factor in torch.linalg.qr(slices(a))]
    u, s, vh = torch.linalg.svd(slices(a), full_matrices=False)
    return tensor(u), tensor(s), tensor(vh.mH)


@pytest.mark.parametrize("shape", [(32, 32, 1024), (128, 128, 64), (400, 400, 16)])
@pytest.mark.parametrize("operation", ["tprod", "tqr", "tsvd"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_beside_torch(bench, settings, dtype, operation, shape):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    shape = settings.pick(shape, tuple(n // 8 for n in shape))
    pair = [normal(shape, seed, dtype) for seed in (0, 1)]
    operands = [settings.place(array) for array in pair[: 1 + (operation == "tprod")]]
    tensors = [torch.from_numpy(array) for array in pair]
    bench.race(
        f"{operation}, {' x '.join(map(str, shape))}, {dtype}",
        Runner("ours", lambda: getattr(ts.tubal, operation)(*operands)),
        Runner("PyTorch", lambda: in_torch(torch, operation, *tensors), None, 0.85),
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
