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
@pytest.mark.thorough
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


def test_hdf5_keeps_its_links_and_says_what_it_cannot_keep(run):
    with h5py.File("a.h5", "w") as file:
        file["entry/instrument/frames"] = waves()
        file["entry/data/frames"] = file["entry/instrument/frames"]
        file["entry/instrument/top"] = file["entry"]
        file["latest"], file["lost"] = h5py.SoftLink("/entry/data"), h5py.SoftLink("/nowhere")
        file["nothing"] = h5py.Empty("f4")
        about = {"rotation": np.eye(3, dtype="f4"), "is_dark": True, "to": file["entry"].ref}
        file["entry"].attrs.update(about)
    with pytest.warns(UserWarning, match="nothing, a data set.*lost to /nowhere") as said:
        report = ts.pack("a.h5", "s.zarr", max_error=0.01, verify=True)
    assert len(report.left_out) == 2
    assert sum("left out" in str(warning.message) for warning in said) == 1
    assert "Left out: nothing" in repr(report)
    run("expand s.zarr -o back.h5")
    with h5py.File("back.h5") as back:
        assert back["entry/data/frames"] == back["entry/instrument/frames"] == back["latest/frames"]
        assert back["entry/instrument/top"] == back["entry"]
        assert isinstance(back.get("latest", getlink=True), h5py.SoftLink)
        attrs = back["entry"].attrs
        assert (attrs["rotation"].dtype, attrs["rotation"].shape) == ("f4", (3, 3))
        assert (attrs["is_dark"], attrs["to"]) == (True, "/entry")
    run("expand s.zarr -o one.npy --variable entry/instrument/frames")
    assert np.load("one.npy").shape == waves().shape


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_keeps_gaps_in_text_and_idle_dimensions(through, kind):
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        file.createDimension("n", 3)
        file.createDimension("spare", 7)
        file.createVariable("t", "f4", ("n",))[:] = 280
        file.createVariable("grade", "S1", ("n",), fill_value=b"?")[:] = [b"a", b"?", b"c"]
    with netCDF4.Dataset(through("a.nc", "back.nc")) as back:
        assert back["grade"][:].tolist() == [b"a", None, b"c"]
        assert len(back.dimensions["spare"]) == 7
    assert xr.open_zarr("s.zarr").grade.size == 3


def test_cells_that_are_arrays_become_axes(through):
    values = np.arange(60).reshape(4, 3, 5)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("grids", (4,), ("i8", (3, 5)))[:] = values
        file["grids"].attrs["gain"] = np.complex64(1 - 2j)
    with h5py.File(through("a.h5", "back.h5")) as back:
        np.testing.assert_array_equal(back["grids"][:], values)
        assert back["grids"].attrs["gain"] == 1 - 2j


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_comes_back_in_its_own_version_with_its_axes(through, version):
    image = {"axes": [{"name": "y"}, {"name": "x"}], "datasets": [{"path": "0"}, {"path": "1"}]}
    about = {"multiscales": [image]} if version == 2 else {"ome": {"multiscales": [image]}}
    root = zarr.create_group("a.zarr", zarr_format=version, attributes=about)
    names = {"dimension_names": ["y", "x"]} if version == 3 else {}
    for level in range(2):
        root.create_array(str(level), data=normal((32 >> level, 16 >> level)), **names)
    back = zarr.open_group(through("a.zarr", "back.zarr"))
    assert (back.metadata.zarr_format, back.attrs.asdict()) == (version, about)
    assert getattr(back["1"].metadata, "dimension_names", ("y", "x")) == ("y", "x")
    np.testing.assert_allclose(back["1"][:], root["1"][:], atol=0.01)


def test_a_file_of_one_table_is_kept(through):
    table = np.array([(1, 0.5), (2, 3)], [("id", "i2"), ("depth", "f8")])
    with h5py.File("a.h5", "w") as file:
        file["stations"] = table
    with h5py.File(through("a.h5", "back.h5")) as back:
        np.testing.assert_array_equal(back["stations"][:], table)


def test_a_cut_out_of_a_fits_image_keeps_its_place_on_the_sky(through):
    from astropy.io import fits
    from astropy.wcs import WCS

    image = fits.PrimaryHDU(waves((20, 30, 2))[..., 0])
    for axis, kind in ((1, "RA---TAN"), (2, "DEC--TAN")):
        image.header.update({f"CTYPE{axis}": kind, f"CRPIX{axis}": 4.5 * axis, f"CDELT{axis}": 0.1})
    image.header["EXPTIME"] = 30, "[s] of light"
    image.writeto("a.fits")
    with h5py.File(through("a.fits", "back.h5", "--select 5:,10:")) as back:
        attrs = dict(back["PRIMARY"].attrs)
    assert "[s] of light" in attrs.pop("fits_comments")
    part = WCS({key: value for key, value in attrs.items() if key[0] == "C"})
    assert part.wcs_pix2world([[0, 0]], 0) == pytest.approx(
        WCS(image.header).wcs_pix2world([[10, 5]], 0)
    )


@pytest.mark.parametrize("matrix", ["", "CD", "PC"])
def test_a_strided_plane_of_a_cube_keeps_its_world_coordinates(through, matrix):
    from astropy.io import fits
    from astropy.wcs import WCS

    cube = fits.PrimaryHDU(waves((3, 20, 30)))
    for axis in (1, 2, 3):
        cube.header.update(
            {
                f"CRPIX{axis}": 2.5 * axis,
                f"{matrix}{axis}_{axis}" if matrix else f"CDELT{axis}": axis / 4,
            }
        )
    cube.header.update({f"{matrix}1_2": 0.1} if matrix else {})
    cube.writeto("a.fits")
    with h5py.File(through("a.fits", "back.h5", "--select 1,::2,1::3")) as back:
        part = WCS({k: v for k, v in back["PRIMARY"].attrs.items() if k.isupper()}, naxis=3)
    expected = WCS(cube.header).wcs_pix2world([[13, 10, 1]], 0)
    assert part.wcs_pix2world([[4, 5, 0]], 0) == pytest.approx(expected)


@pytest.fixture
def scan():
    import nibabel

    affine = np.array([[0, 2, 0, -9], [1.5, 0, 0, 4], [0, 0, 3, 7], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(np.rint(normal((9, 8, 7, 6)) * 99).astype("i2"), affine)
    image.set_qform(np.diag([1.5, 2, 3, 1]), "scanner")
    image.set_sform(affine, "mni")
    image.header.set_xyzt_units("mm", "msec")
    image.header.set_slope_inter(0.5, 10)
    image.header.set_intent("t test", (12,), "contrast")
    image.header["descrip"], image.header["pixdim"][4] = b"second run", 720
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    nibabel.save(image, "a.nii.gz")
    return nibabel.load("a.nii.gz")


@pytest.mark.parametrize("name", ["back.nii", "back.nii.gz"])
def test_nifti_comes_back_with_its_header(through, scan, name):
    import nibabel

    back = nibabel.load(through("a.nii.gz", name))
    assert back.header.binaryblock == scan.header.binaryblock
    assert back.header.extensions == scan.header.extensions
    np.testing.assert_array_equal(back.get_fdata(), scan.get_fdata())


def test_a_part_of_a_volume_is_placed_as_nibabel_places_it(run, through, scan):
    import nibabel

    ts.save("m.npz", ts.compress("a.nii.gz", tol=1e-6))
    run("expand m.npz -o model.nii --select 2::2,7::-1,3:4,1::2")
    expected = scan.slicer[2::2, 7::-1, 3:4, 1::2]
    for name in (through("a.nii.gz", "part.nii", "--select 2::2,7::-1,3:4,1::2"), "model.nii"):
        back = nibabel.load(name)
        np.testing.assert_allclose(back.affine, expected.affine)
        np.testing.assert_allclose(back.get_fdata(), expected.get_fdata(), atol=0.01)
        assert back.header.get_zooms() == (3, 2, 3, 1440)
        assert back.header["toffset"] == 720


def test_no_file_of_a_folder_is_left_out_in_silence(scan):
    Path("maps").mkdir()
    for name, ending in (("heat", "nc"), ("rain", "cdf")):
        xr.DataArray(waves(), name=name).to_netcdf(f"maps/{name}.{ending}")
    Path("maps/notes.txt").write_text("made by hand")
    with pytest.warns(UserWarning, match=r"other files \(notes.txt\)"):
        assert ts.pack("maps", "s.zarr", verify=True).variables.keys() == {"heat", "rain"}
    assert "notes.txt" in ts.compare("maps", "s.zarr").notes[0]
    Path("a.nii.gz").rename("maps/a.nii.gz")
    with pytest.raises(ValueError, match="each into its own store"):
        ts.pack("maps", "t.zarr")


def test_compare_tells_of_classes_that_have_errors():
    import nibabel

    atlas = nibabel.Nifti1Image(np.rint(normal((20, 20, 9)) * 30).astype("i2"), np.eye(4))
    atlas.header.set_intent("label")
    nibabel.save(atlas, "a.nii")
    ts.pack("a.nii", "s.zarr", max_error={"data": 2})
    assert "changed class" in " ".join(ts.compare("a.nii", "s.zarr").notes)


def test_an_image_says_that_its_transparency_is_left_out():
    from PIL import Image

    Image.new("RGBA", (9, 8)).save("a.png", dpi=(254, 254))
    with pytest.warns(UserWarning, match="left out: the transparency"):
        ts.pack("a.png", "s.zarr", max_error=1)
    assert zarr.open_group("s.zarr").attrs["dpi"] == pytest.approx([254, 254])
