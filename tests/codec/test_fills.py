"""Fill values: those that are declared, and far ones that are not."""

import functools
import pickle
import warnings

import numpy as np
import pytest

import tensorsketch as ts
from tensorsketch._base.arrays import CPU
from tensorsketch._data.encoding import Encoding
from tensorsketch.codec._far import Census
from tests.codec import search
from tests.support import normal, real

SHAPE = (60, 70)
CHANCE, UNIT = np.random.default_rng(1).random((2, *SHAPE))
ALBEDO, SEA = (0.05 + 0.65 * UNIT).astype("f4"), (271 + 34 * UNIT).astype("f4")
WAVES = (ALBEDO * np.exp(1j * SEA)).astype("c8")


def with_fills(data, *fills, share=0.3):
    """Put each fill in an equal part of a share of the cells."""
    data = data.copy()
    for number, fill in enumerate(fills):
        data[share * (len(fills) - number) / len(fills) > CHANCE] = fill
    return data


def census_of(data, encoding=None):
    with CPU.scope():
        return Census.of(CPU, data, encoding or Encoding())


def assert_spread(spread, cells):
    cells = cells.astype(np.result_type(cells, float))
    assert spread.count == cells.size
    assert spread.range == max(np.ptp(cells.real), np.ptp(cells.imag))
    np.testing.assert_allclose([spread.mean, spread.std], [cells.mean(), cells.std()], atol=1e-9)


FILLED = {
    "huge": (with_fills(ALBEDO, -9e33), [-9e33]),
    "nearly all": (with_fills(SEA, -999, share=0.99), [-999]),
    "land": (with_fills(SEA, 0, share=0.9), [0]),
    "both signs": (with_fills(ALBEDO, -9999, -999, 1e20, 9.97e36), [-9999, -999, 1e20, 9.97e36]),
    "land and a fill": (with_fills(SEA, 0, 1e20), [0, 1e20]),
    "once": (np.where(CHANCE.max() == CHANCE, np.float32(1e5), ALBEDO), [1e5]),
    "beside a constant": (with_fills(np.zeros(SHAPE, "f4"), 1e20), [1e20]),
    "beside a mask": (with_fills((UNIT > 0.5).astype("u1"), 255), [255]),
    "long integers": (with_fills(SEA.astype("i8"), -(2**63) + 2), [-(2**63) + 2]),
    "half": (with_fills(ALBEDO.astype("f2"), -9999), [-9999]),
    "real part": (with_fills(WAVES, -9999), [-9999]),
    "both parts": (with_fills(WAVES, 1e20 + 1e20j, -999j), [-999, 1e20]),
}
ORDINARY = {
    "rain": np.maximum(normal(SHAPE) - 1, 0) ** 2,
    "drizzle from a threshold": np.where(CHANCE < 0.2, 0.1 + UNIT, 0),
    "peaks on noise": normal(SHAPE) + (CHANCE < 0.005) * 1e4 * UNIT,
    "like peaks on nothing": np.where(CHANCE < 0.01, 100 + UNIT, 0),
    "one peak": np.where(CHANCE.max() == CHANCE, 1e6, 0),
    "a spike": np.where(CHANCE.max() == CHANCE, 100, UNIT),
    "saturated": np.clip(128 + 200 * normal(SHAPE), 0, 255).astype("u1"),
    "mask": (255 * (UNIT > 0.5)).astype("u1"),
    "booleans": UNIT > 0.9,
    "constant": np.full(SHAPE, -9999.0),
    "long tail": np.exp(3 * normal(SHAPE)),
    "complex with no imaginary part": SEA.astype("c8"),
}


def fills_and_rest(name):
    data, fills = FILLED[name]
    fills = np.array(fills, data.real.dtype)
    return tuple(fills.tolist()), ~(
        np.isin(data.real, fills) | np.isin(data.imag, fills[fills != 0])
    )


@pytest.mark.parametrize("name", FILLED)
def test_far_fills_are_found_on_every_back_end(backend, name):
    data, (fills, rest) = FILLED[name][0], fills_and_rest(name)
    if not backend.supports(data.dtype):
        pytest.skip(f"{backend.name} has no {data.dtype}")
    with backend.scope():
        census = Census.of(backend, backend.from_host(data), Encoding())
    assert census.fills == fills
    assert_spread(census.spread, data[rest])


@pytest.mark.parametrize("name", FILLED)
@pytest.mark.parametrize("order", [np.sort, np.ravel])
def test_the_verdict_does_not_depend_on_the_blocks(name, order):
    data, (fills, rest) = FILLED[name][0], fills_and_rest(name)
    blocks = np.split(order(data.ravel()), [0, 1, 3, 40, 900, 901, 4190])
    parts = [pickle.loads(pickle.dumps(census_of(block))) for block in blocks]
    for ordered in (parts, parts[::-1]):
        census = functools.reduce(Census.joined, ordered, Census())
        assert census.fills == fills
        assert_spread(census.spread, data[rest])


@pytest.mark.parametrize("name", [*ORDINARY, "a1b"])
def test_ordinary_data_has_no_fills(name):
    data = ORDINARY[name] if name in ORDINARY else real(name)[:20]
    census = census_of(data)
    assert census.fills == ()
    assert_spread(census.spread, data)


def test_fills_are_codes_and_the_spread_is_of_values():
    codes = with_fills(SEA.astype("i2"), -32767, 30000)
    census = census_of(codes, Encoding(fills=(30000,), unpacked=np.dtype("f8"), scale=-0.5))
    assert census.fills == (-32767,)
    assert_spread(census.spread, -0.5 * codes[CHANCE >= 0.3])


def test_a_census_of_nothing():
    for census in (Census(), census_of(np.full(5, np.nan)), census_of(np.zeros((3, 0)))):
        assert (census.fills, census.spread.count, census.spread.range) == ((), 0, 0)


RELATIVE = [
    {"max_error": 0.01, "relative_to": "range"},
    {"rmse": 0.01, "relative_to": "std"},
    {"tol": 0.001},
]


@pytest.mark.parametrize("name", ["huge", "nearly all", "land", "both signs", "half", "real part"])
@pytest.mark.parametrize("bound", RELATIVE)
def test_a_far_fill_is_exact_and_counts_in_no_bound(name, bound):
    data, (fills, rest) = FILLED[name][0], fills_and_rest(name)
    with pytest.warns(UserWarning, match="missing_values") as said:
        stream = ts.codec.encode(data, **bound)
    assert len(said) == 1
    assert all(f"{fill:g}" in str(said[0].message) for fill in fills)
    back = ts.codec.decode(stream)
    np.testing.assert_array_equal(back[~rest], data[~rest])
    search.assert_kept(data[rest], back[rest], b"", **bound)
    with warnings.catch_warnings(action="error"):
        declared = ts.codec.encode(data, missing_values=fills, **bound)
    assert len(stream) == pytest.approx(len(declared), rel=0.02)


@pytest.mark.parametrize("dtype", ["f2", "f4", "c8"])
@pytest.mark.parametrize("fill", [-0.1, 0.3, 0.9, 1.1])
def test_a_missing_value_is_rounded_to_the_type(dtype, fill):
    data = with_fills(ALBEDO.astype(dtype), fill)
    back = ts.codec.decode(ts.codec.encode(data, max_error=0.02, missing_values=[fill]))
    np.testing.assert_array_equal(back == fill, data == fill)
    assert 0 < abs(back - data).max() <= 0.02


@pytest.mark.parametrize("dtype", ["f2", "f4", "c8"])
def test_a_valid_range_is_rounded_to_the_type(dtype):
    data = with_fills(ALBEDO.astype(dtype), 0.6, 0.75)
    options = {"max_error": 0.05, "relative_to": "range", "valid_range": (-1e300, 0.6)}
    back, outside = ts.codec.decode(ts.codec.encode(data, **options)), data.real > 0.6
    np.testing.assert_array_equal(back.real > 0.6, outside)
    np.testing.assert_array_equal(back[outside], data[outside])
    assert (back != data)[data == 0.6].any()  # the limit itself is valid


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "f2"])
def test_numbers_that_the_type_cannot_hold_match_no_cell(backend, dtype):
    if not backend.supports(np.dtype(dtype)):
        pytest.skip(f"{backend.name} has no {dtype}")
    data, bound = backend.from_host((100 * UNIT).astype(dtype)), {"tol": 0.1}
    beyond = {"missing_values": [1e20, -1e300, 2**16 + 7], "valid_range": (-(2**17), 1e300)}
    assert ts.codec.encode(data, **beyond, **bound) == ts.codec.encode(data, **bound)
    back = ts.codec.decode(ts.codec.encode(data, valid_range=(2**17, None), **bound))
    np.testing.assert_array_equal(back, (100 * UNIT).astype(dtype))
