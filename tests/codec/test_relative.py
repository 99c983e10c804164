"""A bound relative to each value, and values that are kept."""

from fractions import Fraction
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import zarr

import tensorsketch as ts
from tensorsketch.codec import _stream
from tests.codec import oracle, search
from tests.fixtures.streams import BY_VALUE
from tests.support import host, normal, real

FOLDER = Path(__file__).parents[1] / "fixtures" / "streams_v2"
t, y, x = np.ogrid[:20, :40, :50]
RAIN = np.maximum(np.exp(3 * np.sin(t / 5 + y / 9) * np.cos(x / 7)) - 1, 0).astype("f4")
SEEDS = [range(120), pytest.param(range(120, 3000), marks=pytest.mark.slow)]


def by_value(array, share, **options):
    return ts.codec.encode(array, max_error=share, relative_to="value", **options)


def assert_within(array, back, share):
    """The worst cells are checked again in exact arithmetic."""
    assert (back.shape, back.dtype) == (array.shape, array.dtype)
    for given, found in ((array.real, back.real), (array.imag, back.imag)):
        given, found = np.ravel(given), np.ravel(found)
        usual = np.isfinite(given) & (given != 0)
        assert given[~usual].tobytes() == found[~usual].tobytes()
        given, found = given[usual], found[usual]
        errors = abs(found.astype(float) / given.astype(float) - 1)
        for cell in np.argsort(errors)[-20:]:
            truth, value = Fraction(given[cell].item()), Fraction(found[cell].item())
            assert abs(value - truth) <= Fraction(share) * abs(truth)
        assert not len(given) or given.min() <= found.min() <= found.max() <= given.max()


def some_values(rng, array):
    cells = np.ravel(array.real)
    cells = cells[np.isfinite(cells)]
    return (
        [0, *(rng.choice(cells, 2).tolist() if len(cells) else [])] if array.dtype != bool else []
    )


def assert_keeps(array, back, kept):
    for value in np.array(kept, array.real.dtype):
        for given, found in ((array.real, back.real), (array.imag, back.imag)):
            np.testing.assert_array_equal(found == value, given == value)


@pytest.mark.parametrize("seeds", SEEDS)
def test_odd_arrays_stay_within_a_share_of_each_value(backend, seeds):
    for seed in seeds[:: 1 if backend.name == "cpu" else 5]:
        rng = np.random.default_rng(seed)
        array, share = (
            search.odd_array(rng),
            rng.choice([0.9, 0.1, 0.01, 1e-3, 1e-6, 1e-15, 1e-300]),
        )
        kept = some_values(rng, array) if rng.random() < 0.3 else []
        placed = backend.from_host(array) if backend.supports(array.dtype) else array
        array = array if placed is array else backend.to_host(placed)  # CuPy drops a lone -0.0
        stream = by_value(placed, share, keep=kept)
        for back in (ts.codec.decode(stream), oracle.decode(stream)):
            assert_within(array, back, share)
            assert_keeps(array, back, kept)
        assert len(stream) <= array.nbytes + 64


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.thorough
def test_odd_arrays_keep_their_values_under_any_bound(backend, seeds):
    for seed in seeds[:: 1 if backend.name == "cpu" else 5]:
        rng = np.random.default_rng(seed)
        array = search.odd_array(rng)
        kept, size = some_values(rng, array), rng.choice([1, 0.1, 1e-3])
        placed = backend.from_host(array) if backend.supports(array.dtype) else array
        bound = {str(rng.choice(["max_error", "rmse"])): size}
        stream = ts.codec.encode(placed, keep=kept, **bound)
        search.assert_kept(array, back := ts.codec.decode(stream), stream, **bound)
        assert_keeps(array, back, kept)


def test_dry_cells_stay_dry_and_wet_ones_wet():
    assert (ts.codec.decode(ts.codec.encode(RAIN, max_error=0.5))[RAIN == 0] > 0).any()
    back = ts.codec.decode(ts.codec.encode(RAIN, max_error=0.5, keep=[0]))
    np.testing.assert_array_equal(back > 0, RAIN > 0)


@pytest.mark.parametrize("name", BY_VALUE)
def test_a_stored_stream_decodes(backend, name):
    (array, share), stream = BY_VALUE[name], (FOLDER / f"{name}.bin").read_bytes()
    device = backend if backend.supports(array.dtype) else None
    for back in (host(ts.codec.decode(stream, device=device)), oracle.decode(stream)):
        assert_within(array, back, share)


@pytest.mark.parametrize("name", BY_VALUE)
def test_damage_behind_a_true_checksum_is_refused_or_decodes(name):
    stream, rng = (FOLDER / f"{name}.bin").read_bytes(), np.random.default_rng(0)
    body, refused = _stream._opened(memoryview(stream))[0].rest(), 0
    for place in rng.integers(min(len(body), 120), size=60):
        changed = bytearray(body)
        changed[place] ^= 1 << rng.integers(8)
        try:
            ts.codec.decode(_stream._sealed([changed], 2))
        except ValueError:
            refused += 1
    assert refused


@pytest.mark.parametrize("name", ["a1b", "pines", "taxi"])
def test_real_data_is_smaller_than_by_bit_rounding(name):
    array = np.ascontiguousarray(real(name)[:40], "f4")
    rounded = numcodecs.BitRound(6).encode(array.copy())
    peer = min(len(numcodecs.Blosc("zstd", 5, shuffle).encode(rounded)) for shuffle in range(3))
    assert_within(array, ts.codec.decode(stream := by_value(array, 0.01)), 0.01)
    assert len(stream) < peer


def test_missing_values_stay_and_none_is_made():
    array = np.where(normal(RAIN.shape) > 2, np.float32(5), RAIN)
    back = ts.codec.decode(by_value(array, 0.1, missing_values=[5], valid_range=(1, 15)))
    assert_within(array, back, 0.1)
    gaps = [(a == 5) | (a < 1) | (a > 15) for a in (array, back)]
    np.testing.assert_array_equal(*gaps)
    np.testing.assert_array_equal(back[gaps[0]], array[gaps[0]])


@pytest.mark.parametrize("options", [{"relative_to": "value"}, {"keep": [0]}], ids=str)
def test_both_zarr_codecs_take_them(options):
    new, old = (kind(max_error=0.05, **options) for kind in (ts.codec.ZarrCodec, ts.codec.NumCodec))
    zarr.create_array("3.zarr", data=RAIN, chunks=(7, 40, 30), serializer=new, compressors=None)
    zarr.create_array("2.zarr", data=RAIN, chunks=(7, 40, 30), compressors=old, zarr_format=2)
    for name in ("3.zarr", "2.zarr"):
        back = zarr.open_array(name)[:]
        np.testing.assert_array_equal(back > 0, RAIN > 0)
        assert (abs(back - RAIN) <= 0.05 * (1 if "keep" in options else RAIN)).all()
    assert zarr.open_array("3.zarr").serializer == new
    assert numcodecs.get_codec(old.get_config()) == old


@pytest.mark.parametrize("bound", [{"rmse": 0.1}, {"tol": 0.1}, {"max_error": 1}], ids=str)
def test_only_a_largest_error_below_1_can_be_a_share_of_each_value(bound):
    with pytest.raises(ValueError, match="give max_error as a share below 1"):
        ts.codec.encode(RAIN, relative_to="value", **bound)
