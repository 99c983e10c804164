"""TIFFs that are packed and expanded, and then read by rasterio, rioxarray or tifffile."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
from rasterio.control import GroundControlPoint

import tensorsketch as ts
from bench import formats
from tests.support import normal

PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 5_200_000)
LAEA = "+proj=laea +lat_0=47.25 +lon_0=13.5 +ellps=GRS80"


def counts(*shape, dtype="u2"):
    return np.rint(100 + 20 * normal(shape)).astype(dtype)


def write_map(name, values, crs="EPSG:32633", transform=PLACE, **options):
    count, height, width = values.shape
    about = {"crs": crs, "transform": transform, "dtype": values.dtype, **options}
    with rasterio.open(name, "w", "GTiff", width, height, count, **about) as file:
        file.write(values)
        file.descriptions = [f"band {n} \xb5m" for n in range(count)]
        file.update_tags(SENSOR="MSI", TIFFTAG_ARTIST="a survey")
        file.update_tags(1, WAVELENGTH="0.49")


@pytest.fixture
def differences(run):
    def found(name):
        def expanded(*flags):
            run(f"expand s.zarr -o back.tif --force {' '.join(flags)}")
            return "back.tif"

        assert not ts.pack(name, "s.zarr", max_error=0, verify=True).left_out
        return list(formats.in_tiff(name, expanded))

    return found


@pytest.mark.parametrize(
    ("bands", "options"),
    [
        (1, {"crs": LAEA, "nodata": 100}),
        (5, {"interleave": "pixel"}),
        (2, {"interleave": "band", "tiled": True, "compress": "lzw"}),
        (4, {"photometric": "rgb", "alpha": "yes"}),
        (1, {"photometric": "miniswhite"}),
        (3, {"transform": PLACE @ rasterio.Affine.rotation(20)}),
        (
            1,
            {"transform": None, "gcps": [GroundControlPoint(n, n * n, 9 * n, n) for n in range(4)]},
        ),
    ],
)
def test_a_geotiff_comes_back(differences, bands, options):
    write_map("a.tif", counts(bands, 20, 30), **options)
    assert differences("a.tif") == []


@pytest.mark.parametrize(
    "options",
    [
        {"compress": "lerc", "nodata": np.nan},
        {
            "sparse_ok": True,
            "tiled": True,
            "blockxsize": 16,
            "blockysize": 16,
            "nodata": -3.4028234663852886e38,
        },
    ],
)
def test_gaps_that_only_gdal_knows_stay_gaps(differences, options):
    values = counts(2, 40, 50, dtype="f4")
    values[:, :20] = options["nodata"]
    write_map("a.tif", values, interleave="band", **options)
    assert differences("a.tif") == []
    assert np.isnan(ts.compress("a.tif", tol=0.1).to_dense()).sum() == 2 * 20 * 50


@pytest.mark.parametrize("is_internal", [True, False])
def test_a_mask_comes_back(differences, is_internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal):
        write_map("a.tif", counts(3, 20, 30, dtype="u1"))
        with rasterio.open("a.tif", "r+") as file:
            file.write_mask(normal((20, 30)) > 0)
    assert differences("a.tif") == []


def test_files_beside_a_tiff_place_and_decode_it(differences):
    tifffile.imwrite("A.TIF", counts(20, 30, dtype="i8"), metadata=None)
    Path("A.TFW").write_text("30\n0\n0\n-30\n500015\n5199985\n")
    band = "<NoDataValue>100</NoDataValue><Scale>0.1</Scale>"
    Path("A.TIF.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    )
    differences("A.TIF")
    with rasterio.open("back.tif") as back:
        assert (back.transform, back.nodata, back.scales) == (PLACE, 100, (0.1,))


def test_kilometres_become_the_metres_of_the_projection(run):
    grid = {dim: (dim, np.arange(4.0) * 3 + 1.5, {"units": "km"}) for dim in "yx"}
    ts.pack(xr.DataArray(normal((4, 4)), grid).rio.write_crs("EPSG:32633"), "s.zarr")
    run("expand s.zarr -o back.tif")
    with rasterio.open("back.tif") as back:
        assert back.transform == rasterio.Affine.scale(3000)


def test_packed_values_and_palettes_come_back(differences):
    write_map("a.tif", counts(1, 20, 30, dtype="u1"), nodata=0)
    with rasterio.open("a.tif", "r+") as file:
        file.scales, file.offsets, file.units = [0.01], [-3], ["m"]
        file.write_colormap(1, {n: (n, 255 - n, 7) for n in range(256)})
    assert differences("a.tif") == []


def test_rioxarray_reads_the_place_of_a_store_and_of_a_model():
    write_map("a.tif", counts(3, 20, 30), LAEA, interleave="band")
    ts.pack("a.tif", "s.zarr", max_error=0, chunks={"dim_1": 10})
    expected = rioxarray.open_rasterio("a.tif")
    model = ts.compress("a.tif", tol=1e-5, axis="dim_1")
    for found in (xr.open_zarr("s.zarr").data, model.to_xarray()):
        assert (found.rio.crs, found.rio.transform()) == (expected.rio.crs, PLACE)
        xr.testing.assert_allclose(found, expected)
    assert xr.open_zarr("s.zarr").data.encoding["chunks"][1] == 10


@pytest.mark.parametrize("turn", [0, 20])
@pytest.mark.parametrize("source", ["s.zarr", "m.npz"])
def test_a_part_has_its_own_corner_and_bands(run, source, turn):
    values, place = counts(4, 20, 30), PLACE @ rasterio.Affine.rotation(turn)
    write_map("a.tif", values, transform=place, interleave="band")
    ts.pack("a.tif", "s.zarr", max_error=0)
    ts.save("m.npz", ts.compress("a.tif", tol=1e-5))
    run(f"expand {source} -o part.tif --select 1:3,5:6,10::3")
    with rasterio.open("a.tif") as whole, rasterio.open("part.tif") as part:
        assert part.xy(0, 2) == pytest.approx(whole.xy(5, 16), abs=1e-6)
        assert (part.crs, part.descriptions) == (whole.crs, whole.descriptions[1:3])
        np.testing.assert_allclose(part.read(), values[1:3, 5:6, 10::3], atol=0.01)


def test_tiles_make_one_map_unless_their_projections_differ(run):
    values = counts(1, 20, 60)
    write_map("a1.tif", values[..., :30])
    write_map("a2.tif", values[..., 30:], transform=PLACE @ rasterio.Affine.translation(30, 0))
    ts.pack("a*.tif", "s.zarr", max_error=0, verify=True)
    run("expand s.zarr -o back.tif")
    with rasterio.open("back.tif") as back:
        assert (back.crs, back.transform) == ("EPSG:32633", PLACE)
        np.testing.assert_array_equal(back.read(), values)
    with rasterio.open("a2.tif", "r+") as file:
        file.crs = "EPSG:32634"
    with pytest.raises(ValueError, match="another projection"):
        ts.pack("a*.tif", "t.zarr", max_error=0)


@pytest.mark.parametrize("bands", [1, 2])
@pytest.mark.parametrize("began_unplaced", [False, True])
def test_maps_of_one_grid_are_stacked_and_appended(run, monkeypatch, bands, began_unplaced):
    values = counts(3, bands, 20, 30)
    for number, own in enumerate(values):
        write_map(f"a{number}.tif", own, interleave="band")
    with monkeypatch.context() as patch:
        if began_unplaced:  # as version 0.2.0 read them
            patch.setattr("tensorsketch.io._readers.geotiff.add_place", lambda *_: None)
        ts.pack("a[01].tif", "s.zarr", max_error=0)
    ts.pack("a2.tif", "s.zarr", append=True, verify=True)
    np.testing.assert_array_equal(xr.open_zarr("s.zarr").data, values.squeeze())
    if not began_unplaced:
        run("expand s.zarr -o back.tif")
        with rasterio.open("back.tif") as back:
            assert (back.count, back.transform) == (3 * bands, PLACE)


def test_without_rasterio_the_tags_are_kept_and_that_is_said(run, monkeypatch):
    write_map("a.tif", counts(5, 20, 30), LAEA)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "rasterio", None)
        with pytest.warns(UserWarning, match="extra 'geo'"):
            ts.pack("a.tif", "s.zarr", max_error=0)
        run("expand s.zarr -o back.tif")
    with rasterio.open("a.tif") as source, rasterio.open("back.tif") as back:
        assert (back.count, back.crs, back.transform) == (5, source.crs, PLACE)


OME = {
    **{"axes": "ZCYX", "PhysicalSizeX": 0.325, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0},
    **{"PhysicalSizeZUnit": "nm", "Name": "cells <1>", "Plane": {"ExposureTime": [0.1] * 12}},
    "Channel": {"Name": ["DAPI", "GFP", "\u03b1-tubulin"], "EmissionWavelength": [461, 509, 600]},
}
IMAGEJ = {
    **{"axes": "TZCYX", "unit": "um", "spacing": 1.5, "finterval": 0.25, "tunit": "min"},
    **{"Labels": [*"abcdefghijkl"], "Ranges": (0, 9, 1, 8), "Info": "a note", "mode": "composite"},
    "LUTs": [np.tile(np.arange(256, dtype="u1"), (3, 1))] * 2,
}
TIFFS = {
    "OME": (counts(4, 3, 9, 8), {"ome": True, "metadata": OME}),
    "ImageJ": (counts(2, 3, 2, 9, 8), {"imagej": True, "resolution": (4, 2), "metadata": IMAGEJ}),
    "ImageJ, flat": (counts(9, 8), {"imagej": True, "metadata": {"unit": "\\u00B5m"}}),
    "samples": (counts(9, 8, 5), {"planarconfig": "contig", "photometric": "minisblack"}),
    "planes": (counts(3, 9, 8), {"planarconfig": "separate", "photometric": "rgb"}),
    "palette": (counts(9, 8, dtype="u1"), {"colormap": counts(3, 256)}),
    "scan": (
        counts(9, 8),
        {"description": "page 4", "resolution": (300, 150), "photometric": "miniswhite"},
    ),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_other_tiffs_come_back(differences, kind):
    tifffile.imwrite("a.tif", TIFFS[kind][0], **TIFFS[kind][1])
    assert differences("a.tif") == []


def test_a_part_of_an_ome_tiff_has_its_own_spacings_and_channels(run):
    tifffile.imwrite("a.tif", TIFFS["OME"][0], **TIFFS["OME"][1])
    ts.pack("a.tif", "s.zarr", max_error=0)
    run("expand s.zarr -o part.ome.tif --select depth=::2,channel=1:,width=::4")
    pixels = ElementTree.fromstring(tifffile.tiffcomment("part.ome.tif")).find(".//{*}Pixels")
    assert [float(pixels.get(f"PhysicalSize{axis}")) for axis in "XYZ"] == [1.3, 0.5, 4]
    assert [own.get("Name") for own in pixels.findall("{*}Channel")] == OME["Channel"]["Name"][1:]


def test_a_section_has_the_spacings_of_its_own_axes(run):
    tifffile.imwrite("a.tif", TIFFS["OME"][0], **TIFFS["OME"][1])
    ts.pack("a.tif", "s.zarr", max_error=0)
    run("expand s.zarr -o part.ome.tif --select height=3 --sel channel=GFP")
    pixels = ElementTree.fromstring(tifffile.tiffcomment("part.ome.tif")).find(".//{*}Pixels")
    assert [pixels.get(f"PhysicalSize{end}") for end in ("Y", "YUnit", "Z")] == ["2.0", "nm", None]
    np.testing.assert_array_equal(tifffile.imread("part.ome.tif"), TIFFS["OME"][0][:, 1, 3])


def test_a_tag_that_is_not_kept_is_named_once_for_a_series():
    for number in range(3):
        tifffile.imwrite(f"a{number}.tif", counts(9, 8), extratags=[(700, "B", 3, b"xmp", True)])
    with pytest.warns(UserWarning, match="left out: the TIFF tag XMP$"):
        assert ts.pack("a*.tif", "s.zarr", max_error=0).left_out == ["the TIFF tag XMP"]
