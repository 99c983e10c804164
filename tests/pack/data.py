"""A small data set with one variable of each kind."""

import hashlib
from pathlib import Path

import numpy as np
import xarray as xr

from tests.io.files import AXES, save_netcdf, waves

SHAPE = (90, 24, 40)
HEAT = (waves(SHAPE) + np.random.default_rng(0).normal(0, 0.05, SHAPE)).astype("f4")
HEAT[:, :5, :7] = np.nan


def save_steps(path, start=0, stop=SHAPE[0], since=0, scale=0.01, **changes):
    """Write some steps, whose times count from so many days into 2001."""
    heat, days = HEAT[start:stop], np.arange(start, stop) - since
    anomaly = np.where(np.isnan(heat), -99, np.rint((np.nan_to_num(heat) - 285) / scale))
    anomaly[(anomaly == -99) & ~np.isnan(heat)] = -98  # the fill value is within their range
    packing = {"scale_factor": np.float32(scale), "_FillValue": np.int16(-99), "units": "K"}
    units = {"units": f"days since 2001-01-{1 + since:02}", "bounds": "edges"}
    variables = {
        "time": (["time"], days + 0.5, units),
        "edges": (["time", "two"], days[:, None] + [0.0, 1.0]),
        "lat": (["lat"], np.linspace(-30, 30, SHAPE[1], dtype="f4"), {"units": "degrees_north"}),
        "heat": (AXES, heat, {"units": "K", "actual_range": np.float32([270, 300])}),
        "anomaly": (AXES, anomaly.astype("i2"), packing),
        "quality": (AXES, (heat > 288).astype("i1"), {"flag_values": np.int8([0, 1])}),
        "height": (AXES[1:], waves(SHAPE)[3]),
        "note": (["time"], np.array([f"day {n}" for n in range(start, stop)])),
        "crs": ([], np.int32(7), {"grid_mapping_name": "latitude_longitude"}),
        "deep__salt": (AXES, heat / 8),
    }
    chosen = {name: given for name, given in (variables | changes).items() if given is not None}
    return save_netcdf(path, {"title": "waves", "member": np.int16(3)}, **chosen)


def largest_errors(store, source):
    """Check all but the values, as xarray gives them. Return each variable's largest error."""
    errors = {}
    with xr.open_datatree(store) as ours, xr.open_datatree(source) as theirs:
        for node in theirs.subtree:
            found, given = ours[node.path].to_dataset(), node.to_dataset()
            np.testing.assert_equal(found.attrs, given.attrs)
            assert (set(found.coords), set(found.variables)) == (
                set(given.coords),
                set(given.variables),
            )
            errors |= {key: difference(found[key], given[key]) for key in given.variables}
    return {key: error for key, error in errors.items() if error}


def difference(found, given):
    attrs = {k: v for k, v in found.attrs.items() if not k.startswith("tensorsketch_")}
    np.testing.assert_equal(attrs, given.attrs)
    assert found.dims == given.dims
    if given.dtype.kind not in "iuf":
        assert found.values.tolist() == given.values.tolist()
        return 0
    assert np.dtype(found.encoding["dtype"]) == np.dtype(given.encoding["dtype"]).newbyteorder("=")
    np.testing.assert_array_equal(found.isnull(), given.isnull())
    return np.nanmax(abs(found.values.astype(float) - given.values), initial=0)


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {str(p.relative_to(folder)): hashlib.md5(p.read_bytes()).digest() for p in files}


def steps(start, stop, name="heat", level=280):
    """Return some days of one smooth field."""
    coords = {
        "time": xr.date_range("2021-01-01", periods=stop)[start:],
        "lat": np.linspace(-50.1, 50.3, 6),
        "lon": 1.1 * np.arange(8),
    }
    values = (waves((90, 6, 8))[start:stop] - 285 + level).astype("f4")
    return xr.Dataset({name: (AXES, values, {"units": "K"})}, coords)


def write_grib(path, *messages, sample="regular_ll_sfc_grib2"):
    """Write messages, each given as its keys and the mean of its map."""
    import eccodes

    with open(path, "wb") as file:
        for keys, mean in messages:
            message = eccodes.codes_grib_new_from_samples(sample)
            eccodes.codes_set(message, "bitsPerValue", 16)
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            ripple = np.sin(np.arange(eccodes.codes_get(message, "numberOfPoints")) / 9)
            eccodes.codes_set_values(message, mean + ripple - ripple.mean())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def weather(start, stop, shift=0):
    """Return some days of a data set with a large and a small variable, text, and a map."""
    heat, days = HEAT[start:stop] + np.float32(shift), np.arange(start, stop)
    variables = {
        "heat": (AXES, heat, {"units": "K"}),
        "gauge": ("time", np.sin(days) + shift),
        "state": ("time", np.array(["final" if shift else "first"] * len(days))),
        "visits": ("time", days.astype("i2")),
        "height": (AXES[1:], waves(SHAPE)[3]),
    }
    coords = {
        "time": xr.date_range("2021-01-01", periods=stop)[start:],
        "lat": np.linspace(-30, 30, SHAPE[1]),
        "lon": 2.0 * np.arange(SHAPE[2]),
    }
    return xr.Dataset(variables, coords)


def joined(*parts):
    return xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")


def assert_within(found, expected, bound):
    """Data with several axes may be off by the bound, and nothing else at all."""
    assert set(found.variables) == set(expected.variables)
    for name, wanted in expected.variables.items():
        assert found[name].dims == wanted.dims, name
        if wanted.ndim > 1:
            np.testing.assert_allclose(found[name], wanted, rtol=0, atol=bound, err_msg=name)
        elif wanted.dtype.kind in "OSTU":
            assert found[name].values.tolist() == wanted.values.tolist(), name
        else:
            np.testing.assert_array_equal(found[name], wanted, err_msg=name)
