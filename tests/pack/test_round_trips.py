"""Files that are packed and expanded, and then read by their format's own library."""

import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import waves
from tests.support import normal, shared

pytestmark = pytest.mark.filterwarnings("ignore:.*(specification|Zarr for Python)")


@pytest.fixture
def through(run):
    def expanded(source, output, flags=""):
        ts.pack(source, "s.zarr", max_error=0.01, force=True)
        run(f"expand s.zarr -o {output} {flags}")
        return output

    return expanded


def test_netcdf_is_deflated_unless_that_is_declined(through):
    data = xr.DataArray(np.rint(waves((30, 40, 50)) * 9).astype("i2"), dims=["time", "y", "x"])
    data.to_dataset(name="count").to_netcdf("a.nc", unlimited_dims=["time"])
    for name, flags in (("small.nc", ""), ("quick.nc", "--no-deflate")):
        with netCDF4.Dataset(through("a.nc", name, flags)) as back:
            assert back["count"].filters()["zlib"] == (not flags)
            assert back.dimensions["time"].isunlimited()
            np.testing.assert_array_equal(back["count"][:], data)
    assert Path("small.nc").stat().st_size < Path("quick.nc").stat().st_size / 2


def test_netcdf_keeps_legal_names_and_scalars_named_as_dimensions(through):
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("row", 3)
        file.createDimension("x", 4)
        file.createVariable("x", "i4", ())[...] = 7
        file.createVariable("z", "f4", ("row", "x"))[:] = 1
        file["z"].setncatts({"_CoordinateAxes": "row x", "_Format": "old"})
    with netCDF4.Dataset(through("a.nc", "back.nc")) as back:
        assert back["z"].__dict__.items() >= {"_CoordinateAxes": "row x", "x_Format": "old"}.items()
        assert (back["x"][...], back["z"].shape) == (7, (3, 4))


def test_a_table_stays_a_table_in_netcdf(through):
    columns = [("id", ">i2"), ("name", "S5"), ("depth", "f8")]
    table = np.array([(1, b"north", 0.5), (2, b"sw", 3)] * 200, columns)
    with h5py.File("a.h5", "w") as file:
        file["stations"], file["heat"] = table, waves()
    with netCDF4.Dataset(through("a.h5", "back.nc")) as back:
        for name in table.dtype.names:
            np.testing.assert_array_equal(back["stations"][:][name], table[name])


def test_a_table_that_netcdf_cannot_hold_is_refused(run):
    with h5py.File("a.h5", "w") as file:
        file["rows"] = np.zeros(3, [("id", "i4"), ("good", "?")])
        file["heat"] = waves()
    ts.pack("a.h5", "s.zarr", max_error=0.01)
    assert "expand to .h5" in run("expand s.zarr -o back.nc", status=2).err
    assert not Path("back.nc").exists()


def test_a_table_with_a_column_of_arrays_is_refused_by_name():
    with h5py.File("a.h5", "w") as file:
        file["rows"], file["heat"] = np.zeros(3, [("place", "f8", (2,))]), waves()
    with pytest.raises(TypeError, match="rows is a table whose column place holds arrays"):
        ts.pack("a.h5", "s.zarr", max_error=0.01)


def test_hdf5_keeps_attributes_that_only_scales_reserve_and_unlimited_scales(through):
    with h5py.File("a.h5", "w") as file:
        time = file.create_dataset("time", data=np.arange(9.0), maxshape=(None,))
        time.make_scale("time")
        file.create_dataset("scan/level", data=normal((9, 5))).dims[0].attach_scale(time)
        file["scan"].attrs["NAME"] = "sweep 1"
    with netCDF4.Dataset(through("a.h5", "back.nc")) as back:
        assert back["scan"].dimensions.get("time", back.dimensions["time"]).isunlimited()
    assert zarr.open_group("s.zarr")["scan"].attrs["NAME"] == "sweep 1"
    assert "NAME" not in zarr.open_group("s.zarr")["time"].attrs


def test_zarr_keeps_nested_attributes(through):
    nested = {"axes": [{"name": "y", "unit": None}], "visible": True}
    root = zarr.open_group("a.zarr", mode="w", attributes={"about": nested})
    root.create_array("0", data=normal((8, 8)), attributes={"_own": nested})
    back = zarr.open_group(through("a.zarr", "back.zarr"))
    assert (back.attrs["about"], back["0"].attrs["_own"]) == (nested, nested)
    assert list(back.attrs) == ["about"]


def test_a_fits_keyword_keeps_each_of_its_values():
    fits = pytest.importorskip("astropy.io.fits", reason="Astropy is not installed")
    image = fits.PrimaryHDU(normal((8, 9)))
    for card in [("FILTER", "r"), ("GAIN", 2), ("FILTER", "g"), ("GAIN", 2), ("HISTORY", "flat")]:
        image.header.append(card)
    image.writeto("a.fits")
    ts.pack("a.fits", "s.zarr", max_error=0.01)
    attrs = zarr.open_group("s.zarr")["PRIMARY"].attrs
    assert (attrs["FILTER"], attrs["GAIN"], attrs["HISTORY"]) == (["r", "g"], 2, "flat")


def test_grib_may_have_a_long_heading():
    pytest.importorskip("cfgrib", reason="cfgrib is not installed")
    content = shared("climate/era5-2mt-2019-03-uk.grib").read_bytes()
    first = content[: int.from_bytes(content[4:7])]
    Path("plain.grib").write_bytes(first)
    Path("headed.grib").write_bytes(b"bulletin\n" * 3000 + first)
    ts.pack("headed.grib", "s.zarr", max_error=0.01, verify=True)
    assert ts.compare("plain.grib", "s.zarr").ok
    Path("none.grib").write_bytes(b"\0GRIB is a format" * 9)
    with pytest.raises(ValueError, match="not the GRIB file"):
        ts.pack("none.grib", "t.zarr", max_error=0.01)


@pytest.mark.parametrize(
    ("name", "bound", "cause"),
    [("noise", 0, "no loss, such as noise"), ("noise", 1e-9, "looser"), ("lat", 1, "coordinates")],
)
def test_a_store_that_is_larger_than_its_source_says_why(name, bound, cause):
    """Deflate finds that the rows repeat with a shift, and the codec does not."""
    rows = np.stack([np.roll(normal((500,)), 7 * n) for n in range(300)])
    data = xr.Dataset(
        {name: (("y", "x"), rows, {"units": "degrees_north"} if name == "lat" else {})}
    )
    data = (
        data.assign(heat=(("y", "x"), np.zeros_like(rows))).set_coords(name)
        if name == "lat"
        else data
    )
    data.to_netcdf(
        "a.nc", encoding={key: {"zlib": True, "shuffle": False} for key in data.variables}
    )
    with pytest.warns(UserWarning, match=f"the store takes .* its source .*{cause}"):
        assert "larger than its source" in repr(ts.pack("a.nc", "s.zarr", max_error=bound))
    with warnings.catch_warnings(action="error"):
        ts.pack(data, "t.zarr", max_error=bound)  # in memory, it is larger than the store
