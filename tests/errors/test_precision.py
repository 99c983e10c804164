"""Errors stay true where rounding, range or a library's settings could spoil them."""

import sys
import types

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch._base.arrays import CPU
from tensorsketch._linalg.spectra import truncated_svd
from tests.errors.search import drifting, judged
from tests.support import chunks, error, low_rank, normal

METHODS = ["incremental", "tucker-sketch", "two-sided", "frequent-directions"]
SMOOTH = low_rank((40, 18, 16), 3, dtype="float32")


@pytest.mark.parametrize("dtype", ["float32", "int16"])
@pytest.mark.slow
def test_rounding_does_not_build_up_in_a_long_stream(dtype):
    steady = 500 + np.sin(np.arange(120_000)[:, None] * [1e-4, 7e-4]) @ normal((2, 6))
    data = (40 * steady).astype(dtype).reshape(-1, 2, 3)
    found = judged("", lambda: ts.compress(iter(chunks(data, 40)), tol=1e-5), data, 1e-5)
    assert found.truth <= found.told <= 1e-5


@pytest.mark.parametrize("shape", [(15_000, 4, 4), (40, 3000), (40, 900, 3)], ids=str)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_long_sums_of_nearly_equal_terms(shape, tol):
    for offset in (777.7, 1e4, 123_456):
        data = (offset + 0.01 * low_rank(shape, 2)).astype("f4")
        assert not judged("", lambda x=data: ts.compress(x, tol=tol), data, tol).fault


def test_a_second_pass_after_a_poor_guess():
    data = low_rank((10, 11, 9, 8), 2, noise=1.0, dtype="float32")
    model = ts.TuckerSketch(data.shape, 5).add(data).recover(tol=1e-4, source=data)
    assert model.error < 1e-5


def test_a_state_in_double_precision_is_stored_and_gives_a_model_in_single():
    data = drifting(np.random.default_rng(0), 4000, (3, 4), "float32")
    sketch = ts.IncrementalTucker((None, 3, 4), tol=1e-5)
    for block in chunks(data[:3000], 100):
        sketch.append(block)
    ts.save("state.npz", sketch)
    assert np.load("state.npz")["core_0"].dtype == "float64"
    model = ts.load("state.npz").append(data[3000:]).recover()
    assert model.dtype == "float32"
    assert error(model, data) <= model.error <= 1e-5


@pytest.mark.parametrize("decompose", [ts.compress, ts.tucker.hooi, ts.tubal.tsvd])
def test_subnormal_values_get_a_true_bound_and_a_warning(decompose):
    data = SMOOTH * np.float32(1e-43)
    with pytest.warns(ts.ToleranceWarning, match="too small for float32"):
        model = decompose(data, tol=1e-3)
    assert model.error_kind == "bound"
    assert error(model, data) <= model.error


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 3e-9, 2e-8, 1e-7, 1e15])
def test_directions_are_the_same_at_any_scale(scale):
    data = normal((90, 12, 6), dtype="float32")
    plain, scaled = (
        ts.FrequentDirections((None, 12, 6), 4).append(x) for x in (data, data * np.float32(scale))
    )
    assert scaled.error_bound / scale**2 == pytest.approx(plain.error_bound, rel=1e-3)
    assert ts.tubal.covariance_error(data * scale, scaled.directions()) <= scaled.error_bound


@pytest.mark.parametrize("order", [4, 5])
def test_a_tucker_sketch_of_much_noise_knows_its_error(order):
    for seed in range(6):
        data = low_rank((56 // order,) * order, 2, noise=1.0, seed=seed)
        model = ts.TuckerSketch(data.shape, 2, seed=seed).add(data).recover()
        assert 1 / 1.5 < model.error / error(model, data) < 1.5


def test_the_covariance_bound_holds_under_an_ill_conditioned_transform():
    data, matrix = 100 + 50 * normal((12, 9, 40), dtype="float32"), np.tril(np.ones((40, 40)))
    sketch = ts.FrequentDirections((None, 9, 40), 10, transform=matrix @ matrix).append(data)
    truth = ts.tubal.covariance_error(data, sketch.directions(), transform=matrix @ matrix)
    assert truth <= sketch.error_bound


def test_a_matrix_that_is_unitary_only_in_single_precision():
    data = low_rank((30, 20, 8), 2, noise=1e-9)
    matrix = np.linalg.qr(normal((8, 8)))[0].astype("f4")
    model = ts.TwoSidedSketch(data.shape, 2, transform=matrix).add(data).recover(source=data)
    assert model.error == pytest.approx(error(model, data), rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_autocast_is_off_inside_and_restored(method):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    with torch.autocast("cpu", dtype=torch.bfloat16):
        model = ts.compress(torch.from_numpy(SMOOTH), tol=1e-3, method=method)
        assert error(model, SMOOTH) < 1e-4
        assert torch.is_autocast_enabled("cpu")


def test_torch_tf32_is_off_inside_and_restored():
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    switches = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    torch.set_float32_matmul_precision("medium")
    try:
        with ts.backends.get_backend("torch").scope():
            assert [switch.fp32_precision for switch in switches] == ["ieee", "ieee"]
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_cupy_tf32_is_off_inside_and_restored_or_else_refused(monkeypatch, pytestconfig):
    if pytestconfig.getoption("--device"):
        pytest.skip("this needs the test double of CuPy")
    settings, name = ["tf32"], "cupy._core._routines_linalg"
    switch = types.SimpleNamespace(
        COMPUTE_TYPE_DEFAULT="full",
        get_compute_type=lambda dtype: settings[-1],
        set_compute_type=lambda dtype, value: settings.append(value),
    )
    monkeypatch.setitem(sys.modules, name, switch)
    with ts.backends.get_backend("cuda").scope():
        assert settings[-1] == "full"
    assert settings[-1] == "tf32"
    monkeypatch.delitem(sys.modules, name)
    monkeypatch.setenv("CUPY_TF32", "1")
    with pytest.raises(ValueError, match="CUPY_TF32"):
        ts.compress(SMOOTH, tol=0.1, device="cuda")


@pytest.mark.parametrize("length", [150, 700])
@pytest.mark.parametrize("offset", [0, 3, 30])
@pytest.mark.thorough
def test_a_spectrum_in_single_precision_never_understates_a_loss(length, offset):
    rows = (offset + low_rank((3 * length, length), length, decay=0.99)).astype("f4")
    spectrum = truncated_svd(CPU, rows, slack=np.inf)
    for rank in (1, 20, length // 2, length):
        basis = spectrum.directions[:, :rank].astype(float)
        assert np.sum((rows - rows @ basis @ basis.T) ** 2) <= spectrum.tails[rank]
