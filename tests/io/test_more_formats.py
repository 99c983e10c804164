"""The formats of other fields, and URLs. Each format's own library is the oracle."""

import functools
import gzip
import http.server
import os
import shutil
import sys
import threading
from pathlib import Path

import av
import fsspec
import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from astropy.io import fits

import tensorsketch as ts
from tests.io.files import read, waves
from tests.io.test_formats import ALL_WRITERS, DATA

FLOATS = waves().astype("f4")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.img"])
def test_nifti_with_a_slope(name):
    image = nibabel.Nifti1Image(FLOATS, np.diag([2, 2, 3, 1]))
    image.set_data_dtype("i2")
    nibabel.save(image, name)
    np.testing.assert_allclose(read(name), nibabel.load(name).get_fdata(), rtol=1e-6)


def test_nifti_keeps_its_place_and_grows_in_time(run):
    affine = np.array([[0, 2, 0, -9], [2, 0, 0, 5], [0, 0, 3, 1], [0, 0, 0, 1.0]])
    for name in ("a.nii", "b.nii"):
        image = nibabel.Nifti1Image(np.stack([FLOATS] * 3, -1), affine)
        image.header.set_zooms((2, 2, 3, 1.5))
        nibabel.save(image, name)
    model, moved = ts.compress("a.nii", rank=2), image.slicer[1::2, :, 2:].affine.ravel()
    assert model.attrs["time_step"] == 1.5
    assert model.isel(x=slice(1, None, 2), z=slice(2, None), t=0).attrs["affine"] == list(moved)
    assert "affine" not in model.isel(x=[0, 1, 3]).attrs
    run("pack a.nii -o out.zarr")
    run("pack b.nii -o out.zarr --append")
    run("expand out.zarr -o part.nc --select 1::2,:,2:")
    with xr.open_dataarray("part.nc") as part:
        assert part.sizes["t"] == 6
        np.testing.assert_array_equal(part.affine, moved)


def test_fits_keeps_the_header_that_its_extensions_share():
    first = fits.PrimaryHDU(header=fits.Header({"TARGNAME": "M31"}))
    fits.HDUList([first, fits.ImageHDU(FLOATS, name="SCI")]).writeto("a.fits")
    ts.pack("a.fits", "out.zarr")
    assert xr.open_zarr("out.zarr").attrs["TARGNAME"] == "M31"


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_mrc(compression):
    with mrcfile.new("a.map", DATA.astype("i2"), compression):
        pass
    np.testing.assert_array_equal(read("a.map"), DATA)


def test_fits_extensions_of_each_kind():
    scaled = fits.ImageHDU(FLOATS.copy(), name="SCALED")
    scaled.scale("int16", bscale=0.01, bzero=285)
    unsigned = fits.ImageHDU(DATA.astype("u2") * 250, name="COUNTS")
    tiled = fits.CompImageHDU(DATA.astype("i4"), name="TILED")
    fits.HDUList([fits.PrimaryHDU(), scaled, unsigned, tiled]).writeto("a.fits")
    for name in ("SCALED", "COUNTS", "TILED"):
        np.testing.assert_allclose(
            read("a.fits", variable=name), fits.getdata("a.fits", name), 1e-6
        )
    with pytest.raises(ValueError, match="choose a variable from: SCALED"):
        read("a.fits")


def test_a_zipped_folder_of_zarr():
    xr.DataArray(FLOATS, name="v").to_zarr("a.zarr", consolidated=False)
    for inside in ({"root_dir": "a.zarr"}, {"base_dir": "a.zarr"}):
        np.testing.assert_array_equal(read(shutil.make_archive("a", "zip", **inside)), FLOATS)


def test_hdf5_plugins_and_links():
    hdf5plugin.register("zstd")
    with h5py.File("part.h5", "w") as file:
        file.create_dataset("x", data=DATA, **hdf5plugin.Zstd())
    with h5py.File("main.h5", "w") as file:
        file["scan"], file["alias"] = h5py.ExternalLink("part.h5", "/"), h5py.SoftLink("/scan/x")
    for variable in (None, "alias", "scan/x"):
        np.testing.assert_array_equal(read("main.h5", variable=variable), DATA)
    os.remove("part.h5")
    with pytest.raises(ValueError, match=r"part\.h5, which is missing"):
        read("main.h5")


def test_matlab_structs_and_cells():
    cell = np.empty(2, object)
    cell[:] = "note", FLOATS
    scipy.io.savemat("a.mat", {"run": {"trials": cell, "gain": 2.0}, "row": np.arange(9)})
    for variable in (None, "run.trials.2"):
        np.testing.assert_array_equal(read("a.mat", variable=variable), FLOATS)


@pytest.mark.parametrize("channels", [3, 4])
def test_deep_png(channels):
    values = np.moveaxis(DATA[:channels].astype("u2") * 255, 0, -1).copy()
    Path("a.png").write_bytes(imagecodecs.png_encode(values))
    np.testing.assert_array_equal(read("a.png"), values[..., :3])


@pytest.mark.parametrize("degrees", [-90, 180])
def test_video_is_read_upright(degrees):
    with av.open("a.mov", "w") as file:
        stream = file.add_stream("png", rate=25, width=64, height=48, pix_fmt="gray")
        if not hasattr(stream, "set_display_rotation"):
            pytest.skip("this PyAV cannot write a rotation")
        stream.set_display_rotation(degrees)
        for frame in [*(av.VideoFrame.from_ndarray(image, "gray") for image in DATA), None]:
            file.mux(stream.encode(frame))
    np.testing.assert_array_equal(read("a.mov", gray=True), np.rot90(DATA, degrees // 90, (1, 2)))


def test_tiff_axes_come_back(run):
    values = DATA.reshape(2, 3, 2, 48, 64)
    tifffile.imwrite("a.ome.tif", values, metadata={"axes": "TCZYX"})
    run("compress a.ome.tif -o a.npz --tol 1e-4")
    run("expand a.npz -o back.tif")
    with tifffile.TiffFile("back.tif") as file:
        assert file.series[0].axes == "TCZYX"
        np.testing.assert_allclose(file.asarray(), values, atol=0.2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x0e\x03\x13\x01" + bytes(99), "is HDF4"),
        (bytes(128) + b"DICM" + bytes(99), "is DICOM"),
        (gzip.compress(b"CDF\1" + bytes(99), mtime=0), "NetCDF within gzip"),
    ],
    ids=["HDF4", "DICOM", "gzip"],
)
def test_unsupported_is_not_damaged(content, cause):
    Path("a.dat").write_bytes(content)
    with pytest.raises(ValueError, match=f"{cause}, which is not supported"):
        read("a.dat")


@pytest.mark.parametrize(
    ("start", "package", "extra"),
    [(b"GRIB", "cfgrib", "grib"), (b"SIMPLE  =", "astropy.io.fits", "imaging")],
)
def test_a_format_names_its_extra(monkeypatch, start, package, extra):
    Path("a.dat").write_bytes(start + bytes(99))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"extra '{extra}'"):
        read("a.dat")


@pytest.mark.parametrize("name", ALL_WRITERS)
def test_a_url(name, tmp_path):
    ALL_WRITERS[name](name)
    url, memory = f"memory://{tmp_path.name}/{name}", fsspec.filesystem("memory")
    memory.put(name, url, recursive=True)
    np.testing.assert_array_equal(read(url), DATA)
    memory.rm(url, recursive=True)


def test_a_web_server(tmp_path):
    ALL_WRITERS["two.zarr"]("two.zarr")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            address = f"http://127.0.0.1:{server.server_port}"
            np.testing.assert_array_equal(read(f"{address}/two.zarr"), DATA)
            with pytest.raises(FileNotFoundError):
                read(f"{address}/gone.npy")
        finally:
            server.shutdown()
