"""Selection by `DataArray`s, against xarray's on the rebuilt data."""

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.model.kinds import GAPS, KINDS, assert_error_is_true, data_of, labelled, model_of


def at(*values, dim="station"):
    return xr.DataArray(list(values), {dim: list("abcdef")[: len(values)]}, dim)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("mask", "dtype"), [("fixed", "c16"), ("both", "f8")])
def test_points_by_position(kind, mask, dtype):
    model = model_of(kind, mask, dtype)
    dense, data = model.to_xarray(), labelled(data_of(dtype)).where(~GAPS[mask])
    for selection in (
        {"lat": at(1, -1, 1, 1), "lon": at(4, 0, 4, 4)},
        {"level": at(2, 0), "time": at(7, 3), "lat": 2, "lon": [3, 1]},
        {"time": at(1, 2), "lat": at(3, 4), "lon": at(5, 0), "level": at(0, 1)},
        {"time": at(1, 2), "lon": at(5, 0), "lat": at(3, 4, 0, dim="site")},
    ):
        part = model.isel(selection)
        xr.testing.assert_allclose(part.to_xarray(), dense.isel(selection), 1e-10, 1e-11)
        assert_error_is_true(part, data.isel(selection))


def test_points_by_label(tmp_path):
    model = model_of("tucker", "both")
    dense = model.to_xarray()
    for selection in (
        {"lat": at(33, -8, 61), "lon": at(100, 7, 290), "method": "nearest"},
        {"lat": at(70, 30), "time": slice("1970-01-03", "1970-01-09")},
        {"time": dense.time[[4, 2]].rename(time="visit").drop_vars("visit"), "lon": 60},
        {"lat": dense.lat[2:5], "lon": dense.lon[dense.lon > 100]},
        {"lat": dense.lat > 0, "lon": dense.lon[1]},
    ):
        ts.save(tmp_path / "part.npz", model.sel(**selection))
        found = ts.load(tmp_path / "part.npz").to_xarray()
        xr.testing.assert_allclose(found, dense.sel(**selection))


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"lat": at(1, 2), "lon": at(1, 2, 3)}, "differ in length or in labels"),
        ({"lat": at(1, 2), "lon": at(1, 2)[::-1]}, "differ in length or in labels"),
        ({"lat": xr.DataArray(np.ones(23, int), dims="time")}, "has already"),
        ({"lat": xr.DataArray(np.ones((2, 2), int))}, "stack its points"),
        ({"level": at(True, False, True)}, "boolean"),
    ],
)
def test_what_cannot_follow_xarray_is_refused(selection, message):
    with pytest.raises(ValueError, match=message):
        model_of("tucker").isel(selection)
