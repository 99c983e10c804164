"""One decoding, whatever holds the stored values. netCDF4 is the oracle."""

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import tensorsketch as ts
from tests.io.files import AXES, by_netcdf4, read, save_netcdf, waves

pytestmark = pytest.mark.filterwarnings("ignore:cells outside", "ignore:.*Consolidated")

CODES = np.rint((waves() - 285) * 100).astype("i2")
CODES[:, :2, :3], CODES[3, 5, 5], CODES[4, 6, 7] = -32000, 31000, -32767
PACKED = {"scale_factor": 0.01, "add_offset": 285.0, "_FillValue": np.int16(-32000)}
DECLARED = {
    "packed": (CODES, PACKED),
    "negative scale": (CODES, {"scale_factor": np.float32(-0.5)}),
    "offset alone": (CODES, {"add_offset": 7.5}),
    "default fill": (CODES, {}),
    "several missing values": (CODES, {"missing_value": np.int16([-32000, 31000])}),
    "limits on codes": (CODES, PACKED | {"valid_range": np.int16([-800, 900])}),
    "one limit": (waves().astype("f4"), {"valid_max": np.float32(290)}),
    "unsigned": (CODES.astype("i1"), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    "default fill of floats": (np.where(CODES < -9999, 9.969209968386869e36, waves()), {}),
}


@pytest.mark.parametrize("case", DECLARED)
def test_netcdf_is_read_as_its_library_reads_it(case):
    path = save_netcdf("in.nc", v=(AXES, *DECLARED[case]))
    expected = by_netcdf4(path)
    with netCDF4.Dataset(path) as file:
        for source in (path, file, file["v"]):
            np.testing.assert_allclose(read(source), expected, rtol=1e-6)
        assert (file["v"].mask, file["v"].scale) == (True, True)
    with h5py.File(path) as file, xr.open_dataset(path, mask_and_scale=False) as dataset:
        for source in (file["v"], dataset, dataset.v):
            np.testing.assert_allclose(read(source), expected, rtol=1e-6)


def test_every_holder_gives_the_same_model():
    path = save_netcdf("in.nc", v=(AXES, CODES, PACKED))
    expected = ts.compress(path, rmse=0.01)
    np.testing.assert_array_equal(np.isnan(expected), CODES == -32000)
    with xr.open_dataset(path, mask_and_scale=False) as dataset:
        raw = dataset.v.load()
        dataset.to_zarr("in.zarr")
    with netCDF4.Dataset(path) as netcdf, h5py.File(path) as hdf5:
        sources = [netcdf["v"], hdf5["v"], "in.zarr", zarr.open_array("in.zarr/v"), raw]
        sources += [raw.chunk(), dask.array.from_array(by_netcdf4(path), chunks=-1)]
        for source in sources:
            model = ts.compress(source, rmse=0.01, axis=0)
            assert model.rank == expected.rank
            np.testing.assert_allclose(model, expected, atol=1e-6)


def test_a_device_decodes_its_own_arrays(backend):
    from tensorsketch._data.encoding import Encoding

    path = save_netcdf("in.nc", v=(AXES, CODES, PACKED))
    with backend.scope():
        found = Encoding.of(PACKED, CODES.dtype).decode(backend.from_host(CODES))
        np.testing.assert_allclose(backend.to_host(found), by_netcdf4(path), rtol=1e-6)


@pytest.mark.parametrize("given", [-999.9, "-999.9", b"-999.9f", [1e30, -999.9]])
def test_a_missing_value_of_any_type(given):
    values = np.where(CODES == -32000, -999.9, waves()).astype("f4")
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("v", data=values).attrs["missing_value"] = given
    np.testing.assert_array_equal(np.isnan(read("in.h5")), CODES == -32000)


@pytest.mark.parametrize("names", [("r", "i"), ("re", "im"), ("Real", "Imag")])
def test_pairs_of_integers_are_complex(names):
    pairs = np.stack([CODES, CODES[::-1]], -1).view([(name, "i2") for name in names])[..., 0]
    with h5py.File("in.h5", "w") as file:
        file["v"] = pairs
    np.testing.assert_array_equal(read("in.h5"), CODES + 1j * CODES[::-1])


def test_geotiff_nodata_and_scale():
    scale = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
    tags = [(42113, "s", 0, "-32000", True), (42112, "s", 0, scale, True)]
    tifffile.imwrite("in.tif", CODES[0], extratags=tags)
    np.testing.assert_array_equal(
        read("in.tif"), np.where(CODES[0] == -32000, np.nan, CODES[0] / 2)
    )


@pytest.mark.parametrize(("fill", "gaps"), [(0, False), (None, False), (-32000, True)])
def test_zarr_2_has_gaps_only_if_its_fill_value_was_chosen(fill, gaps):
    values = np.where(CODES > 0, 0, CODES)
    array = zarr.create_array("in.zarr", data=values, fill_value=fill, zarr_format=2)
    array.attrs["_ARRAY_DIMENSIONS"] = AXES
    np.testing.assert_array_equal(np.isnan(read("in.zarr")), gaps & (CODES == -32000))


@pytest.mark.parametrize("attrs", [{"scale_factor": 0.0}, {"add_offset": [1.0, 2.0]}])
def test_packing_that_cannot_be_undone_is_refused(attrs):
    with pytest.raises(ValueError, match=next(iter(attrs))):
        read(save_netcdf("in.nc", v=(AXES, CODES, attrs)))


def test_the_summary_tells_of_decoding_and_of_bytes_on_disk(run, tmp_path):
    save_netcdf("in.nc", v=(AXES, *DECLARED["limits on codes"]))
    summary = run("compress in.nc -o out.npz --rank 2 --json").json
    assert all(word in summary["decoded"] for word in ("scale_factor 0.01", "-32000", "valid"))
    sizes = [(tmp_path / name).stat().st_size for name in ("in.nc", "out.npz")]
    assert summary["ratio"] == pytest.approx(sizes[0] / sizes[1])
    assert run("info out.npz --json").json["ratio"] == summary["ratio"]
    np.save("small.npy", CODES)
    ended = run("compress small.npy -o big.npz --tol 0.5 --tol 1e-5")
    assert "larger than its input" in ended.err
    assert "--tol takes one value" in ended.err
