"""Values and operands that a device treats otherwise than NumPy does."""

import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.codec import search as codec_search
from tests.codec.search import assert_kept
from tests.errors import search as error_search
from tests.support import chunks, host, low_rank

DATA = low_rank((40, 24, 20), 3, 0.01, dtype="float32")


def scaled(scale):
    return (DATA.astype(float) * scale).astype("float32")


def test_the_device_flushes_subnormal_numbers_but_load_keeps_them(cuda):
    for data in (scaled(1e-40), scaled(1e-40) - 1j * scaled(1e-38)):
        placed, wide = cuda.from_host(data), np.result_type(data, float)
        assert not host(placed.real * 2).any()
        assert host(cuda.load(placed, wide)).tobytes() == data.astype(wide).tobytes()


@pytest.mark.parametrize("scale", [1e-24, 1e-30, 1e-36, 1e-38, 1e-40])
@pytest.mark.parametrize("gap", [None, np.nan, -9999])
@pytest.mark.parametrize("share", [{}, {"relative_to": "std"}])
def test_the_codec_on_tiny_values(cuda, scale, gap, share):
    data = scaled(scale)
    data[:3, :4] = data[:3, :4] if gap is None else gap
    options = {"max_error": 0.01 * (1 if share else scale), "missing_values": [-9999]} | share
    for given in (data, cuda.from_host(data)):
        stream = ts.codec.encode(given, **options)
        for device in ("cpu", "cuda"):
            assert_kept(data, host(ts.codec.decode(stream, device=device)), stream, **options)


@pytest.mark.parametrize("least", [0, 1e-42, -1e-42])
@pytest.mark.parametrize("declared", [{}, {"valid_range": (0, None)}, {"missing_values": [0]}])
def test_the_codec_on_a_tail_that_fades_to_zero(cuda, least, declared):
    t, y, x = np.ogrid[:30, :30, :30]
    data = (np.exp(-0.06 * (t**2 + y**2 + x**2)) + least).astype("float32")
    stream = ts.codec.encode(cuda.from_host(data), max_error=1e-3, **declared)
    for device in ("cpu", "cuda"):
        back = host(ts.codec.decode(stream, device=device))
        assert_kept(data, back, stream, max_error=1e-3, **declared)


def test_pack_keeps_and_reports_its_bound_on_tiny_values(cuda):
    data = scaled(1e-38)
    report = ts.pack(data, "out.zarr", max_error=0.01, relative_to="range", device="cuda")
    largest = abs(zarr.open_array("out.zarr/data")[...].astype(float) - data).max()
    assert largest <= 0.01 * np.ptp(data.astype(float))
    assert report.variables["data"].max_error == pytest.approx(largest, rel=1e-3, abs=0)


def with_gap(data):
    data[0, 0, 0] = np.nan
    return data


WAYS = {
    "compress": lambda x: ts.compress(x, tol=0.05),
    "gap": lambda x: ts.compress(with_gap(x), tol=0.05),
    "stream": lambda x: ts.compress(iter(chunks(x, 7)), tol=0.05),
    "window": lambda x: ts.IncrementalTucker(x.shape, tol=0.05, window=40).append(x).recover(),
    "hosvd": lambda x: ts.tucker.hosvd(x, tol=0.05),
    "tsvd": lambda x: ts.tubal.tsvd(x, tol=0.05),
    "TuckerSketch": lambda x: ts.TuckerSketch(x.shape, 3).add(x).recover(tol=0.05),
    "TwoSidedSketch": lambda x: ts.TwoSidedSketch(x.shape, 3).add(x).recover(tol=0.05, source=x),
    "TrainSketch": lambda x: ts.TrainSketch(x.shape, 3).add(x).recover(tol=0.05),
    **{
        method: lambda x, method=method: ts.compress(x, tol=0.05, method=method)
        for method in ("tucker-sketch", "two-sided", "frequent-directions", "train")
    },
}


@pytest.mark.parametrize("way", WAYS)
def test_a_model_of_subnormal_values_admits_its_error(cuda, way):
    with pytest.warns(ts.ToleranceWarning, match="too small for float32"):
        assert WAYS[way](cuda.from_host(scaled(1e-42))).error >= 1
    assert WAYS[way](cuda.from_host(scaled(0))).error == 0


@pytest.mark.parametrize("scale", [1e-37, 1e-40])
@pytest.mark.parametrize("has_gap", [False, True])
def test_double_precision_is_the_remedy(cuda, scale, has_gap):
    data = scaled(scale)
    data[0, 0, : int(has_gap)] = np.nan
    for given in (data, cuda.from_host(data)):
        model = ts.compress(given, tol=0.05, dtype="float64", device="cuda")
        lost, whole = (np.nansum(x.astype(float) ** 2) for x in (np.asarray(model) - data, data))
        assert np.sqrt(lost / whole) <= model.error <= 0.05


@pytest.mark.parametrize("scale", [1e-40, 1e-36, 1e35])
def test_the_algebra_warns_if_the_device_would_lose_digits(cuda, scale):
    data = cuda.from_host(scaled(scale))
    with pytest.warns(RuntimeWarning, match="may lose digits"):
        ts.tubal.tlstsq(data, data)


def test_a_model_equals_its_own_values(cuda):
    model = ts.compress(cuda.from_host(DATA), rank=3)
    dense = model.to_dense()
    assert host((dense == model) & (model == dense) & ~(dense != model)).all()
    assert model in {model}
    assert model != model.to("cpu")


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 300), marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_the_searches_find_no_false_bound(cuda, seeds):
    for seed in seeds:
        codec_search.check_case(seed, "cuda")
    findings = [error_search.method_case(seed, "cuda", seed % 2) for seed in seeds]
    assert not [finding for finding in findings if finding.fault not in (None, "loose")]


@pytest.mark.parametrize(
    "line",
    [
        *("data - model", "data * model", "data + model", "data / model"),
        *("model - data", "model * data", "model - model.mean(0)", "model / model.std()"),
    ],
)
def test_a_model_meets_an_array_of_its_own_device(backend, line):
    if backend.library == "array_api_strict":
        pytest.skip("its arrays refuse any other operand by themselves")

    def result(data):
        return eval(line, {"data": data, "model": ts.compress(data, rank=4)})

    with backend.scope():
        found = result(backend.from_host(DATA + 9))
    assert ts.backends.backend_of(found) == backend
    np.testing.assert_allclose(host(found), result(DATA + 9), rtol=1e-4, atol=1e-2)


def test_a_model_on_the_host_is_refused_beside_an_array_on_a_device(cuda):
    model, placed = ts.compress(DATA, rank=3), cuda.from_host(DATA)
    for operation in (lambda: model - placed, lambda: placed - model):
        with pytest.raises(TypeError, match=r"move it with \.to"):
            operation()


def test_complex_values_are_decoded_bit_for_bit(backend):
    data = DATA + 1j * DATA[::-1]
    data.real[0] = data.imag[1] = -0.0
    data.real[2], data.imag[3] = 1e-42, np.inf
    back = ts.codec.decode(ts.codec.encode(data, max_error=0), device=backend)
    assert host(back).tobytes() == data.tobytes()


def test_a_dataarray_is_taken_wherever_its_array_is(cuda):
    labelled = xr.DataArray(cuda.from_host(DATA))
    assert ts.tucker.hosvd(labelled, 3).device == ts.tubal.tsvd(labelled, 3).device == "cuda:0"


def test_a_window_on_another_gpu_knows_its_size(cuda):
    if "cuda:1" not in ts.backends.devices():
        pytest.skip("it needs two GPUs")
    sketch = ts.IncrementalTucker((None, 14, 10), 3, window=600, device="cuda:1")
    blocks = chunks(low_rank((800, 14, 10), 3, 0.01, dtype="float32"), 10)
    assert all(sketch.append(block).nbytes for block in blocks)


def test_values_that_are_too_large_raise_no_warning_of_numpy(cuda):
    sketch = ts.IncrementalTucker((None, 24, 20), 3, dtype="float32", device="cuda")
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="too large"):
        sketch.append(DATA.astype(float) * 1e300)


@pytest.mark.parametrize("later", ["cuda", "cpu"])
def test_a_resumed_run_reads_the_blocks_of_an_unbroken_one(cuda, small_blocks, later):
    data, resumed, unbroken = low_rank((270, 30, 20), 3, 0.01), [], []
    data[20:150:3, 4] = np.nan

    def run(progress, device="cuda", **options):
        ts.compress(data, tol=0.1, device=device, progress=progress, **options)

    with pytest.raises(ZeroDivisionError):
        run(lambda done, _: done > 100 and 1 / 0, checkpoint="state", checkpoint_every=0)
    run(lambda done, _: resumed.append(done), later, checkpoint="state")
    run(lambda done, _: unbroken.append(done))
    assert 0 < len(resumed) < len(unbroken)
    assert resumed == unbroken[-len(resumed) :]


def test_an_array_that_crosses_only_when_the_host_is_named():
    class Elsewhere:
        def __array__(self, *_, **__):
            raise TypeError("no implicit conversion")

        def __dlpack__(self, *, dl_device=None, max_version=None, **_):
            if dl_device is None:
                raise BufferError("it is on another device")
            return np.ones(2).__dlpack__(max_version=max_version)

    assert ts.backends.Backend("other", np, "gpu").to_host(Elsewhere()).tolist() == [1, 1]
