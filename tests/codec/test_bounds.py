"""What `encode` promises, on odd arrays and on each back end."""

import signal

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch.codec import _bases, _predicted, _quantiser, _stream
from tests.codec import search
from tests.conftest import DEVICES
from tests.support import host, low_rank, normal, peak_bytes, real

y, x = np.ogrid[:90, :130]
FIELD = (np.sin(y / 9 + x / 20) + 0.003 * normal((90, 130))).astype("f4")
each_bound = pytest.mark.parametrize("kind", ["max_error", "rmse"])


def through(array, effort="default", **bound):
    """Return the size of the stream and what it decodes to, having checked the promises."""
    before = array.copy()
    stream = ts.codec.encode(array, effort=effort, **bound)
    back = ts.codec.decode(stream)
    np.testing.assert_array_equal(array, before)
    search.assert_kept(array, back, stream, **bound)
    assert back.flags.writeable
    return len(stream), back


@pytest.mark.parametrize("start", range(0, 600, 100))
@pytest.mark.thorough
def test_no_odd_array_breaks_its_bound(start):
    for seed in range(start, start + 100):
        search.check_case(seed)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="the system has no timers")
def test_the_search_reports_a_hang():
    with pytest.raises(TimeoutError), search.time_limit(0.01):
        for _ in range(10**9):
            pass


@pytest.mark.parametrize(("dtype", "top"), [("f2", 6e3), ("f4", 5e7), ("f8", 4e15)])
@pytest.mark.parametrize("bound", [{"max_error": 1}, {"max_error": 3}, {"rmse": 0.9}])
def test_whole_floats_that_their_type_rounds(dtype, top, bound):
    data = np.random.default_rng(2).integers(top, size=900).astype(dtype)
    with search.time_limit():
        through(data, **bound)


def test_a_search_that_runs_out_is_lossless(monkeypatch):
    monkeypatch.setattr(_quantiser, "_MOST_STEPS", 0)
    assert (through(FIELD, rmse=0.01)[1] != FIELD).any()  # by a lattice
    monkeypatch.setattr(_predicted, "_MOST_LATTICES", 0)
    for effort in ("default", "best"):
        np.testing.assert_array_equal(through(FIELD, effort, rmse=0.01)[1], FIELD)


def test_no_step_is_found_where_nothing_may_be_lost():
    with search.time_limit():
        assert _quantiser.within(ts.backends.get_backend("cpu"), [FIELD * 0], 0.0, 1.0) is None


def test_a_very_long_axis_is_cut_into_tiles():
    with search.time_limit():
        edges = _stream.tile_edges((100_000, 256, 256), 256, _stream.MOST_CELLS)
    assert _stream.MOST_CELLS / 4 < np.prod(edges) <= _stream.MOST_CELLS


@pytest.mark.parametrize("gap", [np.nan, -np.inf, -99.9])
@pytest.mark.parametrize("parts", [["real"], ["imag"], ["real", "imag"]])
@pytest.mark.parametrize("bound", [{"rmse": 0.1}, {"tol": 0.1}])
def test_a_gap_in_either_part_counts_in_no_complex_error(gap, parts, bound):
    data, gaps = normal((90, 130), dtype="c8"), np.broadcast_to(y < 70, (90, 130))
    for part in parts:
        getattr(data, part)[gaps] = gap
    if len(parts) == 1:
        getattr(data, "imag" if parts == ["real"] else "real")[gaps] = 0.5
    back = through(data, missing_values=[gap], **bound)[1]
    assert back[gaps].tobytes() == data[gaps].tobytes()
    limit = bound.get("rmse") or 0.1 * np.sqrt(np.mean(abs(data[~gaps]) ** 2))
    assert 0.8 * limit < np.sqrt(np.mean(abs(back[~gaps] - data[~gaps]) ** 2)) <= limit


LARGEST = np.finfo("f8").max


@pytest.mark.parametrize(
    "data",
    [
        LARGEST * (1 - 1e-10 * (2 + FIELD.astype("f8"))),
        LARGEST * np.where(y < 2, -1, 0.6 + FIELD.astype("f8") / 4),
        LARGEST * (0.8 + FIELD.astype("f8") / 10) * (1 + 1j),
        (3e38 + 1e-9j * FIELD).astype("c8"),
    ],
)
@pytest.mark.parametrize("bound", [{"tol": 0.01}, {"rmse": 0.01, "relative_to": "std"}])
def test_values_near_the_limit_of_their_type(data, bound):
    through(data, **bound)


@pytest.mark.filterwarnings("error")
def test_a_lattice_that_ends_beyond_the_largest_float(backend):
    data, bound = LARGEST * np.linspace(0.01, 1, 50), {"max_error": 0.3 * LARGEST}
    stream = ts.codec.encode(backend.from_host(data), **bound)
    search.assert_kept(data, ts.codec.decode(stream), stream, **bound)


@each_bound
def test_a_huge_bound_on_whole_numbers(kind):
    for top in (100, 101, 102, 103):
        through(np.arange(top), **{kind: 1e300})


@each_bound
@pytest.mark.parametrize("special", [np.nan, np.inf, -np.inf, 9.97e36, -9999])
@pytest.mark.parametrize(
    "where", [normal((90, 130)) > 2, (y - 40) ** 2 + (x - 30) ** 2 < 900, y >= 0]
)
def test_special_cells_are_exact_and_cost_little(kind, special, where):
    where = np.broadcast_to(where, FIELD.shape)
    data = np.where(where, np.float32(special), FIELD)
    size, back = through(data, **{kind: 0.02})
    np.testing.assert_array_equal(back[where], data[where])
    assert size < through(FIELD, **{kind: 0.02})[0] + 1500


def test_a_mask_that_repeats_is_stored_once():
    data = low_rank((200, 40, 50), 2, dtype="f4")
    gappy = np.where(normal((40, 50)) > 1, np.float32("nan"), np.ones_like(data))
    assert through(gappy, rmse=0.1)[0] < 300


def test_a_constant_is_exact_in_a_few_bytes():
    size, back = through(np.full((300, 300, 30), np.pi), max_error=1)
    assert size < 80  # six bytes for each tile
    assert (back == np.pi).all()


@pytest.mark.parametrize(
    "shape", [(), (5000,), (0,), (3, 0, 2), (3,) * 6, (2,) * 9, (1, 70, 1), (2, 2)]
)
def test_any_shape(shape):
    through(normal(shape), max_error=0.1)
    assert through(np.zeros(shape), rmse=0.1)[0] < 50


@pytest.mark.parametrize(
    "form", [np.asfortranarray, lambda a: a.astype(">f4"), lambda a: np.repeat(a, 2, 1)[:, ::2]]
)
def test_any_layout_gives_the_same_stream(form):
    data = form(FIELD)
    data.flags.writeable = False
    assert ts.codec.encode(data, rmse=0.01) == ts.codec.encode(FIELD, rmse=0.01)


@each_bound
@pytest.mark.parametrize(
    ("data", "size"),
    [
        (np.clip(128 + 200 * FIELD, 0, 255).astype("u1"), 3),
        (2**60 + (1000 * FIELD).astype("i8"), 3),
        (FIELD > 0, 0.1),
        (FIELD.astype("f2"), 0.02),
        (FIELD * np.exp(3j * FIELD), 0.02),
        (np.maximum(FIELD - 0.8, 0), 0.002),
        (FIELD * np.float32(1e-38), 2e-40),
        (FIELD * np.float32(1e36), 2e34),
        (288 + FIELD / 1000, 1e-4),
        (288 + FIELD / 1000, 1e-6),
    ],
)
def test_any_type_and_scale_gets_smaller(data, size, kind):
    assert through(data, **{kind: size})[0] < data.nbytes / 3


def test_noise_is_never_much_larger():
    noise = np.random.default_rng(0).integers(256, size=40_000, dtype="u1")
    for data in (noise, noise.view("f4"), noise.view("i8").reshape(50, 100)):
        assert through(data, max_error=0)[0] <= data.nbytes + 24


def test_a_spike_is_within_the_bound():
    data = FIELD.copy()
    data[40, 50] = 30
    assert through(data, max_error=0.02)[0] < FIELD.nbytes / 8


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
def test_real_data_spends_its_bound_and_shrinks(effort):
    data = real("a1b")[:120]
    size, back = through(data, effort, rmse=0.01, relative_to="std")
    assert np.sqrt(np.mean((back - data) ** 2)) > 0.0098 * data.std()
    assert data.nbytes / size > (25 if effort == "fast" else 35)


@each_bound
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "i2"])
@pytest.mark.thorough
def test_a_stream_decodes_on_every_other_back_end(backend, kind, dtype):
    data = (300 * low_rank((30, 40, 21), 4, noise=0.003, dtype=np.result_type(dtype, "f4"))).astype(
        dtype
    )
    if dtype == "f8":
        data[3, :9] = np.nan
    size = 0.001 if dtype == "f8" else 2
    stream = ts.codec.encode(backend.from_host(data), **{kind: size})
    assert len(stream) < 1.25 * len(ts.codec.encode(data, **{kind: size}))
    for device in [name for name in DEVICES if name != "jax"] + [backend]:
        if device in ("array_api_strict:device1", "torch"):
            pytest.importorskip(device.partition(":")[0], reason=f"{device} is not installed")
        back = ts.codec.decode(stream, device=device)
        assert ts.backends.backend_of(back) == ts.backends.get_backend(device)
        search.assert_kept(data, host(back), stream, **{kind: size})


@pytest.mark.not_on_jax
@pytest.mark.thorough
def test_tiles_of_long_modes_on_every_back_end(backend, monkeypatch):
    monkeypatch.setattr(_stream, "MOST_CELLS", 4000)
    monkeypatch.setattr(_stream, "_FEWEST_CELLS", 4000)
    data = np.cumsum(normal((2100, 3), dtype="f4"), axis=0)
    stream = ts.codec.encode(backend.from_host(data), max_error=1, effort="best")
    search.assert_kept(data, host(ts.codec.decode(stream, device=backend)), stream, max_error=1)


@pytest.mark.slow
def test_memory_follows_the_tile(monkeypatch):
    monkeypatch.setattr(_stream, "MOST_CELLS", 1 << 16)
    monkeypatch.setattr(_stream, "_FEWEST_CELLS", 1 << 16)
    data, streams = low_rank((400, 120, 130), 3, dtype="f4"), []
    assert peak_bytes(lambda: streams.append(ts.codec.encode(data, rmse=0.01))) < data.nbytes / 2
    assert peak_bytes(lambda: ts.codec.decode(streams[0])) < 1.3 * data.nbytes


@pytest.mark.parametrize("kind", sorted(set(_bases.Kind) - {_bases.Kind.PYRAMID}))
@pytest.mark.parametrize("length", [1, 9, 100, 301])
def test_transforms_are_orthonormal_however_applied(kind, length):
    table = np.rint(9 * normal((min(5, length), length))).astype(int)
    cpu, identity = ts.backends.get_backend("cpu"), np.eye(length)
    for basis in (_bases.Basis(kind, length), _bases.Basis(kind, length, table)):
        np.testing.assert_allclose(basis.matrix @ basis.matrix.T, identity, atol=1e-13)
        np.testing.assert_allclose(basis.forward(cpu, identity, 0), basis.matrix, atol=1e-13)
        np.testing.assert_allclose(basis.inverse(cpu, basis.matrix, 0), identity, atol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give one of"),
        ({"rmse": 1, "max_error": 1}, "not max_error and rmse"),
        ({"rmse": -1}, "not negative"),
        ({"max_error": np.nan}, "finite"),
        ({"tol": 2}, "between 0 and 1"),
        ({"tol": 0.1, "relative_to": "std"}, "relative_to goes with"),
        ({"rmse": 1, "relative_to": "mean"}, "'std', 'range'"),
        ({"rmse": 1, "effort": "most"}, "'fast', 'default', 'best'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ts.codec.encode(FIELD, **options)


def test_bad_arrays():
    with pytest.raises(TypeError, match="must hold numbers"):
        ts.codec.encode(np.array(["a"]), rmse=1)
    with pytest.raises(ValueError, match="masked cell"):
        ts.codec.encode(np.ma.masked_less(FIELD, 0), rmse=1)
    with pytest.raises(TypeError, match="must be bytes"):
        ts.codec.decode("text")


@pytest.mark.parametrize("dtype", ["int16", "float32", "complex64"])
@pytest.mark.parametrize("bound", [{"max_error": 6}, {"rmse": 4}, {"tol": 0.05}])
def test_a_missing_value_within_the_range_is_neither_lost_nor_made(dtype, bound):
    t, y, x = np.ogrid[:20, :30, :40]
    data = np.rint(90 * np.sin(t / 5 + y / 9) * np.cos(x / 7)).astype(dtype)
    data[:, :9, :9] = -7
    stream = ts.codec.encode(data, missing_values=[-7], **bound)
    back, present = ts.codec.decode(stream), data != -7
    np.testing.assert_array_equal(back != -7, present)
    gaps = abs(back - data)[present].astype(float)
    limit = bound.get("rmse") or 0.05 * np.sqrt(np.mean(abs(data[present] * 1.0) ** 2))
    assert gaps.max() <= 6 if "max_error" in bound else np.sqrt(np.mean(gaps**2)) <= limit
    assert len(stream) < data.nbytes / 4


def test_cells_outside_a_valid_range_stay_there():
    data = np.random.default_rng(0).normal(size=(30, 40))
    options = {"max_error": 0.1, "relative_to": "range", "valid_range": (None, 1)}
    back = ts.codec.decode(ts.codec.encode(data, **options))
    np.testing.assert_array_equal(back[data > 1], data[data > 1])
    assert back[data <= 1].max() <= 1
    assert 0 < abs(back - data).max() <= 0.1 * np.ptp(data[data <= 1])
    with pytest.raises(ValueError, match="valid_range is empty"):
        ts.codec.encode(data, rmse=1, valid_range=(2, 1))


def test_a_least_value_that_a_device_takes_as_zero_is_still_the_least(backend):
    array = np.linspace(8e-45, 2e-32, 550, dtype="f4")
    stream = ts.codec.encode(backend.from_host(array), max_error=1e-35, effort="best")
    assert ts.codec.decode(stream).min() >= array.min() > 0
