"""Real files, at a largest error of 0.1% of the range."""

import numpy as np
import pytest
import xarray as xr

from examples import sample_data
from tests.io.files import read
from tests.io.test_real_files import ROWS
from tests.pack.data import difference
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("ignore:.*(_FillValue|specification|invalid value)")
LINE = "pack -o out.zarr --max-error 0.001 --relative-to range --verify --json"


@pytest.fixture(autouse=True)
def _layers_are_small():
    """Here they have their true size."""


@pytest.mark.parametrize("name", [row[0] for row in ROWS if row[0] != "bikes"])
@pytest.mark.thorough
def test_it_opens_in_xarray_within_the_bound(run, name):
    path = shared(name) if "/" in name else sample_data.path(name)
    report = run(LINE, path).json
    run("expand out.zarr -o back.nc")
    key = max(report["variables"], key=lambda key: np.prod(report["variables"][key]["shape"]))
    expected = read(path, variable=None if key == "data" or name.endswith("tif") else key)
    limit, (group, _, own) = (
        0.001 * np.ptp(expected[~np.isnan(expected)].view(expected.real.dtype) * 1.0),
        key.rpartition("/"),
    )
    options = {"engine": "cfgrib", "indexpath": ""} if path.suffix == ".grib" else {}
    for result, how in [("out.zarr", {"engine": "zarr"}), ("back.nc", {"auto_complex": True})]:
        found = xr.open_dataset(result, group=group or None, decode_times=False, **how)
        np.testing.assert_allclose(found[own], expected, rtol=0, atol=limit)
        if path.suffix in (".nc", ".grib"):
            given = xr.open_dataset(path, decode_times=False, **options)
            assert set(found.coords) == set(given.coords)
            for each in given.variables:
                error, values = difference(found[each], given[each]), given[each]
                assert not error or error <= 0.001 * float(values.max() - values.min())
