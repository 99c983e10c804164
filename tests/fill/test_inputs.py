"""What comes back for each form of source, and for odd ones."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import tensorsketch as ts
from tests.fill.data import rmse, scattered, sea, smooth, without
from tests.support import chunks, host, normal

pytestmark = pytest.mark.filterwarnings("error", "ignore:rmse may be far too low for 360 ")
TRUTH, GAPS = smooth((10, 12, 14)), scattered((10, 12, 14), 0.2)
DATA = without(TRUTH, GAPS)


def test_present_cells_come_back_exactly_and_the_source_is_untouched():
    data = DATA.astype(float) + 1e-12
    data[0, 0, :2] = -0.0, 5e-324
    before, gaps = data.copy(), np.isnan(data)
    data.flags.writeable = False
    filled = ts.fill(data)
    assert filled.values[~gaps].tobytes() == before[~gaps].tobytes()
    np.testing.assert_array_equal(filled.mask, gaps)
    assert np.isfinite(filled.values).all()


def test_one_seed_gives_one_result():
    first, again, other = (ts.fill(DATA, seed=seed) for seed in (5, 5, 6))
    assert (first.values.tobytes(), first.rmse) == (again.values.tobytes(), again.rmse)
    assert first.rmse != other.rmse


def test_no_gaps():
    filled = ts.fill(TRUTH)
    np.testing.assert_array_equal(filled.values, TRUTH)
    assert not np.shares_memory(filled.values, TRUTH)
    assert (filled.rmse, filled.mask.any()) == (0, False)
    assert ts.fill(np.arange(6).reshape(2, 3)).values.dtype == int


def test_one_cell_present_gives_its_value_and_no_estimate():
    data = np.full((5, 6, 7), np.nan)
    data[1, 2, 3] = 4.5
    with pytest.warns(UserWarning, match="too low for 209 of the 209 filled cells"):
        filled = ts.fill(data)
    assert (filled.values == 4.5).all()
    assert np.isnan(filled.rmse)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e38, 1e-44, 2 - 1j])
def test_a_constant_stays(value):
    truth = np.full(GAPS.shape, value, "c8" if isinstance(value, complex) else "f4")
    filled = ts.fill(without(truth, GAPS))
    np.testing.assert_array_equal(filled.values, truth)
    assert filled.rmse == 0


@pytest.mark.parametrize("seed", range(40))
def test_tiny_and_thin_arrays_get_values_within_their_range(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 1, 2, 3, 5, 9], rng.integers(2, 5))
    data = rng.choice([np.round, np.exp, np.sign, np.negative])(normal(shape, seed))
    data[scattered(shape, rng.random(), rng.choice(5, 2), seed)] = np.nan
    data.flat[0] = 0.5
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        values = ts.fill(data).values
    assert np.nanmin(data) <= values.min() <= values.max() <= np.nanmax(data)
    np.testing.assert_array_equal(values[~np.isnan(data)], data[~np.isnan(data)])


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f4", 1e-38, 0), ("f4", 5e37, 0), ("f8", 1e-300, 0), ("f8", 1e300, 0), ("f8", 1, 1e12)],
)
def test_the_scale_does_not_matter(dtype, scale, offset):
    filled = ts.fill((DATA.astype(float) * scale + offset).astype(dtype))
    assert rmse((filled.values.astype(float) - offset) / scale, TRUTH, GAPS) < 0.04
    assert 0.01 < filled.rmse / scale < 0.06


def test_values_that_a_device_would_flush_are_kept(backend):
    data = (DATA * 1e-38).astype("f4")
    values = host(ts.fill(backend.from_host(data)).values)
    assert values[~GAPS].tobytes() == data[~GAPS].tobytes()
    assert rmse(values.astype(float) * 1e38, TRUTH, GAPS) < 0.04


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i8", "f2", "?"])
def test_masked_arrays_keep_their_type(dtype):
    truth = (TRUTH > 0 if dtype == "?" else np.round(100 + 25 * TRUTH)).astype(dtype)
    filled = ts.fill(np.ma.masked_array(np.where(GAPS, 0, truth).astype(dtype), GAPS))
    assert filled.values.dtype == np.dtype(dtype).newbyteorder("=")
    assert not filled.values.mask.any()
    assert rmse(filled.values.data, truth, GAPS) < (0.35 if dtype == "?" else 1.2)
    some = ts.fill(np.ma.masked_array(truth, GAPS), where=np.arange(14) < 7).values
    np.testing.assert_array_equal(some.mask, GAPS & (np.arange(14) >= 7))


def test_the_range_is_kept_unless_asked_otherwise():
    truth = np.add.outer(np.arange(30.0), np.arange(40.0))
    data = without(truth, scattered(truth.shape, 0.1) | (truth > 65))
    assert ts.fill(data).values.max() == 65 < 66.5 < ts.fill(data, clip=False).values.max()
    narrow = np.ma.masked_array(np.nan_to_num(data + 190).astype("u1"), np.isnan(data))
    assert ts.fill(narrow, clip=False).values[-1, -1] == 255


def test_noise_gives_a_warning():
    noise = normal((20, 20, 20))
    with pytest.warns(UserWarning, match="no better than means"):
        filled = ts.fill(without(noise, scattered(noise.shape, 0.3)))
    assert filled.rmse == pytest.approx(1, rel=0.15)


def test_an_undeclared_fill_value_gives_a_warning():
    data = DATA.copy()
    data[4, 5, 6] = -999
    with pytest.warns(UserWarning, match="the value -999|no better") as heard:
        ts.fill(data)
    assert "the value -999, far from" in str(heard[0].message)


def test_nested_lists_are_one_array():
    assert ts.fill(DATA.tolist()).values.shape == DATA.shape


def test_labels_are_kept_and_land_stays_missing():
    truth, data, land = sea()
    filled = ts.fill(data)
    xr.testing.assert_identical(filled.values.where(data.notnull()), data)
    assert (filled.values.isnull() == land).all()
    assert (filled.mask == data.isnull() & ~land).all()
    assert rmse(filled.values, truth, filled.mask.values) < 0.06
    assert ts.fill(data, where=True).values.notnull().all()
    assert np.isfinite(ts.fill(data.values).values).all()


def test_time_is_found_by_its_dates_or_named():
    _, data, land = sea()
    moved = data.rename(time="orbit").transpose("lat", "orbit", "lon")
    assert (ts.fill(moved).values.isnull().all("orbit") == land).all()
    undated = moved.drop_vars("orbit")
    assert ts.fill(undated).values.notnull().all()
    assert (ts.fill(undated, dim="orbit").values.isnull().all("orbit") == land).all()


def test_land_alone_gives_a_warning():
    _, data, land = sea()
    with pytest.warns(UserWarning, match="nothing was filled.*where=True"):
        ts.fill(data.fillna(1).where(~land))


def test_where_goes_by_names():
    _, data, _ = sea((12, 20, 20))
    east = (data.lon > 9) & (data.lat > 0)
    assert east.dims == ("lon", "lat")
    filled = ts.fill(data, where=east)
    assert (filled.mask == data.isnull() & east).all()
    assert (filled.values.isnull() == data.isnull() & ~east).all()
    with pytest.raises(ValueError, match="differ along 'lat'"):
        ts.fill(data, where=east.sortby("lat", ascending=False))
    with pytest.raises(ValueError, match="where has the axis 'x'"):
        ts.fill(data, where=east.rename(lon="x"))


def test_files_streams_and_dask_arrays_give_the_same():
    _, data, _ = sea()
    data.to_netcdf("sea.nc")
    np.save("sea.npy", np.asfortranarray(data.values))
    expected, plain = ts.fill(data).values, ts.fill(data.values).values
    xr.testing.assert_identical(ts.fill("sea.nc").values, expected)
    lazy = ts.fill(data.chunk(time=5)).values
    assert lazy.chunks == data.chunk(time=5).chunks
    xr.testing.assert_identical(lazy.compute(), expected)
    for source in ("sea.npy", iter(chunks(data.values, 5)), da.from_array(data.values, 7)):
        np.testing.assert_array_equal(ts.fill(source).values, plain)
    np.testing.assert_array_equal(ts.fill(iter(chunks(data.values, 5, 2)), axis=2).values, plain)


def test_declared_fill_values_and_packing_are_read():
    truth, data, land = sea()
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    data.to_netcdf("packed.nc", encoding={"sst": packing})
    with xr.open_dataarray("packed.nc", mask_and_scale=False) as raw:
        filled = ts.fill(raw)
    assert filled.values.attrs == {"units": "degC"}
    assert rmse(filled.values, truth, filled.mask.values) < 0.06
    (data * 100).to_netcdf("whole.nc", encoding={"sst": {"dtype": "i2", "_FillValue": -999}})
    assert ts.fill("whole.nc", where=True).values.dtype == "i2"
    assert (ts.fill("whole.nc").values.isnull() == land).all()


@pytest.mark.thorough
def test_a_result_pickles_and_is_drawn():
    _, data, _ = sea()
    filled = pickle.loads(pickle.dumps(ts.fill(data.assign_attrs(units="$x^{$"))))
    figure = ts.plot(filled, select=(3, slice(None), slice(None)))
    figure.savefig("filled.png")
    before, after = (ax.images[0].get_array().filled(np.nan) for ax in figure.axes if ax.images)
    np.testing.assert_array_equal(before, data[3])
    np.testing.assert_array_equal(after, filled.values[3])
    assert f"{int(filled.mask.sum()):,} cells filled" in repr(filled)
    for other in (TRUTH, DATA[0], DATA * 1j):
        ts.plot(ts.fill(other)).savefig("other.png")


def infinite():
    data = DATA.copy()
    data[7, 1, 2] = np.inf
    return iter(chunks(data, 3))


@pytest.mark.parametrize(
    ("source", "options", "error", "words"),
    [
        (np.full((4, 5), np.nan), {}, ValueError, "every cell of the source is missing"),
        (DATA[0, 0], {}, ValueError, "2 to 5 axes"),
        (np.ones((2,) * 6), {}, ValueError, "2 to 5 axes"),
        (DATA[:0], {}, ValueError, "empty"),
        (infinite(), {}, ValueError, r"infinity at index \(7, 1, 2\)"),
        (iter([DATA, DATA.astype(float)]), {}, TypeError, "give all in one type"),
        (scipy.sparse.eye_array(4), {}, TypeError, "sparse"),
        (np.full((3, 3), 2**60), {}, ValueError, "would lose digits"),
        (DATA, {"where": GAPS[:3]}, ValueError, "does not broadcast"),
        (DATA, {"where": 1.0 * GAPS}, TypeError, "booleans"),
        (DATA, {"memory": 1000}, ValueError, "needs at least"),
        (DATA, {"seed": -1}, ValueError, "seed"),
        (DATA, {"axis": "time"}, ValueError, "no axis 'time'"),
        (DATA, {"clip": (0, 1)}, TypeError, "clip must be True or False"),
    ],
)
def test_bad_input_is_refused(source, options, error, words):
    with pytest.raises(error, match=words):
        ts.fill(source, **options)
