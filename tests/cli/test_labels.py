"""`expand --sel`, beside xarray's `sel`."""

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.support import normal


@pytest.fixture(params=["standard", "360_day"])
def record(request):
    coords = {
        "time": xr.date_range("2023-12-29", periods=30, freq="6h", calendar=request.param),
        "lat": np.arange(50, 49, -0.1, "f4")[:9],
        "lon": ("lon", [0, 90, 180, 270], {"units": "degrees_east"}),
        "name": ("lon", ["Accra", "Dhaka", "Suva, Fiji", "Peoria"]),
    }
    record = xr.DataArray(normal((30, 9, 4)), coords, ["time", "lat", "lon"], "heat")
    ts.pack(record, "s.zarr", max_error=0)
    ts.save("m.npz", ts.compress(record, tol=1e-9))
    return record


@pytest.mark.parametrize(
    ("flags", "part"),
    [
        ("--sel time=2024", lambda x: x.sel(time="2024")),
        ("--sel time=2024-01-02T06:00", lambda x: x.sel(time="2024-01-02T06:00").squeeze()),
        ("--sel time=..2023-12-30,lon=90", lambda x: x.sel(time=slice("2023-12-30"), lon=90)),
        (
            "--sel time=2024-01-01T12:00:2024-01-03",
            lambda x: x.sel(time=slice("2024-01-01T12:00", "2024-01-03")),
        ),
        ("--sel lat=49.3..49.7 --select time=3", lambda x: x[3, 3:8]),
        ("--sel lat=49.7:49.3 --sel name=Dhaka..Peoria", lambda x: x[:, 3:8, 1:]),
    ],
)
def test_labels_select_what_xarray_does(run, record, flags, part):
    for source in ("s.zarr", "m.npz"):
        run(f"expand {source} -o part.nc --force {flags}")
        with xr.open_dataset("part.nc") as back:
            xr.testing.assert_allclose(back.heat, part(record))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sel time=2025", "runs from 2023-12-29"),
        ("--sel time=01/02/2024", "takes dates such as"),
        ("--sel time=2024-13", "takes dates such as"),
        ("--sel lat=north", "takes a number"),
        ("--sel lat=70", "no step has lat=70"),
        ("--sel lon=-100..100", "either side"),
        ("--sel depth=3", "those are lat, lon, name, time"),
        ("--sel lon=0,name=Accra", "selected twice"),
        ("--sel 2024", "NAME=LABEL"),
        ("--select time=2024-01-02", "--sel"),
    ],
)
def test_a_wrong_label_is_refused(run, record, flags, message):
    assert message in run(f"expand s.zarr -o part.nc {flags}", status=2).err


def test_large_integers_are_told_apart(run):
    ts.pack(xr.DataArray([5.0, 6, 7], {"id": 2**60 + np.arange(3)}), "s.zarr")
    run(f"expand s.zarr -o part.nc --sel id={2**60 + 1}")
    assert xr.load_dataset("part.nc").data.item() == 6


@pytest.mark.filterwarnings("default")
def test_each_group_goes_by_its_own_labels(run):
    levels = {"upper": [850, 500, 200], "lower": [1000, 850]}
    tree = {
        k: xr.Dataset({"t": ("level", np.add(v, 0.5))}, {"level": v}) for k, v in levels.items()
    }
    ts.pack(xr.DataTree.from_dict(tree), "s.zarr", max_error=0)
    run("expand s.zarr -o part.nc --sel level=850")
    with xr.open_datatree("part.nc") as back:
        assert back["upper/t"] == back["lower/t"] == 850.5
    assert "nearest is taken: 850" in run("expand s.zarr -o near.nc --sel level=840").err
