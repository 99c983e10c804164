"""Many files as one tensor."""

import resource
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tensorsketch.io._readers.ordering import in_order
from tests.io.files import AXES, read, save_netcdf, waves

DATA = waves((12, 9, 11))
LAT = (["lat"], np.linspace(-40, 40, 9))


def months(edges, units="days since 2001-01-01", names="abcdefgh"):
    for name, start, stop in zip(names, edges, edges[1:], strict=False):
        time = (["time"], np.arange(start, stop), {"units": units})
        save_netcdf(f"{name}.nc", v=(AXES, DATA[start:stop]), time=time, lat=LAT)


def test_files_alike_are_stacked_unless_asked(small_blocks):
    months([0, 4, 8, 12])
    np.testing.assert_array_equal(read("*.nc"), DATA.reshape(3, 4, 9, 11))
    for source in ("*.nc", ".", ["a.nc", "b.nc", "c.nc"]):
        np.testing.assert_array_equal(read(source, join="concat"), DATA)
    with pytest.raises(ValueError, match="join must be"):
        read("*.nc", join="end")


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_unequal_files_go_by_their_dates(small_blocks, axis):
    months([0, 5, 6, 12], names=["jan", "feb", "mar"])
    back = ts.compress("*.nc", tol=1e-9, axis=axis).to_xarray()
    np.testing.assert_allclose(back, DATA)
    np.testing.assert_array_equal(back.time, xr.date_range("2001-01-01", periods=12))
    np.testing.assert_array_equal(back.lat, LAT[1])
    with pytest.raises(ValueError, match="stacked if they are alike"):
        read("*.nc", join="stack")
    with pytest.warns(UserWarning, match="does not rise"):
        np.testing.assert_array_equal(read(["feb.nc", "jan.nc"])[0], DATA[5])


def test_each_file_has_its_own_packing_and_time_units():
    for number, (scale, units) in enumerate([(0.01, "days"), (0.002, "hours")]):
        codes = np.rint((DATA[6 * number :][:6] - 285) / scale).astype("i2")
        codes[0, 0, 0] = fill = np.int16(-30000 - number)
        attrs = {"scale_factor": scale, "add_offset": 285.0, "_FillValue": fill}
        time = np.arange(6) * 24**number, {"units": f"{units} since 2001-01-0{1 + 6 * number}"}
        save_netcdf(f"p{number}.nc", v=(AXES, codes, attrs), time=(["time"], *time))
    back, expected = ts.compress("p*.nc", tol=1e-9, join="concat").to_xarray(), DATA.copy()
    expected[::6, 0, 0] = np.nan
    np.testing.assert_allclose(back, expected, atol=0.006)
    np.testing.assert_array_equal(back.time, xr.date_range("2001-01-01", periods=12))


def test_a_single_date_in_each_file_labels_the_stack(run):
    for day in range(3):
        date = ([], 2.0 * day, {"units": "days since 2001-01-01"})
        save_netcdf(f"d{day}.nc", v=(AXES[1:], DATA[day], {"coordinates": "time"}), time=date)
    run("compress d0.nc d1.nc d2.nc -o out.npz --rank 3")
    back = ts.load("out.npz").to_xarray()
    assert (back.dims, back.time.dt.day.values.tolist()) == (AXES, [1, 3, 5])


def test_another_grid_or_a_lost_file_is_named():
    months([0, 4, 12])
    with pytest.raises(FileNotFoundError, match=r"gone\.nc"):
        read(["a.nc", "gone.nc"])
    time = (["time"], [12], {"units": "days since 2001-01-01"})
    save_netcdf("c.nc", v=(AXES, DATA[:1]), time=time, lat=(["lat"], LAT[1] + 1))
    with pytest.raises(ValueError, match=r"c\.nc has another lat"):
        read("*.nc")


@pytest.mark.parametrize(
    "names",
    [
        "z_-10 z_-2.5 z_0 z_3",
        "t0.125 t0.25 t0.5 t10.0",
        "run-1 run-2 run-10",
        "2019-12-31 2020-01-02 2020-01-10",
        "t_1e-05 t_0.001 t_0.1",
    ],
)
def test_names_go_by_their_numbers(names):
    assert in_order(sorted(names.split(), reverse=True)) == names.split()


def test_few_files_are_open_at_once():
    for step in range(80):
        time = (["time"], [step], {"units": "days since 2001-01-01"})
        save_netcdf(f"s{step}.nc", v=(AXES, DATA[:1] + step), time=time)
    script = "import tensorsketch as ts; print(ts.compress('s*.nc', rank=2, join='concat').shape)"
    shown = subprocess.check_output(
        [sys.executable, "-c", script],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32)),
        text=True,
    )
    assert shown.strip() == "(80, 9, 11)"


def test_an_input_that_changes_is_reported(small_blocks):
    for name in "ab":
        np.save(name, waves((40, 30, 30)))
    with pytest.raises(ValueError, match=r"b\.npy changed while it was read"):
        ts.compress("*.npy", rank=2, progress=lambda *_: np.save("b", -waves((40, 30, 30))))


@pytest.mark.parametrize("with_latitudes", [True, False])
def test_maps_are_stacked_though_their_latitude_is_unlimited(with_latitudes):
    for step in range(2):
        coords = {"time": np.datetime64(step, "D"), **({"lat": LAT} if with_latitudes else {})}
        one = xr.Dataset({"v": (AXES[1:], DATA[step])}, coords)
        one.to_netcdf(f"{step}.nc", unlimited_dims=["lat"])
    ts.pack("*.nc", "out.zarr")
    packed = xr.open_zarr("out.zarr").v
    assert packed.dims == ("time", "lat", "lon")
    np.testing.assert_array_equal(packed, DATA[:2])


def test_a_stack_of_other_grids_is_warned_of():
    save_netcdf("a.nc", v=(AXES, DATA), lat=LAT)
    save_netcdf("b.nc", v=(AXES, DATA), lat=(["lat"], LAT[1] + 1))
    with pytest.warns(UserWarning, match="b.nc has another lat than"):
        assert read("*.nc").shape == (2, *DATA.shape)


def test_a_stack_follows_the_labels_of_a_reversed_or_transposed_file():
    first = xr.Dataset({"v": (AXES, DATA)}, {"lat": LAT[1]})
    first.to_netcdf("a.nc")
    first.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat").to_netcdf("b.nc")
    np.testing.assert_array_equal(read("*.nc"), [DATA, DATA])


def test_different_variables_are_one_tensor_only_if_that_is_meant():
    for number, name in enumerate(["tasmax", "tasmin"]):
        save_netcdf(f"{name}.nc", **{name: (AXES, DATA + number)})
        np.savez(name, **{f"frame{number}": DATA + number})
    with pytest.raises(ValueError, match=r"different variables \(tasmax, tasmin\)"):
        read("*.nc")
    with pytest.warns(UserWarning, match="no tasmin in .*tasmax.nc"):
        np.testing.assert_array_equal(read("*.nc", variable="tasmin"), DATA + 1)
    with pytest.warns(UserWarning, match="joined as one"):
        np.testing.assert_array_equal(read("*.nc", join="stack"), [DATA, DATA + 1])
    np.testing.assert_array_equal(read("*.npz"), [DATA, DATA + 1])


def test_a_stale_valid_range_gives_no_empty_model():
    save_netcdf("a.nc", v=(AXES, DATA - 285, {"valid_range": [150.0, 350.0]}))
    with pytest.warns(UserWarning, match="outside"), pytest.raises(ValueError, match="150 to 350"):
        ts.compress("a.nc", rank=2)
