"""What `compare` says along each axis, against xarray and SciPy."""

import pickle

import numpy as np
import pytest
import scipy.signal
import xarray as xr
import zarr

import tensorsketch as ts
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("ignore::tensorsketch.VariationWarning")
DIMS = ("time", "level", "y", "x")


def humidity(shape=(24, 4, 20, 33)):
    """It falls by a factor of ten at each level."""
    values = (30 + normal(shape).cumsum(0).cumsum(-1)) * 0.1 ** np.arange(shape[1])[:, None, None]
    days = np.datetime64("2001-01-01", "ns") + np.arange(shape[0]) * np.timedelta64(1, "D")
    return xr.DataArray(values, {"time": days}, DIMS, "q", {"units": "g/kg"})


def compared(data, **options):
    """Pack a file for each step, so that no block has two steps of time."""
    for step in range(len(data)):
        data[step : step + 1].to_netcdf(f"{step:02}.nc")
    ts.pack("*.nc", "out.zarr", chunks={"time": 7, "x": 16}, **options)
    return ts.compare("*.nc", "out.zarr"), xr.open_zarr("out.zarr").q.load()


@pytest.mark.parametrize("gaps", [False, True])
def test_errors_by_step_and_of_gradients_are_xarrays(gaps):
    data = humidity()
    data = data.where((normal(data.shape) < 1.5) & (np.arange(20) != 3)[:, None]) if gaps else data
    found, stored = compared(data, max_error=0.05)
    own, errors = found.variables["q"], stored - data
    for dim, along in own.along.items():
        others = [other for other in DIMS if other != dim]
        np.testing.assert_allclose(along["max_error"], abs(errors).max(others))
        np.testing.assert_allclose(along["rmse"], (errors**2).mean(others) ** 0.5)
        np.testing.assert_allclose(along["std"], data.std(others))
        share = ((errors.diff(dim) ** 2).mean() / (data.diff(dim) ** 2).mean()) ** 0.5
        assert along["gradient_error"] == pytest.approx(float(share))
    assert tuple(own.along) == DIMS
    assert own.gradient_error == max(along["gradient_error"] for along in own.along.values())


@pytest.mark.parametrize("shape", [(24, 2, 9, 33), (2, 2, 8, 1300)])
def test_spectra_are_scipys(shape):
    data = humidity(shape)
    found, stored = compared(data, rmse=0.3)
    series = {"spectrum": data, "stored_spectrum": stored, "error_spectrum": stored - data}
    for axis, (dim, along) in enumerate(found.variables["q"].along.items()):
        assert (len(along["frequency"]) == 0) == (shape[axis] < 8)
        for name, values in series.items() if shape[axis] >= 8 else ():
            fibres = values.transpose(..., dim).values.reshape(-1, shape[axis])
            frequency, power = scipy.signal.welch(fibres, nperseg=min(512, shape[axis]))
            np.testing.assert_allclose(along["frequency"], frequency[1:])
            np.testing.assert_allclose(along[name], power.mean(0)[1:], rtol=1e-7)


def test_a_spectrum_is_taken_between_the_gaps():
    wave = np.sin(2 * np.pi * np.arange(300) / 8 + normal((40, 1)))
    wave[:, ::50] = np.nan
    ts.pack(wave, "out.zarr", max_error=0.01)
    along = ts.compare(wave, "out.zarr").variables["data"].along["dim_1"]
    assert along["frequency"][along["spectrum"].argmax()] == pytest.approx(1 / 8, abs=0.02)
    assert along["spectrum"].sum() * along["frequency"][0] == pytest.approx(0.5, rel=0.05)


@pytest.mark.thorough
def test_a_sample_of_a_large_array_is_near_the_whole():
    data = normal((60, 150, 170)).cumsum(2).astype("f4")
    ts.pack(data, "out.zarr", rmse=0.2)
    errors = zarr.open("out.zarr")["data"][:] - data
    for axis, along in enumerate(ts.compare(data, "out.zarr").variables["data"].along.values()):
        share = np.linalg.norm(np.diff(errors, axis=axis)) / np.linalg.norm(
            np.diff(data, axis=axis)
        )
        assert along["gradient_error"] == pytest.approx(share, rel=0.05)


def test_a_part_of_the_store_has_figures_where_it_lies():
    data = humidity()
    compared(data, max_error=0.05)
    along = ts.compare(data[5:17], "out.zarr").variables["q"].along["time"]
    for name in ("rmse", "std"):
        np.testing.assert_array_equal(np.flatnonzero(np.isfinite(along[name])), np.arange(5, 17))
    assert len(along["frequency"]) == 6


def test_flattened_levels_are_named_and_a_bound_for_each_mends_them():
    data = humidity()
    ts.pack(data, "one.zarr", rmse=0.01, relative_to="std")
    assert "2 of 4 steps of level" in repr(found := ts.compare(data, "one.zarr"))
    assert found.ok
    ts.pack(data, "each.zarr", rmse=0.01, relative_to="std", per="level")
    assert not ts.compare(data, "each.zarr").notes


@pytest.mark.parametrize(
    "data",
    [
        np.ones((9, 9)),
        np.full((9, 9), np.nan),
        np.ones((1, 1)),
        normal((70_000,)),
        normal((12, 12)) * 1e300,
        normal((12, 12)) * 1e-310,
        normal((12, 12)) + 1j * normal((12, 1)),
        np.where(normal((12, 12)) > 1, np.inf, 1.0),
        normal((12, 12)) > 0,
    ],
    ids=["flat", "gaps", "cell", "long", "huge", "tiny", "complex", "infinite", "boolean"],
)
@pytest.mark.filterwarnings("ignore:.*does not vary", "error::RuntimeWarning")
@pytest.mark.thorough
def test_odd_data_is_measured_and_drawn(data):
    ts.pack(data, "out.zarr", max_error=0.01, relative_to="range")
    found = pickle.loads(pickle.dumps(ts.compare(data, "out.zarr")))
    assert found.ok
    assert not found.variables["data"].gradient_error > 0.1
    ts.plot(found).savefig("page.png")


@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.01, "dtype": "i2", "_FillValue": -99}])
def test_a_kept_value_that_changed_is_a_problem(packing):
    rain = np.maximum(humidity()[:, 0] - 30, 0).round(1)
    rain.to_netcdf("rain.nc", encoding={"q": packing})
    ts.pack("rain.nc", "out.zarr", max_error=0.5, keep=[0, 0.1])
    assert ts.compare("rain.nc", "out.zarr").ok
    rain.where(rain != 0.1, 0.2).to_netcdf("wet.nc", encoding={"q": packing})
    (problem,) = ts.compare("wet.nc", "out.zarr").problems
    assert f"keep 0, 0.1 exactly, but does not in {int((rain == 0.1).sum())} cells" in problem
