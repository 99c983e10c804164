"""Unusual but lawful names, coordinates and packings."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tensorsketch as ts
from tests.io.files import save_netcdf
from tests.support import error, low_rank

DATA = low_rank((6, 5, 5), 2)


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_packing_unwritten_steps_groups_and_repeated_dimensions(run):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("t", 6)
        file.createDimension("n", 5)
        file.createVariable("t", "f8", ["t"])[:] = np.arange(6) / 2
        variable = file.createGroup("g").createVariable("v", "i2", ["t", "n", "n"])
        variable.setncatts({"scale_factor": 0.01, "add_offset": 280.0, "valid_range": [-900, 900]})
        variable.units, variable[:4] = "days since 2000-01-01", 280 + DATA[:4]
        expected = variable[:].filled(np.nan)
    run("compress in.nc -o model.npz --tol 1e-6")
    assert ts.load("model.npz").to_xarray().t[1] == 0.5
    run("expand model.npz -o out.nc --select 3:,1:2,0:4")
    with netCDF4.Dataset("out.nc") as file:
        np.testing.assert_allclose(file["v"][:].filled(np.nan), expected[3:, 1:2, :4], atol=0.01)
        assert file["v"].units == "days since 2000-01-01"


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_is_decoded_by_its_own_path_too(version):
    data = np.where(DATA > 1, np.nan, DATA)
    encoding = {"v": {"dtype": "i4", "scale_factor": 1e-6, "_FillValue": -(2**31)}}
    xr.DataArray(data, name="v").to_zarr(
        "a.zarr", zarr_format=version, encoding=encoding, consolidated=False
    )
    np.testing.assert_allclose(ts.compress("a.zarr/v", tol=1e-6), data, atol=1e-4)


@pytest.mark.parametrize("suffix", ["nc", "h5", "zarr"])
def test_awkward_hdf5_names_and_scales(run, suffix):
    with h5py.File("in.h5", "w") as file:
        dataset = file.create_dataset("(a) ", data=DATA, track_order=True)
        dataset.attrs.update({"a/b": 1, "#n": "text", "large": np.arange(20_000.0)})
        dataset.dims[1].label = dataset.dims[2].label = "m/s"
        file.create_dataset("t", data=np.arange(6) / 2).make_scale()
        dataset.dims[0].attach_scale(file["t"])
    run("compress in.h5 -o model.npz --rank 2")
    run(f"expand model.npz -o out.{suffix}")
    back = ts.compress(f"out.{suffix}", rank=2).to_xarray()
    assert error(back.values, DATA) < 1e-9
    name = "a_b" if suffix == "nc" else "a/b"
    assert (back.dims, back.t[1], back.attrs[name]) == (("t", "m_s", "m_s_"), 0.5, 1)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pd.date_range("2020", periods=6, tz="UTC"), pd.date_range("2020", periods=6)),
        (np.arange(6).astype("m8[h]").astype("m8[ns]"),) * 2,
        (np.array(["é".encode()] * 6), ["é"] * 6),
        (
            pd.MultiIndex.from_product([[1], range(6)], names=["a", "b"]),
            [f"(1, {i})" for i in range(6)],
        ),
    ],
    ids=["time zone", "durations", "bytes", "several levels"],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_kinds_of_coordinate(run, given, expected):
    ts.save("model.npz", ts.compress(xr.DataArray(DATA, {"t": given}, ["t", "y", "x"]), rank=2))
    run("expand model.npz -o out.nc")
    for model in (ts.load("model.npz"), ts.compress("out.nc", rank=2)):
        np.testing.assert_array_equal(model.to_xarray().t, expected)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_whatever_labels_a_variable_comes_back(run, suffix):
    time = {"units": "days since 1-1-1", "calendar": "noleap", "climatology": "spans"}
    save_netcdf(
        "in.nc",
        {"title": "run 7"},
        model__v=(["t", "s", "x"], DATA, {"coordinates": "lon", "grid_mapping": "crs: x"}),
        t=(["t"], np.arange(6.0), time),
        spans=(["t", "two"], np.arange(12.0).reshape(6, 2)),
        s=(["s"], np.linspace(0, 1, 5), {"formula_terms": "sigma: s depth: h"}),
        h=(["x"], np.arange(5.0)),
        lon=(["x"], np.arange(5) / 3),
        crs=([], 0, {"grid_mapping_name": "mercator"}),
    )
    run("compress in.nc -o model.npz --rank 2 --variable v")
    run(f"expand model.npz -o out.{suffix}")
    given, back = (xr.open_dataset(name, decode_cf=False) for name in ("in.nc", f"out.{suffix}"))
    assert (back.title, back.v.grid_mapping, back.v.coordinates) == ("run 7", "crs: x", "lon")
    for name in given.variables:
        np.testing.assert_array_equal(back[name], given[name])
        assert back[name].attrs.items() >= given[name].attrs.items()
