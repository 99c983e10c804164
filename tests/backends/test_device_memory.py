"""Memory on a device: how much is used, and what happens when it runs out."""

import pickle

import numpy as np
import pytest
import zarr

import tensorsketch as ts
from bench.device_counts import STACKS
from tensorsketch._cli._check import ALGORITHMS
from tests.support import chunks, error, host, low_rank, normal

WEIGHTS = {
    "flat": np.ones,
    "graded": lambda side: np.logspace(0, -12, side),
    "deficient": lambda side: np.arange(side) < 3,
}


def slices_of(tensor):
    return np.moveaxis(np.fft.rfft(host(tensor).astype(float)), -1, 0)


def tensor_with(kind, shape, dtype="float32"):
    """Return a tensor whose transformed slices have singular values of some kind."""
    side = min(shape[:2])
    left = normal((shape[0], side, shape[2])) * WEIGHTS[kind](side)[:, None]
    return ts.tubal.tprod(left, normal((side, *shape[1:]), 1)).astype(dtype)


def assert_factors(data, rebuilt, *bases):
    eps, expected = np.finfo(data.dtype).eps, slices_of(data)
    assert np.linalg.norm(rebuilt - expected) <= 50 * eps * np.linalg.norm(expected)
    for basis in bases:
        assert abs(basis.conj().mT @ basis - np.eye(basis.shape[2])).max() <= 100 * eps


def check_tsvd(data, model):
    u, s, v = map(slices_of, (model.U, model.singular_tubes, model.V))
    assert_factors(data, u * s[:, None, :] @ v.conj().mT, u, v)
    expected = np.linalg.svdvals(slices_of(data))
    places = max(50, s.shape[1] / 2)  # the errors of CuPy's own loop grow with the side
    assert abs(s - expected).max() <= places * np.finfo(data.dtype).eps * expected.max()


def check_tqr(data, factors):
    q, r = map(slices_of, factors)
    assert_factors(data, q @ r, q)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        pytest.param(shape, kind, marks=[] if shape == STACKS[0] else [pytest.mark.slow])
        for shape in [*STACKS, (200, 40, 32)]
        for kind in WEIGHTS
    ],
    ids=str,
)
@pytest.mark.thorough
def test_factorisations_are_lean_and_accurate(cuda, counted, room_for, shape, kind):
    data = tensor_with(kind, shape)
    placed = cuda.from_host(data)
    svd, qr = counted(ts.tubal.tsvd, placed), counted(ts.tubal.tqr, placed)
    assert svd.peak <= 13
    assert qr.peak <= 9
    assert svd.launches + svd.library_calls <= (200 if shape[0] < 2 * shape[1] else 300)
    for function, check in ((ts.tubal.tsvd, check_tsvd), (ts.tubal.tqr, check_tqr)):
        with room_for(7 * data.nbytes):
            result = function(placed)
        check(data, result)
        del result


@pytest.mark.parametrize("kind", WEIGHTS)
def test_double_precision_is_split_too(cuda, room_for, kind):
    data = tensor_with(kind, (48, 40, 32), "float64")
    placed = cuda.from_host(data)
    with room_for(7 * data.nbytes):
        check_tsvd(data, ts.tubal.tsvd(placed))


@pytest.mark.parametrize("name", ["tpinv", "tubal_rank", "robust_pca"])
@pytest.mark.thorough
def test_the_algebra_keeps_within_a_limit(cuda, room_for, name):
    data = low_rank((48, 48, 16), 3, 0.01, dtype="float32")
    function, placed = getattr(ts.tubal, name), cuda.from_host(data)
    with room_for(14 * data.nbytes):
        found = function(placed)
    expected = function(data)
    if name == "tubal_rank":
        assert found == expected
    else:
        pair = (found, expected) if name == "tpinv" else (found[0], expected[0])
        assert error(*pair) < 0.01


LARGE = (160, 64, 64)


@pytest.mark.parametrize("source", ["array", "blocks", "gaps"])
@pytest.mark.thorough
def test_compress_keeps_within_the_pools_limit(cuda, room_for, source):
    data = low_rank(LARGE, 3, 0.01, dtype="float32")
    given = iter(chunks(data, 40)) if source == "blocks" else data.copy()
    if source == "gaps":
        given[::3, :9] = np.nan
    with room_for(data.nbytes / 2):
        model = ts.compress(given, tol=0.1, device="cuda")
    assert model.device == "cuda:0"
    assert error(model.to("cpu"), given if source == "gaps" else data) <= 0.1
    assert model.nbytes < data.nbytes / 20


def test_a_device_with_no_room_for_one_block_says_so(cuda, room_for):
    data = low_rank((20, 60, 64), 3, dtype="float32")
    with room_for(2048), pytest.raises(MemoryError, match="no room to work on one block"):
        ts.compress(data, tol=0.1, device=cuda)


@pytest.mark.parametrize("source", ["pack", "encode"])
def test_the_codec_keeps_within_the_pools_limit(cuda, room_for, source):
    data = low_rank(LARGE, 3, 0.01, dtype="float32")
    placed = cuda.from_host(data)
    with room_for(data.nbytes):
        if source == "pack":
            ts.pack(data, "out.zarr", max_error=0.2, device="cuda")
            back = zarr.open_array("out.zarr/data")[...]
        else:
            back = ts.codec.decode(ts.codec.encode(placed, max_error=0.2))
    assert abs(back - data).max() <= 0.2


def test_a_tile_that_is_too_large_for_the_device_is_still_decoded(cuda, room_for):
    data = low_rank((64, 64, 64), 3, 0.1, dtype="float32")
    stream = ts.codec.encode(data, max_error=0.05)
    with room_for(1.5 * data.nbytes):
        assert abs(host(ts.codec.decode(stream, device="cuda")) - data).max() <= 0.05


# These build their input or read their result outside any call of ours.
WHOLE_CALLS = sorted(set(ALGORITHMS) - {"missing cells", "fill", "pack", "tlstsq", "robust PCA"})


@pytest.mark.parametrize("name", WHOLE_CALLS)
@pytest.mark.thorough
def test_any_call_survives_running_out_once(gpu, name):
    """It is cuBLAS that runs out, with an error of its own."""
    backend, data = ts.backends.get_backend("cuda"), low_rank((48, 40, 12), 4, 1e-4, 0, "float32")
    placed, gpu.in_library, began = backend.from_host(data), True, gpu.clock

    def run():
        backend._halvings = 0
        return ALGORITHMS[name](placed, backend)

    first = run()
    steps, expected = gpu.clock - began, host(first[...])
    for step in range(0, steps, steps // 12 + 1):
        gpu.out_of_memory_at = gpu.clock + step
        found = run()
        gpu.out_of_memory_at = -1
        assert error(found[...], expected) < 1e-3


def test_a_librarys_error_is_both_its_own_and_a_memory_error(gpu):
    placed = ts.backends.get_backend("cuda").from_host(normal((8, 8, 8)))
    gpu.in_library, gpu.largest = True, 0
    with pytest.raises(MemoryError, match="ALLOC_FAILED") as caught:
        ts.tubal.tsvd(placed)
    assert isinstance(caught.value, RuntimeError)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), MemoryError)


def test_the_real_errors_of_cuda_are_known(cuda):
    errors = pytest.importorskip("cupy_backends.cuda", reason="it needs the real CuPy")
    if "double" in cuda.describe():
        pytest.skip("it needs the real CuPy")
    from cupy.cuda import cufft
    from cupy_backends.cuda.libs import cublas, cusolver

    for failure in (
        cublas.CUBLASError(3),
        cusolver.CUSOLVERError(2),
        cufft.CuFFTError(2),
        errors.api.runtime.CUDARuntimeError(2),
    ):
        with pytest.raises(MemoryError), cuda.scope():
            raise failure
    with pytest.raises(cublas.CUBLASError, match="EXECUTION") as caught, cuda.scope():
        raise cublas.CUBLASError(13)
    assert not isinstance(caught.value, MemoryError)


@pytest.mark.parametrize("failures", [1, 99])
def test_torch_running_out(monkeypatch, failures):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    backend, data, left = ts.backends.get_backend("torch:cpu"), low_rank((9, 8, 7), 2), [failures]
    usual = backend.matmul

    def matmul(*operands):
        left[0] -= 1
        if left[0] >= 0:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return usual(*operands)

    monkeypatch.setattr(backend, "matmul", matmul)
    monkeypatch.setattr(backend, "_halvings", 0)
    sketch = ts.TuckerSketch(data.shape, 2)
    if failures == 1:
        assert error(sketch.add(torch.tensor(data)).recover(), data) < 1e-9
        return
    with pytest.raises(MemoryError) as caught:
        sketch.add(torch.tensor(data))
    assert isinstance(caught.value, torch.OutOfMemoryError)
