"""The contracts that every sketch keeps, on inputs that have broken other tensor libraries."""

import copy
import pickle

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import DTYPES, chunks, close, error, feed, host, low_rank, peak_bytes, snapshot

MAKERS = {
    "incremental": lambda shape, **more: ts.IncrementalTucker(shape, 4, **more),
    "incremental-tol": lambda shape, **more: ts.IncrementalTucker(shape, tol=1e-4, **more),
    "tucker-sketch": lambda shape, **more: ts.TuckerSketch(shape, 4, **more),
    "two-sided": lambda shape, **more: ts.TwoSidedSketch(shape, 4, **more),
    "directions": lambda shape, **more: ts.FrequentDirections(shape, 4, **more),
    "train-sketch": lambda shape, **more: ts.TrainSketch(shape, 4, **more),
    "window": lambda shape, **more: ts.IncrementalTucker(shape, 4, window=2000, **more),
    "window-tol": lambda shape, **more: ts.IncrementalTucker(shape, tol=1e-4, window=2000, **more),
    "directions-window": lambda shape, **more: ts.FrequentDirections(shape, 4, window=2000, **more),
}
SHAPE = (None, 20, 6)
DATA = low_rank((101, 20, 6), 2)
NOISY = low_rank((101, 20, 6), 2, noise=0.1)


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def model_of(sketch, data):
    if isinstance(sketch, ts.FrequentDirections):
        return sketch.recover(source=data)
    return sketch.recover()


def rebuilt(sketch, data):
    return host(model_of(sketch, data).to_dense())


@pytest.mark.parametrize("dtype", DTYPES)
def test_results_keep_library_device_and_precision(make, backend, dtype):
    data = low_rank((40, 20, 6), 2, dtype=dtype)
    with backend.scope():
        blocks = [backend.from_host(block) for block in chunks(data, 15)]
    sketch = feed(make(SHAPE), blocks)
    dense = model_of(sketch, data).to_dense()
    assert ts.backends.backend_of(dense) == backend
    assert (backend.dtype_of(dense), sketch.dtype, sketch.shape) == (dtype, dtype, data.shape)
    assert error(dense, data) < close(dtype)


def test_host_blocks_go_to_the_device_asked_for(make, backend):
    sketch = feed(make(SHAPE, device=backend.name, dtype="float32"), chunks(DATA, 60))
    model = model_of(sketch, DATA)
    assert (model.device, model.dtype) == (backend.name, "float32")
    assert error(model, DATA) < 2e-4


@pytest.mark.parametrize(
    "shape", [(30, 12), (9, 4, 5, 3, 4), (30, 1, 7), (1, 9, 7), (30, 9, 1), (1, 1)]
)
@pytest.mark.parametrize("axis", [0, -1])
def test_any_order_and_growing_axis(make, shape, axis):
    data, open_shape = low_rank(shape, 2), list(shape)
    open_shape[axis] = None
    assert error(rebuilt(feed(make(open_shape), chunks(data, 4, axis)), data), data) < 1e-10


@pytest.mark.parametrize("shape", [(3, 3, 200, 200), (2, 500, 500), (6, 40_000, 2)])
def test_uneven_modes_form_nothing_of_the_long_side_squared(make, shape):
    data = low_rank(shape, 2)
    assert peak_bytes(lambda: model_of(make(shape).append(data), data)) < 120e6


@pytest.mark.slow
def test_memory_does_not_follow_the_block(make, monkeypatch):
    monkeypatch.setattr(ts.backends.Backend, "block_bytes", 1 << 20)
    data = np.broadcast_to(np.uint8(3), (1000, 2000, 10))
    assert peak_bytes(lambda: make((None, 2000, 10)).append(data)) < data.size


def test_every_slice_counts(make):
    blocks = [DATA[:1], DATA[1:1], *chunks(DATA[1:], 10)]
    assert error(rebuilt(feed(make(SHAPE), blocks), DATA), DATA) < 1e-10


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_data(make, value):
    data = np.full((500, 8, 6), value)
    model = model_of(feed(make((None, 8, 6)), chunks(data, 70)), data)
    np.testing.assert_allclose(model.to_dense(), data, atol=1e-10)
    assert 0 <= model.error < 1e-6


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-25), ("f4", 1e20), ("f8", 1e-200), ("f8", 1e200)]
)
def test_scale_changes_nothing(make, dtype, scale):
    plain, scaled = NOISY.astype(dtype), (NOISY * scale).astype(dtype)
    a, b = (model_of(feed(make(SHAPE), chunks(d, 40)), d) for d in (plain, scaled))
    assert a.rank == b.rank
    assert error(b, scaled) == pytest.approx(error(a, plain), rel=1e-2, abs=1e-5)
    assert b.error == pytest.approx(a.error, rel=1e-2, abs=1e-5)


def test_scale_may_jump_in_mid_stream(make):
    data = np.concatenate([0 * DATA, 1e-25 * DATA, 1e20 * DATA, DATA]).astype("f4")
    assert error(rebuilt(feed(make(SHAPE), chunks(data, 101)), data), data) < 2e-4


@pytest.mark.parametrize(
    ("given", "working"),
    [
        ("u1", "f4"),
        ("?", "f4"),
        ("f2", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        ("i8", "f8"),
        (">i2", "f4"),
    ],
)
def test_other_types_act_as_their_float_copy(make, given, working):
    data = np.where(NOISY > -1, 255, 0).astype(given)
    floats = data.astype(working)
    assert snapshot(make(SHAPE).append(data)) == snapshot(make(SHAPE).append(floats))


def test_layout_changes_nothing_and_input_is_untouched(make):
    np.save("data.npy", NOISY)
    views = [
        np.asfortranarray(NOISY),
        NOISY[::-1, ::-1].copy()[::-1, ::-1],
        np.repeat(NOISY, 2, axis=1)[:, ::2],
        np.load("data.npy", mmap_mode="r"),
        np.ma.masked_invalid(NOISY),
    ]
    expected = rebuilt(make(SHAPE).append(NOISY), NOISY)
    for view in views:
        np.testing.assert_allclose(rebuilt(make(SHAPE).append(view), NOISY), expected, atol=1e-8)
        np.testing.assert_array_equal(view, NOISY)


def test_a_reused_buffer_is_safe(make):
    sketch, buffer = make(SHAPE), np.empty((1, 20, 6))
    for block in DATA:
        buffer[0] = block
        sketch.append(buffer)
    assert error(rebuilt(sketch, DATA), DATA) < 1e-10


def test_a_result_before_any_data(make):
    with pytest.raises(ValueError, match="no data yet"):
        model_of(make(SHAPE).append(DATA[:0]), DATA)


def test_reading_changes_nothing(make):
    watched, blocks = make(SHAPE), chunks(NOISY, 13)
    for count, block in enumerate(blocks, 1):
        so_far = np.concatenate(blocks[:count])
        first = rebuilt(watched.append(block), so_far)
        np.testing.assert_array_equal(rebuilt(watched, so_far), first)
    assert snapshot(watched) == snapshot(feed(make(SHAPE), blocks))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("size", [2, 70])
@pytest.mark.thorough
def test_a_bad_value_is_located_and_changes_nothing(make, backend, small_blocks, value, size):
    sketch = feed(make(SHAPE, device=backend), chunks(DATA[:20], 10))
    before, bad = snapshot(sketch), DATA[20 : 20 + size].copy()
    bad[size - 1, 7, 3] = value
    with backend.scope():
        bad = backend.from_host(bad)
    with pytest.raises(ValueError, match=rf"(NaN|infinity) at index \({size - 1}, 7, 3\)"):
        sketch.append(bad)
    assert snapshot(sketch) == before
    assert error(rebuilt(sketch.append(DATA[20:]), DATA), DATA) < 1e-10


@pytest.mark.parametrize(
    ("block", "kind", "message"),
    [
        (np.ma.masked_greater(np.where(DATA > 1, 1e20, DATA), 1e19), ValueError, "masked cell"),
        (DATA + 1j, TypeError, "complex"),
        (DATA[0], ValueError, r"block\[None\]"),
        (DATA[:, :19], ValueError, "19 entries along mode 1"),
        (DATA.astype(str), TypeError, "numbers"),
        (None, TypeError, "NoneType"),
        (DATA * 1e300, ValueError, "too large for float32"),
    ],
    ids=range(7),
)
def test_a_refused_block_changes_nothing(make, block, kind, message):
    sketch = make(SHAPE).append(DATA.astype("f4"))
    before = snapshot(sketch)
    with pytest.raises(kind, match=message):
        sketch.append(block)
    assert snapshot(sketch) == before


def test_a_refused_first_block_fixes_no_type(make):
    sketch = make(SHAPE)
    with pytest.raises(ValueError, match="NaN"):
        sketch.append(DATA.astype("f4") * np.nan)
    assert sketch.append(DATA).dtype == "float64"


def test_a_fixed_length_is_kept(make):
    sketch = make(DATA.shape).append(DATA[:80])
    with pytest.raises(
        ValueError, match="30 entries along mode 0, but only 21 fit after offset 80"
    ):
        sketch.append(DATA[:30])


@pytest.mark.parametrize("shape", [5, (None, None, 3), (4, 0, 3), (4, -1), (4, 2.5), "abc", ()])
def test_bad_shapes(make, shape):
    with pytest.raises((TypeError, ValueError), match="shape"):
        make(shape)


@pytest.mark.parametrize("stop", [0, 5, 50])
@pytest.mark.thorough
def test_a_stored_sketch_resumes_exactly(make, backend, stop):
    blocks = chunks(NOISY, 5)
    sketch = feed(make(SHAPE, device=backend), blocks[: stop // 5])
    ts.save("sketch.npz", sketch)
    twins = [pickle.loads(pickle.dumps(sketch)), copy.copy(sketch), sketch.to(backend)]
    twins.append(ts.load("sketch.npz", device=backend))
    expected = rebuilt(feed(sketch, blocks[stop // 5 :]), NOISY)
    for twin in twins:
        assert twin.device == backend.name
        np.testing.assert_allclose(
            rebuilt(feed(twin, blocks[stop // 5 :]), NOISY), expected, atol=1e-9
        )


def test_merge_names_what_differs(make):
    sketch = make(SHAPE).append(DATA)
    before = snapshot(sketch)
    with pytest.raises(ValueError, match="shape differs"):
        sketch.merge(make((None, 20, 7)))
    with pytest.raises(ValueError, match="dtype differs"):
        sketch.merge(make(SHAPE).append(DATA.astype("f4")))
    with pytest.raises(TypeError, match="cannot merge a ndarray"):
        sketch.merge(DATA)
    assert snapshot(sketch.merge(make(SHAPE))) == before


def test_merging_into_an_empty_sketch_shares_nothing(make):
    other = make(SHAPE).append(DATA[:50])
    before = snapshot(other)
    merged = make(SHAPE).merge(other).append(DATA[50:])
    assert error(rebuilt(merged, DATA), DATA) < 1e-10
    assert snapshot(other) == before


def test_repr_is_one_short_line(make):
    text = repr(make(SHAPE).append(DATA))
    assert "(101, 20, 6) float64 on cpu" in text
    assert len(text) < 200
