"""GRIB files whose groups are on one projected grid."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from bench import formats
from tests.pack.data import write_grib

GRID = {"Nx": 60, "Ny": 50, "numberOfDataPoints": 3000, "Dx": 9_000_000, "Dy": 9_000_000}
FIELDS = [
    {"paramId": 167},
    {"paramId": 130, "typeOfLevel": "isobaricInhPa", "level": 850},
    {"paramId": 165},
]


def forecast(name, day, fields=FIELDS, **grid):
    keys = GRID | {"LaD": 60_000_000, "dataDate": 20240100 + day} | grid
    messages = [(keys | own, 280 + day + number) for number, own in enumerate(fields)]
    return write_grib(name, *messages, sample="polar_stereographic_sfc_grib2")


def latitudes():
    return sorted(path.parent.as_posix() for path in Path("s.zarr").rglob("latitude/zarr.json"))


def test_the_grid_is_stored_once_and_each_group_gets_it_back(run):
    report = ts.pack(forecast("a.grib", 1), "s.zarr", max_error=0, verify=True)
    assert latitudes() == ["s.zarr/latitude"]
    assert report.variables["latitude"].bytes_after < 1.5 * 3000
    assert xr.open_datatree("s.zarr", engine="zarr").latitude.shape == (50, 60)
    run("expand s.zarr -o back.nc")
    assert list(formats.in_grib("a.grib", lambda: "back.nc")) == []
    assert "latitude" in ts.compress("s.zarr", variable="t", tol=0.1).to_xarray().coords
    assert ts.compress("s.zarr/latitude", tol=0.1).shape == (50, 60)
    assert ts.pack("s.zarr", "again.zarr", verify=True).variables.keys() == report.variables.keys()
    dry = ts.pack("a.grib", "t.zarr", max_error=0, dry_run=True)
    assert dry.variables.keys() == report.variables.keys()


def test_it_stays_so_through_appends_and_updates():
    ts.pack(forecast("a1.grib", 1, FIELDS[:2]), "s.zarr", max_error=0.01)
    ts.pack(forecast("a2.grib", 2, FIELDS[:2]), "s.zarr", append=True, verify=True)
    ts.pack(forecast("a3.grib", 2, FIELDS[2:]), "s.zarr", update=True, max_error=0.01)
    assert latitudes() == ["s.zarr/latitude"]
    assert ts.compare("a?.grib", "s.zarr").ok
    assert ts.check("s.zarr").ok


def test_a_series_parses_each_file_once(monkeypatch):
    from tensorsketch.io._readers import grib

    parsed, headers = [], grib._headers
    monkeypatch.setattr(grib, "_headers", lambda path: parsed.append(path.name) or headers(path))
    ts.pack([forecast(f"a{day}.grib", day) for day in (1, 2)], "s.zarr", max_error=0.01)
    assert parsed == ["a1.grib", "a2.grib"]
    assert latitudes() == ["s.zarr/latitude"]


def test_a_grid_that_moves_goes_back_to_its_groups():
    ts.pack(forecast("a1.grib", 1), "s.zarr", max_error=0.01)
    moved = forecast("a2.grib", 2, latitudeOfFirstGridPoint=50_000_000)
    ts.pack(moved, "s.zarr", append=True)
    assert ts.compare("a?.grib", "s.zarr").ok
    first_cells = xr.open_zarr("s.zarr", group="0").latitude[:, 0, 0]
    np.testing.assert_allclose(first_cells, [60, 50])


@pytest.mark.parametrize("other", [{"Nx": 50, "Ny": 61, "numberOfDataPoints": 3050}, {"Dx": 10**7}])
def test_groups_on_other_grids_keep_their_own(other):
    forecast("a.grib", 1, [*FIELDS[:2], FIELDS[2] | other])
    ts.pack("a.grib", "s.zarr", max_error=0.01, verify=True)
    assert len(latitudes()) == (3 if "Nx" in other else 2)
    assert len(xr.open_datatree("s.zarr", engine="zarr").children) == 3
